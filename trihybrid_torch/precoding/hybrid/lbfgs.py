"""L-BFGS for a batch of independent problems; `torch.optim.LBFGS` would treat them as one."""

from collections.abc import Callable

import torch
from torch import Tensor

from trihybrid_torch.precoding.tensors import TINY

# How many of the last steps shape the next one.
MEMORY = 6
# Armijo's rule: a step has to gain this share of what the slope promises. If it does not, it is
# tried again, shorter by the factor `BACKTRACK`.
SUFFICIENT_DECREASE = 1e-4
BACKTRACK = 0.3
# The first step is the gradient times this, since no curvature is known yet.
FIRST_STEP = 0.1


def minimize(loss: Callable[[Tensor], Tensor], x: Tensor, evaluations: int) -> Tensor:
    """The point [B, V] that is reached from `x` [B, V].

    Args:
        loss: A differentiable function from real points [B, V] to values [B].
        x: Where to begin.
        evaluations: How many steps are tried, the failed ones included.
    """

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = loss(point)
            return value.detach()[:, None], torch.autograd.grad(value.sum(), point)[0]

    value, gradient = evaluate(x)
    moves, gradient_changes = x.new_zeros(2, MEMORY, *x.shape)
    step_size = torch.ones_like(value)
    for _ in range(evaluations):
        move = step_size * _direction(gradient, moves, gradient_changes)
        new_value, new_gradient = evaluate(x + move)
        accepted = new_value <= value + SUFFICIENT_DECREASE * _dot(move, gradient)

        # Only pairs of positive curvature keep the estimate of the Hessian positive definite.
        change = new_gradient - gradient
        remembered = accepted & (_dot(move, change) > TINY)
        moves = _pushed(move, moves).where(remembered, moves)
        gradient_changes = _pushed(change, gradient_changes).where(remembered, gradient_changes)

        x = (x + move).where(accepted, x)
        value = new_value.where(accepted, value)
        gradient = new_gradient.where(accepted, gradient)
        step_size = torch.where(accepted, 1, step_size * BACKTRACK)
    return x


def _direction(gradient: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
    """The two-loop recursion over the last `moves` and their `changes` of the gradient.

    Both are [MEMORY, B, V], the newest first. Pairs of zeros do nothing.
    """
    curvatures = _dot(moves, changes).clamp_min(TINY)
    direction, coefficients = -gradient, []
    for move, change, curvature in zip(moves, changes, curvatures, strict=True):
        coefficients.append(_dot(move, direction) / curvature)
        direction = direction - coefficients[-1] * change
    newest_change = _dot(changes[0], changes[0])
    scale = torch.where(newest_change > 0, curvatures[0] / newest_change, FIRST_STEP)
    direction = direction * scale
    for age in reversed(range(MEMORY)):
        correction = coefficients[age] - _dot(changes[age], direction) / curvatures[age]
        direction = direction + correction * moves[age]
    return direction


def _pushed(newest: Tensor, memory: Tensor) -> Tensor:
    """`memory` with `newest` in front, and without its oldest entry."""
    return torch.cat([newest[None], memory[:-1]])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
