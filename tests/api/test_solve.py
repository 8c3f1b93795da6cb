"""`solve` as users call it: results, units, batches and bad input."""

import numpy as np
import pytest
import torch

from tests.precoding.reference import approx, cell, check_solution, normal, user_rates
from trihybrid_torch import InputError, solve
from trihybrid_torch.precoding import compiled

BEST_KNOWN = {"fixed": (8.534, 13.32), "states": (11.23, 17.10), "harmonics": (14.05, 20.66)}


@pytest.fixture(params=["fast", "paper", "zf"])
def solver(request):
    return request.param


def test_unequal_users_and_antennas_meet_every_constraint(antenna, solver):
    h = cell(antenna, ports=3)
    h[1, 1:] = 0
    power_dbm, noise_dbm, streams = np.linspace(-6, 6, 16), [-90, -96, -85], [2, 1, 3]
    settings = {"power_dbm": power_dbm, "noise_dbm": noise_dbm, "streams": streams}
    solution = solve(
        [h[0], h[1, :1], h[2]], antenna=antenna, solver=solver, user_weights=[1, 2, 0.5], **settings
    )
    check_solution(solution, h, streams, power_dbm, noise_dbm)
    assert solution.rate == approx(solution.user_rates.numpy() @ [1, 2, 0.5])
    assert solution.f_rf.shape == (16, 9)
    if antenna == "harmonics":
        np.testing.assert_allclose(solution.weights[:, 0] ** 2, 0.7 * 4 * np.pi)


def test_single_precision_stays_single(antenna, solver):
    h = cell(antenna)
    solution = solve(h.astype(np.complex64), antenna=antenna, solver=solver)
    assert solution.f_rf.dtype == solution.f_digital.dtype == torch.complex64
    check_solution(solution, h, [2] * 3, tolerance=2e-6)


