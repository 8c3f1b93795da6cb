"""Export, compilation and `torch.func`: each gives the eager network's answer on new channels."""

import subprocess
import sys

import pytest
import torch

from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.learning import UnfoldedPrecoder, UnfoldedSweeps, load_network, save_network
from trihybrid_torch.learning.start import _shuffle

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")


def channels(antenna, count, seed, twins=False):
    generator, slices = torch.Generator().manual_seed(seed), () if antenna == "fixed" else (4,)
    h = 1e-4 * torch.randn(count, 2, 2, 6, *slices, dtype=torch.cdouble, generator=generator)
    if twins:  # The start treats these apart, and the traced example has none.
        h[0, 1] = 0.8 * h[0, 0] + 0.01 * h[0, 1]
    return h


@pytest.fixture
def small(antenna, scrambled):
    return scrambled(UnfoldedPrecoder(antenna, 2, hidden=4, hybrid_layers=1)).double().eval()


@pytest.mark.parametrize("kind", [UnfoldedPrecoder, UnfoldedSweeps])
@pytest.mark.parametrize("antenna", ["states"])
def test_a_trace_without_gradients_holds_no_kernels_result(antenna, kind, scrambled):
    sizes = {"start_layers": 0, "layers": 1} if kind is UnfoldedSweeps else {"layers": 2}
    network = scrambled(kind(antenna, hidden=4, hybrid_layers=1, **sizes)).eval()
    example, new = channels(antenna, 2, 0).cfloat(), channels(antenna, 3, 1).cfloat()
    with torch.no_grad():
        traced = torch.jit.trace(network, example, strict=False, check_trace=False)
        with torch.jit.optimized_execution(False):
            torch.testing.assert_close(traced(new), network(new), atol=2e-3, rtol=1e-2)


def test_a_trace_of_evaluate_scores_new_precoders():
    def rate(h, f):
        return evaluate(h, f).rate

    h, f = channels("fixed", 2, 0), torch.randn(2, 2, 6, 4, dtype=torch.cdouble) / 4
    traced = torch.jit.trace(rate, (h, f[0]), check_trace=False)
    torch.testing.assert_close(traced(2 * h, f[1]), rate(2 * h, f[1]))


def test_what_a_trace_would_get_wrong_is_refused():
    h, network = channels("fixed", 2, 0), UnfoldedPrecoder("fixed", 2).requires_grad_(False)
    with pytest.raises(InputError, match="traced program would repeat"):
        torch.jit.trace(lambda h: solve(h, antenna="fixed").f_digital, h)
    with pytest.raises(InputError, match="power_dbm is an array"):
        torch.jit.trace(lambda h, x: network(h, power_dbm=x)["f_digital"], (h, torch.zeros(6)))
    with pytest.raises(InputError, match="cannot be traced"):
        torch.jit.trace(lambda h: network(h, csi_error=0.1)["f_digital"], h)


def test_vmap_and_grad_pass_the_layers_and_evaluate(antenna, small):
    def rate(parameters, h):
        precoders = torch.func.functional_call(small, parameters, h, {"power_dbm": 3})
        del precoders["f_digital"]
        return evaluate(h, **precoders, antenna=antenna, power_dbm=3).rate

    h, parameters = channels(antenna, 2, 0, twins=True), dict(small.named_parameters())
    gradients, rates = torch.func.vmap(torch.func.grad_and_value(rate), (None, 0))(parameters, h)
    for index, one in enumerate(h):
        value = rate(parameters, one)
        expected = torch.autograd.grad(value, [*parameters.values()], materialize_grads=True)
        torch.testing.assert_close(rates[index], value)
        torch.testing.assert_close([x[index] for x in gradients.values()], [*expected])


def test_the_antennas_order_is_the_one_that_the_shipped_models_know():
    for antennas in (1, 7, 100, 1024):
        order = torch.randperm(antennas, generator=torch.Generator().manual_seed(0))
        assert _shuffle(antennas)[0].tolist() == order.tolist()


RUN_ALONE = """
import sys, torch
sys.modules["trihybrid_torch"] = None
program, h = torch.export.load("network.pt2").module(), torch.load("h.pt")
torch.save(program(h, power_dbm=3), "answer.pt")
"""


@pytest.mark.slow
@pytest.mark.parametrize("antenna", ["states"])
def test_an_exported_program_runs_without_this_package(antenna, small, tmp_path):
    new = channels(antenna, 2, 1, twins=True)
    with torch.no_grad():
        program = torch.export.export(small, (channels(antenna, 2, 0),), {"power_dbm": 3})
    torch.export.save(program, tmp_path / "network.pt2")
    torch.save(new, tmp_path / "h.pt")
    subprocess.run([sys.executable, "-c", RUN_ALONE], cwd=tmp_path, check=True)
    torch.testing.assert_close(torch.load(tmp_path / "answer.pt"), small(new, power_dbm=3))


@pytest.mark.slow
@pytest.mark.parametrize("antenna", ["harmonics"])
def test_a_network_compiles_as_one_graph_and_then_saves_and_solves(antenna, small, tmp_path):
    compiled = torch.compile(small, backend="eager", fullgraph=True)
    for h in (channels(antenna, 2, 0), channels(antenna, 2, 1, twins=True)):
        torch.testing.assert_close(compiled(h, power_dbm=3), small(h, power_dbm=3))
    save_network(compiled, tmp_path / "model.pt")
    loaded = load_network(tmp_path / "model.pt").double()
    torch.testing.assert_close(loaded.state_dict(), small.state_dict())
    ours, usual = (solve(h, antenna=antenna, solver="unfolded", model=x) for x in (compiled, small))
    assert torch.equal(ours.f_bb, usual.f_bb)
