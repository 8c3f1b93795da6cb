"""Users' solvers and antennas, from a config folder or the working folder."""

import json
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
CELL = ["channel=random", "channel.tx_array=[2,3]", "channel.users=2", "baseline=false"]
LOUD = """
def loud(problem, gain):
    return gain * problem.power.scaled(problem.h[..., 0][:, :, :2].flatten(1, 2).mH)
"""


@pytest.fixture
def loud(cli):
    """A solver whose config is in a folder, and whose module is in the working folder."""
    Path("my conf/solver").mkdir(parents=True)
    Path("my conf/solver/loud.yaml").write_text("_target_: my_loud_solver.loud\ngain: 2")
    Path("my_loud_solver.py").write_text(LOUD)
    yield ["solve", "--config-dir", "my conf", "solver=loud", "antenna=fixed", "plots=false", *CELL]
    sys.modules.pop("my_loud_solver", None)


@pytest.mark.slow
def test_the_examples_run_with_plots_from_any_folder(cli):
    before = list(sys.path)
    own = ["solver=regularised", "antenna=free_field", "polarization=cross", "channel.cells=2"]
    outcome = cli("solve", "--config-dir", EXAMPLES, *own, *CELL, "out=run")
    assert (outcome.status, outcome.err) == (0, "") and sys.path == before
    assert outcome.out.partition("\n")[0].endswith("antenna=FreeField, solver=regularised_zf")
    assert {x.stem for x in Path("run").glob("*.png")} == {"beam", "convergence", "patterns"}


def test_a_run_says_that_its_solver_breaks_a_constraint(cli, loud):
    outcome = cli(*loud, "out=run")
    assert outcome.status == 0 and "BREAKS a constraint" in outcome.out
    assert "solver=loud breaks the constraint on power by 300%" in outcome.err
    assert json.loads(Path("run/result.json").read_text())["feasible"] is False


@pytest.mark.slow
def test_a_sweep_says_so_too_even_of_a_job_that_it_reuses(cli, loud, read_table):
    for reused in (0, 2):
        outcome = cli(*loud, "-m", "solver.gain=1,2", "out=sweep")
        assert outcome.out.count("BREAKS") == 1 and f"({reused} reused)" in outcome.out
        assert [float(row["feasible"]) for row in read_table("sweep")] == [1, 0]


@pytest.mark.slow
def test_workers_find_the_modules(cli, loud, read_table):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    from joblib.externals.loky import get_reusable_executor

    cli(
        *loud,
        "-m",
        "solver.gain=2",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "out=sweep",
    )
    get_reusable_executor().shutdown()
    assert [(row["status"], row["feasible"]) for row in read_table("sweep")] == [("ok", "0.0")]


@pytest.mark.slow
def test_a_missing_module_is_refused_with_where_it_may_lie(refused, loud):
    Path("my_loud_solver.py").unlink()
    assert "working folder or in --config-dir" in refused(*loud)
