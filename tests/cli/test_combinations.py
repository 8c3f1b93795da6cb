"""The table of docs/combinations.md is true of every pair of its settings."""

import functools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from tests.precoding.reference import normal
from trihybrid_torch import InputError, solve
from trihybrid_torch.cli.cells.cell import build_cell
from trihybrid_torch.cli.cells.pipeline import solve_arguments
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.methods.settings import HYBRID_STAGES, SOLVERS, MethodSettings
from trihybrid_torch.precoding.antennas import ANTENNAS
from trihybrid_torch.precoding.objectives import OBJECTIVES
from trihybrid_torch.trials.scoring import evaluate_stages, sent_by

PAGE = (Path(__file__).parents[2] / "docs/combinations.md").read_text(encoding="utf-8")
ROWS = [
    [re.findall(r"`(.*?)`", cell) for cell in line.split("|")[2:4]]
    for line in re.findall(r"^\| .*", PAGE, re.MULTILINE)
]
# A channel comes first, so that an antenna can replace the one that it brings.
SETTINGS = sorted((x for own, _ in ROWS for x in own), key=lambda x: not x.startswith("channel"))
REFUSED = {frozenset([a, b]) for own, others in ROWS for a in own for b in others}

ARRAYS = "channel.users=2 channel.tx_array=[3,4] channel.rx_array=[1,2]"
CELL = f"channel=clustered {ARRAYS} channel.rays_per_cluster=1 patterns.count=4 rf_chains=4"
CELL += " power_dbm=30 noise_dbm=[28,25]"
TYPED = {
    "channel=iid": f"channel=iid {ARRAYS} antenna=fixed",
    "channel=file": "channel=file channel.path=h.npz channel.axes=KMNS",
    "antenna=harmonics": "antenna=harmonics antenna.degree=1",
    "antenna.nonnegative=true": "antenna=harmonics antenna.degree=1 antenna.nonnegative=true",
    "antenna=dma": "antenna=dma antenna.elements=2",
    "phase_bits=": "phase_bits=5",
    "snr_db=": "snr_db=20 noise_dbm=null",
    "rf_chains=": "rf_chains=3",
    "user_antenna=states": "user_antenna=states user_pattern=gaussian user_pattern.count=4",
    "subcarriers=": "subcarriers=2 bandwidth_hz=1e8",
    "csi_error=": "csi_error=0.05",
    "robust=": "robust=0.3",
    "csi_age_s=": "csi_age_s=1e-4 speed_m_s=3",
    "pilots.symbols=": "pilots.symbols=48 pilots.power_dbm=35",
    "start=": "start=start.npz",
    "sensing.eirp_dbm=": "sensing.eirp_dbm=0 sensing.directions_deg=[100,50]",
}
NAMED = {
    "channel=iid": "channel=iid|rays|not antenna=fixed",
    "channel=file": "rays",
    "antenna.nonnegative=true": "nonnegative|only antenna=fixed|not antenna=harmonics",
}
BRIEF = {"effort": 0.01, "max_iterations": 4}
# A setting has to change a design by this share. Rounding changes it by less than 1e-5.
LEAST_CHANGE = 0.01
NOISY_CSI = ("csi_error=", "robust=", "pilots.symbols=")
IMPERFECT_CSI = (*NOISY_CSI, "csi_age_s=")


def part(setting):
    return re.match(r"\w+", setting)[0]


def typed(setting):
    return TYPED.get(setting, setting).split()


@functools.cache
def composed(*overrides):
    return OmegaConf.to_container(compose_settings("solve", overrides))


@functools.cache
def solved(*pair):
    """The solution, its scores and its settings. Hydra would take too long over each pair."""
    plain = {**composed(*CELL.split())}
    for setting in pair:
        plain |= {part(x): composed(*typed(setting))[part(x)] for x in typed(setting)}
    settings = OmegaConf.create(plain)
    np.savez("h.npz", h=normal(0, 2, 2, 12, 1 if settings.antenna.name == "fixed" else 4))
    keywords, cell = solve_arguments(settings), build_cell(settings)
    if settings.start:
        shapes = solved(*(x for x in pair if x != "start="))[0]
        weights = (
            {} if shapes.weights is None else {"weights": normal(1, *shapes.weights.shape).real}
        )
        np.savez("start.npz", f_digital=30 * normal(2, *shapes.f_digital.shape), **weights)
    stages = MethodSettings.read(keywords).stages()
    keywords |= {name: x for name, x in BRIEF.items() if any(each.reads(name) for each in stages)}
    reads_array = settings.coupling != "none" or keywords["pilots"] or keywords["sensing"]
    keywords |= {"h": cell.h, "array": cell.array if reads_array else None}
    if keywords["pilots"] and keywords["robust"]:
        keywords["robust"] = True
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The array is not known")
        if keywords["sensing"]:  # No one floor would both bind and be within reach of all pairs.
            free = keywords | {"sensing": keywords["sensing"] | {"eirp_dbm": None}}
            usual_dbm = solve(**free, estimate=cell.estimate).eirp_dbm
            keywords["sensing"]["eirp_dbm"] = float(usual_dbm) + 3
        solution = solve(**keywords, estimate=cell.estimate)
    return solution, evaluate_stages(keywords | sent_by(solution)), plain


