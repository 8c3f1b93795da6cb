"""Formats that are known but not read, and the export to make in their place."""

import re
from pathlib import Path

from trihybrid_torch.errors import InputError

_WAVES = (
    "a spherical wave expansion, as from TICRA or FEKO",
    "Export the far field over the sphere: as spherical cuts (.cut) from TICRA, or .ffe from FEKO",
)
_NEAR_FIELD = ("a near field of FEKO", "Export the far field, as .ffe")
_FORMATS = {
    ".sph": _WAVES,
    ".swe": _WAVES,
    ".grd": ("a field grid of TICRA", "Export the far field as spherical cuts (.cut)"),
    ".trx": (
        "a measurement of MVG (Satimo)",
        "Export the far field as a text table (.txt or .csv) of θ, φ, E_θ and E_φ, with headings",
    ),
    ".efe": _NEAR_FIELD,
    ".hfe": _NEAR_FIELD,
    ".aedt": ("a project of HFSS", "Export the far field, as .ffd"),
    ".cst": ("a project of CST", "Export the far field as a source, as .ffs"),
    ".xls": ("a workbook in Excel's old format", "Save it as .xlsx or .csv"),
}
_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)")


def is_unsupported(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


def refuse_unsupported(path: Path) -> None:
    """Raise an `InputError` if the suffix is that of a format that is not read as a pattern."""
    suffix = path.suffix.lower()
    if suffix in _FORMATS:
        kind, cure = _FORMATS[suffix]
        raise InputError(f"it is {kind} ({suffix}), which is not read. {cure}.")
    if _TOUCHSTONE.fullmatch(suffix):
        raise InputError(
            "it is a Touchstone file, which holds no pattern. With patterns=network, give it as "
            "patterns.touchstone, and the ports' far fields as the path."
        )
