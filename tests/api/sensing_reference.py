"""Small sensing problems, and SciPy's SLSQP on them from many starts."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

RHO = 0.7


@dataclass
class Case:
    """Unit noise, and the (mean) power `snr` for each antenna. A user has `ports` streams."""

    seed: int
    users: int = 2
    targets: int = 2
    antennas: int = 4
    ports: int = 1
    snr: float = 10
    share: float = 0.5  # Of what each target could get alone, with the first pattern.
    limit: str = "antenna"
    antenna: str = "fixed"
    chains: int | None = None

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        slices = {"fixed": 1, "states": 2, "harmonics": 4}[self.antenna]
        shape = self.users + self.targets, self.ports, self.antennas, slices
        rows = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
        rows /= np.sqrt(4 * np.pi) if self.antenna == "harmonics" else 1
        self.h, self.a = rows[: self.users], rows[self.users :, 0]
        self.floors = self.share * self.snr * np.abs(self.a[..., 0]).sum(-1) ** 2
        self.floors *= 4 * np.pi if self.antenna == "harmonics" else 1

    def keywords(self):
        h, a = (x[..., 0] if self.antenna == "fixed" else x for x in (self.h, self.a))
        power = self.snr * (self.antennas if self.limit == "total" else 1)
        return {
            "h": h,
            "antenna": self.antenna,
            "power_dbm": 10 * np.log10(power),
            "power_limit": self.limit,
            "noise_dbm": 0,
            "streams": self.ports,
            "rf_chains": self.chains or self.antennas,
            "sensing": {"targets": a, "eirp_dbm": 10 * np.log10(self.floors)},
        }

    def figures(self, f, weights):
        """The mean rate, and the slack of every constraint, for batches of f and weights."""
        received = np.einsum("kmns,...ns,...nd->...kmd", self.h, weights, f)
        others = received * np.repeat(1 - np.eye(self.users), self.ports, 1)[:, None]
        total, noise = (
            np.linalg.slogdet(np.eye(self.ports) + x @ x.conj().swapaxes(-1, -2))[1]
            for x in (received, others)
        )
        eirp = (np.abs(np.einsum("tns,...ns,...nd->...td", self.a, weights, f)) ** 2).sum(-1)
        power = (np.abs(f) ** 2).sum(-1) / self.snr
        power = power.mean(-1, keepdims=True) if self.limit == "total" else power
        slack = np.concatenate([1 - power, eirp / self.floors - 1], -1)
        return (total - noise).mean(-1) / np.log(2), slack

    def optimum(self, starts):
        """The best rate of SLSQP's starts. Each choice of states gets as many."""
        choices = [np.ones((self.antennas, 1))]
        if self.antenna == "states":
            choices = [np.eye(2)[[*x]] for x in itertools.product((0, 1), repeat=self.antennas)]
        rng = np.random.default_rng(0)
        return max(self._one_start(weights, rng) for weights in choices for _ in range(starts))

    def _one_start(self, states, rng):
        rows, streams = self.chains or self.antennas, self.users * self.ports
        sizes = [rows * streams] * 2 + [self.antennas * (self.chains or 0)]
        count = sum(sizes) + 3 * self.antennas * (self.antenna == "harmonics")

        def figures(x):
            real, imaginary, phases, shapes = np.split(x, np.cumsum(sizes), -1)
            f, weights = (real + 1j * imaginary).reshape(len(x), rows, streams), states
            if self.chains:
                f = np.exp(1j * phases).reshape(len(x), -1, rows) @ f / np.sqrt(rows)
            if self.antenna == "harmonics":
                shapes = shapes.reshape(len(x), -1, 3)
                shapes = shapes / np.linalg.norm(shapes, axis=-1, keepdims=True) * np.sqrt(1 - RHO)
                isotropic = np.full_like(shapes[..., :1], np.sqrt(RHO))
                weights = np.sqrt(4 * np.pi) * np.concatenate([isotropic, shapes], -1)
            rate, slack = self.figures(f * np.sqrt(self.snr / (2 * streams)), weights)
            return np.column_stack([-rate, slack])

        def slopes(x):
            values = figures(x + 1e-7 * np.eye(count + 1, count, -1))
            return (values[1:] - values[0]).T / 1e-7

        constraint = {"fun": lambda x: figures(x[None])[0, 1:], "jac": lambda x: slopes(x)[1:]}
        found = minimize(
            lambda x: figures(x[None])[0, 0],
            rng.normal(size=count),
            jac=lambda x: slopes(x)[0].copy(),
            method="SLSQP",
            constraints={"type": "ineq", **constraint},
            options={"maxiter": 200, "ftol": 1e-7},
        )
        return -found.fun if figures(found.x[None])[0, 1:].min() > -1e-6 else -np.inf
