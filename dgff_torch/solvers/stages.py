"""Which scheme runs on which rows, in which precision and in batches of what size."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._runtime import double
from . import simplex
from .conjugate import least_squares
from .operators import Mixing, Operator, Product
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
# Pivots are tried after so many steps, the second time in float64.
_PIVOT_AFTER = ((160, False), (240, True))
# The most nodes for which they pay, and the most entries of their matrices to hold at a time.
_PIVOT_UP_TO, _PIVOT_ENTRIES = 256, 2**22


def minimise(
    operator: Operator,
    problem: Problem,
    init: tuple[Tensor, Tensor] | None,
    method: str,
    tol: float,
    max_iter: int,
) -> Point:
    """Solve problems that are scaled to |y| = 1 and a mean weight of 1."""
    problem, unreachable = _within_reach(operator, problem, tol)
    point = _start(operator, problem, init)
    _run_stages(operator, problem, point, init is not None, method, tol, max_iter)
    point.infeasible |= unreachable
    return point


def _within_reach(operator: Operator, problem: Problem, tol: float) -> tuple[Problem, Tensor]:
    """Where too few vectors cannot come within eps, aim at their closest fit. Flag those rows."""
    span = operator.outer if isinstance(operator, Product) else operator
    if span.columns >= span.rows or problem.penalty is not None:
        return problem, torch.zeros_like(problem.eps, dtype=torch.bool)
    tuned = span.tuned(len(problem.y))
    best, _, settled = least_squares(
        lambda c: tuned.apply(c).mul_(problem.mask),
        tuned.adjoint,
        problem.y,
        span.squared_norm**0.5,
        tol / 10,
        100 + 2 * span.columns,
    )
    closest = tuned.apply(best).mul_(problem.mask)
    unreachable = settled & (norm(closest - problem.y) > problem.eps + tol)
    y, eps = torch.where(unreachable, closest, problem.y), problem.eps * ~unreachable
    return dataclasses.replace(problem, y=y, eps=eps), unreachable


def _run_stages(
    operator: Operator,
    problem: Problem,
    point: Point,
    warm: bool,
    method: str,
    tol: float,
    max_iter: int,
) -> None:
    if method == "paper":  # its step size is meant for signals with a largest reading of 1
        point.step = _PAPER_STEP * problem.y.abs().amax(-1, keepdim=True)
        run = partial(iterate, kind=Scheme, tol=tol, max_iter=max_iter)
        _resume(operator, problem, point, run, tol, max_iter)
        return

    # Before the first step, guess the dual point's size from the number of observations.
    guess = (problem.mask.sum(-1, keepdim=True) / operator.squared_norm).sqrt()
    soft = problem.softness(guess) > _SOFT * point.step
    point.step = point.step * torch.where(soft & (not warm), 1.5, 0.5).to(point.step)

    single = point.step.dtype == torch.float32
    first_tol = max(tol, _SINGLE_TOL) if single else tol
    first_steps = min(max_iter, _SINGLE_STEPS) if single else max_iter

    def scheme(kind: type[Scheme], tol: float, limit: int, among: Tensor | None = None) -> None:
        run = partial(iterate, kind=kind, tol=tol, max_iter=limit)
        _resume(operator, problem, point, run, tol, limit, among)

    scheme(Relaxed, first_tol, min(max_iter, _RELAXED_STEPS), soft)
    if _pivots_pay(operator, problem):
        exact, run = problem.eps == 0, partial(simplex.finish, tol=first_tol)
        size = _PIVOT_ENTRIES // operator.rows**2
        for steps, widen in _PIVOT_AFTER:
            if steps + simplex.MOST_PIVOTS <= max_iter:
                scheme(Halpern, first_tol, steps, exact)
                _resume(operator, problem, point, run, first_tol, max_iter, exact, widen, size)
    scheme(Halpern, first_tol, first_steps)
    if single:
        run = partial(iterate, kind=Halpern, tol=tol, max_iter=max_iter)
        _resume(operator, problem, point, run, tol, max_iter, widen=True)


def _pivots_pay(operator: Operator, problem: Problem) -> bool:
    """Whether exact fits are linear programmes, small enough to factorise and not O(N) a step."""
    linear = not operator.dtype.is_complex and problem.penalty is None
    small = operator.rows <= min(_PIVOT_UP_TO, operator.columns) and operator.columns <= 4096
    truncated = isinstance(operator, Product) and operator.outer.columns < operator.rows
    return linear and small and not truncated and not isinstance(operator, Mixing)


def batches(operator: Operator, rows: Tensor, size: int | None = None) -> tuple[Tensor, ...]:
    """Split rows so that a CPU keeps their iterates in cache, yet its products stay efficient."""
    if not len(rows):
        return ()
    if rows.device.type != "cpu":
        return (rows,)
    size = size or max(2**19 // operator.columns, min(256, 2**24 // operator.columns), 1)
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
    run: Callable[[Operator, Problem, Point], Point],
    tol: float,
    max_iter: int,
    eligible: Tensor | None = None,
    widen: bool = False,
    size: int | None = None,
) -> None:
    """Advance the unfinished rows of `point`, in place."""
    pending = ~point.solved(tol) & ~point.infeasible & (point.iterations < max_iter)
    rows = (pending if eligible is None else pending & eligible)[:, 0].nonzero()[:, 0]
    if size:  # rows with as many readings need least padding
        rows = rows[problem.mask[rows].sum(-1).argsort()]
    if widen and len(rows):
        like = double(point.step)
        operator = operator.to(like)
    for batch in batches(operator, rows, size):
        part, start = problem.take(batch), point.take(batch)
        if widen:
            part, start = part.to(like), start.to(like)
        point.put(batch, run(operator, part, start))