@pytest.mark.parametrize("solver", ["fast", "paper"])
@pytest.mark.parametrize("antenna", ["fixed", "states"])
def test_one_single_antenna_user_has_a_closed_form(antenna, solver):
    h, power_mw = normal(0, 1, 1, 6, 4 if antenna == "states" else 1), np.arange(1, 7)
    snr = (abs(h).max(-1) * np.sqrt(power_mw)).sum() ** 2 / 10
    solution = solve(
        h if antenna == "states" else h[..., 0],
        solver=solver,
        streams=1,
        power_dbm=10 * np.log10(power_mw),
        noise_dbm=10,
        tolerance=1e-9,
    )
    assert solution.rate_digital == approx(np.log2(1 + snr), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_fast_reaches_the_best_known_rates(shared, antenna, seed):
    h = np.load(shared / f"channels/paper_{antenna}.npz")["h"]
    for power_dbm, best in zip((0, 10), BEST_KNOWN[antenna], strict=True):
        solution = solve(h, antenna=antenna, power_dbm=power_dbm, seed=seed)
        assert solution.rate_digital >= 0.985 * best
        assert solution.rate >= 0.99 * solution.rate_digital


@pytest.mark.parametrize("power_dbm", [-20, 0, 20])
def test_fast_is_never_below_the_paper(antenna, power_dbm):
    h = np.stack([cell(antenna, users=4, side=5, seed=seed) for seed in range(6)])
    fast, paper = (
        solve(h, antenna=antenna, solver=s, power_dbm=power_dbm) for s in ("fast", "paper")
    )
    assert (fast.rate_digital >= paper.rate_digital).all()
    assert (fast.rate >= paper.rate).all()


def test_fast_in_torch_gives_the_rates_of_the_kernels(antenna):
    h = cell(antenna)
    kernels = solve(h, antenna=antenna, effort=0.25)
    with compiled.disabled():
        twin = solve(h, antenna=antenna, effort=0.25)
    check_solution(twin, h, [2] * 3)
    assert twin.rate_digital == approx(kernels.rate_digital, rel=1e-3)
    assert twin.rate == approx(kernels.rate, rel=2e-3)


def test_the_seed_alone_decides_the_result(antenna, solver):
    first, second = (solve(cell(antenna), antenna=antenna, solver=solver, seed=3) for _ in range(2))
    assert torch.equal(first.f_digital, second.f_digital)
    assert torch.equal(first.f_rf, second.f_rf)


def test_a_batch_gives_what_its_cells_give_alone(solver):
    h = np.stack([cell("states", seed=seed) for seed in range(36)]).reshape(2, 18, 3, 2, 16, 16)
    fractions = []
    settings = {"solver": solver, "effort": 0.1 if solver == "fast" else 1}
    batch = solve(h, **settings, progress=fractions.append)
    assert batch.f_bb.shape == (2, 18, 9, 6)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    alone = solve(h[1, 16], **settings)
    assert batch.rate_digital[1, 16] == approx(alone.rate_digital, rel=1e-3)
    assert batch.history[1, 16].isfinite().sum() == batch.iterations[1, 16] + 1


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_a_warm_start_goes_on_from_a_solution_or_its_file(antenna, solver, tmp_path):
    h, settings = cell(antenna), {"antenna": antenna, "solver": solver, "power_dbm": 7}
    first = solve(h, max_iterations=3, tolerance=0, **settings)
    assert (first.iterations, first.converged) == (3, False)
    arrays = {"f_digital": first.f_digital, "weights": first.weights}
    np.savez(tmp_path / "start.npz", **{k: v for k, v in arrays.items() if v is not None})
    for start in (first, tmp_path / "start.npz"):
        second = solve(h, start=start, **settings)
        assert second.history[0] == approx(first.rate_digital, rel=1e-5)
        assert second.rate_digital > 1.002 * first.rate_digital


def test_csi_error_is_scored_on_the_truth(solver):
    h = cell("states")
    solution = solve(h, solver=solver, csi_error=0.3, power_dbm=15)
    check_solution(solution, h, [2] * 3, 15)
    assert solution.rate_digital < 0.8 * solve(h, solver=solver, power_dbm=15).rate_digital


def test_the_gradient_of_fast_is_that_of_the_optimal_rate():
    h = torch.tensor(cell("fixed"), requires_grad=True)
    (gradient,) = torch.autograd.grad(solve(h, rf_chains=12).rate_digital, h)
    step = 0.01 * h.detach()
    up, down = (solve(h.detach() + sign * step, rf_chains=12).rate_digital for sign in (1, -1))
    assert (gradient.conj() * step).real.sum() == approx((up - down) / 2, rel=0.02)


def test_one_subcarrier_is_narrowband_and_a_flat_band_has_its_rate(antenna):
    h = cell(antenna)
    narrow, one = solve(h, antenna=antenna), solve(h[None], antenna=antenna, wideband=True)
    assert torch.equal(one.f_bb[0], narrow.f_bb)
    flat = solve(np.stack([h] * 3), antenna=antenna, wideband=True)
    assert flat.rate == approx(narrow.rate, rel=3e-3)


def test_subcarriers_share_the_phases_patterns_and_power():
    h = np.stack([cell("states", seed=seed) for seed in range(3)])
    solution = solve(h, wideband=True, power_dbm=3)
    f = (solution.f_rf @ solution.f_bb).numpy()
    assert (abs(f) ** 2).sum((0, 2)).max() == approx(10**0.3)
    channels = np.einsum("ckmns,ns->ckmn", h, solution.weights)
    rates = [user_rates(*pair, [2] * 3, 1e-9 / 3) for pair in zip(channels, f, strict=True)]
    np.testing.assert_allclose(solution.user_rates, np.mean(rates, 0))


def test_one_user_water_fills_over_subcarriers():
    gains = np.array([4.0, 1.0, 0.01])
    h = np.sqrt(gains)[:, None, None, None] * np.ones((1, 1, 2))
    solution = solve(h, wideband=True, streams=1, noise_dbm=0)
    snr = 4 * 3 * gains[:2]
    level = (1 + (1 / snr).sum()) / 2
    assert solution.rate_digital == approx(np.log2(level * snr).sum() / 3, rel=1e-4)


def with_nan():
    h = cell("states")
    h[1, 0, 5, 2] = np.nan
    return h


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"streams": 3}, "streams is 3 for user 1, who has only 2"),
        ({"streams": [1, 1]}, "streams has 2 values, and there are 3 users"),
        ({"streams": 1.5}, "whole number"),
        ({"rf_chains": 0}, "rf_chains is 0"),
        ({"antenna": "harmonics", "rho": 0}, "rho is 0"),
        ({"antenna": "harmonics", "rho": 1.1}, "rho is 1.1"),
        ({"antenna": "harmonics", "h": np.ones((3, 2, 16, 5))}, r"\(degree \+ 1\)²"),
        ({"h": with_nan()}, r"NaN or infinity, first at index \[1, 0, 5, 2\]"),
        ({"h": np.ones((3, 2, 16)), "antenna": "states"}, "antenna=fixed"),
        ({"h": np.ones((0, 2, 4))}, "no empty axis"),
        ({"h": "channel.npz"}, "not an array of numbers"),
        ({"h": [np.ones((2, 8)), np.ones((2, 9))]}, "list of shapes"),
        ({"h": [np.ones((2, 8)), np.ones((1, 8))], "streams": 2}, "user 2, who has only 1"),
        ({"noise_dbm": -290}, "SNR of up to"),
        ({"power_dbm": float("nan")}, "power_dbm is nan"),
        ({"power_dbm": "high"}, "Give a number"),
        ({"user_weights": [1, -1, 1]}, "user_weights is -1"),
        ({"user_weights": 0}, "all zero"),
        ({"solver": "fastest"}, "Choose one of: fast, paper, zf"),
        ({"solver": "paper", "robust": True}, "use solver=fast"),
        ({"nonnegative": True}, "for antenna=harmonics"),
        ({"wideband": "no"}, "true or false"),
        ({"phase_bits": 0}, "phase_bits is 0"),
        ({"csi_error": -0.1}, "csi_error is -0.1"),
        ({"device": "abacus"}, "device=abacus"),
        ({"dtype": "float16"}, "float32, float64"),
        ({"start": {"weights": 1}}, "no f_digital"),
        ({"start": {"f_digital": np.ones((16, 5))}}, r"needs \[16, 6\]"),
        ({"start": {"f_digital": np.zeros((16, 6))}}, "all zero"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        solve(**{"h": cell("states"), **settings})


def test_threads_change_no_result_and_are_left_as_they_were(solver):
    h, before = np.stack([cell("states", seed=seed) for seed in range(5)]), torch.get_num_threads()
    rates = []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            rates.append(solve(h, solver=solver).rate)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(*rates, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"h": normal(0, 3, 2, 8)}, "no path loss"),
        ({"power_dbm": -100}, "SNR is below -40 dB"),
        ({"rho": 0.8}, "rho has no effect with antenna=states"),
        ({"antenna": "harmonics", "rho": 0.8, "nonnegative": True}, "rho has no effect"),
        ({"solver": "paper", "effort": 2}, "effort has no effect with solver=paper"),
        ({"solver": "zf", "tolerance": 0}, "tolerance has no effect with solver=zf"),
        ({"checkpoint": "model.pt"}, "checkpoint has no effect with solver=fast"),
    ],
)
def test_doubtful_input_is_warned_of(settings, message):
    with pytest.warns(UserWarning, match=message) as caught:
        solve(**{"h": cell("states"), **settings})
    assert caught[0].filename == __file__


