"""All the schedules that one `solver=fast` runs."""

from dataclasses import dataclass, field

from trihybrid_torch.precoding.search.schedules.coupled import CoupledSchedule, coupled_schedule
from trihybrid_torch.precoding.search.schedules.digital import DigitalSchedule, digital_schedule
from trihybrid_torch.precoding.search.schedules.network import NetworkSchedule, network_schedule
from trihybrid_torch.precoding.search.schedules.user_states import (
    UserStatesSchedule,
    user_states_schedule,
)
from trihybrid_torch.precoding.search.shape import SearchShape

# A problem's shape, and whether the search goes on from a given start.
Case = tuple[SearchShape, bool]


@dataclass(frozen=True, eq=False)
class FastSchedules:
    """The schedules for these settings of `solve`. Each is made when it is first asked for.

    `prepare` asks for those of a design from nothing. Others depend on what a run is given or
    finds: a start, held patterns, or the users that are served.

    Attributes:
        for_digital, for_coupled, for_network, for_user_states: The schedules that have been made.
    """

    effort: float
    max_iterations: int | None
    tolerance: float | None
    for_digital: dict[Case, DigitalSchedule] = field(default_factory=dict)
    for_coupled: dict[Case, CoupledSchedule] = field(default_factory=dict)
    for_network: dict[Case, NetworkSchedule] = field(default_factory=dict)
    for_user_states: dict[SearchShape, UserStatesSchedule] = field(default_factory=dict)

    def prepare(self, shape: SearchShape, *, coupled: bool, user_states: bool) -> None:
        """Make the schedules for this `shape`, on an array that may be `coupled`, and for users
        that may have `user_states`."""
        if user_states:
            self.user_states(shape)
        if not coupled:
            self.digital(shape, warm=user_states)
            return
        if shape.has_choices:
            search = self.network if shape.on_network else self.coupled
            search(shape, warm=False)
        self.digital(shape.frozen(), warm=shape.has_choices)

    def digital(self, shape: SearchShape, warm: bool) -> DigitalSchedule:
        """The schedule of the digital stage."""
        if (shape, warm) not in self.for_digital:
            self.for_digital[shape, warm] = digital_schedule(
                shape, self.effort, self.max_iterations, self.tolerance, warm=warm
            )
        return self.for_digital[shape, warm]

    def coupled(self, shape: SearchShape, warm: bool) -> CoupledSchedule:
        """The schedule for the patterns of a coupled array."""
        if (shape, warm) not in self.for_coupled:
            self.for_coupled[shape, warm] = coupled_schedule(
                shape, self.effort, self.max_iterations, warm=warm
            )
        return self.for_coupled[shape, warm]

    def network(self, shape: SearchShape, warm: bool) -> NetworkSchedule:
        """The schedule for the switches of a whole array's network."""
        if (shape, warm) not in self.for_network:
            self.for_network[shape, warm] = network_schedule(
                shape, self.effort, self.max_iterations, warm=warm
            )
        return self.for_network[shape, warm]

    def user_states(self, shape: SearchShape) -> UserStatesSchedule:
        """The schedule for the states of the users' antennas."""
        if shape not in self.for_user_states:
            self.for_user_states[shape] = user_states_schedule(shape, self.effort)
        return self.for_user_states[shape]
