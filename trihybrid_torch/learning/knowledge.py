"""What a network gets to see of a channel, by the settings `csi_error`, `pilots` and `robust`."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Estimate, FrontEnd, Genie, Pilots, Soundings
from trihybrid_torch.estimation.acquisition import acquire
from trihybrid_torch.learning.setup import Setup
from trihybrid_torch.patterns import ArrayNetwork
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.system.levels import as_tensor, of_realisations
from trihybrid_torch.tracers import is_traced

# From a problem and the number of RF chains to both stages' answers.
Designer = Callable[[Problem, int], tuple[Precoder, Hybrid]]


def known_problem(setup: Setup, h: Tensor, design: Designer) -> tuple[Problem, float]:
    """The problem to design for, and the level of the error that `robust` allows for.

    Errors and noise are drawn anew in each call, from Torch's global random numbers.

    Args:
        h: The channel, or an estimate of it, in the user's shape and units.
        design: Sets the phases and patterns of adaptive soundings.
    """
    if setup.knows_h:
        return setup.problem(h), 0.0
    if is_traced():
        raise InputError(
            "csi_error, pilots and robust depend on h's values, so they cannot be traced. Make the "
            "estimate first, and give it to the network as h."
        )
    system, seed = setup.system, int(torch.randint(2**62, (), device="cpu"))
    knowledge, flat = system.knowledge, system.laid_flat(h)
    if knowledge.pilots is not None:
        return setup.problem(_estimated(setup, knowledge.pilots, flat, design, seed)), 0.0
    seen = setup.problem(knowledge.seen(flat, seed))
    return knowledge.believed(seen, slice(None), setup.amplitude()[0])


@torch.no_grad()
def _estimated(setup: Setup, pilots: Pilots, h: Tensor, design: Designer, seed: int) -> Tensor:
    """A classical estimate of each realisation of `h` [B, C, K, M, N, S]."""
    system, generator = setup.system, torch.Generator().manual_seed(seed)
    if system.knowledge.robust:
        raise InputError("A network does not go with both pilots and robust: drop robust.")
    if isinstance(pilots.estimator, Genie):
        raise InputError("A genie knows the rays of one batch only: train with another estimator.")
    shape, array = system.shape, system.array
    assert not isinstance(array, ArrayNetwork)
    hardware = FrontEnd(system.antenna, system.analog, shape.antennas, shape.slices, array)
    noise_mw = as_tensor(system.noise_levels, torch.float64, system.device).square()
    problem = setup.problem(h)

    def estimate_of(index: int) -> Tensor:
        own = slice(index, index + 1)

        def through_design(estimate: Estimate) -> Soundings:
            scaled = estimate.h * of_realisations(system.scale, own)
            digital, hybrid = design(replace(problem, h=scaled.flatten(1, 2)), setup.chains)
            return hardware.nearest(hybrid.f_rf, digital.weights)

        noise = of_realisations(noise_mw, own)[0]
        return acquire(h[index], pilots, hardware, noise, through_design, generator).estimate.h

    return torch.stack([estimate_of(index) for index in range(len(h))])
