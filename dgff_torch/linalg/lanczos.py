"""The Lanczos iteration, without reorthogonalisation, for extreme eigenvalues of a Hermitian A.

From a seeded random unit vector q_1, the recurrence

    alpha_k = q_k . A q_k,    beta_k q_(k+1) = A q_k - alpha_k q_k - beta_(k-1) q_(k-1)

builds a tridiagonal matrix. Its eigenvalues are the Ritz values, and the extreme ones approach
those of A from inside. Loss of orthogonality duplicates Ritz values, but does not move the extreme
ones. `largest_eigenvalue` serves a sparse Laplacian, and `frame_bounds` the frame operator F F^H.

References:
    Lanczos (1950), "An Iteration Method for the Solution of the Eigenvalue Problem of Linear
        Differential and Integral Operators", Journal of Research of the National Bureau of
        Standards 45.
    Kuczynski and Wozniakowski (1992), "Estimating the Largest Eigenvalue by the Power and Lanczos
        Algorithms with a Random Start", SIAM Journal on Matrix Analysis and Applications 13.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._autodiff import ImplicitFunction, custom_root, needs_grad, opaque_op
from .._tensors import cast, dot, norm, safe_divide, to_float64
from .cg import conjugate_gradients
from .operators import Operator, start_vector
from .sparse import CSRMatrix

# Up to _DENSE_UP_TO nodes, a dense decomposition is faster than the iteration.
_DENSE_UP_TO = 100
# Steps between convergence checks. A check synchronises with the device, and solves a small
# eigenproblem on the CPU.
_CHECK_EVERY = 20
# The upper estimate holds as long as the start vector's component along the top eigenvector is at
# least 1 / (_SAFETY_FACTOR sqrt(N)). A typical component is 1 / sqrt(N).
_SAFETY_FACTOR = 1e4
# The most steps of conjugate gradients for a second derivative.
_MAX_ITER = 1000
# The steps of `frame_bounds`. Where eigenvalues cluster at an end of the spectrum, the error falls
# as 1 / steps^2, to about 1e-5 of the spectrum's width.
_FRAME_BOUND_STEPS = 400
# In `frame_bounds`, beta <= _BREAKDOWN_TOL * scale means that the Krylov space is invariant.
_BREAKDOWN_TOL = 1e-7
# The most entries of _RITZ_CACHE.
_CACHE_SIZE = 32
# Recent results of `_ritz_pair`, because a compiled graph asks about the same matrix in every run.
# The key holds alpha_1 and beta_1: a random projection in float64, which tells matrices apart.
_RITZ_CACHE: dict[tuple[float, ...], tuple[float, list[float], bool]] = {}

_Step = tuple[Tensor, Tensor, Tensor]


def largest_eigenvalue(matrix: CSRMatrix, steps: int) -> tuple[Tensor, Tensor]:
    """A lower and an upper estimate for a real positive semidefinite matrix, with all derivatives.

    The lower one is the largest Ritz value. If that converges within `steps`, the two are equal.
    Otherwise, after k steps, the upper one is larger by the relative margin
    (log(_SAFETY_FACTOR sqrt(N)) / 2k)^2. A larger eigenvalue is unlikely to have been missed:
    Kuczynski and Wozniakowski bound that probability.
    """
    differentiable = needs_grad(matrix.values)
    value, margin, vector = _top_eigenpair(matrix, steps, differentiable)
    if differentiable:
        # If A0 u = a u and A v = b v, then b = a + u.(A - A0) v / u.v exactly. Here A0 is A
        # detached, so A - A0 is zero, and the first derivative in reverse mode needs no linear
        # solve for v.
        scale = torch.where(value > 0, value, 1)
        scaled = replace(matrix, values=matrix.values / scale)
        perturbed = custom_root(_EigenvectorEquation(scaled), vector)
        da = replace(matrix, values=matrix.values - matrix.values.detach())
        value = value + (dot(vector, da.matmul(perturbed.mT).mT) / dot(vector, perturbed))[0, 0]
    return value, value * (1 + margin)


@dataclass
class _EigenvectorEquation(ImplicitFunction):
    """|v|^2 v - A v = 0, for A scaled to a largest eigenvalue of 1.

    At the unit top eigenvector the Jacobian is I + 2 v v^T - A. It is symmetric, and positive
    definite if that eigenvalue is simple.
    """

    matrix: CSRMatrix

    def residual(self, x: Tensor) -> Tensor:
        return dot(x, x) * x - self.matrix.matmul(x.mT).mT

    def solve_jacobian(self, x: Tensor, rhs: Tensor) -> Tensor:
        # A repeated eigenvalue has no second derivative, but the shift keeps the first one finite.
        shift = torch.finfo(x.dtype).eps ** 0.7

        def jacobian(u: Tensor) -> Tensor:
            return (1 + shift) * u + 2 * dot(x, u) * x - self.matrix.matmul(u.mT).mT

        return conjugate_gradients(jacobian, rhs, shift, _MAX_ITER)[0]


def _output_like(matrix: CSRMatrix, steps: int, with_vector: bool) -> list[Tensor]:
    size = len(matrix.starts) - 1 if with_vector else 0
    return [matrix.values.new_empty(shape) for shape in ((), (), (1, size))]


@opaque_op(_output_like)
def _top_eigenpair(matrix: CSRMatrix, steps: int, with_vector: bool) -> list[Tensor]:
    """The largest Ritz value, its relative margin and, if asked for, its unit vector as a row."""
    from scipy.linalg import eigh

    like, values = matrix.values, to_float64(matrix.values)
    size, scale = len(matrix.starts) - 1, float(values.abs().max())
    if not math.isfinite(scale):
        raise ValueError(
            "An edge weight or a degree is not finite. Check the loss, or scale the weights down."
        )
    pattern = (x.to(values.device) for x in (matrix.rows, matrix.starts, matrix.columns))
    scaled = CSRMatrix(values / (scale or 1), *pattern)
    if size <= _DENSE_UP_TO:
        dense = values.new_zeros(size, size)
        dense.index_put_((scaled.rows, scaled.columns), scaled.values)
        spectrum, vectors = eigh(dense.numpy(force=True))
        value, margin, vector = spectrum[-1], 0.0, torch.from_numpy(vectors[:, -1].copy())
    else:
        tol = max(10 * torch.finfo(like.dtype).eps, 1e-10)
        value, coordinates, converged = _ritz_pair(scaled, steps, tol)
        # k steps amplify an eigenvalue that exceeds the rest by a fraction d by about exp(2 k
        # sqrt(d)).
        k = len(coordinates)
        margin = 0.0 if converged else (math.log(_SAFETY_FACTOR * size**0.5) / (2 * k)) ** 2
        vector = values.new_zeros(size)
        if with_vector:  # running Lanczos again is cheaper than storing its vectors
            for coordinate, (q, _, _) in zip(coordinates, _sparse_lanczos(scaled), strict=False):
                vector.add_(q, alpha=coordinate)
            vector /= vector.norm()
    row = cast(vector[None, : size if with_vector else 0], like)
    return [like.new_full((), value * scale), like.new_full((), margin), row]


def _ritz_pair(matrix: CSRMatrix, steps: int, tol: float) -> tuple[float, list[float], bool]:
    """The largest Ritz value, its vector in the Lanczos basis, and whether it has converged."""
    from scipy.linalg import eigh_tridiagonal

    run = (torch.stack(step[1:]) for step in _sparse_lanczos(matrix))
    entries = [next(run).tolist()]
    key = (*entries[0], len(matrix.values), steps, tol)
    while (result := _RITZ_CACHE.get(key)) is None:
        entries += torch.stack(list(itertools.islice(run, _CHECK_EVERY))).tolist()
        # Stop at a breakdown: the vectors span an invariant subspace, and later ones are noise.
        end = next((k for k, (_, beta) in enumerate(entries) if beta <= tol), len(entries) - 1)
        alphas, betas = zip(*entries[: end + 1], strict=True)
        (value,), vectors = eigh_tridiagonal(
            alphas, betas[:-1], select="i", select_range=(end, end)
        )
        converged = betas[-1] * abs(vectors[-1, 0]) <= tol
        if converged or len(entries) >= steps:
            if len(_RITZ_CACHE) >= _CACHE_SIZE:
                _RITZ_CACHE.clear()
            _RITZ_CACHE[key] = float(value), vectors[:, 0].tolist(), converged
    return result


def _lanczos(matvec: Callable[[Tensor], Tensor], q: Tensor) -> Iterator[_Step]:
    """Yield q_k, alpha_k and beta_k for k = 1, 2, ..., from a real or complex unit vector q_1."""
    beta_q_previous = torch.zeros_like(q)
    while True:
        w = matvec(q) - beta_q_previous
        alpha = torch.vdot(w, q).real
        beta = norm(w.addcmul_(q, alpha, value=-1))[0]
        yield q, alpha, beta
        beta_q_previous, q = q * beta, w * safe_divide(torch.ones_like(beta), beta)


def _sparse_lanczos(matrix: CSRMatrix) -> Iterator[_Step]:
    """The iteration on a sparse matrix, from the same random vector in every call."""
    seeded = torch.Generator("cpu").manual_seed(0)
    start = torch.randn(len(matrix.starts) - 1, generator=seeded, dtype=torch.float64, device="cpu")
    q = (start / start.norm()).to(matrix.values)
    return _lanczos(lambda v: matrix.matmul(v[:, None])[:, 0], q)


def frame_bounds(operator: Operator, scale: float) -> tuple[float, float]:
    """The least and greatest eigenvalue of F F^H, for a frame that is too large to materialise.

    Both estimates lie inside the spectrum. `scale` is roughly the greatest eigenvalue.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    q = start_vector(operator.rows, operator.device).to(operator.dtype)
    run = _lanczos(lambda v: operator.apply(operator.adjoint(v)) / scale, q / norm(q))
    alphas, betas = [], []
    for _, alpha, beta in itertools.islice(run, _FRAME_BOUND_STEPS):
        alphas.append(float(alpha))
        betas.append(float(beta))
        if betas[-1] <= _BREAKDOWN_TOL:
            break
    values = eigvalsh_tridiagonal(np.array(alphas), np.array(betas[:-1]))
    return scale * float(values[0]), scale * float(values[-1])
