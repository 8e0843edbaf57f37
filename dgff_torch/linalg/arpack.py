"""Extreme eigenpairs of a large sparse Hermitian matrix A, by ARPACK through SciPy.

ARPACK runs the implicitly restarted Lanczos method (Arnoldi's, for a complex matrix). The lowest
eigenvalues of a Laplacian are clustered, so they are found in shift-invert mode, from

    (A - sigma I)^-1 u = u / (lambda - sigma),    with sigma just below 0,

in which they become the largest and are well separated. The inverse is a sparse LU factorisation.
If that would fill in too much, ARPACK works on A itself. The start vectors are seeded, so results
repeat.

One start vector has one direction in each eigenspace, so Lanczos can miss copies of a repeated
eigenvalue. We search again in the orthogonal complement of what it has found, until that holds
nothing lower.

References:
    Lehoucq, Sorensen and Yang (1998), "ARPACK Users' Guide: Solution of Large-Scale Eigenvalue
        Problems with Implicitly Restarted Arnoldi Methods", SIAM.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import csgraph, linalg
from torch import Tensor

from .sparse import SparseMatrix

# The largest bandwidth at which a matrix is factorised. Beyond it the fill-in is too large. Such
# graphs are well connected, which spreads their low eigenvalues out, so Lanczos converges without
# shift-invert.
_FACTORISE_UP_TO = 4000
# sigma = -_RELATIVE_SHIFT * max |A_ij|. A smaller shift separates the lowest eigenvalues better,
# but leaves A - sigma I closer to singular.
_RELATIVE_SHIFT = 1e-7
# ARPACK's `ncv` for the largest eigenvalue. A larger basis resolves a cluster in fewer restarts,
# each of which costs more.
_KRYLOV_DIMENSION = 40
# With a tolerance below _MIN_TOL, rounding errors would keep ARPACK from converging.
_MIN_TOL = 1e-13
# The relative residual of the search for a missed eigenvalue. A copy that is nearer than about this
# to the last eigenvalue may stay unnoticed.
_SEARCH_TOL = 1e-3


def lowest_eigenpairs(matrix: SparseMatrix, count: int) -> tuple[Tensor, Tensor]:
    """The `count` lowest eigenvalues, ascending, and their vectors, shape (N, count).

    Each connected component is solved separately, because Lanczos can miss copies of an eigenvalue
    that several components share.
    """
    csr = matrix.scipy()
    _, labels = csgraph.connected_components(abs(csr), directed=False)
    order = np.argsort(labels, kind="stable")
    csr = csr[order][:, order]
    ends = np.cumsum(np.bincount(labels))
    blocks = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    # Larger components come first, so they win ties between equal eigenvalues.
    blocks.sort(key=lambda block: block.start - block.stop)
    pairs = [_solve_block(csr[block, block], count) for block in blocks]

    resolution = 1e-11 * abs(csr).max()
    values = np.concatenate([np.where(spectrum > resolution, spectrum, 0) for spectrum, _ in pairs])
    origins = [(b, k) for b, (spectrum, _) in enumerate(pairs) for k in range(len(spectrum))]
    lowest = np.argsort(values, kind="stable")[:count]
    vectors = np.zeros((count, matrix.size), dtype=csr.dtype)
    for vector, (b, k) in zip(vectors, (origins[i] for i in lowest), strict=True):
        vector[order[blocks[b]]] = pairs[b][1][:, k]
    device = matrix.values.device
    return torch.from_numpy(values[lowest]).to(device), torch.from_numpy(vectors.T).to(device)


def highest_eigenpairs(matrix: SparseMatrix, sizes: list[int], tol: float) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue of each diagonal block, and their unit eigenvectors, concatenated.

    `sizes` lists the sizes of the blocks, and `tol` bounds the relative residual.
    """
    csr, values, vectors = matrix.scipy(), [], []
    for end, size in zip(np.cumsum(sizes), sizes, strict=True):
        block = csr[end - size : end, end - size : end]
        vector = np.random.default_rng(0).standard_normal(size).astype(csr.dtype)
        if scale := abs(block).max():  # ARPACK's test is absolute for tiny eigenvalues
            options = {"v0": vector, "ncv": _KRYLOV_DIMENSION, "tol": max(tol, _MIN_TOL)}
            vector = linalg.eigsh(block / scale, 1, which="LA", **options)[1][:, 0]
        vectors.append(vector / np.linalg.norm(vector))
        values.append(np.vdot(vectors[-1], block @ vectors[-1]).real)
    device = matrix.values.device
    return torch.tensor(values, device=device), torch.from_numpy(np.concatenate(vectors)).to(device)


