"""Polynomials of a sparse matrix, applied to vectors."""

from __future__ import annotations

import torch
from torch import Tensor

from .sparse import SparseMatrix


def chebyshev_series(matrix: SparseMatrix, coefficients: Tensor, x: Tensor) -> Tensor:
    """Return sum_k coefficients[f, k] T_k(matrix) x, (B, F, N), for x of shape (B, N)."""
    current = x.mT.clone(memory_format=torch.contiguous_format)  # a node's signals side by side
    weights = coefficients.mT[..., None, None]
    compressed = matrix.compressed()
    previous, current = current, compressed.times(current)
    total = torch.addcmul(weights[0] * previous, weights[1], current)
    followed = compressed.is_followed(x, coefficients)
    for weight in weights[2:]:
        if followed:
            previous, current = current, 2 * compressed.times(current) - previous
            total = torch.addcmul(total, weight, current)
        else:  # the whole recurrence in one pass, and no new memory
            torch.addmm(previous, compressed.csr, current, beta=-1, alpha=2, out=previous)
            previous, current = current, previous
            total.addcmul_(weight, current)
    return total.permute(2, 0, 1)
