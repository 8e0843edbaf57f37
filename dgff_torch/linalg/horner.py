"""A bank of polynomials h_j(A) = sum_k c_jk A^k of a sparse Hermitian A, with fused derivatives.

    analysis     Y_j = h_j(A) X,              from the powers P_k = A^k X
    synthesis    B_0 = sum_j h_j(A) Y_j,      by Horner's rule, B_k = sum_j c_jk Y_j + A B_(k+1)

Either takes one sparse product for each degree, however many polynomials there are. The two maps
are adjoint, so each is the other's backward pass. The gradient in c_jk is then <Y_j, P_k>, and that
in A is the sum over k of B_(k+1) P_k^H, or of its conjugate transpose, at the positions of its
entries. Rounding errors stay of the size of the coefficients if |A| <= 1.

In plain reverse mode, each map is one node of the autograd graph, which on a small graph is several
times as fast as a node for each product. Every other mode differentiates the products one by one.

References:
    Higham (2008), "Functions of Matrices: Theory and Computation", SIAM, Section 4.2.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._autodiff import derivative_rule, is_eager
from .matmul import product
from .sparse import CSRMatrix


def analysis(matrix: CSRMatrix, coefficients: Tensor, x: Tensor) -> Tensor:
    """h_j(A) x, (F, N, C), for real coefficients (F, order + 1) and x of shape (N, C)."""
    if _in_plain_reverse_mode(matrix.values, coefficients, x):
        return _Analysis.apply(matrix, matrix.values, coefficients, x)
    return _combine(coefficients, _powers(matrix, x, coefficients.shape[1] - 1))


def synthesis(matrix: CSRMatrix, coefficients: Tensor, bands: Tensor) -> Tensor:
    """sum_j h_j(A) bands[j], (N, C), for real coefficients (F, order + 1) and bands (F, N, C)."""
    if _in_plain_reverse_mode(matrix.values, coefficients, bands):
        return _Synthesis.apply(matrix, matrix.values, coefficients, bands)
    return _partial_sums(matrix, coefficients, bands, keep=False)[0]


def _in_plain_reverse_mode(*tensors: Tensor) -> bool:
    if not (is_eager() and torch.is_grad_enabled() and any(x.requires_grad for x in tensors)):
        return False
    return all(unpack_dual(x).tangent is None for x in tensors)


def _as_rows(stack: Tensor) -> Tensor:
    """A stack of real or complex matrices as one real matrix, with a row for each."""
    return (torch.view_as_real(stack.resolve_conj()) if stack.is_complex() else stack).flatten(1)


def _from_rows(rows: Tensor, like: Tensor) -> Tensor:
    """Undo `_as_rows`, for one row or several, as for the stack `like`."""
    if like.is_complex():
        return torch.view_as_complex(rows.unflatten(-1, (*like.shape[1:], 2)))
    return rows.unflatten(-1, like.shape[1:])


def _combine(coefficients: Tensor, stack: Tensor) -> Tensor:
    return _from_rows(product(coefficients, _as_rows(stack)), stack)


def _powers(matrix: CSRMatrix, x: Tensor, order: int) -> Tensor:
    if x.is_mps or matrix.needs_autograd(x):
        terms = [x]
        for _ in range(order):
            terms.append(matrix.matmul(terms[-1]))
        return torch.stack(terms)
    stacked = x.new_empty(order + 1, *x.shape)
    stacked[0] = x
    for previous, term in itertools.pairwise(stacked.unbind()):
        torch.addmm(term, matrix.csr, previous, beta=0, out=term)
    return stacked


def _partial_sums(
    matrix: CSRMatrix, coefficients: Tensor, bands: Tensor, keep: bool
) -> list[Tensor]:
    """B_0 ... B_K, or without `keep` only B_0."""
    in_place = not (bands.is_mps or matrix.needs_autograd(coefficients, bands))
    rows, sums = _as_rows(bands), list[Tensor]()
    for column in coefficients.mT.flip(0).contiguous().split(1):
        total = _from_rows(column.mm(rows) if in_place else product(column, rows), bands)[0]
        if sums and in_place:
            torch.addmm(total, matrix.csr, sums[0], out=total)
        elif sums:
            total = total + matrix.matmul(sums[0])
        sums = [total, *sums] if keep else [total]
    return sums


def _entries_gradient(matrix: CSRMatrix, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """sum_k left[k] right[k]^H at the positions of the matrix's entries."""
    return matrix.sample(torch.cat(list(left), 1), torch.cat(list(right), 1))


def _with_values(matrix: CSRMatrix, values: Tensor) -> CSRMatrix:
    """The matrix with the values that autograd saved, if they need a second derivative."""
    return replace(matrix, values=values) if torch.is_grad_enabled() else matrix


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: CSRMatrix, values: Tensor, c: Tensor, x: Tensor) -> Tensor:
        ctx.matrix, powers = matrix, _powers(matrix, x, c.shape[1] - 1)
        ctx.save_for_backward(values, c, x, powers)
        return _combine(c, powers).detach()  # autograd restricts outputs that are views

    @staticmethod
    @derivative_rule
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, c, x, powers = ctx.saved_tensors
        matrix, (_, for_values, _, for_x) = _with_values(ctx.matrix, values), ctx.needs_input_grad
        if torch.is_grad_enabled():  # the saved powers have no derivative of their own
            powers = _powers(matrix, x, len(powers) - 1)
        grad_x = grad_values = None
        if for_x or for_values:
            grad_x, *sums = _partial_sums(matrix, c, grad, keep=for_values)
        if for_values:
            grad_values = _entries_gradient(matrix, sums, powers[:-1].unbind())
        return None, grad_values, product(_as_rows(grad), _as_rows(powers).mT), grad_x


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: CSRMatrix, values: Tensor, c: Tensor, bands: Tensor) -> Tensor:
        ctx.matrix, (total, *sums) = matrix, _partial_sums(matrix, c, bands, values.requires_grad)
        ctx.save_for_backward(values, c, bands, *sums)
        return total.detach()

    @staticmethod
    @derivative_rule
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, c, bands, *sums = ctx.saved_tensors
        matrix, grad_values = _with_values(ctx.matrix, values), None
        powers = _powers(matrix, grad, c.shape[1] - 1)
        if ctx.needs_input_grad[1]:
            if torch.is_grad_enabled():  # the saved sums have no derivative of their own
                sums = _partial_sums(matrix, c, bands, keep=True)[1:]
            grad_values = _entries_gradient(matrix, powers[:-1].unbind(), sums)
        grad_c = product(_as_rows(bands), _as_rows(powers).mT)
        return None, grad_values, grad_c, _combine(c, powers)
