"""General-purpose optimisers on the true rate, by autograd, from the paper's first point."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import RHO, STREAMS
from benchmarks.numpy_peer import Trace

ITERATIONS = 400


class _Rate:
    """The mean user rate of rows and weights, which notes the best so far and when it came."""

    def __init__(self, h: Tensor) -> None:
        self.parts = torch.view_as_real(h).permute(2, 0, 1, 4, 3).flatten(1, 3).contiguous()
        self.shape = h.shape[:2]
        self.others = 1 - torch.eye(len(h)).repeat_interleave(STREAMS, 1)[:, None]
        self.began, self.trace = time.perf_counter(), [(0.0, 0.0)]

    def __call__(self, rows: Tensor, weights: Tensor, feasible: bool = True) -> Tensor:
        columns = (self.parts @ weights[..., None]).reshape(len(rows), *self.shape, 2)
        f = torch.view_as_complex(rows.reshape(len(rows), -1, 2).contiguous())
        received = torch.view_as_complex(columns).permute(1, 2, 0) @ f
        both = torch.stack([received, received * self.others])
        volumes = torch.linalg.slogdet(both @ both.mH + torch.eye(self.shape[1])).logabsdet
        rate = (volumes[0] - volumes[1]).mean() / math.log(2)
        if feasible:
            self.trace.append(
                (time.perf_counter() - self.began, max(rate.item(), self.trace[-1][1]))
            )
        return rate


def _on_sphere(unit: Tensor) -> Tensor:
    isotropic = torch.full_like(unit[:, :1], math.sqrt(RHO))
    return math.sqrt(4 * math.pi) * torch.cat([isotropic, math.sqrt(1 - RHO) * unit], 1)


def _unit(x: Tensor) -> Tensor:
    return x / x.norm(dim=1, keepdim=True)


def lbfgs(h: Tensor, antenna: str, f: Tensor, w: Tensor) -> Trace:
    """`torch.optim.LBFGS` on full-power rows. States are a softmax first, then rounded."""
    rate = _Rate(h)
    rows = torch.view_as_real(f).flatten(1).clone().requires_grad_()
    free = (_unit(w[:, 1:]) if antenna == "harmonics" else w).clone().requires_grad_()

    def run(pattern: Tensor | None, iterations: int) -> None:
        optimizer = torch.optim.LBFGS(
            [rows, free], max_iter=iterations, history_size=10, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            if pattern is not None:
                value = -rate(_unit(rows), pattern)
            elif antenna == "harmonics":
                value = -rate(_unit(rows), _on_sphere(_unit(free)))
            else:
                value = -rate(_unit(rows), free.softmax(1), feasible=False)
            value.backward()
            return value

        optimizer.step(loss)

    if antenna == "states":
        run(None, ITERATIONS // 2)
        run(torch.eye(w.shape[1], dtype=w.dtype)[free.argmax(1)], ITERATIONS // 2)
    else:
        run(w if antenna == "fixed" else None, ITERATIONS)
    return rate.trace[1:]


def manifold(h: Tensor, f: Tensor, w: Tensor) -> Trace:
    """Pymanopt's conjugate gradients for Model II, on the product of all the spheres."""
    import pymanopt

    start = [torch.view_as_real(f).flatten(1).numpy().T, _unit(w[:, 1:]).numpy().T]
    spheres = pymanopt.manifolds.Product([pymanopt.manifolds.Oblique(*x.shape) for x in start])
    rate = _Rate(h)

    @pymanopt.function.pytorch(spheres)
    def cost(rows: Tensor, free: Tensor) -> Tensor:
        return -rate(rows.T, _on_sphere(free.T))

    optimizer = pymanopt.optimizers.ConjugateGradient(max_iterations=ITERATIONS, verbosity=0)
    optimizer.run(pymanopt.Problem(spheres, cost), initial_point=[np.array(x) for x in start])
    return rate.trace[1:]
