"""Preconditioned conjugate gradients (PCG) and CGLS for a batch of systems, one in each row.

PCG solves A x = b for a Hermitian positive definite A, with a preconditioner M near A^-1. From
x = 0, r = b and p = z = M r, it repeats until |r| <= tol |b|:

    alpha = r.z / p.Ap,    x += alpha p,    r' = r - alpha A p,
    z' = M r',             p = z' + (r'.z' / r.z) p.

CGLS minimises |A x - b| by the same iteration on A^H A x = A^H b, without forming A^H A.
`SPDOperator` adds implicit derivatives, and mixed-precision iterative refinement with PCG in
float32 as the inner solver. Each row has its own step lengths, and stops by itself.

References:
    Hestenes and Stiefel (1952), "Methods of Conjugate Gradients for Solving Linear Systems",
        Journal of Research of the National Bureau of Standards 49.
    Paige and Saunders (1982), "LSQR: An Algorithm for Sparse Linear Equations and Sparse Least
        Squares", ACM Transactions on Mathematical Software 8 (for CGLS and its stopping rules).
    Carson and Higham (2018), "Accelerating the Solution of Linear Systems by Iterative Refinement
        in Three Precisions", SIAM Journal on Scientific Computing 40.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import _autodiff
from .._autodiff import ImplicitFunction, PyTreeNode
from .._tensors import dot, norm, safe_divide
from .._warnings import warn

Map = Callable[[Tensor], Tensor]
Node = TypeVar("Node", bound=PyTreeNode)

# Steps between convergence checks on a CPU. A check synchronises with the device, but the steps
# after the last row has converged are wasted.
_CHECK_EVERY = 5
# The least number of steps between checks on a GPU.
_CHECK_GPU_EVERY = 8
# On a GPU the interval also grows, to _CHECK_GPU_FRACTION times the steps taken so far.
_CHECK_GPU_FRACTION = 0.2
# The smallest relative residual that one float32 solve of iterative refinement aims for.
_INNER_TOL = 2e-4
# The most PCG steps in one float32 solve, by default.
_INNER_MAX_ITER = 1500
# The most float32 solves. PCG in float64 then finishes the rows that are left.
_MAX_REFINEMENTS = 4
# Nearly dependent columns can hold a least-squares residual just above its tolerance, with no harm
# to x. Up to _TOL_SLACK times the tolerance therefore counts as converged. A larger factor gives
# fewer false warnings, but reports a real failure later.
_TOL_SLACK = 30


def to_float32(x: Tensor) -> Tensor:
    """x in float32, or in complex64."""
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def in_float32(node: Node) -> Node:
    """A copy of a dataclass with its own 64-bit tensors cast by `to_float32`."""
    fields: Any = node
    tensors = {name: x for name, x in vars(node).items() if isinstance(x, Tensor)}
    doubles = (torch.float64, torch.complex128)
    return replace(
        fields, **{name: to_float32(x) for name, x in tensors.items() if x.dtype in doubles}
    )


def _check_intervals(max_steps: int, like: Tensor) -> Iterator[range]:
    """Split `max_steps` steps into the runs between two convergence checks."""
    done = 0
    while done < max_steps:
        steps = (
            _CHECK_EVERY if like.is_cpu else max(_CHECK_GPU_EVERY, int(_CHECK_GPU_FRACTION * done))
        )
        yield range(min(steps, max_steps - done))
        done += steps


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where it is not finite. It takes fewer calls than `safe_divide`."""
    return (numerator / denominator).nan_to_num_(0, 0, 0)


