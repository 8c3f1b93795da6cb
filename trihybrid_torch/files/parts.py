"""Complex numbers whose real and imaginary parts are stored apart: in two variables, or in one."""

import functools
import re
from collections.abc import Collection

import numpy as np

from trihybrid_torch.files.variables import NotNumbersError, Variables, complex_array

PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
# What a pair that is called only "real" and "imag" goes by, as the array of an .npy file does.
_UNNAMED = "h"


class UnlikePartsError(NotNumbersError):
    """Two variables are named as the parts of one, but are not."""

    def __init__(self, real: str, imaginary: str) -> None:
        ValueError.__init__(
            self,
            f"'{real}' and '{imaginary}' are named as real and imaginary parts, but are not real "
            "arrays of one shape. Save them so, or name the one that you mean.",
        )


def with_wholes(variables: Variables) -> Variables:
    """The variables, and a complex `H` for each pair such as `H_real` and `H_imag`."""
    taken = {name.lower() for name in variables}
    return variables | {
        whole: functools.partial(_joined, variables, *pair)
        for whole, pair in named_pairs(variables).items()
        if whole.lower() not in taken
    }


def without_parts(names: Collection[str]) -> list[str]:
    """The names, less those of the parts whose whole is among them."""
    pairs = [pair for whole, pair in named_pairs(names).items() if whole in names]
    parts = {part for pair in pairs for part in pair}
    return [name for name in names if name not in parts]


def named_pairs(names: Collection[str]) -> dict[str, tuple[str, str]]:
    """The names of the real and the imaginary part, by that of their whole."""
    pairs: dict[str, tuple[str, str]] = {}
    for real_word, imaginary_word in PART_NAMES:
        imaginary = {whole: name for name in names for whole in _wholes(name, imaginary_word)}
        for name in names:
            if whole := next((x for x in _wholes(name, real_word) if x in imaginary), None):
                pairs.setdefault(whole, (name, imaginary[whole]))
    return pairs


def _wholes(name: str, word: str) -> list[str]:
    """What is left of a name without `word`: as a suffix, a prefix, or between two words."""
    scope, dot, own = name.rpartition(".")
    if own.lower() == word:
        return [scope or _UNNAMED]
    forms = [rf"(.+?)[_\- ]?{word}(?:_?part)?()"]
    if len(word) > 1:
        forms += [rf"{word}(?:_?part)?[_\- ]?\(?(.+?)\)?()", rf"(.+?)[_\- ]{word}([_\- ].+|\d+)"]
    matches = (re.fullmatch(form, own, re.IGNORECASE) for form in forms)
    return [scope + dot + found[1] + found[2] for found in matches if found]


def _joined(variables: Variables, real: str, imaginary: str) -> np.ndarray:
    def join(first: object, second: object) -> np.ndarray:
        if not isinstance(first, np.ndarray) or not isinstance(second, np.ndarray):
            raise UnlikePartsError(real, imaginary)
        if first.shape != second.shape or np.iscomplexobj(first) or np.iscomplexobj(second):
            raise UnlikePartsError(real, imaginary)
        if object not in (first.dtype, second.dtype):
            return complex_array(first, second)
        cell = np.empty(first.shape, object)
        for place in np.ndindex(first.shape):
            cell[place] = join(first[place], second[place])
        return cell

    return join(variables[real](), variables[imaginary]())
