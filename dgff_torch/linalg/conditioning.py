"""Gaussian conditioning by the Schur complement, with a different mask in each row.

Let x ~ N(0, C) with precision P = C^-1. Given the observed entries o, the hidden entries h have

    mean        C_ho C_oo^-1 y_o            =  -P_hh^-1 P_ho y_o
    covariance  C_hh - C_ho C_oo^-1 C_oh    =  P_hh^-1

`from_covariance` takes the left sides, by a Cholesky factorisation of C_oo, and `from_precision`
the right sides, by one of P_hh. `condition` picks the smaller block. Rows are sorted by the size of
their block, padded, and factorised in batches. On a GPU, float64 solves use float32 factors with
mixed-precision iterative refinement (see `cg.py`). `conditional_mean_cg` approximates the mean by
conjugate gradients.

References:
    Rue and Held (2005), "Gaussian Markov Random Fields: Theory and Applications", Chapman &
        Hall/CRC.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._autodiff import is_concrete, is_eager, needs_grad, to_list
from .._memory import rows_at_once
from .._tensors import dot, norm
from .cg import SPDOperator, conjugate_gradients, to_float32
from .matmul import repeated_product

# The number of matrix entries that a CPU factorises in one batch. Larger batches take fewer calls,
# but need more padding and outgrow the cache.
_BLOCK_ON_CPU = 2**17
# The same on a GPU, as a minimum, where memory allows.
_BLOCK_ON_GPU = 2**22
# A GPU's batch also takes every block that is at least _MIN_WIDTH_RATIO times as wide as its first.
_MIN_WIDTH_RATIO = 0.6

# A factorisation takes n^3 / 6 multiplications, and a step of refinement of the order of n^2.
# Float32 factors therefore save nothing for n < _MIN_REFINED_SIZE.
_MIN_REFINED_SIZE = 32
# The steps of refinement before the first and the second convergence check. Each step gains about
# as many digits as a float32 solve gets right.
_REFINEMENT_STEPS = (3, 3)

# `conditional_mean_cg` stops at this root mean square residual. The unit is each entry's standard
# deviation given all the others.
_CG_RESIDUAL = 1e-2
# Factorising a block of n of the N nodes takes as long as _STEPS_PER_FACTOR (n / N)^2 steps of CG.
_STEPS_PER_FACTOR = 250
# CG is not tried if factorising costs less than _MIN_CG_STEPS steps.
_MIN_CG_STEPS = 10
# Nor is it tried if all blocks together have fewer than _MIN_CG_ENTRIES entries.
_MIN_CG_ENTRIES = 2**18


def cholesky(blocks: Tensor) -> Tensor:
    """The lower Cholesky factors of matrices (b, n, n).

    The matrices may be overwritten, which saves a third of the time on a CPU.
    """
    if not blocks.is_cpu or blocks.is_complex() or needs_grad(blocks) or not is_eager():
        return torch.linalg.cholesky(blocks)
    return torch.linalg.cholesky(blocks.mT, upper=True, out=blocks.mT).mT


def _cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """A^-1 rhs for rhs of shape (b, n), given the lower Cholesky factors of A."""
    # torch.cholesky_solve would copy the factors, which takes longer than the solves.
    half = torch.linalg.solve_triangular(factor, rhs[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)[..., 0]


def solve_spd(blocks: Tensor, rhs: Tensor) -> Tensor:
    """A^-1 rhs for positive definite A, (b, n, n), which may be overwritten.

    The result has the accuracy of its dtype, even where the factors are in float32.
    """
    is_double = rhs.real.dtype == torch.float64
    if rhs.is_cpu or not (is_double and is_eager() and rhs.shape[-1] >= _MIN_REFINED_SIZE):
        return _cholesky_solve(cholesky(blocks), rhs)
    # Scaling to a unit diagonal brings every positive definite matrix within the range of float32.
    scale = blocks.detach().diagonal(dim1=-2, dim2=-1).real.rsqrt()
    blocks = blocks * scale[..., None] * scale[:, None]
    factor = torch.linalg.cholesky_ex(to_float32(blocks.detach())).L
    return _MixedPrecisionCholesky(blocks, factor).solve(rhs * scale) * scale


def cholesky_inverse(factor: Tensor) -> Tensor:
    """A^-1, given the lower Cholesky factors of A."""
    if factor.is_cpu:
        return torch.cholesky_inverse(factor)
    root = _inverse_factor(factor)
    return root.mH @ root


def _inverse_diagonal(factor: Tensor) -> Tensor:
    """The diagonal of A^-1 for real A, given its lower Cholesky factors."""
    if factor.is_cpu:
        return torch.cholesky_inverse(factor).diagonal(dim1=-2, dim2=-1)
    return _inverse_factor(factor).square().sum(-2)


def _inverse_factor(factor: Tensor) -> Tensor:
    """L^-1. On CUDA a triangular solve is batched, whereas `torch.cholesky_inverse` may loop."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)


