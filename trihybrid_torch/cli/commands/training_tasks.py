"""The two kinds of data of `trihybrid train`, each with its own checks and closing test."""

import math
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import nn
from torch.utils.data import DataLoader

from trihybrid_torch import checks
from trihybrid_torch.api import solve
from trihybrid_torch.channels import Rays
from trihybrid_torch.cli.cells.antenna_choice import antenna_choice
from trihybrid_torch.cli.commands import training_channels, training_data, training_report
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning import comparison
from trihybrid_torch.learning.cells import SHIPPED_SCENES, Cells, read_pool, shipped_pool
from trihybrid_torch.learning.datamodule import CellDataModule
from trihybrid_torch.learning.network import Unfolded
from trihybrid_torch.learning.pilot_precoder import ADAPTING_CHANNELS, PilotPrecoder
from trihybrid_torch.learning.setup import Setup
from trihybrid_torch.learning.training import RateMaximizer
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.objectives import PrecoderObjective
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.storage import atomic_path

_RATES = "{rate:.3f} bit/s/Hz hybrid, {rate_digital:.3f} digital"
_OF_CELLS = ("held_out_share", "batch_size", "batches", "validation_batches")


class OnCells:
    """Cells of many sizes and powers, drawn from pools of users.

    Attributes:
        keywords: The settings of `solve` that the `RateMaximizer` gets.
    """

    def __init__(self, settings: DictConfig, cells: Cells) -> None:
        for name in training_channels.SYSTEM_SETTINGS:
            if settings[name] is not None:
                raise InputError(
                    f"{name} is for data.whole_realisations=true or for pilots. Cells from a pool "
                    "follow the settings of `cells`, such as cells.power_dbm=[0,0]."
                )
        if training_channels.has_stations(settings):
            raise InputError(
                "A pool holds one station's users. For stations, give a file of realisations with "
                "data.whole_realisations=true."
            )
        if isinstance(training_data.objective_of(settings), PrecoderObjective):
            raise InputError(
                "A PrecoderObjective takes precoders in √mW, and cells from a pool are normalised: "
                "give a file of realisations, with data.whole_realisations=true."
            )
        self.settings = settings
        self.keywords: dict[str, Any] = {}
        loading = {name: settings.data[name] for name in _OF_CELLS}
        pools = training_data.pools_of(settings)
        self.data = CellDataModule(pools, cells, **loading, seed=settings.seed)
        self._problems = _held_out_problems(settings, self.data)

    def unused(self) -> dict[str, str]:
        """The settings that this run does not read, with the reasons."""
        has_rays = any(isinstance(pool, Rays) for pool in self.data.training_pools)
        reasons = training_data.unused_patterns(self.settings, has_rays)
        reasons["data.split"] = "without data.whole_realisations=true"
        reasons |= dict.fromkeys(["pilots", "evaluation.unseen"], "without pilots.symbols")
        if not self.settings.cells.csi_share:
            reasons["cells.csi_error"] = "with cells.csi_share=0"
        return reasons

    def completed(self, network: nn.Module) -> nn.Module:
        """The whole module to train."""
        return _without_pilots(network)

    def judge(
        self, folder: Path, network: nn.Module, untrained: nn.Module | None
    ) -> dict[str, float]:
        """Print the rates of the trained `network`, and write its baselines."""
        if self.settings.evaluation.baselines:
            objective = self.data.cells.objective
            name = objective if isinstance(objective, str) else type(objective).__name__
            _report(folder, network, untrained, self._problems, name)
        metrics = _rates(self.settings, self.data.cells, self._problems, network)
        print("Held-out rate:", _RATES.format(**metrics))
        return metrics


