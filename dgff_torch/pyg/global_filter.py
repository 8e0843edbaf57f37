"""A low-pass filter on the k lowest eigenvectors of each connected component.

With the eigenpairs (f_j, u_j) of a component's normalised Laplacian, counted from 0,

    y = sum_(j < k) h(f_j / f_k) u_j u_j^T x,    h(t) = exp(-r t) cos^2(pi t / 2).

Each channel has its own rate r. The window and its slope are zero at the cut f_k, so the filter is
a smooth function of the Laplacian: neither the vectors' signs nor a cut through a repeated
eigenvalue can show. A component of at most k nodes keeps all its vectors, and has its cut at 2.

The first derivative in the Laplacian is the Daleckii-Krein formula of `linalg/eigh_grad.py`, for
all components at once. A cut that is a repeated eigenvalue moves as one of its copies.

References:
    Geisler et al. (2024), "Spatio-Spectral Graph Neural Networks", NeurIPS, which also adds a
        filter on the lowest eigenvectors to a local one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._autodiff import forbid_second_derivative, is_concrete, is_eager, needs_grad
from ..linalg.eigh_grad import DeflatedSystem, divided_differences
from ..linalg.matmul import product
from ..linalg.sparse import CSRMatrix
from .component_basis import ComponentBasis, cached_basis
from .normalized_adjacency import NormalizedAdjacency

# Eigenvalues are known only to about 1e-15. This is added to all of them, so that if more than k
# are as small as that, they all count as being at the cut.
_RESOLUTION = 1e-11


def global_filter(
    adjacency: NormalizedAdjacency, count: int, x: Tensor, weight: Tensor, rates: Tensor
) -> Tensor:
    """Filter x @ weight on `count` vectors: (N, B, C) and (C, O) give (N, B, O), for rates (O,)."""
    matrix, trains = adjacency.matrix, needs_grad(adjacency.matrix.values)
    if not is_concrete(matrix.values):
        raise ValueError(
            "With num_vectors, vmap cannot map over edge weights. Pass them as (..., E) instead."
        )
    if trains or not is_eager():
        basis = ComponentBasis.of(adjacency, count + 1, cached=False)
    else:
        basis = cached_basis(adjacency, count + 1)
    vectors, changes = _perturbed(matrix, basis) if trains else (basis.vectors, None)
    parts = []
    for b, (u, part) in enumerate(zip(vectors, basis.split(x.flatten(1)), strict=True)):
        spectrum = product(product(u.mT, part).unflatten(-1, x.shape[1:]), weight)  # (G, K, B, O)
        values = basis.values[b]
        if changes is None:
            filtered = spectrum * _gains(values, rates).mT[:, :, None]
        else:
            gains = _gains(values + changes[b].diagonal(dim1=1, dim2=2), rates)
            q = divided_differences(values, gains, lambda f=values: _slopes(f, rates))  # type: ignore[misc]
            mixed = product(q * changes[b][:, None], spectrum.permute(0, 3, 1, 2))
            filtered = spectrum * gains.mT[:, :, None] + mixed.permute(0, 2, 3, 1)
        parts.append(product(u, filtered.flatten(2)))
    return basis.join(parts).unflatten(1, (x.shape[1], -1))


def _relative(values: Tensor) -> tuple[Tensor, Tensor]:
    """t = f / f_k, (G, 1, K), and f_k, (G, 1, 1), for eigenvalues (G, K) that end with the cut."""
    shifted = values[:, None].clamp_min(0) + _RESOLUTION
    return shifted / shifted[..., -1:], shifted[..., -1:]


def _gains(values: Tensor, rates: Tensor) -> Tensor:
    """h at the eigenvalues, shape (G, O, K)."""
    t, _ = _relative(values)
    return (-rates[:, None] * t).exp() * (math.pi / 2 * t).cos().square()


def _slopes(values: Tensor, rates: Tensor) -> Tensor:
    """The derivative of `_gains` in an eigenvalue, with the cut held fixed."""
    (t, cut), r = _relative(values), rates[:, None]
    inner = r * (math.pi / 2 * t).cos().square() + math.pi / 2 * (math.pi * t).sin()
    return -(-r * t).exp() * inner / cut


def _perturbed(adjacency: CSRMatrix, basis: ComponentBasis) -> tuple[list[Tensor], list[Tensor]]:
    """For each bucket, U with its derivative outside its own span, and E = U^T dL U.

    dL is `L - L.detach()`: its value is zero, but autograd follows it.
    """
    entries = forbid_second_derivative(adjacency.values)
    vectors = basis.join(basis.vectors)
    dl_u = replace(adjacency, values=entries.detach() - entries).matmul(vectors)
    changes = [product(u.mT, x) for u, x in zip(basis.vectors, basis.split(dl_u), strict=True)]

    pairs = zip(basis.values, basis.vectors, strict=True)
    values = basis.join([f[:, None].expand_as(u) for f, u in pairs]).mT  # (K, N)
    # There is nothing to solve for a vector at the cut, where the gain is zero, nor in a component
    # that has all its vectors.
    margin = torch.finfo(values.dtype).eps ** 0.5 * values[-1] + _RESOLUTION
    complete = [valid.sum(-1) <= len(values) for valid in basis.buckets.valid]
    flags = [c[:, None, None].expand_as(u) for c, u in zip(complete, basis.vectors, strict=True)]
    active = (values < values[-1] - margin) & ~basis.join(flags).mT
    # (I - A) - f I is the matrix -A, less (f - 1) I.
    negated = replace(adjacency, values=-entries.detach())
    system = _DeflatedComponents(negated, vectors, values - 1, basis, active)
    du = -system.solve(dl_u.mT).mT
    return basis.split(vectors + du), changes


@dataclass
class _DeflatedComponents(DeflatedSystem):
    """The system with a shift for each node, and each component's own vectors projected out."""

    per_row = ("shifts", "active")  # type: ignore[assignment]
    basis: ComponentBasis
    active: Tensor

    def project_out(self, rows: Tensor) -> Tensor:
        pairs = zip(self.basis.vectors, self.basis.split(rows.mT), strict=True)
        inside = self.basis.join([product(u, product(u.mT, x)) for u, x in pairs])
        return (rows - inside.mT) * self.active