@dataclass
class _MixedPrecisionCholesky(SPDOperator):
    """Iterative refinement for float64 blocks with a unit diagonal, from float32 Cholesky factors.

    A solution is accepted if |b - A x| <= eps sqrt(n) |A|_F |x|, the backward error of a float64
    solve. The other blocks, whose float32 factorisation may have failed, are factorised in float64.
    """

    per_row = ("blocks", "factor")
    blocks: Tensor
    factor: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return (self.blocks @ x[..., None])[..., 0]

    def solve_no_grad(self, b: Tensor) -> Tensor:
        scale = b.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
        x, b = torch.zeros_like(b), b / scale
        rounding = torch.finfo(b.dtype).eps * math.sqrt(b.shape[-1])
        residual, tolerance = b, rounding * norm(self.blocks.flatten(1))
        for steps in _REFINEMENT_STEPS:
            for _ in range(steps):
                x += _cholesky_solve(self.factor, to_float32(residual))
                residual = b - self.apply(x)
            # The negation makes a NaN count as a failure.
            failed = (~(norm(residual) - tolerance * norm(x) <= 0)).nonzero()[:, 0]
            if not len(failed):
                return x * scale
        x[failed] = _cholesky_solve(cholesky(self.blocks[failed]), b[failed])
        return x * scale


class Conditional(NamedTuple):
    """The conditional distribution of each row.

    Attributes:
        mean: Shape (B, N).
        mahalanobis_sq: y_o^H C_oo^-1 y_o, the squared Mahalanobis distance, shape (B, 1).
        variance: Shape (B, N), if `variance` was asked for.
        covariance_sum: The sum of the rows' covariances, shape (N, N), if `total` was asked for.
    """

    mean: Tensor
    mahalanobis_sq: Tensor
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
    """Condition by factorising the observed block. `noise` is the observations' noise variance.

    With K = C_oo + noise I and alpha = K^-1 y_o, the mean of all entries is C_:o alpha, and their
    covariance is C - C_:o K^-1 C_o:.
    """
    size = len(covariance)
    nodes = torch.arange(size, device=y.device)
    noisy = covariance + (noise * covariance.real.new_ones(size)).diag()
    explained, inverses = _Scatter(y.real), y.new_zeros(covariance.shape)

    def add_moments(rows: Tensor, index: Tensor, valid: Tensor, factor: Tensor) -> None:
        if variance:
            whitened = torch.linalg.solve_triangular(
                factor, covariance[index] * valid[..., None], upper=False
            )
            explained.add(rows, nodes, (whitened * whitened.conj()).real.sum(-2))
        if total:
            _add_blocks(inverses, cholesky_inverse(factor), index, valid)

    on_factor = add_moments if variance or total else None
    alpha = solve_observed(noisy, y, observed, on_factor, columns=size if variance else 0)
    return Conditional(
        alpha @ covariance.mT,
        dot(alpha, y),
        (covariance.diagonal().real - explained.result()).clamp_min(0) if variance else None,
        len(y) * covariance - covariance @ inverses @ covariance if total else None,
    )


def solve_observed(
    matrix: Tensor,
    y: Tensor,
    observed: Tensor,
    on_factor: Callable[[Tensor, Tensor, Tensor, Tensor], None] | None = None,
    columns: int = 0,
    last: Tensor | None = None,
) -> Tensor:
    """K_oo^-1 y_o at the observed entries of each row, and zero elsewhere.

    `on_factor` is called with each batch of `_principal_blocks`, which explains `columns` and
    `last`. It gets the blocks' Cholesky factors in place of the blocks.
    """
    solutions = _Scatter(y)
    for rows, index, valid, block in _principal_blocks(matrix, observed, columns, last):
        rhs = _gather(y, rows, index) * valid
        if on_factor is None:
            solutions.add(rows, index, solve_spd(block, rhs))
        else:
            factor = cholesky(block)
            solutions.add(rows, index, _cholesky_solve(factor, rhs))
            on_factor(rows, index, valid, factor)
    return solutions.result()


