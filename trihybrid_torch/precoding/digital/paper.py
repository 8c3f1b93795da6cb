"""`solver=paper`: fixed-antenna WMMSE, Algorithm 1 and Algorithm 2, with the paper's start."""

from trihybrid_torch.precoding.digital.wmmse import run_wmmse
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.tensors import complex_normal, norm

MAX_ITERATIONS = 400
# It stops once a sweep changes the cost of `run_wmmse` by less than this.
TOLERANCE = 2.8e-3


def paper_start(problem: Problem, seed: int) -> Precoder:
    """Random rows at full power, or for Algorithms 1 and 2 the fixed-antenna F that they give."""
    batch, antennas = len(problem.h), problem.h.shape[-2]
    f = complex_normal((antennas, sum(problem.streams)), seed, problem.h)
    f = (f / norm(f, -1)[:, None]).expand(batch, -1, -1)
    weights = problem.common_weights()
    stand_in = problem.antenna.stand_in(weights)
    if stand_in is None:
        return Precoder(f, weights)
    fixed = problem.frozen(stand_in)
    warm = run_wmmse(fixed, Precoder(f, fixed.common_weights()), MAX_ITERATIONS, TOLERANCE)
    return Precoder(warm.precoder.f, weights)


def solve_paper(
    problem: Problem,
    seed: int,
    start: Precoder | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
) -> Outcome:
    """The digital precoder and patterns by the published algorithm.

    It begins at `start`, or else at the `paper_start` for this `seed`. A limit or tolerance of None
    is the paper's own.
    """
    return run_wmmse(
        problem,
        start or paper_start(problem, seed),
        MAX_ITERATIONS if max_iterations is None else max_iterations,
        TOLERANCE if tolerance is None else tolerance,
    )
