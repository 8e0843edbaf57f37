"""Implicit differentiation of the KKT conditions of an l1 minimiser, on its active set.

Let A be the columns of M F at which a is nonzero. Let k be the effective penalty, which is
`penalty` or eps / |z|. The solution x = (a, z) is a root of R(x, theta), for the data theta:

    stationarity:   A^H z + w sign(a) = 0
    fit:            A a - y - k z = 0

By the implicit function theorem, dx = -(dR/dx)^-1 (dR/dtheta) dtheta, so no iterate is stored.
`custom_root` gets dR/dtheta from autograd. This file solves with the symmetric Jacobian dR/dx, by
matrix-free CGLS, which also copes with the singular Jacobian of a tie. `min_norm_correction` adds
the derivative of minimum-norm selection, which only complex problems need.

References:
    Blondel et al. (2022), "Efficient and modular implicit differentiation", NeurIPS.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._autodiff import ImplicitFunction, custom_root, maybe_any, needs_grad, tree_needs_grad
from ..._tensors import dot, norm, safe_divide, smooth_norm
from ..._warnings import warn
from ...linalg.cg import SPDOperator, cgls, gradient_tolerance, is_least_squares
from ...linalg.operators import Operator
from . import native
from .problem import (
    SMALL_FRAME_NODES,
    Batched,
    Iterate,
    Problem,
    Settings,
    needed_dtype,
    spectral_factors,
)

# CGLS runs to max(tol, _MIN_TOL_EPS * machine epsilon). Below that, rounding would stall it.
_MIN_TOL_EPS = 100
# It takes at most _BASE_STEPS + _STEPS_PER_NODE * N steps. Fewer save time, and leave more
# gradients approximate.
_BASE_STEPS = 1000
_STEPS_PER_NODE = 40


def differentiable(
    a: Tensor, operator: Operator, problem: Problem, point: Iterate, settings: Settings
) -> Tensor:
    """Return the minimisers a, with their derivative in the tensors of `operator` and `problem`."""
    if not tree_needs_grad((operator, problem)):
        return a
    tol = settings.tol
    system = KKTSystem(operator, problem, a != 0, point.step, point.solved(tol), tol)
    return custom_root(system, torch.cat([a, point.z], -1))[:, : operator.columns]


@dataclass
class KKTSystem(ImplicitFunction):
    """The KKT conditions on the active set, as a function of x = cat(a, z)."""

    operator: Operator
    problem: Problem
    active: Tensor
    step: Tensor
    solved: Tensor
    tol: float

    def residual(self, x: Tensor) -> Tensor:
        operator, problem, active = self.operator, self.problem, self.active
        a, z = x.split([operator.columns, operator.rows], -1)
        sign = torch.where(active, a, 1).sgn()
        correlation = operator.adjoint(problem.mask * z)
        stationarity = correlation + (sign if problem.weights is None else problem.weights * sign)
        effective_penalty = problem.penalty
        if effective_penalty is None:
            dual_norm = smooth_norm(z).clamp_min(torch.finfo(problem.eps.dtype).eps)
            effective_penalty = problem.eps / dual_norm
        fit = problem.mask * (operator.apply(active * a) - problem.y - effective_penalty * z)
        return torch.cat([active * stationarity, fit], -1)

    def solve_jacobian(self, x: Tensor, rhs: Tensor) -> Tensor:
        sizes = [self.operator.columns, self.operator.rows]
        (a, z), (rhs_a, rhs_z) = x.split(sizes, -1), rhs.split(sizes, -1)
        rhs_a, rhs_z = rhs_a * self.active, rhs_z * self.problem.mask
        scale = torch.maximum(*(part.abs().amax(-1, keepdim=True) for part in (rhs_a, rhs_z)))
        rhs_a, rhs_z = safe_divide(rhs_a, scale), safe_divide(rhs_z, scale)
        system, basis = self, None
        if parts := spectral_factors(self.operator, self.problem):
            basis, system = parts[0], dataclasses.replace(self, operator=parts[1])
            z, rhs_z = basis.adjoint(z), basis.adjoint(rhs_z)
        solve = _solve_complex if x.is_complex() else _solve_real
        u, v, converged = solve(system, a, z, rhs_a, rhs_z)
        if unconverged := int((~(converged & self.solved) & (scale > 0)).sum()):
            warn(
                f"Backward through l1 recovery: {unconverged} of {len(x)} signals did not "
                "converge, so their gradients are approximate. Raise max_iter, or use float64."
            )
        return torch.cat([u, v if basis is None else basis.apply(v)], -1).mul_(scale)


def _cgls_limits(operator: Operator, tol: float) -> tuple[float, float, int]:
    """Return |F|, the tolerance and the step limit, which are the last arguments of `cgls`."""
    tol = max(tol, _MIN_TOL_EPS * torch.finfo(operator.dtype).eps)
    return operator.squared_norm**0.5, tol, _BASE_STEPS + _STEPS_PER_NODE * operator.rows


def _suits_kernel(system: KKTSystem, *tensors: Tensor) -> bool:
    """Whether the l1 kernel takes this system, and float32 is enough for its tolerance."""
    operator = system.operator
    in_reach = needed_dtype(system.tol, operator.dtype) == torch.float32
    if operator.dtype.to_real() == torch.float64 and operator.rows <= SMALL_FRAME_NODES:
        return False
    return in_reach and native.accepts(operator, system.problem.mask, *tensors)


@dataclass
class ActiveSetOperator(Batched):
    """The matrix A, restricted to the directions that are orthogonal to the unit vector `normal`.

    Those directions keep the misfit on the surface of its ball. `apply` expects one of them.
    """

    mask: Tensor
    active: Tensor
    normal: Tensor

    def tangent(self, u: Tensor) -> Tensor:
        return torch.addcmul(u, self.normal, dot(u, self.normal), value=-1)

    def adjoint(self, operator: Operator, v: Tensor) -> Tensor:
        return self.tangent(operator.adjoint(v).mul_(self.active))

    def apply(self, operator: Operator, u: Tensor) -> Tensor:
        return operator.apply(u).mul_(self.mask)


def _least_squares_in_kernel(
    operator: Operator,
    active_set: ActiveSetOperator,
    rhs: Tensor,
    operator_norm: float,
    tol: float,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve adjoint(v) = rhs in the l1 kernel, and redo on tensors the rows that fail a check."""
    gradient_tol = gradient_tolerance(operator_norm, tol, rhs.dtype)
    mask, active, normal = active_set.mask, active_set.active, active_set.normal
    v, u = native.least_squares(operator, mask, active, normal, rhs, tol, gradient_tol, steps)
    maps = partial(active_set.adjoint, operator), partial(active_set.apply, operator)
    converged = is_least_squares(*maps, rhs, v, u, operator_norm, tol)
    if len(rows := (~converged[:, 0]).nonzero()[:, 0]):
        active_set, prepared = active_set.take(rows), operator.take(rows).prepare(len(rows))
        maps = partial(active_set.adjoint, prepared), partial(active_set.apply, prepared)
        v[rows], u[rows], converged[rows] = cgls(*maps, rhs[rows], operator_norm, tol, steps)
    return v, u, converged


