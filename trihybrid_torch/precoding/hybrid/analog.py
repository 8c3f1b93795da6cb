"""The analog network: which F_RF can be built."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.hybrid.phase_grid import quantized
from trihybrid_torch.precoding.tensors import TINY, complex_normal, plain_torch, unit_phase

MOST_CHAINS, MOST_PHASE_BITS = 2048, 16
# By default a network has this many RF chains beyond its streams.
SPARE_CHAINS = 3


class Hybrid(NamedTuple):
    """`f_rf` [B, N, N_RF] and `f_bb` [B, N_RF, D]."""

    f_rf: Tensor
    f_bb: Tensor


class HybridPrecoder(NamedTuple):
    """What a solver of your own returns if it designs the phase shifters too.

    Attributes:
        f_rf: The phase shifters, [B, N, N_RF].
        f_bb: The baseband precoder, [B, N_RF, D]. In `f_rf @ f_bb` the mean power limit is 1.
        weights: The pattern weights, [B, N, S], or None for one pattern that suits all antennas.
    """

    f_rf: Tensor
    f_bb: Tensor
    weights: Tensor | None = None


def phase_shifters(direction: Tensor, otherwise: Tensor) -> Tensor:
    """Entries [..., N, X] of modulus 1/√N with the phases of `direction`, where it has any."""
    return (direction.sgn() * direction.shape[-2] ** -0.5).where(direction.abs() > TINY, otherwise)


@lru_cache(8)
@plain_torch()
def _random_phases(
    antennas: int, chains: int, seed: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    like = torch.empty(0, dtype=dtype, device=device)
    return complex_normal((antennas, chains), seed, like).sgn() / math.sqrt(antennas)


@dataclass
class AnalogNetwork:
    """A phase shifter of modulus 1/√N from each of the RF `chains` to each antenna.

    Its phase is continuous, or a multiple of 2π / 2^`phase_bits`. For another network, override
    `connections`, or `nearest`, or both.

    Attributes:
        fully_connected: Whether it is the network above. A subclass that overrides either is not.
    """

    fully_connected: ClassVar[bool] = True
    chains: int
    phase_bits: int | None = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if (cls.connections, cls.nearest) != (AnalogNetwork.connections, AnalogNetwork.nearest):
            cls.fully_connected = False

    def __post_init__(self) -> None:
        self.chains = checks.whole_number("rf_chains", self.chains, 1, MOST_CHAINS)
        if self.phase_bits is not None:
            self.phase_bits = checks.whole_number("phase_bits", self.phase_bits, 1, MOST_PHASE_BITS)

    def connections(self, antennas: int) -> Tensor:
        """Whether each of the `antennas` is joined to each chain, [N, N_RF]. If not, F_RF is 0."""
        return torch.ones(antennas, self.chains, dtype=torch.bool)

    def connected(self, antennas: int) -> Tensor:
        """The `connections` of these `antennas` as booleans, also if they are ones and zeros."""
        return torch.as_tensor(self.connections(antennas)) != 0

    def nearest(self, direction: Tensor) -> Tensor:
        """The allowed F_RF closest to `direction` [..., N, N_RF], in Torch operations.

        It may leave the `connections` to `built`.
        """
        f_rf = unit_phase(direction) * direction.shape[-2] ** -0.5
        return f_rf if self.phase_bits is None else quantized(f_rf, self.phase_bits)

    def built(self, direction: Tensor) -> Tensor:
        """The F_RF `nearest` to `direction` [..., N, N_RF] that has only the `connections`."""
        if self.fully_connected or self.is_subarrays:
            return self.nearest(direction)
        connected = self.connected(direction.shape[-2]).to(direction.device)
        return self.nearest(direction.where(connected, 0)).to(direction).where(connected, 0)

    @classmethod
    def has_phase_shifters(cls) -> bool:
        """Whether each connection is the phase shifter above."""
        return cls.nearest in (AnalogNetwork.nearest, Subarrays.nearest)

    @property
    def is_subarrays(self) -> bool:
        """Whether it is the shipped `Subarrays`."""
        return False

    @property
    def is_users_own(self) -> bool:
        """Whether only its `connections` and its `nearest` say what it is."""
        return not (self.fully_connected or self.is_subarrays)

    def violation(self, f_rf: Tensor) -> Tensor:
        """The largest error in `f_rf` [..., N, N_RF] over 1/√N, or its excess of chains, [...]."""
        if self.is_users_own and f_rf.shape[-1] != self.chains:
            raise InputError(
                f"f_rf has {f_rf.shape[-1]} columns, and your analog network has {self.chains} RF "
                "chains: give a column for each."
            )
        error = (f_rf - self.built(f_rf)).abs().amax((-2, -1)) * math.sqrt(f_rf.shape[-2])
        return error.clamp_min(f_rf.shape[-1] / self.chains - 1)

    def first_phases(self, f: Tensor, seed: int) -> Tensor:
        """The phases of `f` [B, N, D] on the first chains, and random ones from `seed` after."""
        random = _random_phases(f.shape[1], self.chains, seed, f.dtype, f.device)
        random = random.expand(len(f), -1, -1)
        shared = min(self.chains, f.shape[-1])
        own = phase_shifters(f[..., :shared], random[..., :shared])
        phases = torch.cat([own, random[..., shared:]], -1)
        return phases if self.fully_connected else self.built(phases)

    def invertible_split(self, f: Tensor) -> Hybrid | None:
        """`f` [B, N, D] as F_RF F_BB, if there is a chain for each antenna.

        F_RF is +1 on and above its diagonal and −1 below it. That is regular, and on every grid.
        """
        batch, antennas, _ = f.shape
        if self.chains < antennas or not self.fully_connected:
            return None
        signs = 2 * f.real.new_ones(antennas, self.chains).triu() - 1
        f_rf = signs.to(f.dtype) / math.sqrt(antennas)
        # Row n of F less row n + 1 leaves only chain n, and the first and last together the last.
        f_bb = (f - torch.cat([f[:, 1:], -f[:, :1]], 1)) * (math.sqrt(antennas) / 2)
        f_bb = torch.nn.functional.pad(f_bb, (0, 0, 0, self.chains - antennas))
        return Hybrid(f_rf.repeat(batch, 1, 1), f_bb)

    def exact_split(self, f: Tensor) -> Hybrid | None:
        """`f` [B, N, D] as F_RF F_BB, if N_RF ≥ 2D.

        Any entry up to 2c is the sum of two of modulus c.
        """
        batch, antennas, streams = f.shape
        spare = self.chains - 2 * streams
        if spare < 0 or self.phase_bits is not None or not self.fully_connected:
            return self.invertible_split(f)
        peak = f.abs().amax(-2, keepdim=True).clamp_min(TINY)
        spread = (f.abs() / peak).clamp_max(1).acos()
        idle = spread.new_zeros(batch, antennas, spare)
        phases = torch.cat([f.angle() + spread, f.angle() - spread, idle], -1)
        half = torch.diag_embed(peak[:, 0] * math.sqrt(antennas) / 2).to(f.dtype)
        f_bb = torch.cat([half, half, f.new_zeros(batch, spare, streams)], -2)
        return Hybrid(torch.exp(1j * phases) / math.sqrt(antennas), f_bb)


@dataclass
class Subarrays(AnalogNetwork):
    """Chain r drives the r-th block of consecutive antennas, and the rest of F_RF is 0.

    The first N mod N_RF blocks have one antenna more than the others.
    """

    def connections(self, antennas: int) -> Tensor:
        if self.chains > antennas:
            raise InputError(
                f"analog=subarrays has {self.chains} RF chains for {antennas} antennas, so some "
                f"would drive none: give rf_chains of at most {antennas}."
            )
        size, longer = divmod(antennas, self.chains)
        sizes = size + (torch.arange(self.chains) < longer)
        return torch.eye(self.chains, dtype=torch.bool).repeat_interleave(sizes, 0)

    def nearest(self, direction: Tensor) -> Tensor:
        antennas, chains = direction.shape[-2:]
        wiring = self if chains == self.chains else Subarrays(chains)
        connected = wiring.connected(antennas).to(direction.device)
        return super().nearest(direction).where(connected, 0)

    @property
    def is_subarrays(self) -> bool:
        return type(self).connections is Subarrays.connections and self.has_phase_shifters()


ANALOG_NETWORKS = {"full": AnalogNetwork, "subarrays": Subarrays}


def analog_network(
    analog: type[AnalogNetwork] | AnalogNetwork,
    chains: int | None,
    phase_bits: int | None,
    antennas: int,
    streams: int,
) -> AnalogNetwork:
    """A network of this kind for these settings of `solve`, or a user's own as it is.

    By default it has `SPARE_CHAINS` beyond the streams, but no more chains than antennas.
    """
    if isinstance(analog, AnalogNetwork):
        given = {
            "rf_chains": (chains, analog.chains),
            "phase_bits": (phase_bits, analog.phase_bits),
        }
        for name, (value, its_own) in given.items():
            if value not in (None, its_own):
                raise InputError(
                    f"{name} is {value}, and your analog network has {its_own}: drop it."
                )
        network = analog
    else:
        default = min(streams + SPARE_CHAINS, antennas)
        network = analog(default if chains is None else chains, phase_bits)
    shape = list(network.connected(antennas).shape)
    if shape != [antennas, network.chains]:
        raise InputError(
            f"{type(network).__name__}.connections returned {shape}: return [N, N_RF], which is "
            f"{[antennas, network.chains]} here."
        )
    return network
