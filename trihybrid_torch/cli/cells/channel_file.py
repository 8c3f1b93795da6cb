"""Whether the axes of a file's h suit the antenna."""

import warnings

from omegaconf import DictConfig
from torch import Tensor

from trihybrid_torch.cli.cells.antenna_choice import antenna_choice
from trihybrid_torch.cli.settings.hints import Note
from trihybrid_torch.errors import InputError


def has_subcarriers(settings: DictConfig) -> bool:
    """Whether the channel is a file's h with an axis C."""
    return "C" in str(settings.channel.get("axes")).upper()


def fitted_to_antenna(settings: DictConfig, h: Tensor) -> Tensor:
    """A file's h, if it has an axis S exactly when the antenna needs one."""
    file, antenna = settings.channel, antenna_choice(settings)
    needs_slices = antenna.kind.has_slices
    found = f"h in {file.path} is {list(h.shape)}"
    has_states = h.ndim > 3 if file.axes is None else "S" in str(file.axes).upper()
    has_states = has_states or file.states is not None
    if needs_slices and not has_states:
        raise InputError(
            f"{found}, with no axis S: one pattern for each antenna, but antenna={antenna.name} "
            "needs [K, M, N, S]. Add antenna=fixed, or point to S with channel.axes or "
            "channel.states."
        )
    if needs_slices and file.axes is None and file.states is None:
        stored = "BKMNS"[-h.ndim :]
        kind = antenna.kind.slice_name
        warnings.warn(
            f"{found}, and its last axis is assumed to hold {h.shape[-1]} {kind}. Confirm that "
            f"with channel.axes={stored}; for subcarriers give channel.axes={stored[:-1]}C "
            "antenna=fixed.",
            Note,
            stacklevel=1,
        )
    if needs_slices or not has_states:
        return h
    if h.shape[-1] == 1:
        return h[..., 0]
    if file.axes is None and file.states is None and h.ndim == 4 and h.shape[-2] <= h.shape[-1]:
        warnings.warn(
            f"{found}, and is taken as a batch of cells. Confirm that with channel.axes=BKMN. "
            "If its last axis holds subcarriers, give channel.axes=KMNC; if it is S, use "
            "antenna=states or antenna=harmonics.",
            stacklevel=1,
        )
        return h
    raise InputError(
        f"{found}, whose last axis is S, but antenna=fixed has one pattern. Use antenna=states or "
        "antenna=harmonics. For a batch of cells give channel.axes=BKMN; for subcarriers, KMNC."
    )
