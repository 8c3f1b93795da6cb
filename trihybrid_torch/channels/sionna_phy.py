"""Sionna's optional PHY and SYS packages, used without disturbing anyone's random numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from trihybrid_torch.errors import InputError


def has_sionna_phy() -> bool:
    """Found without importing `sionna`, which without PHY starts the ray tracer and needs LLVM."""
    folders = getattr(find_spec("sionna"), "submodule_search_locations", None) or []
    return any(Path(folder, "phy").is_dir() for folder in folders)


def import_sionna(module: str, purpose: str) -> Any:
    """The `module` of Sionna, such as "phy" or "sys".

    Torch's random numbers, which the import reseeds, are restored.

    Raises:
        InputError: If it is not installed. The message begins with `purpose`.
    """
    if not has_sionna_phy():
        raise InputError(
            f"{purpose} Sionna PHY, which is not installed. "
            "Run: pip install 'sionna-no-rt>=2.2,<2.3'"
        )
    with torch.random.fork_rng(devices=[]):
        return import_module(f"sionna.{module}")


@contextmanager
def seeded_sionna(seed: int) -> Iterator[None]:
    """Seed the generator of an imported Sionna, and restore it afterwards."""
    generator = import_module("sionna.phy").config.torch_rng("cpu")
    state = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(state)