def sparse_factors(matrix: Any) -> Any:
    """The LU factors of a positive definite SciPy matrix, or None if the fill-in is too large."""
    if _bandwidth(matrix) > _FACTORISE_UP_TO:
        return None
    return linalg.splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def _solve_block(block: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` lowest eigenpairs of one connected component."""
    size = block.shape[0]
    if size <= max(4 * count, 200):
        values, vectors = np.linalg.eigh(block.toarray())
        return values[:count], vectors[:, :count]

    scale, draw = abs(block).max(), np.random.default_rng(0)
    shift = -_RELATIVE_SHIFT * scale
    factors = sparse_factors(block - shift * sp.identity(size))
    options: dict[str, Any] = {"which": "SA"}
    if factors is not None:
        inverse = linalg.LinearOperator(block.shape, factors.solve, dtype=block.dtype)
        options = {"sigma": shift, "OPinv": inverse}
    start = draw.standard_normal(size).astype(block.dtype)
    values, vectors = _rayleigh_ritz(block, linalg.eigsh(block, count, v0=start, **options)[1])

    # Both maps turn the lowest eigenvalues into the largest, and keep all of them positive.
    bound = 2 * abs(block).sum(1).max()
    reverse = (lambda x: bound * x - block @ x) if factors is None else factors.solve
    for _ in range(count):
        start = draw.standard_normal(size).astype(block.dtype)
        found = _largest_outside(reverse, vectors, start, _SEARCH_TOL)
        if np.vdot(found, block @ found).real >= values[-1] - 1e-11 * scale:
            break
        found = _largest_outside(reverse, vectors, start, _MIN_TOL)
        values, vectors = _rayleigh_ritz(block, np.hstack([vectors, found]))
        values, vectors = values[:count], vectors[:, :count]
    return values, vectors


def _largest_outside(
    apply: Callable[[np.ndarray], np.ndarray], known: np.ndarray, start: np.ndarray, tol: float
) -> np.ndarray:
    """A map's top unit eigenvector, shape (N, 1), among those orthogonal to the `known` ones."""

    def outside(x: np.ndarray) -> np.ndarray:
        return x - known @ (x.conj() @ known).conj()

    shape = len(known), len(known)
    deflated = linalg.LinearOperator(shape, lambda x: outside(apply(outside(x))), dtype=known.dtype)
    vector = outside(linalg.eigsh(deflated, 1, v0=outside(start), tol=tol)[1][:, 0])
    return vector[:, None] / np.linalg.norm(vector)


def _rayleigh_ritz(block: Any, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of a matrix within the span of these vectors, in ascending order."""
    # Arnoldi does not orthogonalise the vectors of a repeated eigenvalue.
    if np.iscomplexobj(vectors):
        vectors = np.linalg.qr(vectors)[0]
    values, rotation = np.linalg.eigh(vectors.conj().T @ (block @ vectors))
    return values, vectors @ rotation


def _bandwidth(block: Any) -> int:
    """The bandwidth in reverse Cuthill-McKee order, which serves as an estimate of the fill-in.

    Nodes of very high degree are left out, because the factorisation eliminates them last.
    """
    degrees = np.diff(block.indptr)
    ordinary = np.flatnonzero(degrees <= max(200, 10 * np.median(degrees)))
    pattern = abs(block[ordinary][:, ordinary])
    position = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    rows, columns = pattern.nonzero()
    return int(np.abs(position[rows] - position[columns]).max(initial=0))