def from_precision(
    precision: Tensor, y: Tensor, observed: Tensor, variance: bool = False, total: bool = False
) -> Conditional:
    """Condition by factorising the hidden block P_hh. y must be zero where it is hidden."""
    minus_py, variances, covariances = y @ -precision, _Scatter(y), y.new_zeros(precision.shape)

    def add_moments(rows: Tensor, index: Tensor, valid: Tensor, factor: Tensor) -> None:
        if total:
            inverse = cholesky_inverse(factor)
            variances.add(rows, index, inverse.diagonal(dim1=-2, dim2=-1) * valid)
            _add_blocks(covariances, inverse, index, valid)
        else:
            variances.add(rows, index, _inverse_diagonal(factor) * valid)

    on_factor = add_moments if variance or total else None
    mean = y + solve_observed(precision, minus_py, ~observed, on_factor)
    return Conditional(
        mean,
        -dot(mean, minus_py),
        variances.result() if variance else None,
        covariances if total else None,
    )


def condition(
    covariance: Tensor,
    precision: Tensor,
    y: Tensor,
    observed: Tensor,
    variance: bool = False,
    total: bool = False,
) -> Conditional:
    """Condition through C if fewer than half of all entries are observed, else through P."""
    if is_concrete(observed) and 2 * observed.sum() < observed.numel():
        return from_covariance(covariance, y, observed, 0.0, variance, total)
    return from_precision(precision, y, observed, variance, total)