def conjugate_gradients(
    apply: Map,
    b: Tensor,
    tol: Tensor | float,
    max_iter: int,
    precondition: Map | None = None,
    min_rho: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Solve A x = b for each row of b by PCG, without derivatives.

    Args:
        apply: The product with A.
        b: Right-hand sides, shape (..., N).
        tol: The relative residual at which a row stops.
        max_iter: The limit on the number of steps.
        precondition: The product with M, or None for the identity.
        min_rho: If given, a row also stops once rho = r.Mr is no larger than this.

    Returns:
        x, and which rows converged, shape (..., 1).
    """
    x, r = torch.zeros_like(b), b.clone()
    threshold = tol * norm(b)
    z = r if precondition is None else precondition(r)
    running = threshold > 0
    # A row that has stopped has rho = 0, so its steps have length zero.
    p, rho = z.clone(), dot(r, z) * running
    for block in _check_intervals(max_iter, b):
        if not running.any():
            break
        for _ in block:
            ap = apply(p)
            alpha = _ratio(rho, dot(p, ap).clamp_min_(0))
            x.addcmul_(p, alpha)
            r.addcmul_(ap, alpha, value=-1)
            running = norm(r) > threshold
            z = r if precondition is None else precondition(r)
            rho, previous_rho = dot(r, z), rho
            if min_rho is not None:
                running &= rho > min_rho
            p = torch.addcmul(z, p, _ratio(rho.mul_(running), previous_rho))
    return x, ~running


class SPDOperator(PyTreeNode, ABC):
    """A Hermitian positive definite matrix A for each row, given by its product with a vector."""

    #: The attributes that have a row per signal.
    per_row: ClassVar[tuple[str, ...]] = ()
    tol: float
    max_iter: int

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x, by operations that can be differentiated and traced."""

    def preconditioner(self) -> Map | None:
        """The product with an approximation of A^-1, or None for no preconditioning."""
        return None

    def inner_max_iter(self) -> int:
        """The most steps of one float32 solve. If they fall short, the solve goes on in float64."""
        return _INNER_MAX_ITER

    def fallback_preconditioner(self) -> Map | None:
        """The preconditioner for the rows on which iterative refinement has stalled."""
        return self.preconditioner()

    def in_float32(self, b: Tensor) -> tuple[Map, Map | None] | None:
        """`apply` and the preconditioner in float32, to solve for b by iterative refinement.

        None, the default, solves in the precision of b.
        """
        return None

    def solve(self, b: Tensor) -> Tensor:
        """A^-1 b, differentiable in b and in all attributes. It warns if PCG does not converge."""
        return _autodiff.implicit_solve(_LinearEquation(self, b), b)

    def solve_no_grad(self, b: Tensor) -> Tensor:
        """A^-1 b without derivatives. A subclass may replace PCG by a direct solve."""
        tol, max_iter = self.tol, self.max_iter
        if (float32_maps := self.in_float32(b)) is None:
            x, converged = conjugate_gradients(self.apply, b, tol, max_iter, self.preconditioner())
        else:
            x, converged = self._iterative_refinement(b, *float32_maps)
        if not converged.all():
            warn(
                f"Conjugate gradients fell short of tol={tol:g} in {max_iter} steps for "
                f"{int((~converged).sum())} of {converged.numel()} signals. The system is nearly "
                "singular: allow some noise, or raise tol or max_iter."
            )
        return x

    def is_per_row(self, name: str, x: Tensor) -> bool:
        return name in self.per_row

    def _iterative_refinement(
        self, b: Tensor, apply: Map, precondition: Map | None
    ) -> tuple[Tensor, Tensor]:
        """Repeat x += A^-1 (b - A x), with the solve in float32 and the residual in b's precision.

        A correction is kept only if it lowers the residual. Rows that stall, or outlast
        `_MAX_REFINEMENTS`, are finished by PCG in the precision of b.
        """
        r_norm, steps = norm(b), min(self.inner_max_iter(), self.max_iter)
        x, r, threshold = torch.zeros_like(b), b, self.tol * r_norm
        for _ in range(_MAX_REFINEMENTS):
            inner_tol = to_float32(safe_divide(threshold / 2, r_norm).clamp_min(_INNER_TOL))
            unit_r = to_float32(safe_divide(r, r_norm) * (r_norm > threshold))
            correction, solved = conjugate_gradients(apply, unit_r, inner_tol, steps, precondition)
            trial = torch.addcmul(x, correction.to(x), r_norm)
            trial_r = b - self.apply(trial)
            better = norm(trial_r) < r_norm
            x, r = torch.where(better, trial, x), torch.where(better, trial_r, r)
            r_norm = norm(r)
            unconverged = r_norm > threshold
            flags = torch.stack([unconverged, unconverged & better & solved])
            unfinished, improving = flags.flatten(1).any(1).tolist()
            if not unfinished:
                return x, ~unconverged
            if not improving:
                break
        remainder, converged = conjugate_gradients(
            self.apply,
            r * unconverged,
            safe_divide(threshold, r_norm),
            self.max_iter,
            self.fallback_preconditioner(),
        )
        return x + remainder, converged


@dataclass
class _LinearEquation(ImplicitFunction):
    """A x - b = 0, from which `SPDOperator.solve` gets its derivatives."""

    matrix: SPDOperator
    b: Tensor

    def residual(self, x: Tensor) -> Tensor:
        return self.matrix.apply(x) - self.b

    def solve_jacobian(self, x: Tensor, rhs: Tensor) -> Tensor:
        return self.matrix.solve_no_grad(rhs)


class LeastSquares(NamedTuple):
    """The minimum-norm minimiser x of |A x - b|, a u with x = A^H u, and which rows converged."""

    x: Tensor
    u: Tensor
    converged: Tensor


def gradient_tolerance(size: float, tol: float, dtype: torch.dtype) -> float:
    """The factor c in the stopping rule |A^H r| <= c |r|, where `size` is an estimate of |A|."""
    return size * max(tol / 10, 10 * torch.finfo(dtype).eps)


def is_least_squares(
    apply: Map, adjoint: Map, b: Tensor, x: Tensor, u: Tensor | None, size: float, tol: float
) -> Tensor:
    """Flag the rows where x and u, found by another method, pass the stopping rules of `cgls`.

    The tolerances are widened by `_TOL_SLACK`, and x = A^H u is checked too if u is given.
    """
    r = b - apply(x)
    r_norm, gradient_tol = norm(r), gradient_tolerance(size, tol, b.real.dtype)
    fits = r_norm <= _TOL_SLACK * tol * norm(b)
    if not fits.all():
        fits |= norm(adjoint(r)) <= _TOL_SLACK * gradient_tol * r_norm
    return fits if u is None else fits & (norm(adjoint(u) - x) <= _TOL_SLACK * tol * norm(x))


def cgls(
    apply: Map, adjoint: Map, b: Tensor, size: float, tol: float, max_iter: int
) -> LeastSquares:
    """Minimise |A x - b| for each row by CGLS. A may be singular. `size` is an estimate of |A|.

    A row stops when |r| <= tol |b|, or when A^H r is negligible beside r (`gradient_tolerance`).
    The iterates stay in the range of A^H, so x has the least norm. Unlike the textbook's CGLS, this
    also updates u with x = A^H u, along directions p_u with p = A^H p_u.
    """
    r, s = b.clone(), adjoint(b)
    x, u = torch.zeros_like(s), torch.zeros_like(b)
    p, p_u, s_norm = s, r.clone(), norm(s)
    threshold = tol * norm(b)
    gradient_tol = gradient_tolerance(size, tol, threshold.dtype)
    running = s_norm > gradient_tol * norm(b)
    zero = torch.zeros_like(s_norm)
    for block in _check_intervals(max_iter, b):
        if not running.any():
            break
        for _ in block:
            ap = apply(p)
            alpha = torch.where(running, (s_norm / norm(ap)).square_(), zero)
            x.addcmul_(p, alpha)
            u.addcmul_(p_u, alpha)
            r.addcmul_(ap, alpha, value=-1)
            s = adjoint(r)
            s_norm, previous_norm, r_norm = norm(s), s_norm, norm(r)
            running = running & (r_norm > threshold) & (s_norm > gradient_tol * r_norm)
            beta = torch.where(running, (s_norm / previous_norm).square_(), zero)
            p, p_u = s.addcmul_(p, beta), torch.addcmul(r, p_u, beta)
    return LeastSquares(x, u, ~running | (norm(r) <= _TOL_SLACK * threshold))
