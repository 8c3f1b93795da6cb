"""The setting `sensing`, checked against the array: the targets' rows, floors and figures."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork
from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.coupling import Coupling, combined
from trihybrid_torch.precoding.sensing.accuracy import STENCIL, direction_bounds_deg
from trihybrid_torch.precoding.sensing.options import MOST_TARGETS, Sensing
from trihybrid_torch.precoding.tensors import energy, widened
from trihybrid_torch.system import arrays
from trihybrid_torch.system.settings import SystemSettings
from trihybrid_torch.system.shape import Shape

# What is reported for a target that gets nothing, in mW.
NO_POWER_MW = 1e-30


@dataclass(frozen=True, eq=False)
class Targets:
    """T targets, which are the same in all realisations. Tensors are in double precision.

    Attributes:
        rows: Their field gains without path loss, [X, T, polarisations, N, S]. For directions, X
            runs over the `STENCIL` around them, and otherwise it is 1.
        floors_dbm: [T], or None if the figures are only reported.
    """

    options: Sensing
    rows: Tensor
    floors_dbm: Tensor | None

    @classmethod
    def of(
        cls, settings: SystemSettings, antenna: Antenna, shape: Shape, device: torch.device
    ) -> Self | None:
        """The targets of these `settings`, if they have any."""
        options, array = settings.sensing, settings.array
        if options is None:
            return None
        if isinstance(array, ArrayNetwork):
            raise InputError("sensing does not go with a whole array's network: drop one of them.")
        if (degrees := options.directions()) is None:
            rows = _given_rows(options, antenna, shape)
        elif array is None:
            raise InputError(
                "sensing.directions_deg needs the elements' patterns and positions, and this "
                "channel does not give them. Use rays with tx_elements_m; in Python, add "
                "array=antenna_array(rays, pattern), or give sensing the targets' rows."
            )
        else:
            rows = _rows_toward(array, torch.from_numpy(degrees).deg2rad())
        floors_dbm = options.floors_dbm(rows.shape[1])
        levels = None if floors_dbm is None else torch.from_numpy(floors_dbm).to(device)
        return cls(options, rows.to(device), levels)

    def figures(
        self, coupling: Coupling | None, weights: Tensor, sent: Tensor
    ) -> dict[str, Tensor]:
        """Those of the precoders `sent` [B, N, D] in √mW, by their names in a `Solution`."""
        weights, f = widened(weights) if weights.is_complex() else weights.double(), widened(sent)
        h = self.rows.flatten(0, 1).expand(len(f), -1, -1, -1, -1)
        if coupling is None:
            rows = combined(h, weights)
        else:
            rows = coupling.with_amplitude(torch.ones_like(f.real[0, :, 0])).channel(h, weights)
        rows = rows.unflatten(1, self.rows.shape[:2])
        eirp_mw = energy(rows[:, 0] @ f[:, None], (-2, -1))
        figures = {"eirp_dbm": 10 * eirp_mw.clamp_min(NO_POWER_MW).log10()}
        if len(self.rows) == len(STENCIL):
            options = self.options
            snr = options.symbols * 10 ** ((options.echo_gain_db - options.noise_dbm) / 10)
            figures["crb_deg"] = direction_bounds_deg(rows, f, snr)
        return {name: figure.to(sent.real) for name, figure in figures.items()}

    def shortfall(self, eirp_dbm: Tensor) -> Tensor | None:
        """The largest share of a floor that is missing from `eirp_dbm` [B, T], as [B]."""
        if self.floors_dbm is None:
            return None
        missing = 1 - 10 ** ((eirp_dbm.detach() - self.floors_dbm) / 10)
        return missing.amax(-1).to(eirp_dbm)


def _rows_toward(array: AntennaArray, directions: Tensor) -> Tensor:
    """The `rows` for `directions` [T, 2] in radians."""
    around = directions + directions.new_tensor(STENCIL)[:, None]
    samples = array.toward(*around.flatten(0, 1).unbind(-1))
    count, polarizations, slices = samples.fields[0].shape
    rows = samples.steering.new_empty(count, polarizations, len(array.positions), slices)
    for field, members in zip(samples.fields, samples.members, strict=True):
        rows[:, :, members] = field.detach()[:, :, None] * samples.steering[:, None, members, None]
    return rows.unflatten(0, around.shape[:2])


def _given_rows(options: Sensing, antenna: Antenna, shape: Shape) -> Tensor:
    rows = arrays.tensor("sensing.targets", options.targets).detach()
    arrays.finite("sensing.targets", rows)
    wanted = [shape.antennas, shape.slices] if antenna.has_slices else [shape.antennas]
    if list(rows.shape[1:]) != wanted:
        raise InputError(
            f"sensing.targets has the shape {list(rows.shape)}: give a row like one of h's for "
            f"each target, as [T, {', '.join(map(str, wanted))}]."
        )
    checks.whole_number("sensing's number of targets", len(rows), 1, MOST_TARGETS)
    rows = rows.to(torch.complex128).resolve_conj()
    return rows.reshape(1, len(rows), 1, shape.antennas, shape.slices)
