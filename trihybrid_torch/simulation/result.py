"""What a simulation returns, and how it is stored."""

import json
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.solution import library_versions
from trihybrid_torch.precoding.tensors import TINY, short_repr
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
PERCENTILES = (5, 50, 95)
_RECORDS, _SUMMARY = "simulation.npz", "result.json"


@dataclass(frozen=True, repr=False)
class Simulation:
    """What K users got in T slots. Every tensor starts with the batch axes of the channel.

    Throughputs are delivered bits for each resource element, net of the pilots.

    Attributes:
        slot_throughputs: Of each slot and user, [T, K].
        mcs: That of each block, or −1 where the user was not served, [T, K].
        lost: Whether the block was lost, [T, K].
        sinr_db: Its effective SINR, up to 30 dB, or NaN where the user was not served, [T, K].
        overhead: The share of the resource elements that the pilots took.
        user_weights: β_k, [K].
        slot_s: The length of a slot.
        seconds: Wall time of the whole call.
    """

    slot_throughputs: Tensor
    mcs: Tensor
    lost: Tensor
    sinr_db: Tensor
    overhead: Tensor
    user_weights: Tensor
    slot_s: float
    seconds: float

    @property
    def user_throughputs(self) -> Tensor:
        """Each user's mean over all slots, [K]."""
        return self.slot_throughputs.mean(-2)

    @property
    def throughput(self) -> Tensor:
        """Their weighted sum, as in a `Solution`."""
        return (self.user_throughputs * self.user_weights).sum(-1)

    @property
    def served_share(self) -> Tensor:
        """The share of the slots in which each user was sent a block, [K]."""
        return (self.mcs >= 0).double().mean(-2)

    @property
    def bler(self) -> Tensor:
        """The share of each user's blocks that were lost, [K]; 0 if it was sent none."""
        return self.lost.double().mean(-2) / self.served_share.clamp_min(TINY)

    def __repr__(self) -> str:
        shown = "throughput", "user_throughputs", "bler", "overhead", "slot_throughputs"
        return short_repr("Simulation", {name: getattr(self, name) for name in shown})

    def summary(self, seed: int | None = None) -> dict[str, Any]:
        """The content of `result.json`. The percentiles are of the users of all realisations.

        Args:
            seed: That of the run, to be recorded.

        Returns:
            The figures, with the batch axes in those of each user.
        """
        users = self.user_throughputs.flatten()
        return {
            "format_version": FORMAT_VERSION,
            "throughput": float(self.throughput.mean()),
            **{f"throughput_p{p}": float(users.quantile(p / 100)) for p in PERCENTILES},
            "bler": float(self.lost.sum() / (self.mcs >= 0).sum().clamp_min(1)),
            "overhead": float(self.overhead.mean()),
            "user_throughputs": self.user_throughputs.tolist(),
            "user_blers": self.bler.tolist(),
            "served_share": self.served_share.tolist(),
            "slots": self.mcs.shape[-2],
            "slot_s": self.slot_s,
            "seconds": self.seconds,
            "seed": seed,
            "versions": library_versions(),
        }

    def save(self, folder: str | Path, *, seed: int | None = None, overwrite: bool = False) -> None:
        """Write `simulation.npz` and `result.json`.

        Args:
            folder: Where to.
            seed: As in `summary`.
            overwrite: Replace results that are there.
        """
        records, summary = Path(folder, _RECORDS), Path(folder, _SUMMARY)
        if not overwrite and (records.exists() or summary.exists()):
            raise InputError(f"{folder} holds a result: choose another, or set overwrite=True.")
        with atomic_path(summary) as last, atomic_path(records) as first:
            np.savez(first, format_version=FORMAT_VERSION, **vars(self))
            last.write_text(json.dumps(self.summary(seed), indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Read what `save` or `trihybrid simulate` has written.

        Args:
            folder: The one that holds `simulation.npz`.

        Returns:
            The simulation.
        """
        path = Path(folder, _RECORDS)
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = {name: torch.from_numpy(file[name]) for name in file}
            version = int(arrays["format_version"])
            if version <= FORMAT_VERSION:
                values: dict[str, Any] = {
                    each.name: float(arrays[each.name]) if each.type is float else arrays[each.name]
                    for each in fields(cls)
                }
                return cls(**values)
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is missing or damaged ({error}). Simulate again.") from error
        raise InputError(
            f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade trihybrid-torch."
        )
