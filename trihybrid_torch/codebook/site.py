"""Where a codebook has to serve: a pool of users, and how cells of them are solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from trihybrid_torch import api, checks
from trihybrid_torch.channels import Rays, antenna_array, channel_matrix, draw_cells
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.cells import split_by_location
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork, Pattern
from trihybrid_torch.trials import Design, run_designs

MAX_CELLS = 100_000
# A search compares means over many cells, so each solve may be rough.
SEARCH_EFFORT = 0.05
_CELLS_AT_ONCE = 16


class SiteRates(NamedTuple):
    """Each cell's hybrid rate, [cells], and the share of all antennas that took each state, [S]."""

    rates: Tensor
    shares: Tensor


@dataclass(frozen=True)
class Site:
    """A base station's users.

    Attributes:
        pool: The rays of single users, [users], from which cells are drawn.
        users: K, the users in a cell.
        user_pattern: The one pattern of all user antennas; isotropic if None.
        settings: Keywords for `solve`, such as `power_dbm`, `streams` and `coupling`.

    Example:
        >>> from trihybrid_torch.channels import random_rays
        >>> from trihybrid_torch.patterns import GaussianBeams
        >>> site = Site(random_rays(users=50, tx_array=(4, 4)), settings={"solver": "zf"})
        >>> rates, shares = site.score(GaussianBeams(4), cells=6)
        >>> rates.shape, shares.shape
        (torch.Size([6]), torch.Size([4]))
    """

    pool: Rays
    users: int = 3
    user_pattern: Pattern | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def split(self, held_out_share: float = 0.25) -> tuple[Self, Self]:
        """The site to design on, and the one to test on. No square of ground is in both.

        Args:
            held_out_share: The share of the squares that goes to the second site.
        """
        share = checks.number("held_out_share", held_out_share, 0.01, 0.99)
        users = checks.whole_number("users", self.users, 1, 1024)
        seen, held = cast(tuple[Rays, Rays], split_by_location(self.pool.to("cpu"), share))
        if min(len(seen), len(held)) < users:
            raise InputError(
                f"The pool splits into {len(seen)} users to design on and {len(held)} to hold out, "
                f"but a cell has users={users}. Trace more with channel.random_users=1500, or "
                "change held_out_share."
            )
        return replace(self, pool=seen), replace(self, pool=held)

    def draw(self, cells: int, seed: int) -> Rays:
        """The rays of this many random `cells`, [cells, K]. A `seed` always gives the same ones."""
        cells = checks.whole_number("cells", cells, 1, MAX_CELLS)
        return draw_cells(self.pool, cells, self.users, seed)

    def channel(self, cells: Rays, pattern: Pattern | ArrayNetwork) -> Tensor:
        """h [cells, K, M, N, S] of the rays `cells`, for the states of `pattern`."""
        return channel_matrix(cells, pattern, self.user_pattern)

    def array(self, pattern: Pattern | ArrayNetwork) -> AntennaArray | ArrayNetwork | None:
        """The `array` of `solve` for this `pattern`, or None if nothing couples the antennas."""
        if isinstance(pattern, ArrayNetwork):
            return pattern
        coupled = self.settings.get("coupling", "none") != "none"
        return antenna_array(self.pool, pattern) if coupled else None

    def with_coupling(self, coupling: str) -> Self:
        """This site with another value of the setting `coupling`."""
        return replace(self, settings={**self.settings, "coupling": coupling})

    def solve(self, h: Tensor, **settings: Any) -> api.Solution:
        """Model I's solution for `h` [..., K, M, N, S], with `settings` over the site's own."""
        return api.solve(h, antenna="states", **{**self.settings, **settings})

    def score(self, pattern: Pattern | ArrayNetwork, cells: int = 128, seed: int = 0) -> SiteRates:
        """How an antenna does at this site.

        Args:
            pattern: Its S states.
            cells: The number of random cells.
            seed: Fixes them, so that several patterns can be compared on the same ones.

        Returns:
            Each cell's hybrid `rates` in bit/s/Hz, [cells], and the `shares` of all antennas that
            took each state, [S].
        """
        drawn = self.draw(cells, seed)
        parts = [drawn[first : first + _CELLS_AT_ONCE] for first in range(0, cells, _CELLS_AT_ONCE)]
        array = self.array(pattern)
        design = Design(
            "", lambda part: {"h": self.channel(part, pattern), "array": array}, solve=self.solve
        )
        rates, uses = [], torch.zeros(len(pattern))
        for trial in run_designs([design], parts):
            rates.append(trial.solved.rate.cpu())
            uses += cast(Tensor, trial.solved.weights).sum((0, 1)).cpu()
        return SiteRates(torch.cat(rates), uses / uses.sum())
