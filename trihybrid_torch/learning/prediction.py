"""A network's precoders with their rates on the true channel, as a `Solution`."""

import torch
from torch import Tensor, nn

from trihybrid_torch.learning.hybrid import untrained_hybrid
from trihybrid_torch.learning.inference import answer_of, within_limit
from trihybrid_torch.learning.network import Unfolded
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import user_rates
from trihybrid_torch.precoding.solution import Solution


def both_stages(
    network: nn.Module, known: Problem, chains: int, csi_level: float = 0.0
) -> tuple[Precoder, Hybrid]:
    """The answer of any network. One without a hybrid stage gets an untrained one."""
    if isinstance(network, Unfolded) and type(network).forward is Unfolded.forward:
        answer, hybrid = network.design(known, chains, csi_level)
        digital = within_limit(known, answer)
    else:
        digital, hybrid = within_limit(known, answer_of(network, known, csi_level)), None
        if isinstance(network, Unfolded) and network.hybrid is not None:
            hybrid = network.hybrid(known.frozen(digital.weights), digital.f, chains)
    return digital, hybrid or untrained_hybrid(known, digital, chains)


def solution_of(
    truth: Problem, digital: Precoder, hybrid: Hybrid, named: dict[str, Tensor], seconds: float
) -> Solution:
    """The solution whose precoders are `named` as in `Setup.precoders`. It counts as one step."""
    batch, channel = named["f_rf"].shape[:-2], truth.channel(digital.weights)
    of_digital, of_hybrid = (
        user_rates(truth, channel, f).reshape(*batch, -1)
        for f in (digital.f, hybrid.f_rf @ hybrid.f_bb)
    )
    rate_digital = truth.sum_rate(of_digital)
    iterations = torch.ones_like(rate_digital, dtype=torch.long)
    return Solution(
        f_digital=named["f_digital"],
        f_rf=named["f_rf"],
        f_bb=named["f_bb"],
        weights=named.get("weights"),
        weights_digital=named.get("weights"),
        rate=truth.sum_rate(of_hybrid),
        rate_digital=rate_digital,
        user_rates=of_hybrid,
        user_rates_digital=of_digital,
        upper_bound=None,
        history=rate_digital[..., None],
        iterations=iterations,
        converged=iterations > 0,
        seconds=seconds,
        feasible=iterations > 0,  # `both_stages` has projected whatever broke a limit.
        streams=iterations.new_tensor(truth.streams).expand(*batch, -1),
        backend="torch",
    )