def change(solution, without):
    """How far two designs are apart: the most that a rate or a covariance F Fᴴ differs, as a share.

    Near an optimum the rate hardly moves when the precoder does. F Fᴴ ignores the streams' phases.
    """
    ours, theirs = (
        [x.user_rates, *(f @ f.mH for f in (x.f_digital, x.f_rf @ x.f_bb))]
        for x in (solution, without)
    )
    return max(
        float((a - b).norm() / b.norm()) if a.shape == b.shape else np.inf
        for a, b in zip(ours, theirs, strict=True)
    )


def check(pair):
    solution, scores, settings = solved(*pair)
    assert scores["digital"].feasible and scores["hybrid"].feasible
    assert 0 < float(solution.rate) == pytest.approx(float(scores["hybrid"].rate))
    for setting, other in (pair, pair[::-1]):
        without, _, its_settings = solved(other)
        own = SOLVERS[settings["solver"]["name"]].default_hybrid
        is_own = part(setting) == "hybrid" and issubclass(own, HYBRID_STAGES[setting[7:]])
        # "brief" is "refined" at a low effort, which these solves have anyway.
        is_alike = setting == "hybrid=brief" and own is HYBRID_STAGES["refined"]
        if is_own or settings == its_settings:
            assert change(solution, without) == 0, setting
        elif setting == "receiver=linear" and part(other) == "sensing":
            # The ascent has other starts, so this is the loss on one and the same precoder.
            cell = build_cell(OmegaConf.create(settings))
            keywords = {"h": cell.h, "noise_dbm": settings["noise_dbm"], **sent_by(solution)}
            cancelling = evaluate_stages(keywords)["hybrid"].rate
            assert float(solution.rate) == pytest.approx(float(cancelling), rel=1e-9)
        elif setting == "receiver=linear":  # The streams are separated on the known channel.
            loss = float(1 - solution.rate / without.rate)
            assert loss > 1e-9 if other in IMPERFECT_CSI else abs(loss) < 1e-9, setting
        elif setting == "start=":  # Two starts may well end at one optimum.
            first, usual = float(solution.history[0]), float(without.history[0])
            moved = max(abs(first / usual - 1), change(solution, without))
            assert moved > LEAST_CHANGE, setting
        elif not is_alike:
            assert change(solution, without) > LEAST_CHANGE, setting
        if setting == "objective=max_min" and other not in NOISY_CSI:
            rates = solution.user_rates[solution.user_rates > 0]
            assert rates.min() > 0.98 * rates.max()
        if setting == "objective=energy_efficiency":
            assert solution.bits_per_joule > (1 + LEAST_CHANGE) * without.bits_per_joule
        if setting == "rf_chains=":
            assert solution.served.sum() <= solution.f_rf.shape[-1] == 3


@pytest.mark.slow
@pytest.mark.parametrize("first", SETTINGS)
def test_each_pair_works_or_is_refused_by_name(first, tmp_path, monkeypatch, subtests):
    monkeypatch.chdir(tmp_path)
    for second in SETTINGS[SETTINGS.index(first) :]:
        if part(first) == part(second):
            continue
        with subtests.test(second):
            if frozenset([first, second]) not in REFUSED:
                check((first, second))
                continue
            with pytest.raises(InputError) as refusal:
                solved(first, second)
            for setting in first, second:
                assert re.search(NAMED.get(setting, part(setting)), str(refusal.value))


def test_the_table_has_every_option():
    options = {"antenna": ANTENNAS, "solver": SOLVERS, "hybrid": HYBRID_STAGES}
    options |= {"objective": OBJECTIVES}
    names = {f"{group}={name}" for group, names in options.items() for name in names}
    assert names - {*SETTINGS} == {"solver=fast", "objective=sum_rate"}
    assert set().union(*REFUSED) <= {*SETTINGS}
