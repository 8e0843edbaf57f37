"""Hermitian eigendecompositions with canonical signs (phases) and eigenspace bases.

An eigensolver may return any unit multiple of an eigenvector, and any orthonormal basis of a
repeated eigenvalue's eigenspace. Two rules remove that freedom from A = U diag(lambda) U^H:

1. The basis U_e of an eigenspace diagonalises U_e^H diag(p) U_e. The probe p is the diagonal of
   (I + 8 A / lambda_max)^-1, and then, within any ties, p_i = log(i + pi).
2. Each vector u is scaled so that sum_i |u_i|^2 u_i is real and positive. `phase_reference` has the
   fallbacks for a sum that is zero.

Only the last resort of each rule depends on the numbering of the nodes. The rules are our own; the
reference describes the sign ambiguity, and resolves it from data instead.

References:
    Bro, Acar and Kolda (2008), "Resolving the Sign Ambiguity in the Singular Value Decomposition",
        Journal of Chemometrics 22.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autodiff import maybe_any
from .._memory import require_memory
from .._options import option
from .matmul import product
from .sparse import SparseMatrix

# Eigenvalues within DEGENERACY_TOL * max |A_ij| of each other count as one repeated eigenvalue.
# A larger value would merge distinct ones, and a smaller one would let rounding choose the basis.
DEGENERACY_TOL = 1e-11
# A sum below CANCELLATION_TOL times the sum of its terms' moduli is taken to be zero by symmetry.
# The same relative tolerance decides whether a probe's eigenvalues are tied.
CANCELLATION_TOL = 1e-6
# Up to _DENSE_UP_TO nodes, a dense decomposition is as fast as ARPACK.
_DENSE_UP_TO = 1500
# From _SCIPY_FROM nodes, SciPy's LAPACK repays its import: on a CPU it is up to twice as fast as
# torch's.
_SCIPY_FROM = 1200
# Up to this number of nodes, the bases of repeated eigenvalues are rotated on the CPU.
_ROTATE_ON_CPU_UP_TO = 1000


def decompose(matrix: SparseMatrix, count: int) -> tuple[Tensor, Tensor]:
    """The lowest `count` eigenvalues and canonical vectors of a positive semidefinite matrix.

    Repeated eigenvalues are returned exactly equal, and zero eigenvalues exactly zero.
    """
    size, itemsize = matrix.size, matrix.values.element_size()
    if size <= _DENSE_UP_TO or count > size // 4:
        require_memory(
            4 * size**2 * itemsize,  # the matrix, its vectors and twice as much workspace
            matrix.values.device,
            f"A dense decomposition of {size:,} nodes",
            f"Keep only the lowest frequencies, with {option('num_vectors', 200)}, or filter with "
            "ChebyshevFilter, which decomposes nothing.",
        )
        values, vectors = dense_eigenpairs(matrix.dense())
    else:
        from .arpack import lowest_eigenpairs

        task = f"Finding {count:,} eigenvectors on {size:,} nodes"
        require_memory(
            5 * size * count * itemsize, matrix.values.device, task, "Lower num_vectors."
        )
        values, vectors = lowest_eigenpairs(matrix, count)
    return canonicalize(matrix, values, vectors, count)


def canonicalize(
    matrix: SparseMatrix, values: Tensor, vectors: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Apply both rules to ascending eigenpairs, and keep `count`. This may overwrite `vectors`."""
    resolution = DEGENERACY_TOL * matrix.values.abs().max()
    valid = torch.ones_like(values, dtype=torch.bool)[None]
    values, vectors = _fix_bases(values[None], vectors[None], valid, resolution)
    values, vectors = values[0, :count], vectors[0, :, :count]
    return values, fix_phases(values, vectors)


def dense_eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """All eigenpairs of a dense Hermitian matrix, as LAPACK gives them. It may be overwritten."""
    if matrix.device.type != "cpu" or len(matrix) < _SCIPY_FROM:
        return torch.linalg.eigh(matrix)
    import scipy.linalg

    # The transpose is in Fortran order, so LAPACK needs no copy. Its eigenvectors are the
    # conjugates.
    options = {"driver": "evd", "overwrite_a": True, "check_finite": False}
    values, vectors = scipy.linalg.eigh(matrix.numpy().T, **options)
    return torch.from_numpy(values), torch.from_numpy(vectors.conj())


def fix_phases(values: Tensor, vectors: Tensor) -> Tensor:
    """Rotate each column of a matrix, or of a stack, so that its `phase_reference` is positive."""
    return vectors * phase_reference(values, vectors).sgn().conj()


def phase_reference(values: Tensor, vectors: Tensor) -> Tensor:
    """The weighted sum of each column's entries that fixes its phase, shape (..., 1, K).

    The weights are |u_i|^2. If that sum cancels, they are `node_signature`. If the graph is so
    symmetric that this cancels too, the reference is the column's first large entry.
    """
    first, first_cancels = _weighted_sum((vectors * vectors.conj()).real, vectors)
    if not maybe_any(first_cancels):
        return first
    second, second_cancels = _weighted_sum(node_signature(values, vectors)[..., None], vectors)
    magnitude = vectors.detach().abs()
    large = magnitude > 0.37 * magnitude.amax(-2, keepdim=True)
    third = vectors.gather(-2, large.to(torch.uint8).argmax(-2, keepdim=True))
    return torch.where(first_cancels, torch.where(second_cancels, third, second), first)


