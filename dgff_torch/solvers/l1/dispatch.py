"""Choose which method solves which rows, in which precision, and in batches of what size.

The l1 kernel goes first where it applies, in float32 for signals of any precision. It usually
solves every row, unless the tolerance is tight. Then come these stages on tensors, each of which
takes the rows that are still unsolved:

    1. over-relaxed PDHG, for the rows with enough noise or penalty to damp the iteration
    2. Halpern PDHG and simplex crossover in turn, for exact fits of small real problems
    3. Halpern PDHG in float32, if that is the signals' precision, until rounding stalls it
    4. Halpern PDHG in float64, to the end

With `method="paper"`, the only stage is plain PDHG.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._memory import rows_at_once
from ..._tensors import norm, to_float64
from ...linalg.cg import cgls
from ...linalg.operators import Dense, Mixing, Operator, Product
from . import crossover, equilibration, native
from .pdhg import InexactProx, OverRelaxed, RestartedHalpern, Vanilla, iterate
from .problem import FLOAT32_TOL, SMALL_FRAME_NODES, Iterate, Problem, Settings, batches, certify

# tau in the appendix of Nitani and Kyochi. Here it is multiplied by max |y|.
_PAPER_STEP = 0.01
# The first tau of Halpern rows and of warm starts, as a multiple of tau0 = 1 / (|F| sqrt(N)). A
# larger tau finds the active columns sooner, and a smaller one reaches the fit sooner.
_CAUTIOUS_INITIAL_STEP = 0.5

# A row uses over-relaxation if its effective penalty exceeds _MIN_RELAXED_RATIO * tau0. Below that,
# the problem is nearly a linear programme, and over-relaxation oscillates.
_MIN_RELAXED_RATIO = 0.02
# Over-relaxation is quick on most such rows. The others change to Halpern after this many steps.
_RELAXED_STEPS = 300
# From this many nodes, the inner steps of `InexactProx` cost less than the products that they save.
_INEXACT_PROX_MIN_NODES = 2000

# Each attempt at crossover, as (the iteration at which it is made, whether it runs in float64). An
# earlier attempt saves iterations, but starts from a worse basis and needs more pivots.
_CROSSOVER_ATTEMPTS = ((160, False), (240, True), (1500, True))
# Crossover factorises a basis in O(N^3), which pays only up to this number of nodes.
_CROSSOVER_MAX_NODES = 256
# It also forms F as a dense matrix, which limits the number of columns.
_CROSSOVER_MAX_COLUMNS = 4096
# The most entries of basis inverses to hold at a time. Fewer save memory, and take more calls.
_CROSSOVER_ENTRIES = 2**22

# Rows that float32 has not solved after this many steps continue in float64.
_FLOAT32_STEPS = 4000
# The l1 kernel's steps are cheaper and stall later. It may take a quarter of max_iter, clamped to
# the range from _FLOAT32_STEPS to _KERNEL_STEPS.
_KERNEL_STEPS = 25_000


class _Stage(NamedTuple):
    """A PDHG variant (None for crossover), to be run on the rows in `among` (None for all)."""

    scheme: type[Vanilla] | None
    settings: Settings
    among: Tensor | None = None
    in_float64: bool = False


def minimise(
    operator: Operator, problem: Problem, init: tuple[Tensor, Tensor] | None, settings: Settings
) -> tuple[Iterate, Tensor | None]:
    """Solve problems that are scaled to |y| = 1 and a mean weight of 1, and certify the result.

    The second result, if it is not None, is the `untied` of an `Optimum`.
    """
    scales = equilibration.column_scales(operator) if settings.method != "paper" else None
    if scales is None:
        point, certified, untied = _minimise(operator, problem, init, settings)
    else:
        init = init and (init[0] * scales, init[1])
        scaled = equilibration.equilibrate(operator, problem, scales)
        point, _, untied = _minimise(*scaled, init, settings)
        point.a, certified = point.a / scales, False
    if not certified:
        point.residual, point.gap, _ = certify(operator, problem, point.a, point.z)
    return point, untied


def _minimise(
    operator: Operator, problem: Problem, init: tuple[Tensor, Tensor] | None, settings: Settings
) -> tuple[Iterate, bool, Tensor | None]:
    """Return the solution, whether it is certified for `problem` in its precision, and `untied`."""
    feasible, infeasible = _feasible_problem(operator, problem, settings)
    if init is not None:
        needed = norm(feasible.y) > feasible.eps  # in the other rows, a = 0 is already feasible
        init = init[0] * needed, init[1] * needed * feasible.mask
    given = *vars(feasible).values(), *(init or ())
    if settings.method != "paper" and native.accepts(operator, feasible.mask, *given):
        point, untied = _run_kernel(operator, feasible, init, settings)
        certified = feasible is problem
    else:
        point, untied, certified = _start(operator, feasible, init), None, False
    if not (solved := point.solved(settings.tol)).all():
        precision_changed = _run_stages(operator, feasible, point, settings, warm=init is not None)
        certified = feasible is problem and not precision_changed
        untied = None if untied is None else untied & solved
    if infeasible is not None:
        point.infeasible |= infeasible
    return point, certified, untied


def kernel_settings(settings: Settings) -> Settings:
    """The l1 kernel's share of a solve: the tolerance that float32 reaches, and its steps."""
    steps = min(max(settings.max_iter // 4, _FLOAT32_STEPS), _KERNEL_STEPS, settings.max_iter)
    return Settings(max(settings.tol, FLOAT32_TOL), steps, settings.method)


def _run_kernel(
    operator: Operator, problem: Problem, init: tuple[Tensor, Tensor] | None, settings: Settings
) -> tuple[Iterate, Tensor]:
    """Run the l1 kernel as far as float32 allows, and certify its result on tensors."""
    packed, reachable = native.PackedFrame(operator), kernel_settings(settings)
    a, z, step, iterations, at_vertex = native.minimise(packed, problem, init, reachable)
    if init is not None and a.dtype != torch.float32:
        # Rounding must not spoil a warm start that is better than the kernel can make it.
        a, z = (
            torch.where(iterations > 0, new, old) for new, old in zip((a, z), init, strict=True)
        )
    refine_if_small(operator, problem, a)
    return Iterate(a, z, step, iterations, *certify(operator, problem, a, z)), at_vertex


def refine_if_small(operator: Operator, problem: Problem, a: Tensor) -> None:
    """Make the kernel's exact fits exact in float64, in place, if the frame is small and real."""
    if operator.dtype != torch.float64 or operator.rows > SMALL_FRAME_NODES:
        return
    if problem.penalty is None:
        # Only with as few active columns as at a vertex does the fit determine a.
        is_vertex = (problem.eps[:, 0] == 0) & ((a != 0).sum(-1) <= problem.mask.sum(-1))
        crossover.refine_vertices(operator, problem, a, is_vertex.nonzero()[:, 0])


def _run_stages(
    operator: Operator, problem: Problem, point: Iterate, settings: Settings, warm: bool
) -> bool:
    """Run the stages on tensors, in place. Return whether any may have changed the precision.

    Rows that have already taken steps keep their step size.
    """
    if settings.method == "paper":
        point.step = _PAPER_STEP * problem.y.abs().amax(-1, keepdim=True)
        plan = iter([_Stage(Vanilla, settings)])
    else:
        relaxed_rows = _rows_to_relax(operator, problem)
        initial_step = _CAUTIOUS_INITIAL_STEP if warm else _relaxed_variant(operator).initial_step
        scale = settings.step_scale
        factor = torch.where(relaxed_rows, scale * initial_step, scale * _CAUTIOUS_INITIAL_STEP)
        factor = factor.to(point.step)
        point.step = torch.where(point.iterations > 0, point.step, point.step * factor)
        plan = _plan(operator, problem, relaxed_rows, settings)
    precision_changed = False
    for stage in plan:
        if len(rows := _pending(point, stage)):
            _run_stage(operator, problem, point, stage, rows)
            precision_changed |= stage.in_float64 or stage.scheme is None
            if point.solved(settings.tol).all():
                break
    return precision_changed


def _plan(
    operator: Operator, problem: Problem, relaxed_rows: Tensor, settings: Settings
) -> Iterator[_Stage]:
    """Yield the stages in the module's docstring. Step limits count from the start of the solve."""
    is_float32 = problem.eps.dtype == torch.float32
    reachable = settings.with_tol(max(settings.tol, FLOAT32_TOL)) if is_float32 else settings
    yield _Stage(_relaxed_variant(operator), reachable.capped(_RELAXED_STEPS), among=relaxed_rows)
    if _suits_crossover(operator, problem):
        exact = problem.eps == 0
        for steps, in_float64 in _CROSSOVER_ATTEMPTS:
            if steps + crossover.MAX_PIVOTS <= settings.max_iter:
                yield _Stage(RestartedHalpern, reachable.capped(steps), among=exact)
                yield _Stage(None, reachable, among=exact, in_float64=in_float64)
    if is_float32:
        yield _Stage(RestartedHalpern, reachable.capped(_FLOAT32_STEPS))
    yield _Stage(RestartedHalpern, settings, in_float64=is_float32)


def _run_stage(
    operator: Operator, problem: Problem, point: Iterate, stage: _Stage, rows: Tensor
) -> None:
    """Run a stage on some rows of `point`, in place."""
    like, size = to_float64(point.step) if stage.in_float64 else point.step, None
    if stage.in_float64:
        operator = operator.to(like)
    if stage.scheme is None:  # sorting by the number of observed nodes minimises the padding
        rows = rows[problem.mask[rows].sum(-1).argsort()]
        size = rows_at_once(like.device, _CROSSOVER_ENTRIES, operator.rows**2, like.itemsize)
    for batch in batches(operator, rows, size):
        part, start = problem.take(batch).to(like), point.take(batch).to(like)
        part_operator = operator.take(batch.to(like.device))
        if stage.scheme is None:
            point.put(batch, crossover.crossover(part_operator, part, start, stage.settings))
        else:
            point.put(batch, iterate(part_operator, part, start, stage.scheme, stage.settings))


def _pending(point: Iterate, stage: _Stage) -> Tensor:
    """Return the stage's rows that are unsolved, not infeasible, and within `max_iter`."""
    settings = stage.settings
    left = ~point.solved(settings.tol) & ~point.infeasible & (point.iterations < settings.max_iter)
    return (left if stage.among is None else left & stage.among)[:, 0].nonzero()[:, 0]


def _feasible_problem(
    operator: Operator, problem: Problem, settings: Settings
) -> tuple[Problem, Tensor | None]:
    """Replace each problem that a truncated frame cannot fit within eps, and flag its row.

    The replacement asks for an exact fit of the least-squares approximation M U c, where U spans
    the frame and c minimises |M U c - y|.
    """
    span = operator.outer if isinstance(operator, Product) else operator
    if span.columns >= span.rows or problem.penalty is not None:
        return problem, None
    prepared = span.prepare(len(problem.y))
    best, _, converged = cgls(
        lambda c: prepared.apply(c).mul_(problem.mask),
        prepared.adjoint,
        problem.y,
        size=span.squared_norm**0.5,
        tol=settings.tol / 10,  # its own error must not decide the comparison below
        max_iter=100 + 2 * span.columns,  # without rounding, one step per column would do
    )
    closest = prepared.apply(best).mul_(problem.mask)
    infeasible = converged & (norm(closest - problem.y) > problem.eps + settings.tol)
    y, eps = torch.where(infeasible, closest, problem.y), problem.eps * ~infeasible
    return dataclasses.replace(problem, y=y, eps=eps), infeasible


def _start(operator: Operator, problem: Problem, init: tuple[Tensor, Tensor] | None) -> Iterate:
    """Return the first iterate, zero or the warm start, with the typical step size."""
    excess = (norm(problem.y) - problem.eps).clamp_min(0)
    needed = excess > 0  # in the other rows, a = 0 is already feasible
    step = torch.full_like(excess, _typical_step(operator))
    iterations = torch.zeros_like(excess, dtype=torch.long)
    if init is None:
        a, z = problem.y.new_zeros(len(excess), operator.columns), torch.zeros_like(problem.y)
        return Iterate(a, z, step, iterations, excess, needed.to(excess), torch.zeros_like(needed))
    return Iterate(*init, step, iterations, *certify(operator, problem, *init))


def _typical_step(operator: Operator) -> float:
    """Return tau0 = 1 / (|F| sqrt(N)), which is about the size of a coefficient."""
    return (operator.squared_norm * operator.rows) ** -0.5


def _rows_to_relax(operator: Operator, problem: Problem) -> Tensor:
    """Flag the rows for over-relaxation. With m observed nodes, |z| is about sqrt(m) / |F|."""
    dual_norm = (problem.mask.sum(-1, keepdim=True) / operator.squared_norm).sqrt()
    return problem.effective_penalty(dual_norm) > _MIN_RELAXED_RATIO * _typical_step(operator)


def _relaxed_variant(operator: Operator) -> type[OverRelaxed]:
    """Choose `InexactProx` if F = U C with a large dense U and a sparse C, else `OverRelaxed`."""
    mixed = isinstance(operator, Product) and isinstance(operator.inner, Mixing)
    stored = isinstance(operator, Product) and isinstance(operator.outer, Dense)
    large = operator.rows >= _INEXACT_PROX_MIN_NODES and not operator.is_small(batch=1)
    return InexactProx if mixed and stored and large else OverRelaxed


def _suits_crossover(operator: Operator, problem: Problem) -> bool:
    """Whether exact fits are small linear programmes whose PDHG steps cost more than O(N)."""
    linear = not operator.dtype.is_complex and problem.penalty is None
    nodes, columns = operator.rows, operator.columns
    small = nodes <= _CROSSOVER_MAX_NODES and nodes <= columns <= _CROSSOVER_MAX_COLUMNS
    truncated = isinstance(operator, Product) and operator.outer.columns < nodes
    return linear and small and not truncated and not isinstance(operator, Mixing)
