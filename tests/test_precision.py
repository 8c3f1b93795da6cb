"""Every public calculation gives the same numbers under a caller's `torch.autocast`."""

import dataclasses
import functools

import pytest
import torch
from torch.testing import assert_close

from trihybrid_torch import Tracker, channels, codebook, evaluate, learning, patterns, solve
from trihybrid_torch.precoding import Precoder, Problem, receive
from trihybrid_torch.precoding.antennas import HarmonicSphere, States
from trihybrid_torch.reporting import plot_beams

# Autocast leaves double precision alone, so everything here is single.
BEAMS = patterns.GaussianBeams(4)
RAYS = channels.random_rays(users=2, tx_array=(2, 3), rx_array=(1, 2)).to(torch.float32)
THETA, PHI = torch.linspace(0.1, 3, 7), torch.linspace(-3, 3, 7)
MIXTURE = torch.linspace(0.1, 1, 24).view(6, 4)
BRIEF = {"effort": 0.05, "max_iterations": 4}


class OwnPattern(patterns.Pattern):
    def __len__(self):
        return 6

    def evaluate(self, theta, phi):
        return torch.stack([theta, phi, theta.cos(), phi.cos()], -1) @ MIXTURE.T.to(theta)


@functools.cache
def h(pattern=BEAMS):
    with torch.autocast("cpu", enabled=False):
        return channels.channel_matrix(RAYS, pattern)


def array():
    return channels.antenna_array(RAYS, BEAMS)


def site():
    pool = channels.random_rays(users=8, tx_array=(2, 2), rx_array=(1, 1)).to(torch.float32)
    return codebook.Site(pool, users=2)


def problem(antenna=None):
    return Problem(3e4 * h()[None], antenna or States(), (1, 2), (0.3, 0.7))


def received():
    cell, f = problem(), torch.linspace(0.1, 0.5, 18).view(1, 6, 3).cfloat()
    receivers = receive(cell, Precoder(f, cell.common_weights()))
    return receivers, cell.sum_rate(receivers.user_rates)


def network(kind=learning.UnfoldedPrecoder):
    torch.manual_seed(0)
    made = kind("states", layers=2)
    for parameter in made.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    return made


def tracked():
    tracker = Tracker(effort=0.05)
    return [tracker.update(turn * h()) for turn in (1, 1j)]


def drawn(axes):
    return [torch.tensor(line.get_xydata()) for line in axes.lines]


CALLS = {
    "solve": lambda: solve(h(), **BRIEF),
    "solve, fair": lambda: solve(h(), objective="max_min", **BRIEF),
    "solve, coupled": lambda: solve(h(), coupling="passive", array=array(), solver="zf"),
    "solve, paper": lambda: solve(h(), solver="paper", max_iterations=2),
    "upper bound": lambda: solve(h()[..., 0], solver="fast", **BRIEF).upper_bound,
    "evaluate": lambda: evaluate(h()[..., 0], torch.linspace(0, 0.5, 24).view(6, 4)),
    "Tracker": tracked,
    "receive": received,
    "first weights": lambda: problem(HarmonicSphere()).common_weights(),
    "network": lambda: network()(problem()),
    "network of sweeps": lambda: network(learning.UnfoldedSweeps)(problem()),
    "run_network": lambda: learning.run_network(network(), problem()),
    "channel_matrix": lambda: channels.channel_matrix(RAYS, BEAMS),
    "channel_matrix, band": lambda: channels.channel_matrix(RAYS, BEAMS, subcarriers_hz=[0, 1e7]),
    "waveguides": lambda: channels.Waveguides(2).channel(RAYS, patterns.TR38901()),
    "moved_rays": lambda: channels.moved_rays(RAYS, [1, 2, 0], 0.01, [10, 20, 30]).delay_s,
    "add_csi_error": lambda: channels.add_csi_error(h(), 0.1, torch.Generator().manual_seed(0)),
    "random_rays": lambda: channels.random_rays(),
    "clustered_rays": lambda: channels.clustered_rays(),
    "beams": lambda: BEAMS(THETA, PHI),
    "beams' field": lambda: BEAMS.slanted(30).field(THETA, PHI),
    "combination": lambda: BEAMS.combine(MIXTURE)(THETA, PHI),
    "parasitic": lambda: patterns.Parasitic().field(THETA, PHI),
    "own pattern": lambda: OwnPattern()(THETA, PHI),
    "decompose": lambda: patterns.Harmonics(2).decompose(BEAMS),
    "summarize": lambda: patterns.summarize(BEAMS.select(0)),
    "overlap": lambda: array().overlap(MIXTURE),
    "radiated": lambda: array().radiated(MIXTURE, MIXTURE.cfloat()),
    "select_states": lambda: codebook.select_states(site(), BEAMS, 2, cells=2, steps=1),
    "learn_patterns": lambda: codebook.learn_patterns(site(), 2, degree=2, steps=1)(THETA, PHI),
    "plot_beams": lambda: drawn(plot_beams(solve(h(), **BRIEF), RAYS, BEAMS)),
}


def numbers(result):
    """The tensors and numbers in a result, without its time."""
    if dataclasses.is_dataclass(result):
        result = [x for name, x in vars(result).items() if name != "seconds"]
    if isinstance(result, list | tuple):
        return [x for part in result for x in numbers(part)]
    return [result] if isinstance(result, torch.Tensor | float | int) else []


@pytest.mark.parametrize("name", CALLS)
def test_autocast_changes_no_result(name):
    expected = numbers(CALLS[name]())
    with torch.autocast("cpu", torch.bfloat16):
        found = numbers(CALLS[name]())
        assert torch.is_autocast_enabled("cpu")
    assert expected
    assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