def condition_at_entries(
    covariance: Tensor, precision: Tensor, y: Tensor, observed: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """All conditional means, and the variances at the `wanted` hidden entries (zero elsewhere).

    The wanted entries are ordered last in P_hh = L L^T. Their covariance is then (L_ww L_ww^T)^-1,
    so only the trailing corner of the factor is inverted.
    """
    if 2 * observed.sum() < observed.numel():
        conditional = from_covariance(covariance, y, observed, variance=True)
        assert conditional.variance is not None
        return conditional.mean, conditional.variance * wanted
    variances = _Scatter(y)

    def add_variances(rows: Tensor, index: Tensor, valid: Tensor, factor: Tensor) -> None:
        if positions := to_list((wanted[rows, index] * valid).any(0).nonzero().flatten()):
            end = slice(positions[0], None)
            corner = _inverse_diagonal(factor[:, end, end])
            variances.add(rows, index[:, end], corner * valid[:, end])

    hidden_means = solve_observed(precision, -y @ precision, ~observed, add_variances, last=wanted)
    return y + hidden_means, variances.result() * wanted


class _Scatter:
    """Collects values for one scatter into zeros, because in-place writes would fail in vmap."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._positions: list[Tensor] = []
        self._values: list[Tensor] = []

    def add(self, rows: Tensor, index: Tensor, values: Tensor) -> None:
        """Add values (b, n) to the `rows` (b, 1), at the columns `index` (b, n)."""
        self._positions.append((rows * self._like.shape[1] + index).flatten())
        self._values.append(values.flatten())

    def result(self) -> Tensor:
        zeros = self._like.new_zeros(self._like.numel())
        if self._positions:
            zeros = zeros.scatter_add(0, torch.cat(self._positions), torch.cat(self._values))
        return zeros.view(self._like.shape)


def _gather(table: Tensor, rows: Tensor, index: Tensor) -> Tensor:
    """table[rows, index], in a third of the time of advanced indexing."""
    return table.flatten().index_select(0, (rows * table.shape[1] + index).flatten()).view_as(index)


def _principal_blocks(
    matrix: Tensor, selected: Tensor, columns: int = 0, last: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Each row's principal submatrix, padded with the identity, for a batch of rows at a time.

    Args:
        matrix: Shape (N, N).
        selected: The entries that make up each row's block, shape (B, N).
        columns: The number of right-hand sides for which the caller needs memory.
        last: Flags the selected entries that must come last in their block.

    Yields:
        The rows (b, 1), their selected indices (b, n), weights (b, n) that are zero in the padding
        and one elsewhere, and the blocks (b, n, n).
    """
    # Under vmap or a trace no shape may depend on the mask, so every block has the full size.
    if not is_concrete(selected):
        valid = selected.to(matrix.real.dtype)
        block = matrix * valid[:, None] * valid[..., None] + (1 - valid).diag_embed()
        rows, index = (torch.arange(size, device=selected.device) for size in selected.shape)
        yield rows[:, None], index.expand(selected.shape), valid, block
        return
    counts, order = selected.sum(-1).sort(descending=True)
    widths, start = list(filter(None, to_list(counts))), 0
    if not widths:
        return
    positions = torch.arange(widths[0], device=selected.device)
    valid = positions < counts[:, None]
    flags = selected if last is None else torch.cat([selected & ~last, selected & last], -1)
    entries = flags.index_select(0, order).nonzero()[:, 1]
    entries = entries if last is None else entries % len(matrix)
    index = order.new_zeros(valid.shape).masked_scatter_(valid, entries)
    # The padding indexes an identity appended to the matrix, so one gather builds a whole block.
    padded = torch.block_diag(matrix, matrix.new_ones(len(positions)).diag())
    source = torch.where(valid, index, len(matrix) + positions)
    valid = valid.to(matrix.real.dtype)
    while start < len(widths):
        width, end = widths[start], _batch_end(widths, start, columns, matrix)
        part, rows, start = (slice(start, end), slice(width)), order[start:end, None], end
        block = padded.flatten().index_select(0, _flat_indices(source[part], len(padded)))
        yield rows, index[part], valid[part], block.view(-1, width, width)


def _batch_end(widths: list[int], start: int, columns: int, like: Tensor) -> int:
    """The end of the batch that begins at `start`, for blocks of descending widths."""
    width = widths[start]
    count = _BLOCK_ON_CPU // width**2
    if not like.is_cpu:
        similar = bisect.bisect(widths, -_MIN_WIDTH_RATIO * width, key=lambda n: -n) - start
        capacity = rows_at_once(like.device, _BLOCK_ON_CPU, width * max(width, columns))
        count = min(max(similar, _BLOCK_ON_GPU // width**2), capacity)
    return min(start + max(count, 1), len(widths))


def _flat_indices(index: Tensor, size: int) -> Tensor:
    """The indices of the blocks that `index` (b, n) selects, in a flattened square matrix."""
    # 32-bit indices are faster, but older versions of torch refuse them under torch.func.
    index = index.int() if size**2 < 2**31 and is_eager() else index
    return ((index * size)[..., None] + index[:, None]).flatten()


def _add_blocks(total: Tensor, parts: Tensor, index: Tensor, valid: Tensor) -> None:
    """Add blocks (b, n, n) into `total` at `index`, in place. Their padding is zeroed first."""
    parts.diagonal(dim1=-2, dim2=-1).mul_(valid)
    total.view(-1).index_add_(0, _flat_indices(index, len(total)), parts.mT.flatten())


def conditional_mean_cg(
    covariance: Tensor, precision: Tensor, y: Tensor, observed: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """The means (B, N) and squared Mahalanobis distances (B, 1) of `condition`, to a few digits.

    This solves P_hh x_h = -P_ho y_o by Jacobi-scaled conjugate gradients from `start`, without
    derivatives. A factorisation costs the cube of a row's block size, whereas a step is one product
    with P for all rows. In EM, the previous means are so close that a few steps suffice. Rows that
    do not converge in the time of a factorisation are factorised.
    """
    hidden, size = ~observed, y.shape[-1]
    width = torch.minimum(hidden.sum(-1), observed.sum(-1))
    entries = int(width.square().sum())
    steps = _STEPS_PER_FACTOR * entries // max(y.numel() * size, 1)
    if entries < _MIN_CG_ENTRIES or steps < _MIN_CG_STEPS:
        return condition(covariance, precision, y, observed)[:2]

    # Only the correction is computed in float32, with P scaled to a unit diagonal.
    x = torch.where(observed, y, start)
    scale, free = precision.diagonal().rsqrt(), hidden.float()
    matvec = repeated_product((precision * scale * scale[:, None]).float())
    residual = -(x @ precision * scale).float() * free
    tol = _CG_RESIDUAL * norm(free).clamp_min(1) / norm(residual).clamp_min(1e-30)
    # In float32 the true residual stalls near this ratio, although the recursive one keeps falling.
    reachable = tol > 1e-5
    correction, converged = conjugate_gradients(
        lambda v: matvec(v).mul_(free), residual * (reachable & (tol < 1)), tol, steps
    )
    x = torch.addcmul(x, correction.to(x), scale)
    mahalanobis_sq = dot(x, x @ precision)
    failed = ~(converged & reachable)[:, 0]
    if failed.any():
        exact = condition(covariance, precision, y[failed], observed[failed])
        x[failed], mahalanobis_sq[failed] = exact.mean, exact.mahalanobis_sq
    return x, mahalanobis_sq
