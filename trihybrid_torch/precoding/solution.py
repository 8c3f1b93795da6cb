"""What a solve returns, and how it is stored."""

import json
import platform
from dataclasses import dataclass, fields, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.tensors import short_repr
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
LIBRARIES = ("trihybrid-torch", "torch", "numpy", "numba", "scipy", "sionna-rt", "hydra-core")
FIGURES = ("rate", "rate_digital", "user_rates", "user_rates_digital", "upper_bound", "iterations")
NETWORK_FIGURES = ("reflected_ratio", "load_loss_ratio", "active_reflection")
POWERS = tuple(
    name + stage
    for name in ("radiated_ratio", "consumed_mw", "bits_per_joule", *NETWORK_FIGURES)
    for stage in ("", "_digital")
)
PILOTS = ("pilots_used", "nmse_db", "rate_net", "rate_net_digital")
THROUGHPUTS = ("throughput", "throughput_digital", "throughput_shannon", "user_throughputs", "bler")
CHOICES = (
    "switches",
    "user_states",
    "served",
    "mcs",
    "streams_sent",
    "serving",
    "station_antennas",
)
STATIONS = ("station_rates", "station_power_mw")
# With several stations, `edge_rate` is the rate that this share of the users stay below.
EDGE_SHARE = 0.05
SENSED = ("eirp_dbm", "eirp_dbm_digital", "crb_deg", "crb_deg_digital")
FLAGS = ("converged", "feasible")
_SHOWN = (
    *("rate", "rate_digital", "throughput", "user_rates", "f_rf", "f_bb", "weights"),
    *("pilots_used", "nmse_db", "rate_net", "eirp_dbm"),
    *("iterations", *FLAGS, "backend"),
)


