"""The methods for several base stations: `alone` without cooperation, and `together` with it."""

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.fast import Fast
from trihybrid_torch.methods.refining_stages import BRIEF_SHARE, Brief, Refined
from trihybrid_torch.methods.solver import Solver
from trihybrid_torch.methods.stations.alone import DEFAULT_REPORTS, Uncoordinated
from trihybrid_torch.methods.stations.together import Cooperative, StationPhases
from trihybrid_torch.methods.two_stage import HybridStage
from trihybrid_torch.system.station_system import StationSystem


def for_stations(
    solver: Solver, hybrid: HybridStage, system: StationSystem
) -> tuple[Solver, HybridStage]:
    """What takes the place of one station's `solver` and `hybrid` stage, or an `InputError`."""
    options = system.options
    if not system.objective.standard or system.precoder_objective is not None:
        raise InputError("An objective of your own does not go with several stations: drop one.")
    if options.cooperation == "none":
        hybrid.check(system.with_one_network())
        reports = DEFAULT_REPORTS if options.reports is None else options.reports
        return Uncoordinated(solver, reports), hybrid
    cure = f"is for one station at a time, not stations.cooperation={options.cooperation}: drop it"
    if not isinstance(solver, Fast):
        raise InputError(f"solver={solver.name} {cure}, or use stations.cooperation=none.")
    if not isinstance(hybrid, Refined):
        raise InputError(f"This hybrid stage {cure}, or use stations.cooperation=none.")
    share = BRIEF_SHARE if isinstance(hybrid, Brief) else 1
    return Cooperative(solver), StationPhases(share * hybrid.effort)