def _weighted_sum(weights: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's weighted sum, and whether it cancels to zero."""
    terms = weights * vectors
    total = terms.sum(-2, keepdim=True)
    cancels = max(CANCELLATION_TOL, 30 * torch.finfo(weights.dtype).eps)
    return total, total.abs() <= cancels * terms.abs().sum(-2, keepdim=True)


def node_signature(values: Tensor, vectors: Tensor) -> Tensor:
    """The diagonal of (I + 8 A / lambda_max)^-1, summed over the given eigenpairs.

    It describes each node's place in the graph. Being a function of A, it does not depend on the
    signs or the bases of the eigenvectors.
    """
    response = 1 / (1 + 8 * values / values.amax(-1, keepdim=True).clamp_min(1e-30))
    return product((vectors * vectors.conj()).real, response[..., None])[..., 0]


def eigh_batch(matrices: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (G, N) and vectors (G, N, N) of a stack of positive semidefinite matrices.

    The matrices are padded with zeros to one size. `valid`, shape (G, N), flags each one's own
    rows, which come first. The results are zero in the padding, and have the eigensolver's signs
    and bases.
    """
    if len(matrices) == 1 and valid.all():
        values, vectors = dense_eigenpairs(matrices[0].clone())
        return values[None], vectors[None]
    # No eigenvalue exceeds the trace, so twice the trace on the padding's diagonal sorts it last.
    trace = matrices.diagonal(dim1=1, dim2=2).real.sum(-1, keepdim=True)
    padding_values = torch.where(trace > 0, 2 * trace, 1) * ~valid
    values, vectors = torch.linalg.eigh(padding_values.diag_embed() + matrices)
    return values * valid, vectors.mul_(valid[:, None].to(values))


def decompose_batch(matrices: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh_batch` with canonical signs and bases, and repeated eigenvalues exactly equal."""
    scale = matrices.diagonal(dim1=1, dim2=2).real.amax(-1, keepdim=True)
    values, vectors = _fix_bases(*eigh_batch(matrices, valid), valid, DEGENERACY_TOL * scale)
    return values, fix_phases(values, vectors)


def _fix_bases(
    values: Tensor, vectors: Tensor, valid: Tensor, resolution: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply the first rule to a stack of eigenpairs, (G, K) and (G, N, K). It may overwrite them.

    `valid`, shape (G, K), flags the pairs that are not padding. Eigenvalues within `resolution` of
    each other become equal, and those within it of zero become zero.
    """
    values = torch.where(values > resolution, values, 0)
    tied = (values.diff() <= resolution) & valid[:, 1:]
    if not tied.any():
        return values, vectors
    # Neither probe depends on the solver's basis, and only the second on the node numbering.
    position = torch.arange(vectors.shape[1], device=valid.device, dtype=values.dtype)
    own_nodes = pad(valid, (0, len(position) - valid.shape[1]), value=True)
    probes = node_signature(values, vectors), torch.log(position + torch.pi) * own_nodes
    # Small matrices take a few tiny kernels and a synchronisation for each multiplicity, so the CPU
    # is faster.
    if len(position) <= _ROTATE_ON_CPU_UP_TO:
        values, vectors, tied = values.cpu(), vectors.cpu(), tied.cpu()
    for probe in probes:
        tied = _diagonalise_probe(values, vectors, tied, probe.to(values.device))
    return values.to(valid.device), vectors.to(valid.device)


def _diagonalise_probe(values: Tensor, vectors: Tensor, tied: Tensor, probe: Tensor) -> Tensor:
    """Diagonalise a probe within each cluster of columns, and average its eigenvalues, in place.

    tied[g, k] says that columns k and k + 1 of matrix g are in one cluster. The result flags the
    ties that the probe did not break.
    """
    edges = pad(tied.to(torch.int8), (1, 1)).diff()
    graph, start = (edges == 1).nonzero().unbind(1)
    lengths = (edges == -1).nonzero()[:, 1] - start + 1
    probe_values = torch.zeros_like(values)
    for length in lengths.unique().tolist():
        same_length = lengths == length
        offsets = torch.arange(length, device=start.device)
        cluster = graph[same_length, None], start[same_length, None] + offsets
        space = vectors.mT[cluster].mT
        projected = space.mH @ (probe[graph[same_length], :, None] * space)
        probe_values[cluster], rotation = torch.linalg.eigh(projected)
        vectors.mT[cluster] = (space @ rotation).mT
        first = values[cluster][:, :1]
        values[cluster] = first + (values[cluster] - first).mean(-1, keepdim=True)
    return tied & (probe_values.diff() <= CANCELLATION_TOL * probe.amax(-1, keepdim=True))
