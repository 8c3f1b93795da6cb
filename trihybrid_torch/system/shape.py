"""The axes of a user's channel, and the way between the user's shapes and the flat ones."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.system import arrays


@dataclass(frozen=True)
class Shape:
    """The sizes of a channel [..., (C,) K, M, (U,) N(, S)].

    Inside the package its batch is one axis B, and every other axis is present.

    Attributes:
        given: The shape as the user has it.
        batch: Its leading axes, which count independent realisations.
        wideband: Whether it has an axis of subcarriers.
        subcarriers: C.
        ports: The number of antennas of each of the K users. M is the largest.
        user_states: U, the states of each user antenna.
        antennas: N, at the base station.
        slices: S, the weights of each of them.
        feed_ports: On a whole array's network, the length of the last axis, which is then not S.
    """

    given: tuple[int, ...]
    batch: tuple[int, ...]
    wideband: bool
    subcarriers: int
    ports: tuple[int, ...]
    user_states: int
    antennas: int
    slices: int
    feed_ports: int | None = None

    @classmethod
    def of(
        cls,
        h: Tensor,
        ports: list[int] | None,
        antenna: Antenna,
        wideband: bool,
        has_user_states: bool,
    ) -> Self:
        """The shape of `h`, whose users have these `ports`, or else all its rows."""
        axes = axis_names(wideband, has_user_states, antenna.has_slices)
        if h.ndim < len(axes) or 0 in h.shape:
            hint = " For a channel of fixed antennas, set antenna=fixed."
            raise InputError(
                f"h has the shape {list(h.shape)}, and antenna={antenna.name} needs "
                f"[..., {', '.join(axes)}] with no empty axis.{hint if antenna.has_slices else ''}"
            )
        given = tuple(int(size) for size in h.shape)  # Under `torch.jit.trace`, they are tensors.
        sizes = dict(zip(axes, given[-len(axes) :], strict=True))
        return cls(
            given=given,
            batch=given[: -len(axes)],
            wideband=wideband,
            subcarriers=sizes.get("C", 1),
            ports=tuple(ports or [sizes["M"]] * sizes["K"]),
            user_states=sizes.get("U", 1),
            antennas=sizes["N"],
            slices=sizes.get("S", 1),
        )

    @property
    def users(self) -> int:
        """K."""
        return len(self.ports)

    @property
    def realisations(self) -> int:
        """B."""
        return math.prod(self.batch)

    @property
    def flat(self) -> tuple[int, ...]:
        """[B, C, K, M U, N, S]."""
        rows = max(self.ports) * self.user_states
        last = self.feed_ports or self.slices
        return self.realisations, self.subcarriers, self.users, rows, self.antennas, last

    def check_alike(self, h: Tensor, ports: list[int] | None, whose: str, cure: str) -> None:
        """Refuse a later channel of another shape, or with other users."""
        if h.shape != self.given:
            raise InputError(f"h is {list(h.shape)}, and {whose} {list(self.given)}: {cure}.")
        if ports is not None and tuple(ports) != self.ports:
            raise InputError(
                f"The users have {ports} antennas, and {whose} {[*self.ports]}: {cure}."
            )

    def flattened(self, name: str, value: Any, *shape: int) -> Tensor:
        """A user's array of this `shape`, for each realisation or for all, as [B, *shape]."""
        return arrays.per_realisation(name, value, self.batch, shape)

    def flattened_precoder(self, name: str, value: Any, rows: int, streams: int) -> Tensor:
        """A user's precoder [..., (C,) rows, D] as [B, rows, C D]."""
        if not self.wideband:
            return self.flattened(name, value, rows, streams)
        f = self.flattened(name, value, self.subcarriers, rows, streams)
        return f.transpose(1, 2).flatten(2)

    def restored(self, x: Tensor) -> Tensor:
        """`x` [B, ...] with the user's batch axes."""
        return x.reshape((*self.batch, *x.shape[1:])) if self.batch else x[0]

    def restored_precoder(self, f: Tensor) -> Tensor:
        """`f` [B, rows, C D] with the user's batch and subcarrier axes."""
        if self.wideband:
            f = f.unflatten(-1, (self.subcarriers, -1)).transpose(1, 2)
        return self.restored(f)


def axis_names(wideband: bool, has_user_states: bool, has_slices: bool) -> list[str]:
    """The letters of the axes of one realisation."""
    present = {"C": wideband, "U": has_user_states, "S": has_slices}
    return [letter for letter in "CKMUNS" if present.get(letter, True)]
