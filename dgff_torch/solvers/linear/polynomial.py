"""Polynomials of a sparse matrix, applied to vectors."""

from __future__ import annotations

import torch
from torch import Tensor

from .sparse import SparseMatrix


def chebyshev_series(matrix: SparseMatrix, coefficients: Tensor, x: Tensor) -> Tensor:
    """Return sum_k coefficients[f, k] T_k(matrix) x, (B, F, N), for x of shape (B, N)."""
    current = x.mT.clone(memory_format=torch.contiguous_format)  # a node's signals side by side
    weights = coefficients.mT[..., None, None]
    total = weights[0] * current
    tracked = torch.is_grad_enabled() and total.requires_grad | matrix.values.requires_grad
    multiply, csr = matrix.multiplier(), matrix.csr()

    previous, current = current, multiply(current)
    total.addcmul_(weights[1], current)
    for weight in weights[2:]:
        if tracked:
            previous = 2 * multiply(current) - previous
        else:  # the whole recurrence in one pass, and no new memory
            torch.addmm(previous, csr, current, beta=-1, alpha=2, out=previous)
        previous, current = current, previous
        total.addcmul_(weight, current)
    return total.permute(2, 0, 1)
