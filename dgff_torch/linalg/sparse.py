"""Square sparse matrices, in COO and CSR form, whose entries can carry a gradient.

For Y = A X with a Hermitian A and an output gradient G, the gradient in X is A G. The gradient in
the entries is G X^H at the positions of the entries: a sampled dense-dense product (SDDMM).
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._autodiff import (
    PyTreeNode,
    autograd_op,
    derivative_rule,
    is_eager,
    needs_grad,
    nested_forward_mode,
    opaque_op,
    tracing,
)
from .._memory import rows_at_once

if TYPE_CHECKING:
    import scipy.sparse


# `sample` forms the whole dense product if at least 1 in _DENSE_ADVANTAGE of its entries is needed,
# because a dense product is that much faster per entry.
_DENSE_ADVANTAGE = 200
# The numbers that are gathered in one chunk. Larger chunks take more memory and fewer calls.
_CHUNK_ENTRIES = 2**20
# `ellpack_matmul` takes this many numbers at a time, so that they stay in a CPU's cache.
_CACHED_ENTRIES = 2**18


class SparseMatrix(NamedTuple):
    """A COO matrix: `values` at distinct `positions`, shape (2, nnz), which are sorted by row."""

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

    def to_csr(self) -> CSRMatrix:
        """The CSR form, for fast products."""
        rows, columns = self.positions
        # Under vmap, searchsorted warns unless both arguments are mapped and contiguous.
        numbers = rows.new_zeros(self.size + 1) + torch.arange(self.size + 1, device=rows.device)
        starts = torch.searchsorted(rows.contiguous(), numbers)
        # MKL would convert 64-bit indices at every product.
        index = torch.int32 if len(rows) < 2**31 else torch.int64
        return CSRMatrix(self.values, rows, starts.to(index), columns.to(index))

    def scipy(self) -> scipy.sparse.csr_matrix:
        import scipy.sparse

        entries = (self.values.numpy(force=True), tuple(self.positions.numpy(force=True)))
        return scipy.sparse.csr_matrix(entries, shape=(self.size, self.size))

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left @ right^H at this matrix's positions (SDDMM)."""
        rows, columns = self.positions
        if self.size**2 <= _DENSE_ADVANTAGE * len(rows):
            return (left @ right.mH)[rows, columns]
        size = rows_at_once(left.device, _CHUNK_ENTRIES, left.shape[1])
        chunks = zip(rows.split(size), columns.split(size), strict=True)
        return torch.cat([(left[i] * right[j].conj()).sum(-1) for i, j in chunks])


@dataclass
class CSRMatrix(PyTreeNode):
    """A Hermitian CSR matrix. Row i has the entries from starts[i] up to starts[i + 1].

    `rows` and `columns` hold the position of each entry.
    """

    values: Tensor
    rows: Tensor
    starts: Tensor
    columns: Tensor

    @cached_property
    def csr(self) -> Tensor:
        """The matrix as torch's sparse CSR tensor, without gradient. MPS has no such type."""
        size = len(self.starts) - 1
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                self.starts.contiguous(),
                self.columns.contiguous(),
                self.values.detach().resolve_conj().contiguous(),
                (size, size),
                device=self.values.device,
                check_invariants=False,
            )

    def needs_autograd(self, *others: Tensor) -> bool:
        """Whether a product with these tensors is differentiated or traced, so needs `matmul`."""
        return not is_eager() or tracing(*others) or needs_grad(self.values, *others)

    def matmul_no_grad(self, x: Tensor) -> Tensor:
        """A x for x of shape (N, B), without gradient."""
        if not x.is_mps:
            return self.csr @ x.contiguous()
        # MPS has no CSR tensors, so gather the terms A_ij x_j and add each one to its row.
        result = torch.zeros_like(x)
        size = rows_at_once(x.device, _CHUNK_ENTRIES, x.shape[1], x.itemsize)
        parts = (part.split(size) for part in (self.values.detach(), self.rows, self.columns))
        for values, rows, columns in zip(*parts, strict=True):
            result.index_add_(0, rows, values[:, None] * x.index_select(0, columns))
        return result

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left @ right^H at this matrix's positions (SDDMM)."""
        positions = torch.stack([self.rows, self.columns.long()])
        return SparseMatrix(positions, self.values, len(self.starts) - 1).sample(left, right)

    def matmul(self, x: Tensor) -> Tensor:
        """A x for x of shape (N, B), differentiable in x and in the entries."""
        return (
            _sparse_product(self, x.mT)[0].mT if self.needs_autograd(x) else self.matmul_no_grad(x)
        )


@opaque_op(shapes=lambda matrix, x: [x.new_empty(x.shape)])
def _multiply(matrix: CSRMatrix, x: Tensor) -> list[Tensor]:
    return [matrix.matmul_no_grad(x.mT).mT]


@autograd_op
def _sparse_product(matrix: CSRMatrix, x: Tensor) -> list[Tensor]:
    return [_SparseMatmul.apply(x, matrix.values, matrix.rows, matrix.starts, matrix.columns)]


class _SparseMatmul(torch.autograd.Function):
    """A times each row of x. torch's own sparse product would form a dense gradient for A."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, *matrix: Tensor) -> Tensor:
        # Detached, because autograd restricts outputs that are views.
        return _multiply(CSRMatrix(*matrix), x)[0].detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        needs_x = inputs[1].requires_grad or not is_eager()
        ctx.save_for_backward(inputs[0] if needs_x else None, *inputs[1:])
        ctx.save_for_forward(*inputs)
        ctx.set_materialize_grads(False)

    @staticmethod
    @derivative_rule
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        x, values, rows, starts, columns = ctx.saved_tensors
        grad_x = grad_values = None
        if grad is not None and ctx.needs_input_grad[0]:
            grad_x = _SparseMatmul.apply(grad, values, rows, starts, columns)
        if grad is not None and ctx.needs_input_grad[1]:
            grad_values = CSRMatrix(values, rows, starts, columns).sample(grad.mT, x.mT)
        return grad_x, grad_values, None, None, None

    @staticmethod
    @derivative_rule
    def jvp(ctx: Any, dx: Tensor | None, d_values: Tensor | None, *_: None) -> Tensor:
        with nested_forward_mode(ctx.saved_tensors) as (x, values, *pattern):
            pairs = [(dx, values), (x, d_values)]
            terms = [
                _SparseMatmul.apply(a, b, *pattern)
                for a, b in pairs
                if a is not None and b is not None
            ]
            return sum(terms[1:], terms[0])


def ellpack_matmul(values: Tensor, columns: Tensor, x: Tensor) -> Tensor:
    """The product of signals x (..., N) with a matrix that has K entries in each of its M rows.

    Row i has `values[i]` at `columns[i]`, which is the ELLPACK format. The result is (..., M).
    """
    signals, results = x.reshape(-1, x.shape[-1]), []
    size = rows_at_once(x.device, _CACHED_ENTRIES, max(len(values), x.shape[-1]))
    for part in [signals] if tracing() else signals.split(size):
        by_node = part.mT.contiguous()
        total = by_node.new_zeros(len(values), len(part))
        for entries, index in zip(values.unbind(-1), columns.unbind(-1), strict=True):
            total = torch.addcmul(total, entries[:, None], by_node.index_select(0, index))
        results.append(total.mT)
    return torch.cat(results).reshape(*x.shape[:-1], len(values))
