"""What a change of pattern is worth on a coupled array, for one realisation.

The duality iteration chooses patterns to raise the sensitivity Σ_n ‖Z[n, :]‖. With coupling,

    Z = (I + R)⁻¹ V,    R = Eᴴ E,

where V is what Z would be without it, and the columns of E [X, N] are X samples of the elements'
fields. Both factors depend on the patterns. Continuous weights follow the gradient of the
sensitivity. States are too far apart for a gradient, so it is worked out for every state of an
antenna, by the Schur complement of I + R.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.coupling import Passive, admittance
from trihybrid_torch.precoding.digital.duality import pattern_values, transmit
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import filtered, side_by_side
from trihybrid_torch.precoding.tensors import TINY, energy, norm

# The samples of tried states' fields that are held at once.
MAX_FIELD_SAMPLES = 2**19
# An element whose efficiency is below this counts as lossy. The margin is for the sampling's error.
LOSSY_BELOW = 1 + 1e-3


class LoadedArray(NamedTuple):
    """A coupled array with its patterns chosen.

    Attributes:
        weights: The patterns, [1, N, S].
        fields: E, [X, N].
        admittance: (I + R)⁻¹, [N, N].
        channel: From the antennas' currents, [1, K, M, N].
        fixed: The problem of fixed antennas that is left, whose channel is from the sources.
    """

    weights: Tensor
    fields: Tensor
    admittance: Tensor
    channel: Tensor
    fixed: Problem


class CoupledArray:
    """The coupled array of a `single` realisation, whatever its patterns.

    Attributes:
        uncoupled: The problem without its coupling.
        samples: The patterns' fields, sampled over the sphere.
        amplitude: √P_n relative to the largest, [N, 1].
    """

    def __init__(self, single: Problem) -> None:
        assert isinstance(single.coupling, Passive)
        self.coupling = single.coupling
        self.uncoupled = replace(single, coupling=None)
        self.samples = self.coupling.array.coarse_samples(single.h)
        amplitude = self.coupling.amplitude
        self.amplitude = (amplitude / amplitude.max()).to(single.h.real)[:, None]

    def with_patterns(self, weights: Tensor) -> LoadedArray:
        """The array with these `weights` [1, N, S]."""
        fields = self.samples.elements(weights[0])
        inverse = admittance(fields.mH @ fields)
        channel = self.uncoupled.channel(weights)
        return LoadedArray(weights, fields, inverse, channel, self._fixed(channel, inverse))

    def fixed_problems(self, weights: Tensor) -> Problem:
        """The batch of fixed-antenna problems that P choices of `weights` [P, N, S] leave."""
        fields = self.samples.elements(weights)
        channels = self.uncoupled.channel(weights[None])[0]
        return self._fixed(channels, admittance(fields.mH @ fields))

    def _fixed(self, channel: Tensor, inverse: Tensor) -> Problem:
        from_sources = self.coupling.coupled(channel, currents=2 * inverse)
        return replace(self.uncoupled, h=from_sources[..., None], antenna=Fixed())


class CoupledUplink:
    """The dual uplink of a `loaded` array, for the `filters` and `prices` of a `DualState`.

    Attributes:
        z: Z over √P_n, [N, D].
    """

    def __init__(
        self, array: CoupledArray, loaded: LoadedArray, filters: Tensor, prices: Tensor
    ) -> None:
        self.array, self.loaded, self.problem = array, loaded, array.uncoupled
        self.sent = transmit(loaded.fixed, loaded.fixed.h[..., 0], filters, prices)
        gains = filtered(self.problem, self.sent.filters, loaded.channel)
        gains = gains.unflatten(1, (self.problem.subcarriers, -1))
        v = side_by_side(gains.mH @ self.sent.beams)[0]
        self.z = loaded.admittance @ (v / array.amplitude)

    def slope(self) -> Tensor:
        """The gradient of the sensitivity in the weights, [1, N, S], up to a factor.

        With the adjoint variable A = (I + R)⁻¹ Λ⁻¹ Z, a change is worth Re tr Aᴴ (dV − dR Z).
        """
        z, fields, amplitude = self.z, self.loaded.fields, self.array.amplitude
        prices = self.problem.power.pooled(norm(amplitude * z, -1)).clamp_min(TINY)
        adjoint = self.loaded.admittance @ (amplitude.square() * z / prices[:, None])
        all_antennas = torch.arange(len(z), device=z.device)
        through_channel = (adjoint.conj()[:, None] @ self._pattern_rows(all_antennas))[:, 0]

        # E (Z Aᴴ + A Zᴴ), without forming an N × N matrix.
        field_slope = (fields @ torch.cat([z, adjoint], 1)) @ torch.cat([adjoint, z], 1).mH
        # Below an efficiency of 1, the loss makes up for any change in an element's own overlap.
        is_lossy = energy(fields, 0) < LOSSY_BELOW
        own_overlap_slope = 2 * (adjoint.conj() * z).real.sum(-1)
        field_slope = field_slope - fields * own_overlap_slope.where(is_lossy, 0)
        through_overlap = self.array.samples.adjoint(field_slope)
        return self.problem.antenna.cast(through_channel - through_overlap)[None]

    def ranked_states(
        self, active_antennas: Tensor, max_states: int, generator: torch.Generator
    ) -> Tensor:
        """For each of the `active_antennas` [n], its options if it alone changes, the best first.

        They are weights, [n, O, S]: its present ones, and up to `max_states` states.
        """
        rows = self._pattern_rows(active_antennas)
        options = self._options(active_antennas, rows, max_states, generator)
        samples_per_antenna = options.shape[1] * len(self.loaded.fields)
        block = max(MAX_FIELD_SAMPLES // samples_per_antenna, 1)
        blocks = zip(
            active_antennas.split(block), rows.split(block), options.split(block), strict=True
        )
        sensitivity = torch.cat([self._sensitivity(*part) for part in blocks])
        ranking = sensitivity.argsort(descending=True, stable=True)
        return options.take_along_dim(ranking[..., None], 1)

    def _pattern_rows(self, antennas: Tensor) -> Tensor:
        """V[n, :] over √P_n for each pattern of these `antennas` [n], as [n, D, S]."""
        values = pattern_values(self.problem, self.sent, antennas)[0]
        return values.conj() / self.array.amplitude[antennas, None]

    def _options(
        self, antennas: Tensor, rows: Tensor, max_states: int, generator: torch.Generator
    ) -> Tensor:
        """The present weights and every state. Of too many states, half of those that are taken
        are the best without coupling, and half are random."""
        present, state_count = self.loaded.weights[0, antennas, None], rows.shape[-1]
        states = torch.arange(state_count, device=rows.device).expand(len(antennas), -1)
        if state_count > max_states:
            half = max_states // 2
            strongest = energy(rows, 1).argsort(descending=True)[:, :half]
            drawn = [torch.randperm(state_count, generator=generator)[:half] for _ in antennas]
            states = torch.cat([strongest, torch.stack(drawn).to(strongest)], 1)
        one_hot = torch.nn.functional.one_hot(states, state_count).to(present)
        return torch.cat([present, self.problem.antenna.nearest(one_hot)], 1)

    def _sensitivity(self, antennas: Tensor, rows: Tensor, options: Tensor) -> Tensor:
        """Σ_m ‖Z[m, :]‖ if one of the `antennas` takes one of its `options` [n, O, S], as [n, O].

        Let Y′ and Z′ be those of the array without the antenna. An option with the overlaps r, the
        own resistance ρ and the row v of V induces the currents c = Y′ r, and gives

            z = (v − rᴴ Z′) / (1 + ρ − rᴴ c)    in its own row,    Z′ − c z    in the others.
        """
        z, inverse = self.z, self.loaded.admittance
        conjugate_fields = self.loaded.fields.conj()
        overlaps, efficiency = self.array.samples.overlaps(antennas, options, conjugate_fields)

        # Taking an antenna out changes (I + R)⁻¹ by rank one, along its column.
        columns = (inverse.T[antennas] / inverse[antennas, antennas, None])[:, None]
        z_without = z - columns.mT * z[antennas, None]
        own_index = antennas[:, None, None].expand(-1, options.shape[1], 1)
        induced = overlaps @ inverse.T
        induced = induced - induced.gather(-1, own_index) * columns

        resistance = 1 + efficiency.clamp_min(1) - (overlaps.conj() * induced).real.sum(-1)
        own_row = options.conj().to(rows) @ rows.mT - overlaps.conj() @ z_without
        own_row = own_row / resistance[..., None]
        # With −1 as the antenna's own entry of c, Z′ − c z is right in its own row too.
        induced = induced.scatter(-1, own_index, -1)
        cross_term = (induced * (own_row @ z_without.mH)).real
        row_energy = energy(z_without, -1)[:, None] - 2 * cross_term
        row_energy = row_energy + energy(induced[..., None], -1) * energy(own_row, -1)[..., None]
        row_norms = row_energy.clamp_min(0).sqrt() * self.array.amplitude[:, 0]
        return self.problem.power.pooled(row_norms).sum(-1)
