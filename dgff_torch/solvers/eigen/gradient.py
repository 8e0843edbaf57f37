"""Gradients through a known eigendecomposition, finite at repeated eigenvalues."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._runtime import eager
from ..linear.conjugate import conjugate_gradients
from ..linear.sparse import SparseMatrix
from .canonical import fix_phases


def attach(
    matrix: SparseMatrix, values: Tensor, vectors: Tensor, phases: bool = True
) -> tuple[Tensor, Tensor]:
    """Connect eigenvalues and vectors, as `decompose` gave them, to the matrix's entries.

    Vectors that share an eigenvalue have no derivative towards each other; it is taken as zero.
    """
    values, vectors = _Eigenpairs.apply(matrix.values, matrix, values, vectors)
    if phases and vectors.is_complex():
        # The rule turns the vectors as the matrix changes. Its present turn is none.
        turn = (vectors.detach().conj() * fix_phases(values, vectors)).sum(0)
        vectors = vectors * (turn / turn.detach())
    return values, vectors


def filter_bank(
    matrix: SparseMatrix, values: Tensor, vectors: Tensor, gains: Tensor, slopes: Tensor, x: Tensor
) -> Tensor:
    """Return U diag(gains) U^H x, (B, F, N), for F responses and signals x of shape (B, N).

    `gains` must carry the gradient through the eigenvalues; this adds that through the vectors,
    as divided differences. They turn into the responses' `slopes` where eigenvalues meet, so the
    gradient is exact there too.
    """
    spectrum = (x @ vectors.conj())[:, None]
    filtered = (spectrum * gains) @ vectors.mT
    fixed = (t.detach() for t in (values, vectors, gains, slopes, x))
    return filtered + _Rotation.apply(matrix.values, matrix, *fixed)


class _Eigenpairs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, entries: Tensor, matrix: SparseMatrix, values: Tensor, vectors: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.known = (matrix._replace(values=entries.detach()), values.detach(), vectors.detach())
        return values.clone(), vectors.clone()

    @staticmethod
    @once_differentiable
    @eager
    def backward(ctx: Any, to_values: Tensor | None, to_vectors: Tensor | None) -> tuple[Any, ...]:
        matrix, values, vectors = ctx.known
        left = torch.zeros_like(vectors) if to_values is None else vectors * to_values
        if to_vectors is not None:
            gaps = values - values[:, None]
            apart = gaps.abs() > 8 * torch.finfo(gaps.dtype).eps * values
            left += vectors @ torch.where(apart, (vectors.mH @ to_vectors) / gaps, 0)
            left += _beyond(matrix, values, vectors, to_vectors)
        return _hermitian_sample(matrix, left, vectors), None, None, None


class _Rotation(torch.autograd.Function):
    """Zero, with the derivative that a filtered signal owes to the turning of the eigenvectors."""

    @staticmethod
    def forward(ctx: Any, entries: Tensor, matrix: SparseMatrix, *known: Tensor) -> Tensor:
        ctx.known = (matrix._replace(values=entries.detach()), *known)
        gains, x = known[2], known[4]
        return x.new_zeros(len(x), len(gains), matrix.size)

    @staticmethod
    @once_differentiable
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        matrix, values, vectors, gains, slopes, x = ctx.known
        gaps = values[:, None] - values
        apart = gaps.abs() > torch.finfo(gaps.dtype).eps ** 0.5 * values.max() / 100
        spectrum = x @ vectors.conj()
        inner, outer = vectors.new_zeros(gaps.shape), torch.zeros_like(vectors)
        for gain, slope, part in zip(gains.conj(), slopes.conj(), grad.unbind(1), strict=True):
            quotient = torch.where(
                apart, (gain[:, None] - gain) / gaps, (slope[:, None] + slope) / 2
            )
            wanted = part @ vectors.conj()
            inner += quotient * (wanted.mT @ spectrum.conj())
            if len(values) < matrix.size:
                outer += part.mT @ spectrum.conj() * gain + x.mT @ (wanted * gain).conj()
        left = vectors @ inner.fill_diagonal_(0) + _beyond(matrix, values, vectors, outer)
        return _hermitian_sample(matrix, left, vectors), *[None] * 6


def _hermitian_sample(matrix: SparseMatrix, left: Tensor, vectors: Tensor) -> Tensor:
    # Only Hermitian changes of the matrix occur, so the skew part of the gradient is never felt.
    sampled = matrix.sample(left, vectors)
    return sampled if matrix.values.is_complex() else sampled.real


def _beyond(matrix: SparseMatrix, values: Tensor, vectors: Tensor, grad: Tensor) -> Tensor:
    """The share of the eigenvectors that a truncated decomposition left out."""
    if len(values) == matrix.size:
        return torch.zeros_like(grad)
    product = matrix._replace(values=matrix.values.to(vectors.dtype)).csr()
    rounding = torch.finfo(values.dtype).eps
    # The shift keeps the system definite when the truncation cuts through a repeated eigenvalue.
    shifts = values[:, None] - 100 * rounding * matrix.values.abs().max()

    def outside(rows: Tensor) -> Tensor:
        return rows - (rows @ vectors.conj()) @ vectors.mT

    solution, _ = conjugate_gradients(
        lambda rows: outside((product @ rows.mT).mT - shifts * rows),
        outside(grad.mT),
        rounding**0.7,
        10 * matrix.size,
    )
    return -solution.mT
