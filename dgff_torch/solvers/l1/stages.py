"""Which scheme runs on which rows, in which precision and in batches of what size."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import double
from ..linear.conjugate import least_squares
from ..operators import Dense, Mixing, Operator, Product
from ..prox import norm
from . import simplex
from .primal_dual import iterate
from .problem import Point, Problem, certify
from .schemes import Halpern, Relaxed, Scheme, Swept

# Overshooting pays while the softness is at least this share of a typical step size.
_SOFT = 0.02
_RELAXED_STEPS = 300
# From this many nodes, sweeps cost less than the products that they save.
_SWEEP_FROM = 2000
# Rounding stalls float32 near this gap. Rows that need less, or take this long, go on in float64.
_SINGLE_TOL, _SINGLE_STEPS = 3e-5, 4000
_PAPER_STEP = 0.01
# Pivots are tried after so many steps, and in float64 from the second time on.
_PIVOT_AFTER = ((160, False), (240, True), (1500, True))
# The most nodes for which they pay, and the most entries of their matrices to hold at a time.
_PIVOT_UP_TO, _PIVOT_ENTRIES = 256, 2**22


class _Stage(NamedTuple):
    """Run a scheme (None for pivots) on some rows (None for all), in float64 if `widen`."""

    scheme: type[Scheme] | None
    tol: float
    max_iter: int
    among: Tensor | None = None
    widen: bool = False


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
    if method == "paper":  # its step size is meant for signals with a largest reading of 1
        point.step = _PAPER_STEP * problem.y.abs().amax(-1, keepdim=True)
        plan = iter([_Stage(Scheme, tol, max_iter)])
    else:
        # Before the first step, guess the dual point's size from the number of observations.
        guess = (problem.mask.sum(-1, keepdim=True) / operator.squared_norm).sqrt()
        soft = problem.softness(guess) > _SOFT * point.step
        opening = _relaxed(operator).opening if init is None else 0.5
        point.step = point.step * torch.where(soft, opening, 0.5).to(point.step)
        plan = _plan(operator, problem, soft, tol, max_iter)
    for stage in plan:
        if point.solved(tol).all():
            break
        _advance(operator, problem, point, stage)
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


def _plan(
    operator: Operator, problem: Problem, soft: Tensor, tol: float, max_iter: int
) -> Iterator[_Stage]:
    single = problem.eps.dtype == torch.float32
    reachable = max(tol, _SINGLE_TOL) if single else tol
    yield _Stage(_relaxed(operator), reachable, min(max_iter, _RELAXED_STEPS), soft)
    if _pivots_pay(operator, problem):
        for steps, widen in _PIVOT_AFTER:
            if steps + simplex.MOST_PIVOTS <= max_iter:
                yield _Stage(Halpern, reachable, steps, problem.eps == 0)
                yield _Stage(None, reachable, max_iter, problem.eps == 0, widen)
    if single:
        yield _Stage(Halpern, reachable, min(max_iter, _SINGLE_STEPS))
    yield _Stage(Halpern, tol, max_iter, widen=single)


def _relaxed(operator: Operator) -> type[Relaxed]:
    mixed = isinstance(operator, Product) and isinstance(operator.inner, Mixing)
    stored = isinstance(operator, Product) and isinstance(operator.outer, Dense)
    large = operator.rows >= _SWEEP_FROM and not operator.is_small(batch=1)
    return Swept if mixed and stored and large else Relaxed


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
    if rows.device.type != "cpu" and size is None:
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


def _advance(operator: Operator, problem: Problem, point: Point, stage: _Stage) -> None:
    """Run a stage on the unfinished rows of `point`, in place."""
    scheme, tol, max_iter, among, widen = stage
    pending = ~point.solved(tol) & ~point.infeasible & (point.iterations < max_iter)
    rows = (pending if among is None else pending & among)[:, 0].nonzero()[:, 0]
    if not len(rows):
        return
    like, size = double(point.step) if widen else point.step, None
    if widen:
        operator = operator.to(like)
    if scheme is None:  # rows with as many readings need least padding
        rows, size = rows[problem.mask[rows].sum(-1).argsort()], _PIVOT_ENTRIES // operator.rows**2
    for batch in batches(operator, rows, size):
        part, start = problem.take(batch).to(like), point.take(batch).to(like)
        if scheme is None:
            point.put(batch, simplex.finish(operator, part, start, tol))
        else:
            point.put(batch, iterate(operator, part, start, scheme, tol, max_iter))