def test_complex_weights_are_no_start_for_real_ones():
    start = {"f_digital": np.ones((16, 6)), "weights": 1j * np.eye(16)}
    with pytest.raises(InputError, match="weights are complex"):
        solve(cell("states"), start=start)


def test_a_user_with_one_antenna_gets_one_stream():
    h = cell("fixed")
    assert solve([h[0], h[1, :1], h[2]]).streams.tolist() == [2, 1, 2]


def test_a_solution_prints_briefly_and_is_never_overwritten_unasked(tmp_path):
    solution = solve(cell("states"), solver="zf")
    assert len(repr(solution)) < 250 and f"rate={solution.rate:.4g}" in repr(solution)
    solution.save(tmp_path / "run", mat=True)
    with pytest.raises(InputError, match="holds a solution"):
        solution.save(tmp_path / "run")
    solution.save(tmp_path / "run", overwrite=True)
    assert sorted(x.name for x in tmp_path.glob("run/*")) == ["result.json", "solution.npz"]


def test_inference_mode_leaves_no_trace():
    h = torch.tensor(cell("harmonics"))
    settings = {"antenna": "harmonics", "nonnegative": True, "effort": 0.02}
    with compiled.disabled():
        with torch.inference_mode():
            inside = solve(h.clone(), **settings)
        assert inside.rate == approx(solve(h, **settings).rate)


@pytest.mark.parametrize(
    "settings",
    [{"objective": "energy_efficiency"}, {"solver": "zf"}, {"solver": "unfolded"}],
)
def test_names_are_read_in_any_case(settings):
    h, shouted = cell("fixed"), {name: value.upper() for name, value in settings.items()}
    assert solve(h, power_dbm=40, **shouted).rate == solve(h, power_dbm=40, **settings).rate


@pytest.mark.parametrize("antenna", ["fixed", "states", "harmonics"])
def test_every_array_of_a_solution_can_enter_autograd(antenna):
    solution = solve(cell(antenna), antenna=antenna, noise_dbm=0)
    arrays = {name: x for name, x in vars(solution).items() if isinstance(x, torch.Tensor)}
    assert "history" in arrays and not [name for name, x in arrays.items() if x.is_inference()]
