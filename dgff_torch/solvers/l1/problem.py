"""The l1 problem, its dual, and the duality gap that certifies a solution.

With r = M (F a - y), and with z zero on the hidden nodes:

    primal:   minimise sum_k w_k |a_k| + g(r)
    dual:     maximise -<z, y> - eps |z| - penalty |z|^2 / 2   subject to   |F^H z| <= w

g is the indicator of the ball |r| <= eps (basis pursuit denoising), or |r|^2 / (2 penalty) (the
lasso). By weak duality, every feasible z gives a lower bound on the optimum, so the gap between the
two objectives bounds the error in the primal one. `certify` measures that gap, and it is the
stopping rule of every method in this package. `basis_pursuit.py` has the references.

This file also holds the settings of a solve, and the containers for a batch of problems.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ... import _checks
from ..._autodiff import PyTreeNode
from ..._memory import rows_at_once
from ..._tensors import cast, dot, modulus, moved, norm
from ...linalg.operators import Operator, Product

TOL = 1e-4
MAX_ITER = 100_000
#: Accelerated PDHG, the same through `torch.compile`, and the plain PDHG of Nitani and Kyochi.
METHODS = ("auto", "compiled", "paper")

#: Rounding stalls float32 near this gap. A looser tolerance needs no more than float32, whatever
#: the signals' dtype.
FLOAT32_TOL = 3e-5
#: Up to this number of nodes, float64 signals get their real exact fits refined, and their backward
#: pass solved, in float64. That costs little there, and lets `gradcheck` pass at any tolerance.
SMALL_FRAME_NODES = 64

# Columns with a weight of at most this (the mean is 1) are ignored when z is scaled to be feasible.
# With a lower limit, one nearly free column shrinks all of z and spoils the lower bound.
_NEGLIGIBLE_WEIGHT = 1e-2
# With more than _LARGE_COLUMNS columns, a few dual constraints stay violated long after the
# objective has converged. The dual variable is then judged by its root-mean-square violation, and
# the gap is an estimate instead of a bound. That gives up rigour to save iterations.
_LARGE_COLUMNS = 20_000
# On such a frame, the scaling of z corrects only 1 / _LARGE_DISCOUNT of its largest violation.
_LARGE_DISCOUNT = 100
# The gap is relative to max(objective, _SMALLEST_OBJECTIVE), where |y| = 1. A lower floor would
# spend iterations on the digits of an objective that is almost zero.
_SMALLEST_OBJECTIVE = 1e-3
# A problem is declared infeasible when the dual objective exceeds _INFEASIBLE_RATIO * max(primal,
# 1). A lower ratio gives up sooner, but may reject a problem whose solution is merely large.
_INFEASIBLE_RATIO = 1e3

# The number of coefficients in a batch that still fits in a CPU's cache.
_CACHED_ENTRIES = 2**19
# Matrix products are inefficient on fewer rows than this, so a batch may exceed the cache.
_EFFICIENT_ROWS = 256
# The most coefficients to which a batch grows in order to reach _EFFICIENT_ROWS.
_MAX_ENTRIES = 2**24


@dataclass(frozen=True)
class Settings(PyTreeNode):
    """The stopping rule and the method of a solve.

    Attributes:
        tol: A row is solved when its relative residual and duality gap are both at most `tol`.
        max_iter: The limit on a row's iterations, counted over all stages.
        method: One of `METHODS`.
        step_scale: A factor on the tensor loop's first step size, for a start that is very close.
    """

    tol: float
    max_iter: int
    method: str
    step_scale: float = 1.0

    @classmethod
    def checked(cls, tol: float, max_iter: int, method: str = "auto") -> Settings:
        """Build settings from a user's arguments."""
        return cls(
            _checks.number(tol, "tol", 0, 1, strict=True),
            _checks.integer(max_iter, "max_iter"),
            _checks.choice(method, "method", METHODS),
        )

    def capped(self, steps: int) -> Settings:
        """Return these settings with `max_iter` at most `steps`."""
        return Settings(self.tol, min(self.max_iter, steps), self.method, self.step_scale)

    def with_tol(self, tol: float) -> Settings:
        """Return these settings with another tolerance."""
        return Settings(tol, self.max_iter, self.method, self.step_scale)


def needed_dtype(tol: float, dtype: torch.dtype) -> torch.dtype:
    """The real dtype in which to work for this tolerance, on signals of this dtype."""
    return torch.float32 if tol >= FLOAT32_TOL else dtype.to_real()


