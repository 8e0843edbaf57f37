"""Weighted basis pursuit (denoising) and the lasso, for a batch of signals.

    basis pursuit denoising:   minimise sum_k w_k |a_k|   subject to   |M (F a - y)| <= eps
    lasso:                     minimise sum_k w_k |a_k| + |M (F a - y)|^2 / (2 penalty)

M masks the hidden nodes, and eps = 0 gives basis pursuit. `solve` scales the problem, minimises it
without gradients, selects the minimiser of least l2 norm, and attaches the implicit derivative.

References:
    Chen, Donoho and Saunders (1998), "Atomic decomposition by basis pursuit", SIAM Journal on
        Scientific Computing 20(1).
    Tibshirani (1996), "Regression shrinkage and selection via the lasso", Journal of the Royal
        Statistical Society B 58(1).
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..._autodiff import full_precision, opaque_op
from ..._tensors import as_signal, cast, norm, smooth_norm, to_float64, working_dtype
from ..._warnings import warn
from ...linalg.matmul import always_rounds
from ...linalg.operators import Operator
from ..solution import Solution
from . import equilibration, min_norm, offsets
from .dispatch import minimise
from .kkt import differentiable, min_norm_correction
from .problem import Iterate, Optimum, Problem, Settings, spectral_factors, to_spectrum

# The iteration stops at TOL_MARGIN * tol, so that the result is still within tol after
# minimum-norm selection and rounding. A smaller margin is safer and takes more iterations.
TOL_MARGIN = 0.8
# With |y| = 1, a = 0 is feasible for every eps >= 1. This cap therefore changes no solution, and it
# keeps eps finite.
_MAX_EPS = 2
_ITERATE_FIELDS = len(dataclasses.fields(Iterate))


def build_problem(
    operator: Operator,
    y: Tensor,
    mask: Tensor,
    eps: Tensor | None = None,
    penalty: Tensor | None = None,
    weights: Tensor | None = None,
) -> tuple[Operator, Problem]:
    """Flatten checked arguments into a batch of problems in one working dtype.

    y and mask are (..., N), eps and penalty broadcast to (...), and weights to (..., K).
    """
    batch, count = y.shape[:-1], math.prod(y.shape[:-1])
    y = y.reshape(count, operator.rows).to(working_dtype(y))
    operator = operator.to(y)

    def column(x: Tensor) -> Tensor:
        return cast(x, y).expand(batch).reshape(count, 1)

    if weights is not None:
        weights = operator.pack(cast(weights, y), fill=1.0)
        if weights.ndim > 1:
            weights = weights.expand(*batch, -1).reshape(count, operator.columns)
    return operator, Problem(
        y.to(operator.dtype),
        mask.reshape(y.shape).to(y.real.dtype),
        y.real.new_zeros(count, 1) if eps is None else column(eps),
        None if penalty is None else column(penalty),
        weights,
    )


def normalise(
    operator: Operator, problem: Problem, constant: bool = False
) -> tuple[Problem, Tensor, Tensor]:
    """Scale each row to |y| = 1 and a mean weight of 1.

    Returns the scaled problem, and the factors that take its a and its z back to the original
    units. A minimiser does not depend on those factors, so `constant` may detach them from
    autograd.
    """
    y, weights = problem.y, problem.weights
    fixed = y.detach()
    peak = fixed.abs().amax(-1, keepdim=True)
    # Dividing by the peak first keeps the squares in range.
    peak = peak.masked_fill(peak.logical_not(), 1)
    unit = peak * (norm(fixed / peak) if constant else smooth_norm(y / peak)).clamp_min(1)
    mean_weight = unit.new_ones(1)
    if weights is not None:
        unpacked = operator.unpack(weights.detach() if constant else weights)
        mean_weight = unpacked.mean(-1, keepdim=True)
        weights = weights / mean_weight
    penalty = None if problem.penalty is None else problem.penalty * mean_weight / unit
    eps = (problem.eps / unit).clamp_max(_MAX_EPS)
    return Problem(y / unit, problem.mask, eps, penalty, weights), unit, mean_weight


@full_precision
def solve(
    operator: Operator,
    problem: Problem,
    like: Tensor,
    settings: Settings,
    init: tuple[Tensor, Tensor] | None = None,
    coefficients: bool = True,
) -> Solution:
    """Solve a batch from `build_problem`, and give the result the batch shape and dtype of `like`.

    `init` is a warm start (a, z). With `coefficients=False`, only the signal is wanted: the
    selection among coefficients that give the same signal is skipped, and `Solution.coefficients`
    has no columns.
    """
    given_y = problem.y
    if always_rounds(given_y):
        operator, problem = operator.to(wide := to_float64(given_y[:0])), problem.to(wide)
        init = init and (to_float64(init[0]), to_float64(init[1]))
    operator, problem, length = equilibration.normalise_matrix(operator, problem)
    problem, unit, mean_weight = normalise(operator, problem, constant=True)
    a_unit, z_unit = unit, mean_weight
    if length is not None:
        a_unit, z_unit = unit / length, mean_weight / length
    init = None if init is None else (init[0] / a_unit, init[1] / z_unit)
    for_signal, *rest = _l1_minimise(operator, problem, init, settings, coefficients)
    point, tied = Iterate(*rest[:_ITERATE_FIELDS]), rest[_ITERATE_FIELDS:]

    def with_derivative(a: Tensor, stage: int) -> Tensor:
        a = differentiable(a, operator, problem, point, settings)
        return (
            min_norm_correction(a, tied[stage], operator, problem.mask, settings.tol) if tied else a
        )

    for_signal = with_derivative(for_signal, 0)
    a = operator.unpack(with_derivative(point.a, 1)) * a_unit if coefficients else point.a

    def shaped(x: Tensor) -> Tensor:
        return x.reshape(*like.shape[:-1], x.shape[-1])

    solved = point.solved(settings.tol)
    status = (solved, point.iterations, point.residual, point.gap, point.infeasible)
    converged, iterations, residual, gap, infeasible = (x.reshape(like.shape[:-1]) for x in status)
    return Solution(
        as_signal(shaped(operator.apply(for_signal) * unit), like),
        cast(shaped(a), like),
        converged,
        iterations,
        cast(residual, given_y),
        cast(gap, given_y),
        infeasible,
        cast(shaped(point.z * z_unit), given_y),
    )


def _shapes(
    operator: Operator, problem: Problem, init: Any, settings: Settings, coefficients: bool
) -> list[Tensor]:
    """Return empty tensors shaped like the results of `_l1_minimise`, for tracing."""
    y, column = problem.y, problem.eps
    widths = (operator.columns, operator.columns if coefficients else 0, operator.rows)
    flag_count = (2 if coefficients else 1) if y.is_complex() else 0
    flags = [y.new_empty(column.shape, dtype=torch.bool) for _ in range(flag_count)]
    dtypes = (column.dtype, torch.long, column.dtype, column.dtype, torch.bool)
    return [
        *(y.new_empty(y.shape[0], width) for width in widths),
        *(column.new_empty(column.shape, dtype=dtype) for dtype in dtypes),
        *flags,
    ]


@opaque_op(_shapes)
def _l1_minimise(
    operator: Operator,
    problem: Problem,
    init: tuple[Tensor, Tensor] | None,
    settings: Settings,
    coefficients: bool,
) -> list[Tensor]:
    """Minimise, select the minimum-norm solution, and certify it, all without gradients.

    The results are, in order:

    1. The coefficients after `select_min_norm_signal`. The signal is synthesised from these, so
    that it does not depend on `coefficients`.
    2. The fields of the final `Iterate`.
    3. For complex problems, a (B, 1) flag for each set of coefficients, which marks the rows that
    minimum-norm selection has changed.
    """
    with torch.inference_mode():  # this lowers the overhead of the loop's many small calls
        if settings.method != "paper" and offsets.has_large_offset(problem, settings.tol):
            results = _by_tolerance(operator, problem, init, settings, coefficients)
        else:
            results = _minimise_and_select(operator, problem, init, settings, coefficients)
        _warn_if_unsolved(Iterate(*results[1 : 1 + _ITERATE_FIELDS]), settings)
    # Autograd cannot save tensors that were made in inference mode, but it can save their copies.
    return [x.clone() for x in results]


def _by_tolerance(
    operator: Operator,
    problem: Problem,
    init: tuple[Tensor, Tensor] | None,
    settings: Settings,
    coefficients: bool,
) -> list[Tensor]:
    """Solve the rows in groups, each with the tolerance that its offset calls for."""
    decades, order, groups = offsets.decades(problem, settings.tol), [], []
    for count in decades.unique().tolist():
        order.append(rows := (decades == count).nonzero()[:, 0])
        part = operator.take(rows), problem.take(rows), init and (init[0][rows], init[1][rows])
        groups.append(_minimise_and_select(*part, settings, coefficients, count))
    inverse = torch.cat(order).argsort()
    return [torch.cat(parts)[inverse] for parts in zip(*groups, strict=True)]


def _minimise_and_select(
    operator: Operator,
    problem: Problem,
    init: tuple[Tensor, Tensor] | None,
    settings: Settings,
    coefficients: bool,
    decades: int = 0,
) -> list[Tensor]:
    """The results of `_l1_minimise`, with the tolerance lowered by `decades` powers of ten."""
    basis = None
    if settings.method != "paper" and (parts := spectral_factors(operator, problem)):
        basis, operator = parts
        problem = dataclasses.replace(problem, y=to_spectrum(basis, problem.y))
        init = init and (init[0], basis.adjoint(init[1]))
    point, untied = minimise(operator, problem, init, settings.with_tol(TOL_MARGIN * settings.tol))
    if decades:
        point, untied, settings = _tighten(operator, problem, point, untied, settings, decades)
    optimum = Optimum(operator, problem, point, settings, untied)
    before_selection = point.a
    point.a = for_signal = min_norm.select_min_norm_signal(optimum)
    point.a = min_norm.select_min_norm(optimum) if coefficients else for_signal[:, :0]
    if basis is not None:
        point.z = basis.apply(point.z)
    results = [for_signal, *vars(point).values()]
    if for_signal.is_complex():
        selected = (for_signal, point.a) if coefficients else (for_signal,)
        results += [(a != before_selection).any(-1, keepdim=True) for a in selected]
    return results


def _tighten(
    operator: Operator,
    problem: Problem,
    point: Iterate,
    untied: Any,
    settings: Settings,
    decades: int,
) -> tuple[Iterate, Any, Settings]:
    """Go on from a solution in rounds, each with a tenth of the tolerance, within `max_iter`.

    Returns the results of the last round's `minimise`, and its settings.
    """
    asked = settings
    for k in range(1, decades + 1):
        # Each round starts ten times nearer to the solution, so its first step is scaled alike.
        settings = dataclasses.replace(asked, tol=asked.tol / 10**k, step_scale=0.1**k)
        taken = point.iterations
        if (left := asked.max_iter - int(taken.max())) > 0:
            stricter = settings.with_tol(TOL_MARGIN * settings.tol).capped(left)
            point, untied = minimise(operator, problem, (point.a, point.z), stricter)
            point.iterations += taken
    if short := int((point.solved(asked.tol) & ~point.solved(settings.tol)).sum()):
        warn(
            f"{short} signals meet tol={asked.tol:g}, but their offset is so large that they need "
            f"{settings.tol:g}, and they did not reach that. Subtract the offset, or raise "
            f"max_iter (now {asked.max_iter})."
        )
    return point, untied, settings


def _warn_if_unsolved(point: Iterate, settings: Settings) -> None:
    failed = ~point.solved(settings.tol)
    if not failed.any():
        return
    if point.infeasible.any():
        remedy = (
            f"The frame cannot fit {int(point.infeasible.sum())} of them, as is usual when it is "
            "truncated: allow a misfit with a larger eps, or use the penalised form (penalty=)."
        )
    elif (point.iterations[failed] >= settings.max_iter).any():
        remedy = f"Raise max_iter (now {settings.max_iter}) or tol."
    else:
        remedy = f"{point.gap.dtype} cannot hold that accuracy: pass float64 signals, or raise tol."
    warn(
        f"{int(failed.sum())} of {len(failed)} signals did not converge to tol={settings.tol:g} "
        f"(largest gap {float(point.gap.max()):.1e}, residual {float(point.residual.max()):.1e}). "
        f"{remedy} Solution.converged tells which."
    )
