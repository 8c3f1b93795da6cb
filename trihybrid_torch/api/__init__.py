"""The ways in from Python, in physical units. The command line calls the same functions."""

from trihybrid_torch.api.curves import ErrorCurves as ErrorCurves
from trihybrid_torch.api.curves import error_curves as error_curves
from trihybrid_torch.api.evaluation import Evaluation as Evaluation
from trihybrid_torch.api.evaluation import evaluate as evaluate
from trihybrid_torch.api.plan import Plan as Plan
from trihybrid_torch.api.solving import prepare as prepare
from trihybrid_torch.api.solving import solve as solve
from trihybrid_torch.api.tracker import Tracked as Tracked
from trihybrid_torch.api.tracker import Tracker as Tracker
from trihybrid_torch.precoding.solution import Solution as Solution
from trihybrid_torch.system.stations import Stations as Stations
