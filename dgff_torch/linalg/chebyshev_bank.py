"""A bank of Chebyshev series h_j(A) = sum_k c_jk T_k(A), for a layer that trains them.

A is sparse and Hermitian, with |A| <= 1. There are two maps:

    analysis     Y_j = h_j(A) X,     from the terms P_k = T_k(A) X = 2 A P_(k-1) - P_(k-2)
    synthesis    sum_j h_j(A) Y_j,   by Clenshaw's B_k = sum_j c_jk Y_j + 2 A B_(k+1) - B_(k+2)

In P_1 and in the result B_0, the factor is 1 in place of 2. Either map takes one sparse product for
each degree, however many series there are. They are adjoint, so each is the other's backward pass.
The gradient in c_jk is then <Y_j, P_k>. That in A is B_1 P_0^H + 2 sum_(k > 0) B_(k+1) P_k^H, or
its conjugate transpose, at the positions of A's entries. Unlike the functions of `chebyshev.py`,
these hold all the terms at once, which suits low orders.

In plain reverse mode, each map is one node of the autograd graph, which on a small graph is several
times as fast as a node for each product. Every other mode differentiates the products one by one.

References:
    Clenshaw (1955), "A Note on the Summation of Chebyshev Series", Mathematical Tables and Other
        Aids to Computation 9.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._autodiff import derivative_rule, is_eager
from .chebyshev import recurrence
from .matmul import product
from .sparse import CSRMatrix


def analysis(matrix: CSRMatrix, coefficients: Tensor, x: Tensor) -> Tensor:
    """h_j(A) x, (F, N, C), for real coefficients (F, order + 1) and x of shape (N, C)."""
    if _in_plain_reverse_mode(matrix.values, coefficients, x):
        return _Analysis.apply(matrix, matrix.values, coefficients, x)
    return _combine(coefficients, _terms(matrix, x, coefficients.shape[1] - 1))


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


def _terms(matrix: CSRMatrix, x: Tensor, order: int) -> Tensor:
    """P_0 ... P_order, shape (order + 1, N, C)."""
    if x.is_mps or matrix.needs_autograd(x):
        return torch.stack([*recurrence(x, matrix.matmul(x), matrix.matmul, order + 1)])
    stacked = x.new_empty(order + 1, *x.shape)
    first, second, *_ = terms = stacked.unbind()
    torch.addmm(second, matrix.csr, first.copy_(x), beta=0, out=second)
    for k in range(2, order + 1):
        torch.addmm(terms[k - 2], matrix.csr, terms[k - 1], beta=-1, alpha=2, out=terms[k])
    return stacked


def _partial_sums(
    matrix: CSRMatrix, coefficients: Tensor, bands: Tensor, keep: bool
) -> list[Tensor]:
    """B_0 ... B_order, or without `keep` only B_0 and B_1."""
    in_place = not (bands.is_mps or matrix.needs_autograd(coefficients, bands))
    rows, sums = _as_rows(bands), list[Tensor]()
    for k, column in reversed(list(enumerate(coefficients.mT.contiguous().split(1)))):
        factor = 2 if k else 1
        if len(sums) > 1 and in_place and not keep:  # B_k takes the place of B_(k+2)
            _as_rows((total := sums[1])[None]).addmm_(column, rows, beta=-1)
        else:
            total = _from_rows(product(column, rows), bands)[0]
            total = total - sums[1] if len(sums) > 1 else total
        if sums and in_place:
            torch.addmm(total, matrix.csr, sums[0], alpha=factor, out=total)
        elif sums:
            total = total + factor * matrix.matmul(sums[0])
        sums = [total, *sums[: None if keep else 1]]
    return sums


def _entries_gradient(matrix: CSRMatrix, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """left[0] right[0]^H + 2 sum_(k > 0) left[k] right[k]^H, at the positions of the entries."""
    return 2 * matrix.sample(torch.cat([left[0] / 2, *left[1:]], 1), torch.cat(list(right), 1))


def _with_values(matrix: CSRMatrix, values: Tensor) -> CSRMatrix:
    """The matrix with the values that autograd saved, if they need a second derivative."""
    return replace(matrix, values=values) if torch.is_grad_enabled() else matrix


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: CSRMatrix, values: Tensor, c: Tensor, x: Tensor) -> Tensor:
        ctx.matrix, terms = matrix, _terms(matrix, x, c.shape[1] - 1)
        ctx.save_for_backward(values, c, x, terms)
        return _combine(c, terms).detach()  # autograd restricts outputs that are views

    @staticmethod
    @derivative_rule
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, c, x, terms = ctx.saved_tensors
        matrix, (_, for_values, _, for_x) = _with_values(ctx.matrix, values), ctx.needs_input_grad
        if torch.is_grad_enabled():  # the saved terms have no derivative of their own
            terms = _terms(matrix, x, len(terms) - 1)
        grad_x = grad_values = None
        if for_x or for_values:
            grad_x, *sums = _partial_sums(matrix, c, grad, keep=for_values)
        if for_values:
            grad_values = _entries_gradient(matrix, sums, terms[:-1].unbind())
        return None, grad_values, product(_as_rows(grad), _as_rows(terms).mT), grad_x


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: CSRMatrix, values: Tensor, c: Tensor, bands: Tensor) -> Tensor:
        ctx.matrix, (total, *sums) = matrix, _partial_sums(matrix, c, bands, values.requires_grad)
        ctx.save_for_backward(values, c, bands, *(sums if values.requires_grad else ()))
        return total.detach()

    @staticmethod
    @derivative_rule
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, c, bands, *sums = ctx.saved_tensors
        matrix, grad_values = _with_values(ctx.matrix, values), None
        terms = _terms(matrix, grad, c.shape[1] - 1)
        if ctx.needs_input_grad[1]:
            if torch.is_grad_enabled():  # the saved sums have no derivative of their own
                sums = _partial_sums(matrix, c, bands, keep=True)[1:]
            grad_values = _entries_gradient(matrix, terms[:-1].unbind(), sums)
        grad_c = product(_as_rows(bands), _as_rows(terms).mT)
        return None, grad_values, grad_c, _combine(c, terms)
