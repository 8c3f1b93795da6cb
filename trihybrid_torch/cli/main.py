"""The `trihybrid` program: picks a command, prints its help, and turns errors into exit statuses.

A command is a row of `COMMANDS`, a config `conf/<config>.yaml` and a module `commands/<name>.py`.

The config's header comment is the command's `--help`: first line, settings, examples. The frame
adds `out`, `overwrite` and `threads` to every config, and `???` marks a required setting.

The module is imported only when the command runs, and has one function:

    def run(settings: DictConfig, folder: Path) -> Mapping[str, float] | None

- `folder` exists and is empty: write every file there. It is a hidden stand-in, which becomes
  `settings.out` (with `config.yaml` added) once `run` returns, and vanishes if `run` raises. So
  name `settings.out` in messages, never `folder`. The frame prints where the results went.
- If the row says `resumes`, `folder` is `settings.out` itself, and holds whatever an interrupted
  run with the same settings, input files and code left there. The row's `writes` names its files.
  Processes that Lightning's DDP starts call `run` with the same arguments; only the first
  process's return value counts.
- If the row says `sweeps`, the command takes `-m`, and `run` returns `rate` and `rate_digital`.
- Raise `InputError` for bad input, warn with `warnings.warn`, and let `KeyboardInterrupt` pass.
- `config.build(node)` instantiates a `_target_` with clean errors, and
  `config.compose_settings(config, overrides)` gives another command's settings in-process.
- Name a setting that holds an input path `path`, `*_path` or one of `overrides.PATH_SETTINGS`:
  then any file name works as its value, and resuming notices when the content changes.

Tests call `main(["solve", "out=..."])`, which returns the exit status.
"""

import argparse
import gc
import itertools
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import metadata, resources
from typing import NoReturn

from trihybrid_torch.cli.command import Command
from trihybrid_torch.cli.settings.hints import nearest, once_each
from trihybrid_torch.cli.settings.quotes import unquoted
from trihybrid_torch.cli.streams import tolerate_readers
from trihybrid_torch.errors import InputError

OBJECTS_AT_START = 700_000
TRAINING_FILES = ("model.pt", "resume.ckpt", "baselines.md", "logs/version_*", "tensorboard")
OF_ALL_DESIGNS = ("out=", "overwrite=", "threads=", "plots=", "reference=", "energy=")
COMMANDS = {
    command.name: command
    for command in (
        Command("solve", config="solve", sweeps=True),
        Command("evaluate", config="evaluate"),
        Command("compare", config="compare"),
        Command("simulate", config="simulate", sweeps=True),
        Command("trace", config="trace"),
        Command("patterns", config="patterns_command"),
        Command("codebook", config="codebook"),
        Command("train", config="train", sweeps=True, resumes=True, writes=TRAINING_FILES),
        Command("payoff", config="payoff"),
        Command("figures", config="figures"),
    )
}

PROGRAM_HELP = """\
usage: trihybrid COMMAND [-m] [SETTING=VALUE ...]

Tri-hybrid multi-user MIMO precoding: digital, analog and antenna pattern.

Commands:
{commands}

Examples:
  trihybrid solve
  trihybrid solve antenna=harmonics power_dbm=10 out=model2
  trihybrid solve -m power_dbm=-20,-10,0 antenna=fixed,states out=sweep

`trihybrid COMMAND --help` lists a command's settings; `trihybrid --version` prints the version."""

COMMON_HELP = """\
Every command also takes:
  out=DIR            where the results go (default: a new folder in outputs/)
  overwrite=true     replace an earlier run in DIR
  threads=N          CPU threads (default: all)
  --cfg              print every setting with its value, and stop
  --config-dir DIR   look in DIR for config files and modules of your own"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the program. The status is 0, 1 (a job or the system failed), 2 (bad input) or 130."""
    tolerate_readers(own_process=arguments is None)
    with warnings.catch_warnings(), _rare_collections() if arguments is None else nullcontext():
        warnings.showwarning = once_each()
        try:
            return _dispatch(unquoted(sys.argv[1:] if arguments is None else arguments))
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except (OSError, MemoryError) as error:
            print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt as interrupt:
            print("\nInterrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
            return 130


@contextmanager
def _rare_collections() -> Iterator[None]:
    """For a process of our own, where searching the libraries for garbage slows a short run."""
    usual = gc.get_threshold()

    def after_start(phase: str, _: object) -> None:
        if phase == "stop":
            gc.callbacks.remove(after_start)
            gc.set_threshold(*usual)

    gc.callbacks.append(after_start)
    gc.set_threshold(OBJECTS_AT_START)
    try:
        yield
    finally:
        gc.freeze()  # The interpreter would search them all again as it exits.


def _dispatch(arguments: list[str]) -> int:
    name, *rest = arguments or ["--help"]
    if name in ("-h", "--help", "help"):
        print(_command_help(_find_command(rest[0])) if rest else _program_help())
        return 0
    if name == "--version":
        print("trihybrid-torch", metadata.version("trihybrid-torch"))
        return 0
    command = _find_command(name)
    options = _parse_options(command, rest)
    if options.help:
        print(_command_help(command))
        return 0

    from trihybrid_torch.cli.launch import launch  # Hydra takes a moment to import.

    return launch(
        command,
        options.overrides,
        multirun=options.multirun,
        show=options.cfg,
        config_dir=options.config_dir,
        lists={name: x for name in ("designs", "over") if (x := getattr(options, name, None))},
    )


def _find_command(name: str) -> Command:
    if name not in COMMANDS:
        raise InputError(f"'{name}' is not a command. {nearest(name, COMMANDS)}")
    return COMMANDS[name]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Write settings as name=value; see `{self.prog} --help`.")


def _parse_options(command: Command, arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(f"trihybrid {command.name}", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", action="store_true")
    parser.add_argument("-cd", "--config-dir")
    if command.name == "compare":
        parser.add_argument("--design", nargs="+", action="append", dest="designs")
        parser.add_argument("--over", action="append")
    options = parser.parse_intermixed_args(arguments)
    for words in getattr(options, "designs", None) or ():  # `out=` may come last, as ever.
        options.overrides += [x for x in words[1:] if x.startswith(OF_ALL_DESIGNS)]
        words[1:] = [x for x in words[1:] if not x.startswith(OF_ALL_DESIGNS)]
    if options.cfg and "job" in options.overrides:  # Hydra's own spelling is `--cfg job`.
        options.overrides.remove("job")
    return options


def _description(config: str) -> str:
    """The header comment of a config, which costs no import to read.

    A line "{NAME}" in it stands for the header of the config NAME.
    """
    file = resources.files("trihybrid_torch.conf") / f"{config}.yaml"
    lines = file.read_text(encoding="utf-8").splitlines() if file.is_file() else []
    header = itertools.takewhile(lambda line: line.startswith("#"), lines)
    text = "\n".join(line[2:] for line in header if "@package" not in line).strip("\n")
    return re.sub(r"^\{(\w+)\}$", lambda name: _description(name[1]), text, flags=re.MULTILINE)


def _program_help() -> str:
    summaries = {
        name: _description(row.config).partition("\n")[0] for name, row in COMMANDS.items()
    }
    lines = [f"  {name:<10}{summary}" for name, summary in summaries.items()]
    return PROGRAM_HELP.format(commands="\n".join(lines))


def _command_help(command: Command) -> str:
    usage = f"usage: trihybrid {command.name} {'[-m] ' * command.sweeps}[SETTING=VALUE ...]"
    return f"{usage}\n\n{_description(command.config)}\n\n{COMMON_HELP}"
