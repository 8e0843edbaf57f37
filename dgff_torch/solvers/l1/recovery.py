"""l1 recovery from end to end: scale, minimise, settle ties, attach the gradient, report."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from ..._runtime import as_signal, cast, eager, working_dtype
from ..operators import Operator, Product
from ..prox import norm
from ..solution import Solution, warn
from . import ties
from .implicit import differentiable
from .problem import Optimum, Point, Problem, certify
from .settings import Settings
from .stages import minimise

# The loop aims at this share of tol, so that settling ties and rounding cannot undo its work. A
# smaller share is safer and takes more steps.
_MARGIN = 0.8
# At |y| = 1 zero fits any eps from 1 on, so this cap changes no solution and keeps eps finite.
_LARGEST_EPS = 2


def pose(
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


def normalise(operator: Operator, problem: Problem) -> tuple[Problem, Tensor, Tensor]:
    """Scale to |y| = 1 and a mean weight of 1. Return the units of a and of z as well."""
    peak = problem.y.detach().abs().amax(-1, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)  # dividing by it first keeps the squares in range
    unit = peak * norm(problem.y / peak).clamp_min(1)
    weights, cost = problem.weights, unit.new_ones(1)
    if weights is not None:
        cost = operator.unpack(weights).mean(-1, keepdim=True)
        weights = weights / cost
    penalty = None if problem.penalty is None else problem.penalty * cost / unit
    eps = (problem.eps / unit).clamp_max(_LARGEST_EPS)
    return Problem(problem.y / unit, problem.mask, eps, penalty, weights), unit, cost


@eager
def solve(
    operator: Operator,
    problem: Problem,
    like: Tensor,
    settings: Settings,
    init: tuple[Tensor, Tensor] | None = None,
    settle: bool = True,
) -> Solution:
    """Solve a posed batch, and shape the result after the signals `like`.

    Without `settle`, the coefficients are any minimiser that gives the right signal.
    """
    basis = None
    if _spectral(operator, problem) and settings.method == "auto":
        # |U C a - y| = |C a - U^H y|, so the unitary factor drops out and each step costs O(N).
        assert isinstance(operator, Product)
        basis, operator = operator.outer, operator.inner
        problem = dataclasses.replace(problem, y=transform(basis, problem.y))
        init = init and (init[0], basis.adjoint(init[1]))

    problem, unit, cost = normalise(operator, problem)
    init = init and (init[0].detach() / unit.detach(), init[1].detach() / cost.detach())
    optimum, for_signal = _optimise(operator.detach(), problem.detach(), init, settings, settle)
    point = optimum.point
    _report(point, settings)

    a = point.a
    if torch.is_grad_enabled() and (operator.requires_grad or problem.requires_grad):
        for_signal = differentiable(for_signal, optimum, operator, problem)
        a = differentiable(a, optimum, operator, problem) if settle else for_signal
    signal, dual = operator.apply(for_signal) * unit, point.z * cost.detach()
    if basis is not None:
        signal, dual = basis.apply(signal), basis.apply(dual).detach()

    def shaped(x: Tensor) -> Tensor:
        return x.reshape(*like.shape[:-1], x.shape[-1])

    solved = point.solved(settings.tol)
    status = (solved, point.iterations, point.residual, point.gap, point.infeasible)
    converged, iterations, residual, gap, infeasible = (shaped(x)[..., 0] for x in status)
    return Solution(
        as_signal(shaped(signal), like),
        cast(shaped(operator.unpack(a) * unit), like),
        converged,
        iterations,
        residual,
        gap,
        infeasible,
        shaped(dual),
    )


def transform(basis: Operator, y: Tensor) -> Tensor:
    """Return U^H y, refined once so that U maps it back to y even if U was stored rounded."""
    spectrum = basis.adjoint(y)
    if y.real.dtype == torch.float64:
        spectrum = spectrum + basis.adjoint(y - basis.apply(spectrum))
    return spectrum


def _optimise(
    operator: Operator,
    problem: Problem,
    init: tuple[Tensor, Tensor] | None,
    settings: Settings,
    settle: bool,
) -> tuple[Optimum, Tensor]:
    """Minimise, settle ties and certify, all without gradients.

    Also return the coefficients as they were once the signal was settled. The signal is made from
    those, so that it does not depend on `settle`.
    """
    with torch.inference_mode():  # it makes each of the loop's many small calls cheaper
        point = minimise(operator, problem, init, settings.aiming_at(_MARGIN * settings.tol))
        optimum = Optimum(operator, problem, point, settings)
        point.a = for_signal = ties.settle_signal(optimum)
        if settle:
            point.a = ties.settle_coefficients(optimum)
        tuned = operator.tuned(len(point.a))
        point.residual, point.gap, _ = certify(tuned, problem, point.a, point.z)
    # Autograd cannot save tensors that were made in inference mode, but it can save their copies.
    optimum.point = Point(*(x.clone() for x in vars(point).values()))
    return optimum, for_signal.clone()


def _spectral(operator: Operator, problem: Problem) -> bool:
    """Whether F = U C with a unitary U, and no node is hidden."""
    square = isinstance(operator, Product) and operator.outer.rows == operator.outer.columns
    return square and bool(problem.mask.all())


def _report(point: Point, settings: Settings) -> None:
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