T = TypeVar("T", bound="Batched")


@dataclass
class Batched(PyTreeNode):
    """A dataclass of tensors (B, ...) with a row per signal. All rows share a 1-D tensor."""

    def _tensors(self) -> dict[str, Tensor]:
        return {name: x for name, x in vars(self).items() if x is not None}

    def is_per_row(self, name: str, x: Tensor) -> bool:
        return x.ndim > 1

    def take(self: T, rows: Tensor) -> T:
        """Return a copy of the given rows."""
        taken = {name: x.index_select(0, rows) for name, x in self._tensors().items() if x.ndim > 1}
        return dataclasses.replace(self, **taken)

    def put(self: T, rows: Tensor, source: T) -> None:
        """Overwrite the given rows with those of `source`."""
        for name, x in self._tensors().items():
            x.index_copy_(0, rows, moved(getattr(source, name), x.device, x.dtype))

    def to(self: T, like: Tensor) -> T:
        """Convert to the precision and the device of `like`."""
        changed = {
            name: cast(x, like) if x.is_floating_point() or x.is_complex() else x.to(like.device)
            for name, x in self._tensors().items()
        }
        return dataclasses.replace(self, **changed)

    def clone_tensors(self) -> None:
        """Replace each tensor by a copy, so that none shares its memory."""
        vars(self).update({name: x.clone() for name, x in self._tensors().items()})


@dataclass
class Problem(Batched):
    """A batch of problems: minimise sum(weights |a|) + g(mask (F a - y)) for each row.

    Attributes:
        y: The signals, zero on the hidden nodes, shape (B, N).
        mask: 1 on the observed nodes and 0 on the hidden ones, shape (B, N).
        eps: The radius of the ball of which g is the indicator, shape (B, 1).
        penalty: If given, g(r) = |r|^2 / (2 penalty) instead, shape (B, 1).
        weights: Shape (K,) or (B, K). None stands for weights of 1.
    """

    y: Tensor
    mask: Tensor
    eps: Tensor
    penalty: Tensor | None
    weights: Tensor | None

    def effective_penalty(self, z: Tensor) -> Tensor:
        """Return the k for which mask (F a - y) = k z at a solution: `penalty`, or eps / |z|.

        It is the penalty of the lasso that has the same solution, and is zero for an exact fit.
        """
        if self.penalty is not None:
            return self.penalty
        return self.eps / norm(z).clamp_min(torch.finfo(self.eps.dtype).eps)


def is_fully_observed(problem: Problem) -> bool:
    """Whether no node is hidden. It uses `min`, which on floats is much quicker than `all`."""
    return not problem.mask.numel() or bool(problem.mask.min())


@dataclass
class Iterate(Batched):
    """A primal-dual pair (a, z) for each row, with its progress.

    `step` is the primal step size tau, and the last three fields are those of a `Certificate`. All
    but a and z have shape (B, 1).
    """

    a: Tensor
    z: Tensor
    step: Tensor
    iterations: Tensor
    residual: Tensor
    gap: Tensor
    infeasible: Tensor

    def solved(self, tol: float) -> Tensor:
        """Flag the rows that meet both stopping conditions, shape (B, 1)."""
        return torch.maximum(self.residual, self.gap) <= tol


@dataclass
class Optimum:
    """A batch of problems with their solutions, which carry no gradients.

    `untied` flags rows on which all minimisers are known to give the same signal, shape (B, 1).
    """

    operator: Operator
    problem: Problem
    point: Iterate
    settings: Settings
    untied: Tensor | None = None


class Certificate(NamedTuple):
    """The relative primal residual and duality gap, and a flag of infeasibility, each (B, 1)."""

    residual: Tensor
    gap: Tensor
    infeasible: Tensor


class GapTolerances(NamedTuple):
    """The constants of `certify` for one frame, as the l1 kernel receives them."""

    negligible_weight: float
    discount: float
    smallest_objective: float
    infeasible_ratio: float


def gap_tolerances(operator: Operator) -> GapTolerances:
    """Return the constants that `certify` uses on this frame."""
    discount = _LARGE_DISCOUNT if operator.columns > _LARGE_COLUMNS else 1
    return GapTolerances(_NEGLIGIBLE_WEIGHT, discount, _SMALLEST_OBJECTIVE, _INFEASIBLE_RATIO)


