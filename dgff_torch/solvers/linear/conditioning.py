"""Condition a zero-mean Gaussian on each row's observed entries, by direct solves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..prox import dot

# Entries of the small matrices that are factorised together: memory and padding against calls.
_BLOCK = 2**20


class Conditional(NamedTuple):
    """Means (B, N), squared Mahalanobis lengths (B, 1) and, if asked for, variances (B, N) and
    the sum over the rows of their covariances (N, N)."""

    mean: Tensor
    length: Tensor
    variance: Tensor | None
    covariance_sum: Tensor | None


def from_covariance(
    covariance: Tensor,
    y: Tensor,
    observed: Tensor,
    noise: Tensor | float = 0.0,
    variance: bool = False,
    total: bool = False,
) -> Conditional:
    """Factorise the observed block. Readings carry white noise of variance `noise`.

    With o the observed entries and K = C_oo + noise I, the mean is C_:o K^-1 y_o and the
    covariance C - C_:o K^-1 C_o:.
    """
    size = len(covariance)
    noisy = covariance + (noise * covariance.real.new_ones(size)).diag()
    pull, explained = torch.zeros_like(y), torch.zeros_like(y.real)
    inverses = y.new_zeros(covariance.shape)
    for rows, index, valid, factor in _factorised(noisy, observed):
        solved = torch.cholesky_solve((y[rows, index] * valid)[..., None], factor)
        pull[rows, index] = solved[..., 0]
        if variance:
            whitened = torch.linalg.solve_triangular(
                factor, covariance[index] * valid[..., None], upper=False
            )
            explained[rows[:, 0]] = (whitened * whitened.conj()).real.sum(-2)
        if total:
            _add_blocks(inverses, torch.cholesky_inverse(factor), index, valid)
    return Conditional(
        pull @ covariance.mT,
        dot(pull, y),
        (covariance.diagonal().real - explained).clamp_min(0) if variance else None,
        len(y) * covariance - covariance @ inverses @ covariance if total else None,
    )


def from_precision(
    precision: Tensor, y: Tensor, observed: Tensor, variance: bool = False, total: bool = False
) -> Conditional:
    """Factorise the hidden block. y must be zero where it is hidden.

    With h the hidden entries and o the others, their mean is -P_hh^-1 P_ho y_o and their
    covariance P_hh^-1.
    """
    force, mean = -y @ precision, y.clone()
    variances, covariances = torch.zeros_like(y), y.new_zeros(precision.shape)
    for rows, index, valid, factor in _factorised(precision, ~observed):
        solved = torch.cholesky_solve((force[rows, index] * valid)[..., None], factor)
        mean[rows, index] = y[rows, index] + solved[..., 0]
        if variance or total:
            inverse = torch.cholesky_inverse(factor)
            variances[rows, index] = inverse.diagonal(dim1=-2, dim2=-1) * valid
            if total:
                _add_blocks(covariances, inverse, index, valid)
    return Conditional(
        mean, -dot(mean, force), variances if variance else None, covariances if total else None
    )


def condition(
    covariance: Tensor,
    precision: Tensor,
    y: Tensor,
    observed: Tensor,
    variance: bool = False,
    total: bool = False,
) -> Conditional:
    """Take whichever block is smaller on the whole."""
    if 2 * observed.sum() < observed.numel():
        return from_covariance(covariance, y, observed, 0.0, variance, total)
    return from_precision(precision, y, observed, variance, total)


def _factorised(matrix: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Cholesky factors of each row's chosen block, padded with the identity, some rows at a time.

    Also yields which rows (b, 1), their chosen entries (b, n), and which of those are no padding.
    """
    counts, order = chosen.sum(-1).sort(descending=True)
    widths, start = counts[counts > 0].tolist(), 0
    while start < len(widths):
        width = widths[start]
        end = min(start + max(_BLOCK // width**2, 1), len(widths))
        rows, start = order[start:end], end
        index = (~chosen[rows]).to(torch.uint8).argsort(stable=True)[:, :width]
        valid = chosen[rows[:, None], index].to(matrix.real.dtype)
        block = matrix.take(_flat(index, len(matrix))) * valid[:, None] * valid[..., None]
        block.diagonal(dim1=-2, dim2=-1).add_(1 - valid)
        yield rows[:, None], index, valid, torch.linalg.cholesky(block.mH)


def _flat(index: Tensor, size: int) -> Tensor:
    return index[..., None] * size + index[:, None]


def _add_blocks(total: Tensor, blocks: Tensor, index: Tensor, valid: Tensor) -> None:
    blocks.diagonal(dim1=-2, dim2=-1).mul_(valid)
    total.view(-1).index_add_(0, _flat(index, len(total)).flatten(), blocks.mT.flatten())
