"""Touchstone text in any legal spelling, rewritten in the one that scikit-rf parses."""

import re
from dataclasses import dataclass, field

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.numbers import to_number

_OPTIONS = {
    "unit": ("hz", "khz", "mhz", "ghz"),
    "kind": ("s", "y", "z", "g", "h"),
    "form": ("ma", "db", "ri"),
}
_EXAMPLE = "'# GHz S MA R 50'"
_KEYWORD = re.compile(r"\[([^\]]*)\]([^!]*)")
_PORT_NAME = re.compile(r"!\s*Port\s*\[(\d{1,6})\]\s*=\s*(.+)", re.IGNORECASE)
# HFSS puts the ports' impedances into comments, which may run over several lines.
_IMPEDANCES = re.compile(r"!\s*port impedance\s*([-+.\d][-+.\de\s]*)", re.IGNORECASE)
_MORE_NUMBERS = re.compile(r"![-+.\de\s]+", re.IGNORECASE)
_WAVE_DEFINITION = "S-parameter uses the"


@dataclass
class Options:
    """What the option line says, with the standard's defaults.

    Attributes:
        kind: the letter of the parameters.
        reference_ohm: one resistance for all ports, or one for each.
    """

    unit: str = "ghz"
    kind: str = "s"
    form: str = "ma"
    reference_ohm: list[float] = field(default_factory=lambda: [50.0])


def read_options(lines: list[str]) -> Options:
    """The first option line, whose entries may come in any order, or not at all."""
    line = next((line for line in _without_information(lines) if line.startswith("#")), None)
    if line is None:
        raise InputError(f"it has no line such as {_EXAMPLE}. Give a Touchstone file.")
    entries = line[1:].partition("!")[0].lower()
    options, given = Options(), set()
    if reference := re.search(r"(?<!\S)r[\s=]*((?:[-+.\d][-+.,\de]*(?:\s+|$))+)", entries):
        resistances = [to_number(word) for word in reference[1].split()]
        if None not in resistances:
            options.reference_ohm = [ohm or 0.0 for ohm in resistances]
            entries = entries.replace(reference[0], " ", 1)
    for word in entries.split():
        name = next((name for name, words in _OPTIONS.items() if word in words), None)
        if name is None or name in given:
            raise InputError(
                f"its option line has {word[:20]!r}, which is unknown, incomplete or one too many. "
                f"Give a Touchstone file, with a line such as {_EXAMPLE}."
            )
        given.add(name)
        setattr(options, name, word)
    return options


def port_names(lines: list[str]) -> list[str]:
    """The names in HFSS's comments `! Port[1] = feed`, in the ports' order."""
    names = {int(found[1]): found[2] for line in lines if (found := _PORT_NAME.match(line))}
    return [names[port] for port in sorted(names)]


def standard_text(lines: list[str], options: Options) -> str:
    """The file with a full option line, plain keywords, and only the comments that hold data.

    It calls all parameters S, because scikit-rf scales version 1's Y as if it were Z.
    """
    kept, in_impedances = [], False
    for line in _without_information(lines):
        in_impedances = in_impedances and _MORE_NUMBERS.fullmatch(line) is not None
        if impedances := _IMPEDANCES.fullmatch(line):
            kept.append(f"! Port Impedance {impedances[1]}")
            in_impedances = True
        elif line.startswith("#"):
            kept.append(f"# {options.unit} s {options.form} r {options.reference_ohm[0]}")
        elif line.startswith("[version]"):
            version = line.removeprefix("[version]").strip()
            kept.append(f"[Version] {'2.0' if version == '2' else version}")
        elif not line.startswith("!") or in_impedances or _WAVE_DEFINITION in line:
            kept.append(line)
    content = "\n".join(kept)
    if re.search(r"^\[matrix format\] (upper|lower)", content, re.MULTILINE):
        content = content.replace("21_12", "12_21")  # It would mirror the half that is absent.
    return content


def _without_information(lines: list[str]) -> list[str]:
    """The lines up to [End], without the block of free text, and with keywords in lower case."""
    kept, in_information = [], False
    for line in lines:
        if keyword := _KEYWORD.match(line):
            name = " ".join(keyword[1].replace("_", " ").split())
            line = f"[{name}] {keyword[2].strip()}".lower()
        if line.startswith("[end]"):
            break
        if line.startswith(("[begin information]", "[end information]")):
            in_information = line.startswith("[begin")
        elif not in_information:
            kept.append(line)
    return kept
