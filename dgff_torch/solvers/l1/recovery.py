"""l1 recovery from end to end: scale, minimise, settle ties, attach the gradient, report."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks
from ..._runtime import as_signal, cast, eager, working_dtype
from ..operators import Operator, Product
from ..prox import norm
from ..solution import Solution, warn
from . import ties
from .implicit import Optimum, differentiable
from .problem import Point, Problem, certify
from .stages import minimise

TOL = 1e-4
MAX_ITER = 100_000

# The loop aims a little lower than tol, so that settling ties and rounding cannot undo its work.
_MARGIN = 0.8


@dataclass(frozen=True)
class Settings:
    """When to stop, and how to get there."""

    tol: float
    max_iter: int
    method: str

    @classmethod
    def checked(cls, tol: float, max_iter: int, method: str = "auto") -> Settings:
        """Build settings from a user's arguments."""
        return cls(
            _checks.number(tol, "tol", 0, 1, strict=True),
            _checks.integer(max_iter, "max_iter"),
            _checks.choice(method, "method", ("auto", "paper")),
        )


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
    eps = (problem.eps / unit).clamp_max(2)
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
    basis, tol = None, settings.tol
    if _spectral(operator, problem) and settings.method == "auto":
        # Nothing is hidden, so the unitary factor drops out and each step costs O(N).
        assert isinstance(operator, Product)
        basis, operator = operator.outer, operator.inner
        problem = dataclasses.replace(problem, y=transform(basis, problem.y))
        init = init and (init[0], basis.adjoint(init[1]))

    problem, unit, cost = normalise(operator, problem)
    fixed, plain = operator.detach(), problem.detach()
    with torch.inference_mode():  # it makes each of the loop's many small calls cheaper
        init = init and (init[0] / unit, init[1] / cost)
        point = minimise(fixed, plain, init, settings.method, _MARGIN * tol, settings.max_iter)
        point.a = for_signal = ties.settle_signal(fixed, plain, point, tol)
        if settle:
            point.a = ties.settle_coefficients(fixed, plain, point, for_signal, tol)
        point.residual, point.gap, _ = certify(fixed.tuned(len(unit)), plain, point.a, point.z)
    point, for_signal = Point(*(x.clone() for x in vars(point).values())), for_signal.clone()
    _report(point, settings)

    a = point.a
    if torch.is_grad_enabled() and (operator.requires_grad or problem.requires_grad):
        optimum = Optimum(fixed, plain, point, tol)
        for_signal = differentiable(for_signal, optimum, operator, problem)
        a = differentiable(a, optimum, operator, problem) if settle else for_signal
    signal, dual = operator.apply(for_signal) * unit, point.z * cost.detach()
    if basis is not None:
        signal, dual = basis.apply(signal), basis.apply(dual).detach()

    def shaped(x: Tensor) -> Tensor:
        return x.reshape(*like.shape[:-1], x.shape[-1])

    status = (point.solved(tol), point.iterations, point.residual, point.gap, point.infeasible)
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


def _spectral(operator: Operator, problem: Problem) -> bool:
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