@dataclass(frozen=True, repr=False)
class Solution:
    """Precoders and their rates. Every tensor starts with the batch axes of `h`.

    Precoders are in √mW with columns in user order. Rates are in bit/s/Hz, on the true channel.

    Attributes:
        f_digital: Fully digital precoder F_D, [N, D].
        f_rf: Phase shifters F_RF, [N, N_RF], with |entry|² = 1/N.
        f_bb: Baseband precoder F_BB, [N_RF, D].
        weights: One-hot states or harmonic coefficients that go with `f_rf @ f_bb`, [N, S].
            None for fixed antennas.
        weights_digital: The same for `f_digital`.
        rate: Weighted sum rate of the hybrid precoder.
        rate_digital: Weighted sum rate of the digital precoder.
        user_rates: Each user's unweighted rate under the hybrid precoder, [K].
        user_rates_digital: The same under the digital precoder.
        upper_bound: A rate that no precoder can exceed, or None where none is known. It is
            computed when it is first read.
        history: The digital rate that the solver saw at its start and after each iteration,
            [1 + most iterations in the batch]. NaN after a problem has stopped.
        iterations: Iterations that each problem took.
        converged: Whether each problem met its tolerance before the iteration limit.
        seconds: Wall time of the whole call.
        feasible: Whether the digital precoder and the weights meet their constraints. Only a
            solver of your own can make this false.
        streams: How many of the columns belong to each user, [K].
        switches, switches_digital: The position of each antenna's P switches, [N, P], that goes
            with `weights` and `weights_digital`. Only `with_switches` sets them.
        radiated_ratio: The power that the hybrid precoder radiates, over what it is given. None
            without an `array`. Above 1, the model has made energy.
        radiated_ratio_digital: The same for the digital precoder.
        user_states: The state of each user antenna, [K, M], with `user_antenna="states"`.
        served: In a crowded cell, how many streams each user was given, [K].
        consumed_mw, bits_per_joule: Of the hybrid base station, by the power model.
        consumed_mw_digital, bits_per_joule_digital: Of one with an RF chain for each antenna.
        serving, station_antennas: With several stations, each user's, [K], and their sizes, [T].
        station_rates, station_power_mw: The unweighted sum of the rates of each station's users,
            and the power that the station sends, under the hybrid precoder, [T].
        backend: What ran the solver's iterations: "numba" for the compiled kernels, or "torch".
        pilots_used: With `pilots`, the symbols that sounding took.
        nmse_db: The energy of the estimate's error over that of `h`, for all users together.
        rate_net, rate_net_digital: The rates times the share of `pilots.coherence_symbols` that
            the pilots leave for data.
        reflected_ratio, load_loss_ratio: On a whole array's network, the shares of the hybrid
            precoder's power that come back out of the feeds, and that the switches' loads take.
        active_reflection: There, the root of the power that comes back out of each feed over the
            power that goes in, [N]. It may exceed 1, and is 0 for a feed that is given nothing.
        reflected_ratio_digital, load_loss_ratio_digital, active_reflection_digital: The same for
            the digital precoder.
        throughput: With `link="nr"`, the delivered bits for each resource element, weighted as
            `rate` is.
        user_throughputs, mcs, bler, streams_sent: Each user's unweighted throughput, its MCS or
            −1, its block error rate and the number of its streams, [K].
        throughput_digital: The `throughput` of the digital precoder.
        throughput_shannon: That of the hybrid precoder which `link="shannon"` designs.
        eirp_dbm, eirp_dbm_digital: With `sensing`, the EIRP towards each target, [T].
        crb_deg, crb_deg_digital: For targets with directions, the root of the Cramér–Rao bound on
            each one's θ and φ, [T, 2]. It is 180 for an angle that the echo does not tell.
    """

    f_digital: Tensor
    f_rf: Tensor
    f_bb: Tensor
    weights: Tensor | None
    weights_digital: Tensor | None
    rate: Tensor
    rate_digital: Tensor
    user_rates: Tensor
    user_rates_digital: Tensor
    upper_bound: Tensor | None
    history: Tensor
    iterations: Tensor
    converged: Tensor
    seconds: float
    feasible: Tensor | None = None
    streams: Tensor | None = None
    switches: Tensor | None = None
    switches_digital: Tensor | None = None
    radiated_ratio: Tensor | None = None
    radiated_ratio_digital: Tensor | None = None
    user_states: Tensor | None = None
    served: Tensor | None = None
    consumed_mw: Tensor | None = None
    consumed_mw_digital: Tensor | None = None
    bits_per_joule: Tensor | None = None
    bits_per_joule_digital: Tensor | None = None
    backend: str | None = None
    pilots_used: Tensor | None = None
    nmse_db: Tensor | None = None
    rate_net: Tensor | None = None
    rate_net_digital: Tensor | None = None
    reflected_ratio: Tensor | None = None
    reflected_ratio_digital: Tensor | None = None
    load_loss_ratio: Tensor | None = None
    load_loss_ratio_digital: Tensor | None = None
    active_reflection: Tensor | None = None
    active_reflection_digital: Tensor | None = None
    throughput: Tensor | None = None
    user_throughputs: Tensor | None = None
    mcs: Tensor | None = None
    bler: Tensor | None = None
    streams_sent: Tensor | None = None
    throughput_digital: Tensor | None = None
    throughput_shannon: Tensor | None = None
    serving: Tensor | None = None
    station_antennas: Tensor | None = None
    station_rates: Tensor | None = None
    station_power_mw: Tensor | None = None
    eirp_dbm: Tensor | None = None
    eirp_dbm_digital: Tensor | None = None
    crb_deg: Tensor | None = None
    crb_deg_digital: Tensor | None = None

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # The bound costs as much as the solve, so `solve` gives a function in its place.
            if name in ("upper_bound", "__dict__"):
                values = super().__getattribute__("__dict__")
                if callable(values.get("upper_bound")):
                    values["upper_bound"] = values["upper_bound"]()
            return super().__getattribute__(name)

    def __repr__(self) -> str:
        return short_repr("Solution", {name: getattr(self, name) for name in _SHOWN})

    def to(self, device: torch.device | str, **_: Any) -> "Solution":
        """This solution with its tensors on `device`."""
        moved = {name: x.to(device) for name, x in self._present(ARRAYS).items()}
        return replace(self, **moved)  # type: ignore[arg-type]

    def with_switches(self, settings: Tensor | None) -> "Solution":
        """This solution with `switches`, from a pattern's switch `settings`, [(N,) S, P]."""
        if settings is None:
            return self
        table = settings.to(self.rate.device).expand(*self.f_rf.shape[:-1], -1, -1)
        hybrid, digital = (
            table[..., 0, :]
            if weights is None
            else table.take_along_dim(weights.argmax(-1)[..., None, None], -2)[..., 0, :]
            for weights in (self.weights, self.weights_digital)
        )
        return replace(self, switches=hybrid, switches_digital=digital)

    def summary(
        self, baseline: "Solution | None" = None, seed: int | None = None
    ) -> dict[str, Any]:
        """The content of `result.json`: for a batch, the means, and each cell's figures in `cells`.

        Args:
            baseline: The solution for fixed antennas in the same cells.
            seed: The one that the run had, to be recorded.
        """
        figures = self._present(FIGURES + POWERS + PILOTS + THROUGHPUTS + STATIONS + SENSED)
        flags = self._present(FLAGS)
        if baseline is not None:
            figures |= {"rate_fixed": baseline.rate, "rate_digital_fixed": baseline.rate_digital}
            if baseline.throughput is not None:
                figures["throughput_fixed"] = baseline.throughput
        cells = tuple(range(self.rate.ndim))
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            **{
                k: (x.cpu().double().mean(cells) if cells else x).tolist()
                for k, x in figures.items()
            },
            **{name: bool(flag.all()) for name, flag in flags.items()},
            "seconds": self.seconds,
            "backend": self.backend,
            "seed": seed,
            "threads": torch.get_num_threads(),
            "versions": library_versions(),
        }
        summary |= {name: x.tolist() for name, x in self._present(CHOICES).items()}
        if self.serving is not None:
            shares = torch.tensor([EDGE_SHARE, 0.5], dtype=torch.float64)
            quantiles = self.user_rates.detach().cpu().double().flatten().quantile(shares).tolist()
            summary |= dict(zip(("edge_rate", "median_rate"), quantiles, strict=True))
        if cells:
            summary["cells"] = {name: x.tolist() for name, x in (figures | flags).items()}
        return summary

    def save(
        self,
        folder: str | Path,
        *,
        mat: bool = False,
        overwrite: bool = False,
        summary: dict[str, Any] | None = None,
    ) -> None:
        """Write `solution.npz` and `result.json` to `folder`, for `load_result` and `start=`.

        Args:
            mat: Also write the arrays as `solution.mat`.
            overwrite: Replace a solution that is there.
            summary: The content of `result.json`, by default `self.summary()`.
        """
        npz, matlab, result = (Path(folder, name) for name in _FILES)
        if not overwrite and any(path.exists() for path in (npz, matlab, result)):
            raise InputError(f"{folder} holds a solution: choose another, or set overwrite=True.")
        arrays: dict[str, Any] = {k: x.numpy(force=True) for k, x in self._present(ARRAYS).items()}
        arrays["format_version"] = FORMAT_VERSION
        text = json.dumps(summary or self.summary(), indent=2) + "\n"
        with atomic_path(result) as last, atomic_path(npz) as first:
            np.savez(first, **arrays)
            last.write_text(text, encoding="utf-8")
            if mat:
                from scipy.io import savemat

                with atomic_path(matlab) as scratch:
                    savemat(scratch, arrays)
            else:
                matlab.unlink(missing_ok=True)

    def _present(self, names: tuple[str, ...]) -> dict[str, Tensor]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}


ARRAYS = tuple(field.name for field in fields(Solution) if field.name not in ("seconds", "backend"))
OPTIONAL_ARRAYS = tuple(field.name for field in fields(Solution) if field.type == Tensor | None)
_FILES = ("solution.npz", "solution.mat", "result.json")


def library_versions() -> dict[str, str]:
    """What made a result."""
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in LIBRARIES}
    libraries = {name: library.version for name, library in found.items() if library}
    return {"python": platform.python_version(), **libraries}
