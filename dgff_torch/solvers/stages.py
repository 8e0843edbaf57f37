"""Which scheme runs on which rows, in which precision and in batches of what size."""

from __future__ import annotations

import torch
from torch import Tensor

from .._runtime import double
from .operators import Operator
from .primal_dual import iterate
from .problem import Point, Problem, certify
from .prox import norm
from .schemes import Halpern, Relaxed, Scheme

# Overshooting pays while the softness is at least this share of a typical step size.
_SOFT = 0.02
_RELAXED_STEPS = 300
# Rounding stalls float32 near this gap. Rows that need less, or take this long, go on in float64.
_SINGLE_TOL, _SINGLE_STEPS = 3e-5, 4000
_PAPER_STEP = 0.01


def minimise(
    operator: Operator,
    problem: Problem,
    init: tuple[Tensor, Tensor] | None,
    method: str,
    tol: float,
    max_iter: int,
) -> Point:
    """Solve problems that are scaled to |y| = 1 and a mean weight of 1."""
    point = _start(operator, problem, init)
    if method == "paper":  # its step size is meant for signals with a largest reading of 1
        point.step = _PAPER_STEP * problem.y.abs().amax(-1, keepdim=True)
        _resume(operator, problem, point, Scheme, tol, max_iter)
        return point

    # Before the first step, guess the dual point's size from the number of observations.
    guess = (problem.mask.sum(-1, keepdim=True) / operator.squared_norm).sqrt()
    soft = problem.softness(guess) > _SOFT * point.step
    point.step = point.step * torch.where(soft & (init is None), 1.5, 0.5).to(point.step)

    single = point.step.dtype == torch.float32
    first_tol = max(tol, _SINGLE_TOL) if single else tol
    first_steps = min(max_iter, _SINGLE_STEPS) if single else max_iter
    _resume(operator, problem, point, Relaxed, first_tol, min(max_iter, _RELAXED_STEPS), soft)
    _resume(operator, problem, point, Halpern, first_tol, first_steps)
    if single:
        _resume(operator, problem, point, Halpern, tol, max_iter, widen=True)
    return point


def batches(operator: Operator, rows: Tensor) -> tuple[Tensor, ...]:
    """Split rows so that a CPU keeps their iterates in cache, yet its products stay efficient."""
    if not len(rows):
        return ()
    if rows.device.type != "cpu":
        return (rows,)
    size = max(2**19 // operator.columns, min(256, 2**24 // operator.columns), 1)
    return rows.tensor_split(-(-len(rows) // size))


def _start(operator: Operator, problem: Problem, init: tuple[Tensor, Tensor] | None) -> Point:
    excess = (norm(problem.y) - problem.eps).clamp_min(0)
    needed = excess > 0  # elsewhere zero fits already
    step = torch.full_like(excess, (operator.squared_norm * operator.rows) ** -0.5)
    iterations = torch.zeros_like(excess, dtype=torch.long)
    if init is None:
        a, z = problem.y.new_zeros(len(excess), operator.columns), torch.zeros_like(problem.y)
        return Point(a, z, step, iterations, excess, needed.to(excess), torch.zeros_like(needed))
    a, z = init[0] * needed, init[1] * needed * problem.mask
    return Point(a, z, step, iterations, *certify(operator, problem, a, z))


def _resume(
    operator: Operator,
    problem: Problem,
    point: Point,
    scheme: type[Scheme],
    tol: float,
    max_iter: int,
    eligible: Tensor | None = None,
    widen: bool = False,
) -> None:
    """Advance the unfinished rows of `point`, in place."""
    pending = ~point.solved(tol) & ~point.infeasible & (point.iterations < max_iter)
    rows = (pending if eligible is None else pending & eligible)[:, 0].nonzero()[:, 0]
    if widen and len(rows):
        like = double(point.step)
        operator = operator.to(like)
    for batch in batches(operator, rows):
        part, start = problem.take(batch), point.take(batch)
        if widen:
            part, start = part.to(like), start.to(like)
        point.put(batch, iterate(operator, part, start, scheme, tol, max_iter))
