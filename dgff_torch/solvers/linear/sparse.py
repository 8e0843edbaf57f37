"""A square sparse matrix whose entries can carry a gradient."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._runtime import eager

if TYPE_CHECKING:
    import scipy.sparse

# A dense product is so much quicker per entry that it wins while one entry in this many is wanted.
_DENSE_ADVANTAGE = 200
# Otherwise so many numbers are gathered at a time: memory against the number of calls.
_GATHERED = 2**20


class SparseMatrix(NamedTuple):
    """Entries `values` at the distinct positions `positions`, shape (2, nnz), sorted by row."""

    positions: Tensor
    values: Tensor
    size: int

    def dense(self) -> Tensor:
        zeros = self.values.new_zeros(self.size, self.size)
        return zeros.index_put_(tuple(self.positions), self.values)

    def coo(self) -> Tensor:
        shape = (self.size, self.size)
        return torch.sparse_coo_tensor(
            self.positions,
            self.values,
            shape,
            device=self.values.device,
            is_coalesced=True,
            check_invariants=False,
        )

    def csr(self) -> Tensor:
        """The layout for quick products, without gradient."""
        rows, columns = self.positions
        starts = torch.searchsorted(rows, torch.arange(self.size + 1, device=rows.device))
        index = torch.int32 if len(rows) < 2**31 else torch.int64  # MKL would convert each time
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                starts.to(index),
                columns.to(index),
                self.values.detach().resolve_conj(),
                (self.size, self.size),
                device=rows.device,
                check_invariants=False,
            )

    def scipy(self) -> scipy.sparse.csr_matrix:
        import scipy.sparse

        entries = (self.values.numpy(force=True), tuple(self.positions.numpy(force=True)))
        return scipy.sparse.csr_matrix(entries, shape=(self.size, self.size))

    def multiplier(self) -> Callable[[Tensor], Tensor]:
        """The function x -> A x for a Hermitian A and x of shape (N, B), differentiable in both."""
        csr = self.csr()
        return lambda x: _Product.apply(self.values, x, self, csr)

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left @ right^H at this matrix's positions."""
        rows, columns = self.positions
        if self.size**2 <= _DENSE_ADVANTAGE * len(rows):
            return (left @ right.mH)[rows, columns]
        size = max(_GATHERED // max(left.shape[1], 1), 1)
        pieces = zip(rows.split(size), columns.split(size), strict=True)
        return torch.cat([(left[i] * right[j].conj()).sum(-1) for i, j in pieces])


class _Product(torch.autograd.Function):
    """torch's own sparse product forms a dense gradient for the matrix."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, x: Tensor, matrix: SparseMatrix, csr: Tensor) -> Tensor:
        ctx.matrix, ctx.csr = matrix._replace(values=values.detach()), csr
        ctx.save_for_backward(x if values.requires_grad else None)
        return csr @ x.contiguous()

    @staticmethod
    @once_differentiable
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        (x,) = ctx.saved_tensors
        to_values = None if x is None else ctx.matrix.sample(grad, x)
        return to_values, ctx.csr @ grad.contiguous(), None, None