class OnChannels:
    """Realisations of one shape in physical units, under the settings of `solve`."""

    def __init__(self, settings: DictConfig, cells: Cells) -> None:
        self.settings, self._whole = settings, settings.data.whole_realisations
        if self._whole:
            paths, reading = training_data.files_of(settings)
            if not paths:
                raise InputError("data.whole_realisations=true needs a file: add data.path=FILE.")
            splits = training_channels.whole_splits(settings, cells, paths, reading)
        else:
            splits = training_channels.drawn_splits(
                settings, cells, training_data.pools_of(settings)
            )
        self.data = training_channels.ChannelDataModule(
            splits, settings.data.batch_size, settings.seed
        )
        self.keywords = training_channels.system_settings(settings, cells)
        if "pilots" in self.keywords:
            self.keywords["array"] = splits.array
        self._tests = {"test": splits.test}
        if (unseen := settings.evaluation.unseen) is not None and not self._whole:
            fixed = cells.antenna == "fixed"
            pool = shipped_pool(unseen) if unseen in SHIPPED_SCENES else read_pool(unseen, fixed)
            other = training_channels.drawn(pool, cells, settings.evaluation.cells)
            if len(pool) < other.users or other[0].shape != splits.test[0].shape:
                raise InputError(
                    f"evaluation.unseen={unseen} has too few users, or other arrays than the "
                    "training data: give another pool, or evaluation.unseen=null."
                )
            self._tests[f"unseen: {Path(unseen).name}"] = other

    def unused(self) -> dict[str, str]:
        """The settings that this run does not read, with the reasons."""
        reasons = training_data.unused_patterns(self.settings, self.data.splits.has_rays)
        names = [f"cells.{name}" for name in self.settings.cells if name != "users" or self._whole]
        if self._whole:
            names += [f"data.{name}" for name in _OF_CELLS if name != "batch_size"]
            names.append("evaluation.unseen")
        else:
            names.append("data.split")
        reason = "with data.whole_realisations=true" if self._whole else "with pilots"
        if "pilots" not in self.keywords:
            reasons["pilots"] = "without pilots.symbols"
        return reasons | dict.fromkeys(names, reason)

    def completed(self, network: nn.Module) -> nn.Module:
        """The whole module to train: with learned pilots, one that begins at the soundings."""
        if not training_channels.learns_pilots(self.settings):
            return _without_pilots(network)
        if isinstance(network, PilotPrecoder):
            return network
        splits = self.data.splits
        if splits.array is None or not isinstance(network, Unfolded):
            raise InputError(
                "Learned pilots need an unfolded network, and rays with the elements' positions. "
                "For a file of h or a network of your own, use pilots.estimator=lmmse."
            )
        training = splits.training(self.data.seed, 0)
        count = math.ceil(ADAPTING_CHANNELS / len(training[0]))
        h = next(iter(DataLoader(training, count)))
        setup = Setup.of(h, network.antenna, True, self.keywords)
        pilots, (users, ports, antennas, states) = setup.system.knowledge.pilots, setup.sizes
        assert pilots is not None
        learned = max(pilots.soundings(users * ports) // 2, 1)
        whole = PilotPrecoder(network, antennas, states, setup.chains, learned)
        whole.adapt(splits.array, h)
        return whole

    def judge(
        self, folder: Path, network: nn.Module, untrained: nn.Module | None
    ) -> dict[str, float]:
        """Print the rates of the trained `network` on the test data, and write its baselines."""
        module = RateMaximizer(network, **self.keywords).eval()
        rates = {name: training_report.trained_rates(module, x) for name, x in self._tests.items()}
        if self.settings.evaluation.baselines:
            print("Solving the test data with the baselines...", flush=True)
            rows = []
            for name, data in self._tests.items():
                trained = rates[name]["rate"][: max(self.settings.evaluation.cells, 2)]
                row = training_report.baseline_row(data, trained, self.keywords)
                rows.append({"data": name, "realisations": len(trained), **row})
            _write_table(folder, "Hybrid sum rates", rows)
        metrics = {name: float(x.mean()) for name, x in rates["test"].items()}
        print(f"Test rate of {len(rates['test']['rate'])} realisations:", _RATES.format(**metrics))
        return metrics


def _without_pilots(network: nn.Module) -> nn.Module:
    if isinstance(network, PilotPrecoder):
        raise InputError("checkpoint has learned pilots: go on from it with recipe=pilots.")
    return network


def _held_out_problems(settings: DictConfig, data: CellDataModule) -> list[Problem]:
    """The smallest and the largest cells, over the range of powers. Drawn first, as a check."""
    count = checks.whole_number("evaluation.cells", settings.evaluation.cells, 2, 1024)
    cells, pools = data.cells, data.held_out_pools
    powers = torch.linspace(min(cells.power_dbm), max(cells.power_dbm), count).tolist()
    sizes = sorted({min(cells.users), max(cells.users)})
    problems = [cells.problem(pool, users, powers, seed=0) for pool in pools for users in sizes]
    for problem in problems:
        inputs.check_users(problem)
    return [problem.in_working_precision() for problem in problems]


def _report(
    folder: Path,
    network: nn.Module,
    untrained: nn.Module | None,
    problems: list[Problem],
    objective: str,
) -> None:
    print("Solving held-out cells with the baselines...", flush=True)
    rows = []
    for users in sorted({len(problem.streams) for problem in problems}):
        sized = (problem for problem in problems if len(problem.streams) == users)
        trials = comparison.pooled([comparison.compare(network, x, untrained) for x in sized])
        share = trials["trained"].seconds / trials["fast"].seconds
        rows.append({"users": users, **comparison.summary(trials), "time / fast": f"{share:.2f}"})
    _write_table(folder, f"Digital objective={objective}", rows)


def _write_table(folder: Path, title: str, rows: list[dict[str, Any]]) -> None:
    table = f"{title}, with 95% intervals:\n\n{comparison.markdown(rows)}\n"
    with atomic_path(folder / "baselines.md") as scratch:
        scratch.write_text(table, encoding="utf-8")
    print(table)


def _rates(
    settings: DictConfig, cells: Cells, problems: list[Problem], network: nn.Module
) -> dict[str, float]:
    """The mean rates of the whole of `solver=unfolded`, hybrid stage included."""
    antenna = antenna_choice(settings)
    solutions = [
        solve(
            problem.h if antenna.kind.has_slices else problem.h[..., 0],
            antenna=antenna.name,
            solver="unfolded",
            model=network,
            power_dbm=10 * math.log10(problem.power.group_size(problem.h.shape[-2])),
            power_limit=settings.power_limit,
            objective=cells.objective,
            noise_dbm=0,
            streams=problem.streams,
            rho=settings.antenna.get("rho", Cells.rho),
        )
        for problem in problems
    ]
    return {
        name: float(torch.cat([getattr(solution, name) for solution in solutions]).mean())
        for name in ("rate", "rate_digital")
    }
