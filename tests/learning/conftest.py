import pytest
import torch

from trihybrid_torch.channels import channel_matrix, random_rays
from trihybrid_torch.learning import UnfoldedPrecoder
from trihybrid_torch.patterns import TR38901, GaussianBeams, Harmonics
from trihybrid_torch.precoding.inputs import make_antenna
from trihybrid_torch.precoding.problem import Problem

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(count=9), "harmonics": Harmonics(2)}


@pytest.fixture(params=list(PATTERNS))
def antenna(request):
    return request.param


@pytest.fixture
def problem(antenna):
    """Four cells in double precision, whose users differ in streams and weights."""
    h = channel_matrix(random_rays(cells=4, tx_array=(3, 4)), PATTERNS[antenna]) * 1e5
    return Problem(h, make_antenna(antenna, h.shape[-1], 0.7, False), (2, 1, 2), (0.5, 0.2, 0.3))


@pytest.fixture
def scrambled():
    """Move every parameter of a module well away from neutral."""

    def scramble(module):
        generator = torch.Generator().manual_seed(0)
        for parameter in module.parameters():
            parameter.data = 0.2 * torch.randn(parameter.shape, generator=generator)
        return module

    return scramble


@pytest.fixture
def network(antenna, scrambled):
    return scrambled(UnfoldedPrecoder(antenna, layers=5, hidden=7, turn_share=0.4, turn_layers=3))


@pytest.fixture
def assert_feasible(antenna):
    def check(precoder, slack=1e-9):
        f, weights = (x.detach() for x in precoder)
        assert f.abs().square().sum(-1).max() <= 1 + slack
        if antenna == "harmonics":
            assert (weights.square().sum(-1) / (4 * torch.pi) - 1).abs().max() < slack
            assert (weights[..., 0].square() / (4 * torch.pi) - 0.7).abs().max() < slack
        else:
            assert ((weights == 0) | (weights == 1)).all() and (weights.sum(-1) == 1).all()

    return check


@pytest.fixture
def h(antenna):
    """Four realisations in physical units and double precision, as `solve` takes them."""
    h = channel_matrix(random_rays(cells=4, tx_array=(3, 4)), PATTERNS[antenna])
    return h[..., 0] if antenna == "fixed" else h
