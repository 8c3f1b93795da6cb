"""How much of its floor each target gets, and the design that gives the targets most."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import TINY, energy, norm

# A design meets a floor if it is this far above it, so that rounding cannot take it below.
SAFETY = 1e-5
# The least of the targets' amplitudes is smoothed as a power mean of minus this order.
SHARPNESS = 200
ILLUMINATING_STEPS = 40
# A precoder this much stronger than the power limit is projected onto its edge.
FAR = 1e6


@dataclass(frozen=True, eq=False)
class Floors:
    """The floors of one realisation, for P candidates at a time.

    Attributes:
        targets: A problem whose users are the T targets, with a row for each polarisation. Its h
            is their field gains times √P_n, over the roots of their floors.
    """

    targets: Problem

    def rows(self, weights: Tensor) -> Tensor:
        """The targets' channel [P, T, polarisations, N] for the `weights` [P, N, S]."""
        if not weights.requires_grad and (weights == weights[:1]).all():
            return self.targets.channel(weights[:1]).expand(len(weights), -1, -1, -1)
        return self.targets.channel(weights[None])[0]

    def shares(self, f: Tensor, weights: Tensor) -> Tensor:
        """Each target's EIRP over its floor, [P, T], for normalised precoders `f` [P, N, D]."""
        return energy(self.rows(weights) @ f[:, None].to(self.targets.h), (-2, -1))

    def are_met(self, f: Tensor, weights: Tensor) -> Tensor:
        """Whether all floors hold, [P]."""
        return self.shares(f, weights).amin(-1) >= 1 + SAFETY

    def least_amplitude(self, user_rates: Tensor, f: Tensor, weights: Tensor) -> Tensor:
        """A `Goal` that ignores the users: about the root of the least share, [P]."""
        levels = self.shares(f, weights).clamp_min(TINY).log() / 2
        return (-(-SHARPNESS * levels).logsumexp(-1) / SHARPNESS).exp()

    def illuminating(self, start: Precoder) -> Precoder:
        """From each `start`, a digital design at full power that serves the targets alone.

        Each step matches the patterns and the precoder to the fields that the targets get, and
        gives a target more weight while it lags behind. For one target that is the power method.
        """
        antenna, power = self.targets.antenna, self.targets.power
        (f, weights), best = start, start
        rows = self.rows(weights)
        emphasis, record = torch.ones_like(rows.real[:, :, 0, 0]), -torch.ones_like(f.real[:, 0, 0])
        for step in range(ILLUMINATING_STEPS):
            fields = rows @ f[:, None]
            amplitudes = energy(fields, (-2, -1)).sqrt().clamp_min(TINY)
            if step:
                least = amplitudes.amin(-1)
                best = Precoder(f, weights).where(least > record, best)
                record = record.maximum(least)
                emphasis = emphasis * (least[:, None] / amplitudes).sqrt()
                emphasis = emphasis / emphasis.amax(-1, keepdim=True)
            # A target in a null of all patterns has no field to match, so any will do.
            fields = fields.where((amplitudes > TINY)[..., None, None], TINY)
            wanted = fields * (emphasis / amplitudes)[..., None, None]
            if self.targets.has_choices:
                values = torch.einsum("ptqd,tqns->pnds", wanted.conj(), self.targets.h[0])
                weights = antenna.respond(values, weights)
                rows = self.rows(weights)
            matched = torch.einsum("ptqn,ptqd->pnd", rows.conj(), wanted)
            strength = norm(matched.flatten(1), -1).clamp_min(TINY)[:, None, None]
            f = power.projected(matched * (FAR / strength))
        return best
