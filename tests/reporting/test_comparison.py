import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import ttest_rel

from docs.examples.own_solver import regularised_zf
from tests.precoding.reference import normal
from trihybrid_torch import InputError, compare, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import TR38901, GaussianBeams
from trihybrid_torch.reporting.comparison import Comparison
from trihybrid_torch.reporting.comparison_plot import save_comparison_plot
from trihybrid_torch.reporting.rates import Rates

H = 1e-5 * normal(0, 6, 3, 1, 8)
FIXED = {"antenna": "fixed", "rf_chains": 3}


def test_the_intervals_are_those_of_a_paired_t_test():
    comparison = compare(H, ["zf", regularised_zf], **FIXED)
    ours, base = (solve(H, solver=solver, **FIXED) for solver in (regularised_zf, "zf"))
    row = comparison.rows()[1]
    for name, difference in [("rate", "difference"), ("rate_digital", "difference_digital")]:
        interval = ttest_rel(getattr(ours, name), getattr(base, name)).confidence_interval()
        middle, margin = row[difference], row[f"{difference}_margin"]
        assert (middle - margin, middle + margin) == pytest.approx(tuple(interval))
        assert row[name] == pytest.approx(getattr(ours, name).mean().item())
        assert f"{middle:+.3f} ± {margin:.3f}" in str(comparison)
    assert row["design"] == "regularised_zf" and row["seconds_per_cell"] > 0


def test_solutions_are_kept_and_nothing_is_solved_twice():
    solved = []

    def counted(problem):
        solved.append(len(problem.h))
        return regularised_zf(problem)

    designs = {
        "swept": counted,
        "level": {"solver": counted, "power_dbm": 0},
        "given": solve(H, solver="zf", **FIXED),
    }
    with pytest.warns(UserWarning, match="'given' sends"):
        comparison = compare(H, designs, over={"power_dbm": [0, 10, 20]}, **FIXED)
    assert sum(solved) == len(H) * (3 + 1)
    for name, power_dbm in [("swept", 10), ("level", 0)]:
        alone = solve(H, solver=regularised_zf, power_dbm=power_dbm, **FIXED)
        np.testing.assert_array_equal(comparison.solution(name, 10).f_bb, alone.f_bb)
        np.testing.assert_allclose(comparison.results[name][10].rate, alone.rate)
    with pytest.raises(InputError, match="Those that were: swept, level"):
        comparison.solution("given", 0)
    with pytest.raises(InputError, match="power_dbm = 0, 10, 20"):
        comparison.solution("swept")


def test_given_precoders_are_scored_as_they_are_and_marked(tmp_path):
    solutions = [solve(H, solver="zf", power_dbm=power, **FIXED) for power in (0, 10)]
    designs = {
        "solved": "zf",
        "stored": solutions,
        "=1+1, $x$": solutions[1].f_digital,
        "hybrid": {"f_rf": solutions[0].f_rf / 2, "f_bb": solutions[0].f_bb},
    }
    with pytest.warns(UserWarning, match="'hybrid' sends .* set power_limit"):
        comparison = compare(H, designs, over={"power_dbm": np.array([0, 10])}, **FIXED)
    comparison.save(path := tmp_path / "table.csv")
    with path.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["broken"] for row in rows] == ["", "", "power", "analog", "", "", "", "analog"]
    assert float(rows[1]["difference"]) == float(rows[6]["difference_digital"]) == 0
    assert (rows[2]["design"], rows[2]["rate"], rows[3]["rate_digital"]) == ("'=1+1, $x$", "", "")
    with pytest.raises(InputError, match="overwrite=True"):
        comparison.save(path)

    ax = Figure().subplots()
    assert comparison.plot(ax) is ax
    means = [solution.rate.mean().item() for solution in solutions]
    (curve,) = (line for line in ax.lines if line.get_label() == "stored")
    np.testing.assert_allclose(curve.get_xydata(), [*zip((0, 10), means, strict=True)])
    assert sorted(ax.lines[-1].get_xdata()) == [0, 0, 10]  # The crosses.
    assert r"=1+1, \$x\$" in [text.get_text() for text in ax.get_legend().texts]


def test_each_design_may_have_its_own_channel_array_and_users():
    rays = random_rays(cells=2, users=2, tx_array=(2, 2), rx_array=(1, 1))
    states, shared = GaussianBeams(4), {"solver": "zf", "coupling": "passive"}
    own = {"h": channel_matrix(rays, states, states, user_states=True), "user_antenna": "states"}
    own |= {"antenna": "states", "array": antenna_array(rays, states)}
    solution = solve(**own, **shared)
    stored = {"solution": solution, **{name: own[name] for name in ("h", "antenna", "array")}}
    h, array = channel_matrix(rays, TR38901())[..., 0], antenna_array(rays, TR38901())
    designs = {"fixed": {}, "states": own, "stored": stored}
    results = compare(h, designs, antenna="fixed", array=array, **shared).results
    for name in ("states", "stored"):
        np.testing.assert_allclose(results[name][None].rate, solution.rate)


@pytest.mark.parametrize(
    ("designs", "options", "message"),
    [
        ({"a": "zf", "b": {"h": H[:2]}}, {"solver": "zf"}, "'b' has 2 cell"),
        ({"a": {"solvr": "zf"}}, {}, "Design 'a': solvr is no keyword of solve"),
        ({"a": {"f": np.ones((8, 3)), "effort": 2}}, {}, "effort is no keyword of evaluate"),
        ({"a": ["zf"] * 3}, {"over": {"power_dbm": [0, 1]}}, "a list of 3"),
        (["zf", "zf"], {}, "a name of its own"),
        (["zf"], {"over": {"power_dbm": 3}}, "one setting with distinct values"),
        (["zf"], {"over": {"rf_chains": [3, 4]}}, "swept by over too"),
    ],
)
def test_refusals(designs, options, message):
    with pytest.raises(InputError, match=message):
        compare(H, designs, **options, **FIXED)


def test_grouped_designs_get_a_panel_each(tmp_path, monkeypatch):
    names = ["fixed / paths", "fixed / OMP", "states / paths", "states / OMP"]
    results = {name: {12: Rates.of([1.0, 2.0]), 60: Rates.of([2.0, 3.0])} for name in names}
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, path: (figures.append(self), path.touch()))
    save_comparison_plot(tmp_path / "plot.png", [Comparison(results, names[0], "pilots.symbols")])
    assert [axes.get_title() for axes in figures[0].axes] == ["fixed", "states"]
    assert [text.get_text() for text in figures[0].legends[0].texts] == ["paths", "OMP"]
