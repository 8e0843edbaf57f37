"""First derivatives of eigenpairs and of matrix functions, finite at repeated eigenvalues.

For a Hermitian A = U diag(lambda) U^H and E = U^H dA U, first-order perturbation theory gives

    d lambda_k = E_kk,    d u_k = sum_j u_j E_jk / (lambda_k - lambda_j).

We leave out the terms with lambda_j = lambda_k, where the textbook's formula is infinite. A filter
g(A) is smooth even there, and has the exact derivative of the Daleckii-Krein formula, with *
elementwise:

    d g(A) = U (Q * E) U^H,    Q_jk = (g_j - g_k) / (lambda_j - lambda_k), or g' if they are equal.

If U holds only the lowest vectors, the terms of the others come from a linear system, solved by
conjugate gradients. Second derivatives raise an error.

References:
    Giles (2008), "An Extended Collection of Matrix Derivative Results for Forward and Reverse Mode
        Algorithmic Differentiation", report NA-08-01, Oxford University.
    Higham (2008), "Functions of Matrices: Theory and Computation", SIAM (for Daleckii-Krein).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._autodiff import (
    PyTreeNode,
    autograd_op,
    derivative_rule,
    forbid_second_derivative,
    maybe_any,
    nested_forward_mode,
)
from .cg import SPDOperator, conjugate_gradients
from .eigh import phase_reference
from .matmul import product
from .sparse import CSRMatrix, SparseMatrix


def attach_gradient(
    matrix: SparseMatrix, values: Tensor, vectors: Tensor, phases: bool = True
) -> tuple[Tensor, Tensor]:
    """Attach derivatives in the matrix's entries to the eigenpairs that `decompose` returned.

    The derivative of a vector within its own eigenspace is taken as zero. With `phases`, that of
    the phase rule for complex vectors is included.
    """
    eig = _Decomposition(matrix.positions, forbid_second_derivative(matrix.values), values, vectors)
    values, vectors = _eigenpairs(eig)
    return values, _attach_phase_rule(values, vectors) if phases else vectors


def attach_gradient_batch(
    matrices: Tensor, values: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor]:
    """`attach_gradient` for a stack of dense matrices and the result of `decompose_batch`.

    It takes `A - A.detach()` for dA: its value is zero, but autograd follows it.
    """
    matrices = forbid_second_derivative(matrices)
    change = product(product(vectors.mH, matrices - matrices.detach()), vectors)
    vectors = vectors + product(vectors, change * _inverse_gaps(values))
    values = values + change.diagonal(dim1=1, dim2=2).real
    return values, _attach_phase_rule(values, vectors)


def _inverse_gaps(values: Tensor) -> Tensor:
    """1 / (lambda_k - lambda_j) at [..., j, k], or zero where the two differ only by rounding."""
    gaps = values[..., None, :] - values[..., None]
    distinct = gaps.abs() > 8 * torch.finfo(gaps.dtype).eps * values[..., None, :]
    return distinct / torch.where(distinct, gaps, 1)


def _attach_phase_rule(values: Tensor, vectors: Tensor) -> Tensor:
    """Multiply complex vectors by a factor of 1 that carries the derivative of the phase rule."""
    if not vectors.is_complex():
        return vectors
    reference = phase_reference(values, vectors)
    angle = torch.where(reference != 0, reference, 1).angle()
    return vectors * torch.exp(-1j * (angle - angle.detach()))


def filter_bank(
    matrix: SparseMatrix,
    values: Tensor,
    vectors: Tensor,
    gains: Tensor,
    slopes: Callable[[], Tensor],
    x: Tensor,
) -> Tensor:
    """U diag(gains) U^H x, shape (B, F, N), for F responses and signals x of shape (B, N).

    `gains` must carry the derivative through the eigenvalues, which is the diagonal of the
    Daleckii-Krein formula. The rest, U (Q * E) U^H x, is added here with `A - A.detach()` for dA,
    so its value is zero. `slopes` returns g' at the eigenvalues, and is called only if some of them
    may be repeated.
    """
    values, entries = values.detach(), forbid_second_derivative(matrix.values).to(vectors.dtype)
    da_u = matrix._replace(values=entries - entries.detach()).to_csr().matmul(vectors)
    spectrum = product(x, vectors.conj())
    bands = spectrum[:, None] * gains
    q_times_e = divided_differences(values, gains, slopes) * product(vectors.mH, da_u)
    filtered = product(bands + product(spectrum, q_times_e.mT).transpose(0, 1), vectors.mT)
    if len(values) < matrix.size:
        du_outside = _resolvent_outside_span(matrix, values, vectors, da_u)
        outside_bands = product(x, du_outside.conj())[:, None] * gains
        filtered = filtered + product(bands, du_outside.mT) + product(outside_bands, vectors.mT)
    return filtered


def divided_differences(values: Tensor, gains: Tensor, slopes: Callable[[], Tensor]) -> Tensor:
    """Q, (..., F, K, K), with a zero diagonal, for eigenvalues (..., K) and gains (..., F, K).

    Where two eigenvalues are too close to divide by their gap, it is the mean of their slopes.
    """
    values = values[..., None, :, None]
    gaps = values - values.mT
    distinct = gaps.abs() > torch.finfo(gaps.dtype).eps ** 0.5 * values.amax(-2, True) / 100
    quotients = (gains[..., None] - gains[..., None, :]) * torch.where(distinct, 1 / gaps, 0)
    repeated = ~distinct & ~torch.eye(gaps.shape[-1], dtype=torch.bool, device=values.device)
    if not maybe_any(repeated):
        return quotients
    slope = slopes()
    slope = torch.where(slope.isfinite(), slope, 0)
    return torch.where(repeated, (slope[..., None] + slope[..., None, :]) / 2, quotients)


@dataclass
class _Decomposition(PyTreeNode):
    """A matrix's entries, and its lowest eigenpairs."""

    positions: Tensor
    entries: Tensor
    values: Tensor
    vectors: Tensor

    @property
    def matrix(self) -> SparseMatrix:
        return SparseMatrix(self.positions, self.entries, len(self.vectors))

    def reduced_resolvent(self, rhs: Tensor) -> Tensor:
        """Multiply column k by the pseudo-inverse of lambda_k I - A, which maps dA u_k to d u_k.

        The map is self-adjoint, so it serves both forward and reverse mode.
        """
        values, vectors = self.values, self.vectors
        within = vectors @ ((vectors.mH @ rhs) * _inverse_gaps(values))
        if len(values) == len(vectors):
            return within
        return within + _resolvent_outside_span(self.matrix, values, vectors, rhs)