def _solve_real(
    system: KKTSystem, a: Tensor, z: Tensor, rhs_a: Tensor, rhs_z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve A^T v = rhs_a and A u - k (v - n <n, v>) = rhs_z. Return u, v and `converged`.

    Here n = z / |z| if eps > 0, and otherwise n = 0. Real signs are locally constant, so each
    right-hand side needs one least-squares solve on the active columns.
    """
    problem, frame = system.problem, system.operator
    limits = _cgls_limits(frame, system.tol)
    active, effective_penalty = system.active.to(a.dtype), problem.effective_penalty(z)
    use_kernel = _suits_kernel(system, active, z, rhs_a)
    operator = frame if use_kernel else frame.prepare(len(a))

    # On the surface of the ball the misfit keeps its norm, so a cannot move along A^H z.
    normal = active * operator.adjoint(z) * (problem.eps > 0)
    length = norm(normal)
    normal = safe_divide(normal, length)
    active_set = ActiveSetOperator(problem.mask, active, normal)
    adjoint, apply = partial(active_set.adjoint, operator), partial(active_set.apply, operator)

    # Project twice, in case the first result is mostly rounding error.
    rhs = active_set.tangent(active_set.tangent(rhs_a))
    if use_kernel:
        v, u, converged = _least_squares_in_kernel(operator, active_set, rhs, *limits)
    else:
        v, u, converged = cgls(adjoint, apply, rhs, *limits)
    u = effective_penalty * u
    if rhs_z.any():  # never in a plain backward pass
        along_normal = normal * safe_divide(dot(z, rhs_z), length)
        along_tangent, _, fitted = cgls(apply, adjoint, rhs_z - apply(along_normal), *limits)
        v = v + safe_divide(apply(along_normal + along_tangent) - rhs_z, effective_penalty)
        u, converged = u + along_normal + along_tangent, converged & fitted
    return u, v + safe_divide(dot(normal, rhs_a - operator.adjoint(v)), length) * z, converged


@dataclass
class SaddlePointSystem(Batched):
    """The Jacobian J of a complex problem's KKT conditions, scaled so that no block dominates.

    It acts on x = cat(u, v). The real part of u changes the moduli of the coefficients, and its
    imaginary part changes their phases. With p the `phase_scale`,

        J x = (S^T F^H M v + i (1 - p^2) Im u,   M F S u - damping (v - normal <normal, v>)),
        S u = dual_scale sign (Re u + i p Im u).
    """

    mask: Tensor
    sign: Tensor
    phase_scale: Tensor
    dual_scale: Tensor
    damping: Tensor
    normal: Tensor

    def to_polar(self, a: Tensor) -> Tensor:
        local = a * self.sign.conj()
        return torch.complex(local.real, self.phase_scale * local.imag)

    def from_polar(self, u: Tensor) -> Tensor:
        return self.sign * torch.complex(u.real, self.phase_scale * u.imag)

    def apply(self, operator: Operator, x: Tensor) -> Tensor:
        u, v = x.split([operator.columns, operator.rows], -1)
        top = self.to_polar(operator.adjoint(self.dual_scale * v))
        top.imag.addcmul_(1 - self.phase_scale.square(), u.imag)
        bottom = self.dual_scale * self.mask * operator.apply(self.from_polar(u))
        bottom -= self.damping * (v - self.normal * dot(self.normal, v))
        return torch.cat([top, bottom], -1)


def _solve_complex(
    system: KKTSystem, a: Tensor, z: Tensor, rhs_a: Tensor, rhs_z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the whole saddle-point system, since complex phases are not locally constant.

    The curvature of w |a| along the phase of a is w / |a|. The scaling is by PDHG's step size, and
    by the diagonal of the stiff phases and of the dual block. Returns the same as `_solve_real`.
    """
    problem, step, operator = system.problem, system.step, system.operator
    curvature = safe_divide(step * (1 if problem.weights is None else problem.weights), a.abs())
    effective_penalty = problem.effective_penalty(z) / step
    jacobian = SaddlePointSystem(
        problem.mask,
        a.sgn(),
        (1 + curvature).rsqrt(),
        (1 + effective_penalty).rsqrt(),
        effective_penalty / (1 + effective_penalty),
        safe_divide(z, norm(z)) * (problem.eps > 0),
    )
    rhs = torch.cat([jacobian.to_polar(rhs_a), jacobian.dual_scale * safe_divide(rhs_z, step)], -1)
    size, tol, steps = _cgls_limits(operator, system.tol)
    if _suits_kernel(system, rhs, *vars(jacobian).values()):
        gradient_tol = gradient_tolerance(size, tol, rhs.real.dtype)
        x = native.saddle_point(operator, vars(jacobian), rhs, tol, gradient_tol, steps)
        apply = partial(jacobian.apply, operator)
        converged = is_least_squares(apply, apply, rhs, x, None, size, tol)
        if len(rows := (~converged[:, 0]).nonzero()[:, 0]):
            apply = partial(jacobian.take(rows).apply, operator.take(rows).prepare(len(rows)))
            x[rows], _, converged[rows] = cgls(apply, apply, rhs[rows], size, tol, steps)
    else:
        apply = partial(jacobian.apply, operator.prepare(len(a)))
        x, _, converged = cgls(apply, apply, rhs, size, tol, steps)
    u, v = x.split([operator.columns, operator.rows], -1)
    return step * jacobian.from_polar(u), jacobian.dual_scale * v, converged


def min_norm_correction(
    a: Tensor, tied: Tensor, operator: Operator, mask: Tensor, tol: float
) -> Tensor:
    """Return the same complex minimisers, with the minimum-norm derivative on the `tied` rows.

    Tied minimisers a = s t share their phases s and their fit, and differ in their magnitudes t.
    The KKT conditions give the derivatives of s and of the fit, but leave t free along the optimal
    face. With B t = M F (s t), the magnitudes of least norm are

        t = B^T v,    where B B^T v is the fit.

    For a real problem s is locally constant, and differentiating this adds nothing. For a complex
    one, B changes with the phases.
    """
    if not (needs_grad(a) and maybe_any(tied)):
        return a
    active = (a != 0) & tied
    gram = _Gram(operator, mask, torch.where(active, a, 1).sgn() * active, tol)
    min_norm = gram.phases * gram.adjoint(gram.solve(mask * operator.apply(a * active)))
    return torch.where(tied, a.detach() + (min_norm - min_norm.detach()), a)


@dataclass
class _Gram(SPDOperator):
    """The B B^T of `min_norm_correction`, which is positive definite on the range of B."""

    per_row = ("mask", "phases")
    operator: Operator
    mask: Tensor
    phases: Tensor
    tol: float

    def fit(self, t: Tensor) -> Tensor:
        return self.mask * self.operator.apply(self.phases * t)

    def adjoint(self, w: Tensor) -> Tensor:
        return (self.phases.conj() * self.operator.adjoint(self.mask * w)).real

    def apply(self, x: Tensor) -> Tensor:
        return self.fit(self.adjoint(x))

    def solve_no_grad(self, b: Tensor) -> Tensor:
        limits = _cgls_limits(self.operator, self.tol)
        return cgls(self.fit, self.adjoint, b * self.mask, *limits).u
