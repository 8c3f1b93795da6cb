"""The propagation paths between a base station and its users, before any antenna pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, Literal

import torch
from torch import Tensor

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import unit_vectors

ANGLES = ("theta_t", "phi_t", "theta_r", "phi_r")
PATH_FIELDS = ("gain", "delay_s", *ANGLES)
COMPLEX_FIELDS = ("gain", "polarization")
GEOMETRY_FIELDS = ("tx_elements_m", "rx_elements_m", "user_positions_m")


@dataclass(frozen=True, eq=False)
class Rays:
    """L paths to each of K users with M antennas, from N base-station antennas.

    The six path tensors are [..., K, L, M, N], with leading cell axes if any. Either of the last
    two axes has length 1 where all antennas share the value. The rays are `synthetic` if the
    delays are [..., K, L, 1, 1]: each path is then a plane wave, and the element positions give
    its phase at each antenna. Unused paths, and antennas that a user lacks, have zero gain.

    Attributes:
        gain: complex field gain between isotropic antennas that both have only E_θ, without
            exp(−j 2π f τ). It is the θθ entry of `jones`.
        delay_s: τ. Always float64, because a path is many thousands of wavelengths long.
        theta_t, phi_t: direction of departure, in radians, in the base-station array's frame.
        theta_r, phi_r: direction of arrival, pointing back along the path, in the user's frame.
        frequency_hz: the carrier.
        tx_elements_m, rx_elements_m: [N, 3] and [M, 3], each in its array's frame.
        user_positions_m: [..., K, 3] in the scene.
        polarization: each path's matrix [..., K, L, M, N, 2, 2] up to a factor, which `gain` sets.
            So a new `gain` scales the whole path. Rows are the user's θ and φ, and columns the
            base station's. With one row or column, only θ is known at that end.
        unit_gain: the mean power gain between isotropic E_θ antennas is 1, as `snr_db` assumes.
    """

    gain: Tensor
    delay_s: Tensor
    theta_t: Tensor
    phi_t: Tensor
    theta_r: Tensor
    phi_r: Tensor
    frequency_hz: float
    tx_elements_m: Tensor | None = None
    rx_elements_m: Tensor | None = None
    user_positions_m: Tensor | None = None
    polarization: Tensor | None = None
    unit_gain: bool = False

    def __post_init__(self) -> None:
        if self.delay_s.ndim < 4 or self.delay_s.dtype != torch.float64:
            raise InputError(
                f"The delays are {self.delay_s.dtype} {list(self.delay_s.shape)}: "
                "give float64 [..., users, paths, user antennas, base-station antennas]."
            )
        for name in ("tx_elements_m", "rx_elements_m"):
            if (value := getattr(self, name)) is not None and (value.ndim != 2 or not len(value)):
                raise InputError(f"'{name}' is {list(value.shape)}: it must be [antennas, 3].")
        m, n = self.antennas
        shapes = {name: getattr(self, name).shape for name in PATH_FIELDS}
        if self.polarization is not None:
            if self.polarization.shape[-2:] not in [(2, 2), (1, 2), (2, 1)]:
                raise InputError(
                    f"'polarization' is {list(self.polarization.shape)}: it must end in [2, 2]."
                )
            shapes["polarization"] = self.polarization.shape[:-2]
        for name, given in shapes.items():
            *leading, rows, columns = shape = [1, 1, *given]
            paths = list(self.delay_s.shape[:-2])
            if leading[2:] != paths or rows not in (1, m) or columns not in (1, n):
                raise InputError(
                    f"'{name}' is {shape[2:]}, which does not fit the delays and the arrays: "
                    f"it must be {[*paths, m, n]}, or have length 1 along an antenna axis."
                    + " Its matrices come after these axes."
                    * (name == "polarization")
                )
        for name, wanted in zip(GEOMETRY_FIELDS, [(n, 3), (m, 3), (*self.shape, 3)], strict=True):
            if (value := getattr(self, name)) is not None and value.shape != wanted:
                raise InputError(f"'{name}' is {list(value.shape)}: it must be {list(wanted)}.")

    @property
    def shape(self) -> torch.Size:
        """[..., K]: the cell axes, then the users."""
        return self.delay_s.shape[:-3]

    @property
    def synthetic(self) -> bool:
        """Whether the antennas share one delay for each path."""
        return self.delay_s.shape[-2:] == (1, 1)

    @property
    def antennas(self) -> tuple[int, int]:
        """(M, N): the antennas of a user, and of the base station."""
        if not self.synthetic:
            return self.delay_s.shape[-2], self.delay_s.shape[-1]
        rx, tx = self.rx_elements_m, self.tx_elements_m
        return 1 if rx is None else len(rx), 1 if tx is None else len(tx)

    @property
    def jones(self) -> Tensor:
        """Each path's matrix J, [..., K, L, M, N, 2, 2]. Without `polarization` it is 1 × 1."""
        gain, matrix = self.gain[..., None, None], self.polarization
        if matrix is None:
            return gain
        first = matrix[..., :1, :1]
        # A θθ entry of zero cannot set a level, so the other entries then stand as they are.
        scaled = matrix * torch.where(first == 0, 1, gain / torch.where(first == 0, 1, first))
        entries = torch.cat([gain.expand_as(scaled)[..., 0, :1], scaled.flatten(-2)[..., 1:]], -1)
        return entries.view(scaled.shape)

    @property
    def path_counts(self) -> Tensor:
        """L_k [..., K]: how many paths reach each user."""
        return (self.jones != 0).flatten(-4).any(-1).sum(-1)

    def __repr__(self) -> str:
        return (
            f"Rays(shape={tuple(self.shape)}, paths={self.delay_s.shape[-3]}, "
            f"antennas={self.antennas}, frequency_hz={self.frequency_hz:g}, "
            f"synthetic={self.synthetic}, polarized={self.polarization is not None})"
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Rays":
        """Choose cells and users, as from a tensor of `shape`. A user axis must remain."""
        index = index if isinstance(index, tuple) else (index,)
        every = (slice(None),)
        positions = self.user_positions_m
        return self._map_paths(
            lambda values: values[index + every * (values.ndim - len(self.shape))],
            user_positions_m=None if positions is None else positions[index + every],
        )

    def first_elements(self, count: int) -> "Rays":
        """The rays of the first `count` base-station antennas."""
        if not 1 <= count <= self.antennas[1]:
            raise InputError(
                f"Cannot keep {count} base-station antennas: choose 1 to {self.antennas[1]}."
            )
        tx = None if self.tx_elements_m is None else self.tx_elements_m[:count]
        geometry = {"tx_elements_m": tx}
        if count == 1 and self.antennas[0] == 1 and not self.synthetic:
            # One antenna at each end reads as synthetic, but its delay has the offsets already.
            geometry = {"tx_elements_m": None, "rx_elements_m": None}
        axis = self.delay_s.ndim - 1
        return self._map_paths(lambda x: x.narrow(axis, 0, min(count, x.shape[axis])), **geometry)

    def without_path_loss(self) -> "Rays":
        """The rays with `unit_gain`: each cell is scaled to a mean Σ_l |gain|² of 1 over its users.

        The users keep their levels relative to each other. Rays that have `unit_gain` stay.
        """
        if self.unit_gain:
            return self
        power = self.gain.abs().square().sum(-3, keepdim=True).mean((-4, -2, -1), keepdim=True)
        scale = power.where(power > 0, 1).rsqrt()
        matrix = None if self.polarization is None else self.polarization * scale[..., None, None]
        return replace(self, gain=self.gain * scale, polarization=matrix, unit_gain=True)

    def split_paths(self, size: int) -> list["Rays"]:
        """The rays in parts of `size` paths or fewer, whose channels add up."""
        before = (slice(None),) * len(self.shape)
        starts = range(0, max(self.delay_s.shape[-3], 1), size)
        return [self._map_paths(itemgetter((*before, slice(i, i + size)))) for i in starts]

    def with_elements(self, end: Literal["tx", "rx"], elements_m: Tensor) -> "Rays":
        """The same rays for another array.

        The paths of the antenna nearest the array's origin reach the new ones as plane waves.

        Args:
            end: "tx" for the base station, or "rx" for the users.
            elements_m: The new positions, [elements, 3], in the array's own frame.
        """
        axis, name = self.delay_s.ndim - (1 if end == "tx" else 2), f"{end}_elements_m"
        old_m, new_m = getattr(self, name), elements_m.to(self.theta_t)
        if old_m is None and not self.synthetic:
            raise InputError(
                f"These rays are for one array, and do not give its positions: add '{name}', or "
                "make rays for the new array."
            )
        nearest = 0 if old_m is None else int(old_m.norm(dim=-1).argmin())

        def one(values: Tensor) -> Tensor:
            return values.narrow(axis, min(nearest, values.shape[axis] - 1), 1)

        changes = {name: new_m}
        if not self.synthetic:
            angles = (self.theta_t, self.phi_t) if end == "tx" else (self.theta_r, self.phi_r)
            toward = unit_vectors(*torch.broadcast_tensors(*map(one, angles)))
            shift_m = (new_m - old_m[nearest]).view(-1, *[1] * (end == "rx"), 3)
            lead_s = (toward * shift_m).sum(-1).double() / SPEED_OF_LIGHT_M_S
            changes["delay_s"] = one(self.delay_s) - lead_s
            if changes["delay_s"].shape[-2:] == (1, 1):  # As in `first_elements`.
                changes |= dict.fromkeys(GEOMETRY_FIELDS[:2], 0 * new_m)
        return self._map_paths(one, **changes)

    def with_two_ports(self, end: Literal["tx", "rx"]) -> "Rays":
        """The rays with each antenna of one end twice: all first ports, then all second ones.

        Args:
            end: "tx" for the base station, or "rx" for the users.
        """
        axis = self.delay_s.ndim - (1 if end == "tx" else 2)
        elements_m = getattr(self, f"{end}_elements_m")
        if elements_m is None and self.synthetic:
            elements_m = self.theta_t.new_zeros(1, 3)
        geometry = {f"{end}_elements_m": None if elements_m is None else elements_m.repeat(2, 1)}

        def twice(values: Tensor) -> Tensor:
            shared = values.shape[axis] == 1 and (self.synthetic or values is not self.delay_s)
            return values if shared else torch.cat([values, values], axis)

        return self._map_paths(twice, **geometry)

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> "Rays":
        """These rays on a `device`, in the precision of a real or complex `dtype`, or both.

        Delays stay float64.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        real = (dtype or self.gain.dtype).to_real()
        dtypes = dict.fromkeys(COMPLEX_FIELDS, real.to_complex()) | {"delay_s": torch.float64}
        moved = {
            name: value.to(device=device, dtype=dtypes.get(name, real))
            for name in (*PATH_FIELDS, *GEOMETRY_FIELDS, "polarization")
            if (value := getattr(self, name)) is not None
        }
        return replace(self, **moved)

    def _map_paths(self, change: Callable[[Tensor], Tensor], **others: Any) -> "Rays":
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in PATH_FIELDS}
        if self.polarization is not None:
            changed["polarization"] = change(self.polarization)
        return replace(self, **changed | others)