@autograd_op
def _eigenpairs(eig: _Decomposition) -> list[Tensor]:
    return list(_Eigenpairs.apply(eig.positions, eig.entries, eig.values, eig.vectors))


class _Eigenpairs(torch.autograd.Function):
    """Returns the eigenpairs that it is given, with their derivatives in the matrix's entries."""

    generate_vmap_rule = True

    @staticmethod
    def forward(positions: Tensor, entries: Tensor, values: Tensor, vectors: Tensor) -> Any:
        return values.clone(), vectors.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)
        ctx.set_materialize_grads(False)

    @staticmethod
    @derivative_rule
    def backward(
        ctx: Any, grad_values: Tensor | None, grad_vectors: Tensor | None
    ) -> tuple[Any, ...]:
        eig = _Decomposition(*(x.detach() for x in ctx.saved_tensors))
        left = torch.zeros_like(eig.vectors) if grad_values is None else eig.vectors * grad_values
        if grad_vectors is not None:
            left = left + eig.reduced_resolvent(grad_vectors)
        # dA is always Hermitian, so the skew part of the gradient has no effect, and can stay.
        sampled = eig.matrix.sample(left, eig.vectors)
        return None, sampled if eig.entries.is_complex() else sampled.real, None, None

    @staticmethod
    @derivative_rule
    def jvp(ctx: Any, _: None, tangent: Tensor, *others: None) -> tuple[Tensor, Tensor]:
        with nested_forward_mode(ctx.saved_tensors) as saved:
            eig = _Decomposition(*(x.detach() for x in saved))
            da = eig.matrix._replace(values=tangent.to(eig.vectors.dtype))
            da_u = da.to_csr().matmul(eig.vectors)
            return (eig.vectors.conj() * da_u).real.sum(0), eig.reduced_resolvent(da_u)


@dataclass
class DeflatedSystem(SPDOperator):
    """A - shifts[k] I for row k, on the orthogonal complement of the known eigenvectors.

    The known eigenvalues are the lowest, so the matrix is positive definite there.
    """

    per_row = ("shifts",)
    matrix: CSRMatrix
    vectors: Tensor
    shifts: Tensor

    def project_out(self, rows: Tensor) -> Tensor:
        return rows - product(rows, self.vectors.conj(), self.vectors.mT)

    def apply(self, x: Tensor) -> Tensor:
        return self.project_out(self.matrix.matmul(x.mT).mT - self.shifts * x)

    def solve_no_grad(self, b: Tensor) -> Tensor:
        tol = torch.finfo(self.shifts.dtype).eps ** 0.7
        return conjugate_gradients(self.apply, self.project_out(b), tol, 10 * len(self.vectors))[0]


def _resolvent_outside_span(
    matrix: SparseMatrix, values: Tensor, vectors: Tensor, rhs: Tensor
) -> Tensor:
    """The terms of `reduced_resolvent` from the eigenvectors that a truncated basis leaves out."""
    entries = matrix.values.detach().to(vectors.dtype)
    # The shift keeps the system definite when the truncation cuts through a repeated eigenvalue.
    shifts = values[:, None] - 100 * torch.finfo(values.dtype).eps * entries.abs().max()
    system = DeflatedSystem(matrix._replace(values=entries).to_csr(), vectors, shifts)
    return -system.solve(rhs.mT).mT