def certify(operator: Operator, problem: Problem, a: Tensor, z: Tensor) -> Certificate:
    """Measure the duality gap of (a, z), for a problem scaled to |y| = 1 and a mean weight of 1.

    First z is scaled down until |F^H z| <= weights, which makes the dual objective a lower bound on
    the optimum. Then, with r = mask (F a - y), and the terms in the penalty only if there is one:

        primal   = sum(weights |a|) + |r|^2 / (2 penalty)
        dual     = -<z, y> - eps |z| - penalty |z|^2 / 2
        residual = max(|r| - eps, 0), or 0 with a penalty
        gap      = max(|primal - dual|, |z| residual) / primal
    """
    return certify_fit(problem, a, z, operator.apply(a), operator.adjoint(z))


def certify_fit(
    problem: Problem, a: Tensor, z: Tensor, fitted: Tensor, correlation: Tensor
) -> Certificate:
    """`certify`, given the products F a and F^H z."""
    misfit, columns = norm((fitted - problem.y).mul_(problem.mask)), a.shape[-1]
    size, correlation, dual_norm = modulus(a), modulus(correlation), norm(z)
    weights, large = problem.weights, columns > _LARGE_COLUMNS

    primal = size.sum(-1, keepdim=True) if weights is None else dot(size, weights)
    scaling = _dual_scaling(correlation, weights, large)
    dual_norm = dual_norm.div_(scaling)
    dual = dot(z, problem.y).div_(scaling).addcmul_(problem.eps, dual_norm).neg_()
    if problem.penalty is None:
        residual = (misfit - problem.eps).clamp_min_(0)
    else:
        residual = torch.zeros_like(misfit)
        primal = primal + misfit.square() / (2 * problem.penalty)
        dual = dual - problem.penalty * dual_norm.square() / 2

    # The objective of an infeasible a can be below the optimum by up to |z| * residual.
    infeasibility_cost = dual_norm * residual
    scale = primal.clamp_min(_SMALLEST_OBJECTIVE)
    gap = torch.maximum((primal - dual).abs(), infeasibility_cost) / scale
    if weights is not None or large:
        # The scaling leaves violations on columns of negligible weight, and on large frames. They
        # add <violation, |a|> to the gap, and must also be small themselves.
        violation = (correlation / scaling - (1 if weights is None else weights)).clamp_min_(0)
        dual_infeasibility = (
            norm(violation) / columns**0.5 if large else violation.amax(-1, keepdim=True)
        )
        gap = torch.maximum(gap + dot(violation, size) / scale, dual_infeasibility)
    return Certificate(residual, gap, dual > _INFEASIBLE_RATIO * primal.clamp_min(1))


def _dual_scaling(correlation: Tensor, weights: Tensor | None, large: bool) -> Tensor:
    """Return the divisor that makes z feasible, max(1, max_k |F^H z|_k / weights_k).

    `correlation` is |F^H z|. On a `large` frame, the excess over 1 is divided by _LARGE_DISCOUNT.
    """
    if weights is not None:
        correlation = torch.where(weights > _NEGLIGIBLE_WEIGHT, correlation / weights, 0)
    largest = correlation.amax(-1, keepdim=True).clamp_min_(1)
    return 1 + (largest - 1) / _LARGE_DISCOUNT if large else largest


def spectral_factors(operator: Operator, problem: Problem) -> tuple[Operator, Operator] | None:
    """Return U and C if F = U C with a unitary U and no node is hidden, or else None.

    In that case |U C a - y| = |C a - U^H y|, so U drops out of the problem. With a sparse C, an
    iteration then costs O(N).
    """
    if not isinstance(operator, Product) or operator.outer.rows != operator.outer.columns:
        return None
    return (operator.outer, operator.inner) if is_fully_observed(problem) else None


def to_spectrum(basis: Operator, y: Tensor) -> Tensor:
    """Return U^H y, refined once so that U maps it back to y even if U was stored rounded."""
    spectrum = basis.adjoint(y)
    if y.real.dtype == torch.float64:
        spectrum = spectrum + basis.adjoint(y - basis.apply(spectrum))
    return spectrum


def batches(operator: Operator, rows: Tensor, size: int | None = None) -> tuple[Tensor, ...]:
    """Split rows so that they fit a GPU's memory, or a CPU's cache as far as products allow."""
    if not len(rows):
        return ()
    efficient = min(_EFFICIENT_ROWS, _MAX_ENTRIES // operator.columns)
    cached = rows_at_once(
        operator.device, _CACHED_ENTRIES, operator.columns, operator.dtype.itemsize
    )
    size = size or max(cached, efficient)
    return rows.tensor_split(-(-len(rows) // size))
