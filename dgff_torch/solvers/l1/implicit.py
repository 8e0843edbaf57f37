"""The gradient of an l1 minimiser, from its optimality conditions.

With A = mask * F restricted to the nonzero coefficients, and k the problem's softness:

    stationarity:  A^H z + weights * sign(a) = 0
    fit:           A a - y - k z = 0

Autograd differentiates the two left-hand sides with respect to everything but (a, z). This file
supplies the rest: one matrix-free solve with their Jacobian in (a, z), which is symmetric.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._runtime import eager
from ..linear.conjugate import least_squares
from ..operators import Operator
from ..prox import divide, dot, norm
from ..solution import warn
from .problem import Optimum, Problem

# The backward solve aims at tol, but at no less than so many roundings, where it would stall.
_ROUNDINGS = 100
# Its most steps, as a base and so many per node: time against approximate gradients.
_STEPS, _STEPS_PER_NODE = 1000, 40


def differentiable(a: Tensor, optimum: Optimum, operator: Operator, problem: Problem) -> Tensor:
    """Connect minimisers to the tensors from which `operator` and `problem` were made."""
    z = optimum.point.z
    stationarity = operator.adjoint(z)
    if problem.weights is not None:
        stationarity = stationarity + problem.weights * a.sgn()
    fit = problem.mask * (operator.apply(a) - problem.y) - problem.softness(z) * z
    return _Minimiser.apply(stationarity, fit, a, optimum)


class _Minimiser(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stationarity: Tensor, fit: Tensor, a: Tensor, optimum: Optimum) -> Tensor:
        ctx.a, ctx.optimum = a, optimum
        return a.clone()

    @staticmethod
    @once_differentiable
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        optimum: Optimum = ctx.optimum
        scale = grad.abs().amax(-1, keepdim=True)
        solve = _complex if grad.is_complex() else _real
        u, v, converged = solve(optimum, ctx.a, divide(grad, scale) * (ctx.a != 0))
        trusted = converged & optimum.point.solved(optimum.settings.tol)
        doubtful = int((~trusted & (scale > 0)).sum())
        if doubtful:
            warn(
                f"Backward through l1 recovery: {doubtful} of {len(grad)} signals did not "
                "converge, so their gradients are approximate. Raise max_iter, or use float64."
            )
        return -scale * u, -scale * v, None, None


def _limits(optimum: Optimum) -> tuple[float, int]:
    """The tolerance and the most steps of the backward solve."""
    rounding = torch.finfo(optimum.point.step.dtype).eps
    steps = _STEPS + _STEPS_PER_NODE * optimum.operator.rows
    return max(optimum.settings.tol, _ROUNDINGS * rounding), steps


def _real(optimum: Optimum, a: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Signs are locally constant, so the system reduces to least squares on the active columns."""
    problem, z = optimum.problem, optimum.point.z
    operator, active = optimum.operator.tuned(len(a)), (a != 0).to(a.dtype)

    # On the ball's surface the misfit keeps its length, so a cannot move along A^H z.
    normal = active * operator.adjoint(z) * (problem.eps > 0)
    length = norm(normal)
    normal = divide(normal, length)

    def tangent(u: Tensor) -> Tensor:
        return torch.addcmul(u, normal, dot(u, normal), value=-1)

    v, u, converged = least_squares(
        lambda v: tangent(operator.adjoint(v).mul_(active)),
        lambda u: operator.apply(u).mul_(problem.mask),
        tangent(tangent(grad)),  # twice, in case the first leaves mostly rounding
        optimum.operator.squared_norm**0.5,
        *_limits(optimum),
    )
    along = divide(dot(normal, grad - operator.adjoint(v)), length)
    return problem.softness(z) * u, v + along * z, converged


def _complex(optimum: Optimum, a: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Phases can turn, against a curvature of weight / |a|: solve the whole saddle system."""
    problem, z, step = optimum.problem, optimum.point.z, optimum.point.step
    operator, sign = optimum.operator.tuned(len(a)), a.sgn()
    sizes = [operator.columns, operator.rows]

    # Scale by the loop's own step size, and damp the stiff phases, so that no block dominates.
    curvature = divide(step * (1 if problem.weights is None else problem.weights), a.abs())
    damping = (1 + curvature).rsqrt()
    softness = problem.softness(z) / step
    relief = (1 + softness).rsqrt()
    normal = divide(z, norm(z)) * (problem.eps > 0)

    def stretch(u: Tensor, radial: float, turning: Tensor) -> Tensor:
        local = u * sign.conj()
        return sign * torch.complex(radial * local.real, turning * local.imag)

    def jacobian(pair: Tensor) -> Tensor:
        u, v = pair.split(sizes, -1)
        top = stretch(operator.adjoint(relief * v), 1, damping)
        top += stretch(u, 0, curvature * damping**2)
        bottom = relief * problem.mask * operator.apply(stretch(u, 1, damping))
        bottom -= softness * relief**2 * (v - normal * dot(normal, v))
        return torch.cat([top, bottom], -1)

    side = torch.cat([stretch(grad, 1, damping), torch.zeros_like(z)], -1)
    size = optimum.operator.squared_norm**0.5
    pair, _, converged = least_squares(jacobian, jacobian, side, size, *_limits(optimum))
    u, v = pair.split(sizes, -1)
    return step * stretch(u, 1, damping), relief * v, converged
