"""Many iterations on P candidates: what they aim at, what they carry, and the best that is met."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.balancing import sinr_shortfall
from trihybrid_torch.precoding.stations import iteration
from trihybrid_torch.precoding.stations.blocks import Blocks
from trihybrid_torch.precoding.stations.iteration import Reception
from trihybrid_torch.precoding.stations.patterns import better_weights
from trihybrid_torch.precoding.tensors import TINY, choose

# The share of the way, in decibels, that the priorities go toward the objective's slope in a step.
PRIORITY_STEP = 0.5
# For balanced rates: the share of a user's shortfall in SINR that is added to its priority.
BALANCING_STEP = 0.25
# The iterations that find the prices of a given precoder.
PRICE_ITERATIONS = 8


class Candidates(NamedTuple):
    """What one iteration hands to the next. Every tensor begins with [B, P].

    Attributes:
        filters: G with the root of the priorities, [C, K, X, M].
        priorities: The users' weights in the tangent sum rate, [K].
        prices: λ, [T, A].
        weights: Of the patterns, [T, A, S].
        value: The best value of the goal so far.
        best_f, best_weights: The feasible precoder [C, T, A, U X] and the patterns that have it.
    """

    filters: Tensor
    priorities: Tensor
    prices: Tensor
    weights: Tensor
    value: Tensor
    best_f: Tensor
    best_weights: Tensor

    def leaders(self, count: int) -> "Candidates":
        """The best `count` of each realisation, the best first."""
        order = self.value.argsort(dim=1, descending=True, stable=True)[:, :count]
        realisations = torch.arange(len(order), device=order.device)[:, None]
        return Candidates(*(x[realisations, order] for x in self))

    def recording(self, value: Tensor, f: Tensor) -> "Candidates":
        """With the precoder `f` and the present patterns as the best, where its `value` is."""
        better = value > self.value
        return self._replace(
            value=value.where(better, self.value),
            best_f=choose(better, f, self.best_f),
            best_weights=choose(better, self.weights, self.best_weights),
        )


@dataclass(frozen=True, eq=False)
class Climber:
    """The steps toward a goal: the problem's objective, over the power consumed if that counts.

    Attributes:
        cost: What each antenna consumes at its limit, over what all circuits do, [T, A].
    """

    blocks: Blocks
    cost: Tensor | None = None

    @classmethod
    def on(cls, blocks: Blocks, cost: Tensor | None) -> Self:
        """For a `cost` [N] of each antenna."""
        return cls(blocks, None if cost is None else blocks.by_block(cost.double()))

    def at(
        self, f: Tensor, weights: Tensor, channel: Tensor, priorities: Tensor | None = None
    ) -> Candidates:
        """Candidates that begin with the feasible precoders `f`, for these patterns."""
        reception = iteration.receive(self.blocks, channel, f)
        if priorities is None:
            priorities = self._slope(reception.user_rates)
        filters = reception.filters * priorities.sqrt()[:, :, None, :, None, None]
        prices = f.real.new_ones(*f.shape[:2], *self.blocks.real_antennas.shape)
        prices = iteration.balanced_prices(self.blocks, prices, filters)
        weights = weights.expand(*prices.shape, -1)
        return Candidates(
            filters, priorities, prices, weights, self.value(reception, f), f, weights
        )

    def priced_at(self, f: Tensor) -> tuple[Candidates, Tensor]:
        """For fixed antennas: the candidate at a precoder [B, N, C D], and the channel.

        It has the prices of the optimum near there.
        """
        blocks = self.blocks
        weights = blocks.by_block(f.real.new_ones(len(f), 1, f.shape[1], 1), -2)
        channel, blocked = blocks.channel(weights), blocks.split(f)
        state = first = self.at(blocked / iteration.excess(blocks, blocked), weights, channel)
        for _ in range(PRICE_ITERATIONS):
            state, _ = self.step(state, channel, torch.empty(0, dtype=torch.long), momentum=0)
        return first._replace(prices=state.prices), channel

    def value(self, reception: Reception, f: Tensor) -> Tensor:
        """The goal, [B, P]. A candidate that rounding has broken has −∞."""
        value = self.blocks.problem.value(reception.user_rates) / self._consumption(f)
        return value.nan_to_num(-torch.inf)

    def nats_per_value(self, channel: Tensor, f: Tensor) -> Tensor:
        """What turns a change of `value` near `f` into the unit of the prices, [B, P]."""
        problem = self.blocks.problem
        rates = iteration.receive(self.blocks, channel, f).user_rates
        slope = problem.objective.slope(rates, problem.users.weights).expand_as(rates)
        total = slope.where(rates > 0, 0).sum(-1).clamp_min(TINY)
        return problem.subcarriers * math.log(2) * self._consumption(f) / total

    def step(
        self, state: Candidates, channel: Tensor, active: Tensor, momentum: float
    ) -> tuple[Candidates, Tensor]:
        """One iteration, in which the `active` antennas of each station choose their patterns.

        Returns:
            The next state, and the channel of its patterns.
        """
        blocks = self.blocks
        heard = iteration.uplink(blocks, channel, state.filters, state.priorities)
        sent = iteration.transmit(heard, state.prices)
        following, lowest = self.received(state, channel, sent.f)
        filters = following.filters + momentum * (following.filters - state.filters)
        prices = iteration.next_prices(blocks, sent.f, sent.response, state.prices)
        if self.cost is None:
            prices = iteration.balanced_prices(blocks, prices, filters)
        following = following._replace(filters=filters, prices=prices.maximum(lowest))
        if not len(active):
            return following, channel
        chosen = better_weights(
            blocks, state.filters, heard, sent, state.prices, state.weights, active
        )
        following = following._replace(weights=state.weights.index_copy(-2, active, chosen))
        channel = channel.expand(*chosen.shape[:2], *channel.shape[2:])
        return following, channel.index_copy(-1, active, blocks.channel(chosen, active))

    def received(self, state: Candidates, channel: Tensor, f: Tensor) -> tuple[Candidates, Tensor]:
        """Bring `f` within the limits, record it, and take the filters and priorities for it.

        Returns:
            The next state, and the lowest prices that are worth paying.
        """
        f = f / iteration.excess(self.blocks, f)
        reception = iteration.receive(self.blocks, channel, f)
        priorities = self._next_priorities(state.priorities, reception.user_rates)
        filters = reception.filters * priorities.sqrt()[:, :, None, :, None, None]
        state = state._replace(filters=filters, priorities=priorities)

        lowest = iteration.lowest_price(self.blocks, filters)
        if self.cost is not None:
            # Dinkelbach: no milliwatt is cheaper than what an average one earns.
            rate = (priorities * reception.user_rates).sum(-1)
            earning = rate * (self.blocks.problem.subcarriers * math.log(2)) / self._consumption(f)
            lowest = lowest + earning[..., None, None] * self.cost
        return state.recording(self.value(reception, f), f), lowest

    def _consumption(self, f: Tensor) -> Tensor | float:
        if self.cost is None:
            return 1.0
        return 1 + (self.blocks.amplitudes(f).square() * self.cost).sum((-2, -1))

    def _slope(self, user_rates: Tensor) -> Tensor:
        problem = self.blocks.problem
        slope = problem.objective.slope(user_rates, problem.users.weights).expand_as(user_rates)
        return _shares(slope.where(user_rates > 0, 0))

    def _next_priorities(self, priorities: Tensor, user_rates: Tensor) -> Tensor:
        problem = self.blocks.problem
        if problem.objective.balanced:
            shortfall = sinr_shortfall(problem, user_rates)
            return _shares(priorities * (BALANCING_STEP * shortfall).exp())
        slope = self._slope(user_rates)
        # Without this, a priority that has once been 0 would stay there.
        priorities = priorities.where(priorities > 0, slope)
        return _shares(priorities ** (1 - PRIORITY_STEP) * slope**PRIORITY_STEP)


def _shares(x: Tensor) -> Tensor:
    return x / x.sum(-1, keepdim=True).clamp_min(TINY)
