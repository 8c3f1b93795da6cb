"""All that a schedule needs to know of a problem."""

from dataclasses import dataclass, replace
from typing import Self

from trihybrid_torch.precoding.antennas import States
from trihybrid_torch.precoding.compiled_forms import behaves_as
from trihybrid_torch.precoding.network_coupling import NetworkCoupling
from trihybrid_torch.precoding.power import Total
from trihybrid_torch.precoding.problem import Problem


@dataclass(frozen=True)
class SearchShape:
    """A problem's sizes and the kind of its parts, without its channel.

    Attributes:
        antennas: N.
        patterns: S, the states or harmonics of an antenna.
        users: K.
        user_antennas: M.
        subcarriers: C.
        total_power: Whether the limit is on the sum of the antennas' powers.
        balanced: Whether the objective is, as in `Objective`.
        has_choices: Whether there are patterns to choose.
        discrete, switched, steers: As in `Antenna`.
        plain_states: Whether the patterns are states, of which any can be left out of a search.
        on_network: Whether the array is a whole array's network.
    """

    antennas: int
    patterns: int
    users: int
    user_antennas: int
    subcarriers: int = 1
    total_power: bool = False
    balanced: bool = False
    has_choices: bool = False
    discrete: bool = False
    switched: bool = False
    steers: bool = False
    plain_states: bool = False
    on_network: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The shape of `problem`, once its users' antennas have taken their states."""
        rows, antennas = problem.h.shape[2:4]
        return cls(
            antennas=antennas,
            patterns=problem.weight_count,
            users=len(problem.streams),
            user_antennas=rows // problem.user_choices,
            subcarriers=problem.subcarriers,
            total_power=behaves_as(problem.power, Total),
            balanced=problem.objective.balanced,
            has_choices=problem.has_choices,
            discrete=problem.antenna.discrete,
            switched=problem.antenna.switched,
            steers=problem.antenna.steers,
            plain_states=behaves_as(problem.antenna, States),
            on_network=isinstance(problem.coupling, NetworkCoupling),
        )

    def frozen(self) -> Self:
        """The shape of the problem that is left when the patterns are kept."""
        return replace(
            self,
            patterns=1,
            has_choices=False,
            discrete=False,
            switched=False,
            steers=False,
            plain_states=False,
            on_network=False,
        )
