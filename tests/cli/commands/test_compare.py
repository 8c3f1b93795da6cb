import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from tests.precoding.reference import normal, user_rates
from trihybrid_torch.reporting import load_result

EXAMPLES = Path(__file__).parents[3] / "docs/examples"
FILE = ["channel=file", "channel.path=both.mat", "channel.axes=MNKB", "antenna=fixed"]


@pytest.mark.slow
def test_a_file_of_precoders_stands_beside_solvers_along_a_sweep(cli):
    h, f = 1e-5 * normal(0, 4, 3, 1, 8), np.sign(normal(1, 4, 8, 3).real) / 3**0.5
    stored = np.stack([f, 10 * f]).transpose(2, 3, 1, 0)
    savemat("both.mat", {"H": h.transpose(2, 3, 1, 0), "F": stored})
    np.savez("at 0.npz", f=f)
    np.savez("at 20.npz", f=20 * f)
    outcome = cli(
        *("compare", *FILE, "reference=zf", "--config-dir", EXAMPLES),
        *("--over", "power_dbm=0,20", "--design", "=mine", "precoder.f=F", "--design", "zf"),
        *("--design", "each", "precoder.path=at ${power_dbm}.npz"),
        *("--design", "solver=regularised", "solver.loading=2", "out=c"),
    )
    assert (outcome.status, outcome.err) == (0, "") and Path("c/comparison.png").exists()
    with Path("c/comparison.csv").open(encoding="utf-8-sig") as file:
        rows = {(row["design"], row["power_dbm"]): row for row in csv.DictReader(file)}
    for power, gain in [("0", 1), ("20", 10)]:
        rates = [user_rates(x, gain * y, [1] * 3, 1e-9) for x, y in zip(h, f, strict=True)]
        mine, baseline = rows["'=mine", power], float(rows["zf", power]["rate_digital"])
        assert float(mine["rate_digital"]) == pytest.approx(np.mean(rates))
        assert float(mine["difference_digital"]) == pytest.approx(np.mean(rates) - baseline)
    assert [key for key, row in rows.items() if row["broken"]] == [("each", "20")]
    assert len(rows) == 8 and outcome.out.count("BREAKS") == 1


@pytest.mark.slow
def test_the_solutions_are_kept_in_folders_with_plain_names(cli):
    h = 1e-5 * normal(0, 4, 3, 1, 8)
    savemat("both.mat", {"H": h.transpose(2, 3, 1, 0)})
    command = ["compare", *FILE, "plots=false", "out=c", "--over", "power_dbm=-2.5,20"]
    assert cli(*command, "--design", "zf", "--design", "../RZF: $", "solver=rzf").status == 0
    with Path("c/comparison.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    folders = ["1_zf/1_-2.5", "2_RZF/1_-2.5", "1_zf/2_20", "2_RZF/2_20"]
    for row, folder in zip(rows, folders, strict=True):
        kept = load_result(Path("c/solutions", folder)).solution
        f = (kept.f_rf @ kept.f_bb).numpy()
        rates = [user_rates(x, y, [1] * 3, 1e-9) for x, y in zip(h, f, strict=True)]
        assert float(row["rate"]) == pytest.approx(np.mean(rates))
    assert cli(*command, "overwrite=true", "save_solutions=false", "--design", "zf").status == 0
    assert not Path("c/solutions").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solver=paper"], "solver has no effect, as each design has its own"),
        (["--design", "a", "over=null"], "Design 'a': over is for all designs"),
        (["--design", "a", "precoder.f=F", "solver=zf"], "solver is for `trihybrid solve`"),
        (["--design", "a", "rf_chain=3"], "Design 'a': There is no setting 'rf_chain'"),
        (["--design", "zf", "--design", "zf"], "used twice"),
        (["--over", "antenna=fixed,states"], "cannot sweep antenna"),
        (["power_dbm=3", "--over", "power_dbm=0,1"], "swept by --over too"),
        (["reference=best"], "Choose one of: fast, paper, zf"),
    ],
)
def test_refusals(refused, arguments, message):
    assert message in refused("compare", *arguments)


@pytest.mark.slow
def test_a_matlab_precoder_against_the_baselines(cli):
    h, f_rf, f_bb = normal(0, 3, 2, 2, 8), np.exp(1j * normal(1, 3, 8, 2).real), normal(2, 3, 2, 2)
    f_bb /= np.linalg.norm(f_rf @ f_bb, axis=(1, 2), keepdims=True)
    savemat(
        "both.mat",
        {
            "H": h.transpose(2, 3, 1, 0),
            "FRF": f_rf.transpose(1, 2, 0),
            "FBB": f_bb.transpose(1, 2, 0),
        },
    )
    command = ["compare", *FILE, "plots=false", "precoder.path=both.mat"]
    unequal = cli(*command, "--design", "rzf", "--design", "mrt").err
    for hint in "snr_db", "unit_modulus=true", "set streams", "set rf_chains", "set power_limit":
        assert unequal.count(hint) == 1, hint
    cures = ["snr_db=0", "precoder.unit_modulus=true", "streams=1", "rf_chains=2"]
    outcome = cli(*command, *cures, "power_limit=total", "out=c", "--design", "baselines")
    assert (outcome.status, outcome.err) == (0, "") and "BREAKS" not in outcome.out
    with Path("c/comparison.csv").open(encoding="utf-8-sig") as file:
        rows = {row["design"]: row for row in csv.DictReader(file)}
    rates = [user_rates(x, y, [1, 1]) for x, y in zip(h, f_rf @ f_bb, strict=True)]
    assert float(rows["both.mat"]["rate"]) == pytest.approx(np.mean(rates))
    assert len(rows) == 8 and not rows["mrt"]["rate"] and not rows["wmmse + omp"]["rate_digital"]
