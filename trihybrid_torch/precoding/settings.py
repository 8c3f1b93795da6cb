"""What a solver needs to know beside the problem."""

from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.inputs import number, whole_number


@dataclass
class Settings:
    """Arguments of `solve`, checked when they are set.

    `amplitude` is √P_n, [N], and `error_level` the CSI error η that the solver is told of.
    """

    amplitude: Tensor
    rf_chains: int
    phase_bits: int | None
    max_iterations: int | None
    tolerance: float | None
    effort: float
    checkpoint: str | Path | None
    error_level: float
    seed: int

    def __post_init__(self) -> None:
        if self.phase_bits is not None:
            self.phase_bits = whole_number("phase_bits", self.phase_bits, 1, 16)
        if self.max_iterations is not None:
            self.max_iterations = whole_number("max_iterations", self.max_iterations, 0, 10**6)
        if self.tolerance is not None:
            self.tolerance = number("tolerance", self.tolerance, 0, 1e6)
        self.effort = number("effort", self.effort, 0.01, 100)
        self.error_level = number("robust", self.error_level, 0, 10)
        self.seed = whole_number("seed", self.seed, 0, 2**32 - 1)


def chain_count(rf_chains: int | None, streams: int) -> int:
    """N_RF for this many streams in all."""
    chains = streams + 3 if rf_chains is None else whole_number("rf_chains", rf_chains, 1, 2048)
    if chains < streams:
        raise InputError(
            f"rf_chains is {chains}, fewer than the {streams} streams: "
            f"give at least {streams}, or serve fewer streams."
        )
    return chains
