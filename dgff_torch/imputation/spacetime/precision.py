"""The precision matrix of the space-time Gaussian prior, applied by FFT (circulant embedding).

A table is padded with unobserved rows and treated as periodic, so that the covariance of each
principal component k is circulant. The padding keeps the table's end from influencing its start.
With F the unitary Fourier transform, component k has the precision

    P_k = F^H diag(1 / psd_k) F - v_k v_k^T.

The rank-one term integrates out a random linear trend (Sherman-Morrison), so that a level need not
return to its start. The missing and padded cells m, called free, take their conditional mean given
the observed cells o. Preconditioned conjugate gradients find it from

    P_mm x_m = -P_mo x_o.

Adding noise of covariance P to the right side gives a draw from the conditional distribution.
Tensors in this file have the shape (sequences, N, length), where `length` includes the padding.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..._memory import entries_at_once
from ..._tensors import cast, dot
from ...linalg import conditioning
from ...linalg.cg import Map, SPDOperator, conjugate_gradients, in_float32
from ..priors.ou_bridge import NearestObserved
from .power_spectra import Spectra, bin_weights, filtered

# Tables of up to this number of cells are solved in their own dtype throughout, and to _SMALL_TOL.
# An iteration costs little at that size, and finite-difference checks need the accuracy.
_SMALL_CELLS = 2**12
_SMALL_TOL = 1e-11
_TOL = 1e-7
_MAX_ITER = 20_000
# The prior on a component's level is relaxed once the squared level is about this multiple of the
# component's variance.
_LEVEL_SHIFT = 6.0

# A node's gap of at least this number of rows is preconditioned by FFT, and not cell by cell.
_LONG_GAP = 8
# The fraction of its mean that the preconditioner adds to an inverse PSD, since gaps are finite.
_DAMPING = 0.02
# The most empty rows in a table for which inverting their blocks costs less than the iterations
# that it saves: on a CPU, and on other devices.
_MAX_BLOCK_ON_CPU = 96
_MAX_BLOCK = 1024
# The most entries of all those blocks together on a CPU.
_ENTRIES_ON_CPU = 2**22
# The fraction of their diagonal that is added to the blocks, to keep them definite in float32.
_RIDGE = 1e-5
# The same three for the preconditioner of a solve that has stalled, which is in float64.
_FALLBACK_BLOCK = 1024
_FALLBACK_ENTRIES = 2**24
_FALLBACK_RIDGE = 1e-11
# A solve has stalled after this number of float32 steps. It is given fewer if the gaps are so few
# that `block_jacobi` is nearly exact.
_INNER_MAX_ITER = 600
_FEW_GAPS_MAX_ITER = 60
#: The most steps of a solve in a fit. The estimate that they leave is good enough to learn from.
INEXACT_MAX_ITER = 100
#: The error at which such a solve for a conditional mean stops, in standard deviations.
MEAN_ERROR = 0.005

#: Given a residual r and a result x, adds to x the preconditioned residual of the empty rows.
_Step = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Precision(SPDOperator):
    """P_mm, the precision among the free cells of each table, which is flattened.

    Attributes:
        basis: The principal components, as columns, shape (N, N).
        inverse_psd: 1 / psd_k, shape (N, F).
        trend_factor: The vectors v_k, shape (N, length).
        gains: `inverse_psd` for each table, with the precision of its own levels at frequency 0.
        free: 1 at the missing and padded cells and 0 elsewhere, shape (sequences, N, length).
    """

    per_row = ("gains", "free")
    basis: Tensor
    inverse_psd: Tensor
    trend_factor: Tensor
    gains: Tensor
    free: Tensor
    tol: float
    max_iter: int = _MAX_ITER

    @staticmethod
    def of(
        spectra: Spectra, observed: Tensor, like: Tensor, levels: Tensor | None = None
    ) -> Precision:
        """The precision for tables (sequences, rows, N) with these readings.

        Given the nodes' approximate `levels` (sequences, N, 1), a component that lies far beyond
        its usual range gets more variance at frequency zero. It is then not drawn back to that
        range in another season, or after a sensor is moved.
        """
        rows = observed.shape[1]
        length, inverse_psd = spectra.embedding_length(rows), 1 / spectra(rows, like)
        ramp = _ramp(rows, length, like)
        product = filtered(ramp, inverse_psd)
        # `prior` is the precision of the slope. This value turns a Brownian bridge over one turn of
        # the periodic extension into a random walk.
        ramp_energy, prior = dot(product, ramp), length * inverse_psd[:, 1:2] / (4 * math.pi**2)
        trend_factor = product / (ramp_energy + torch.maximum(prior, 1e-4 * ramp_energy)).sqrt()
        free = nn.functional.pad(~observed.mT, (0, length - rows), value=True).to(like)
        basis, gains = cast(spectra.basis, like), inverse_psd.expand(len(free), -1, -1)
        if levels is not None:
            variances = dot(1 / inverse_psd, bin_weights(length, like))
            shift = (basis.mT @ levels).square() / variances
            shift = shift + shift.mean(1, keepdim=True)
            added = length * variances * shift**3 / (shift**2 + _LEVEL_SHIFT**2)
            gains = torch.cat([1 / (1 / inverse_psd[:, :1] + added), gains[..., 1:]], -1)
        tol = _TOL if length * len(trend_factor) > _SMALL_CELLS else _SMALL_TOL
        return Precision(basis, inverse_psd, trend_factor, gains, free.contiguous(), tol)

    def padded(self, tables: Tensor) -> Tensor:
        """Transpose tables (sequences, rows, N), and pad them with zeros to the full length."""
        return nn.functional.pad(tables.mT, (0, self.free.shape[-1] - tables.shape[1])).contiguous()

    def matmul(self, x: Tensor) -> Tensor:
        """P x, at all cells."""
        components = self.basis.mT @ x
        product = filtered(components, self.gains)
        v = self.trend_factor
        return self.basis @ torch.addcmul(product, v, dot(v, components), value=-1)

    def apply(self, x: Tensor) -> Tensor:
        return self._among_free(x.reshape(self.free.shape) * self.free)

    def conditional_mean(self, start: Tensor) -> Tensor:
        """Replace the free cells of `start` by their conditional mean given the other cells."""
        change = self.solve(-(self.matmul(start) * self.free).flatten(1))
        return start + self.free * change.view_as(start)

    def solve_inexact(
        self,
        start: Tensor,
        error: float,
        generator: torch.Generator | None = None,
        max_iter: int = INEXACT_MAX_ITER,
    ) -> Tensor:
        """The conditional mean or, given a generator, a conditional draw, without a gradient.

        The solve stops when its error per cell is about `error` standard deviations.
        """
        rhs = -self.matmul(start)
        if generator is not None:
            rhs += self._perturbation(generator)
        rhs, threshold = (rhs * self.free).flatten(1), error**2 * self.free.sum((1, 2))[:, None]
        precondition = preconditioner(self, thorough=False)
        change, _ = conjugate_gradients(
            self._among_free, rhs, 1e-6, max_iter, precondition, threshold
        )
        return start + change.view_as(start)

    def without_trend(self, x: Tensor, rows: int) -> Tensor:
        """Subtract each component's estimated linear trend from completed periodic extensions."""
        ramp = _ramp(rows, x.shape[-1], x)
        ramp_energy = dot(filtered(ramp, self.inverse_psd), ramp)
        v = self.trend_factor
        slope = dot(v, self.basis.mT @ x) * dot(v, ramp) / ramp_energy
        return x - self.basis @ slope * ramp

    def diagonal(self) -> Tensor:
        """Each node's precision in one cell, if all others are known: shape (N, 1)."""
        fractions = bin_weights(self.free.shape[-1], self.inverse_psd)
        return self.basis.square() @ dot(self.inverse_psd, fractions)

    def solve_no_grad(self, b: Tensor) -> Tensor:
        return super().solve_no_grad(b * self.free.flatten(1))

    def in_float32(self, b: Tensor) -> tuple[Map, Map] | None:
        if b.shape[-1] <= _SMALL_CELLS:
            return None
        narrow = in_float32(self)
        return narrow._among_free, narrow.preconditioner()  # noqa: SLF001

    def preconditioner(self) -> Map:
        return preconditioner(self, thorough=True)

    def inner_max_iter(self) -> int:
        if not self.free.is_cpu:  # counting the gaps would synchronise
            return _INNER_MAX_ITER
        gaps = int((self.free > self.free.amin(1, keepdim=True)).sum())
        are_few = 2 * _block_width(gaps, len(self.basis)) >= _FALLBACK_BLOCK
        return _FEW_GAPS_MAX_ITER if are_few else _INNER_MAX_ITER

    def fallback_preconditioner(self) -> Map:
        return block_jacobi(self)

    def _among_free(self, x: Tensor) -> Tensor:
        """`apply`, for an x that is zero at the other cells, as all vectors of a solve are."""
        return (self.matmul(x.reshape(self.free.shape)) * self.free).flatten(1)

    def _perturbation(self, generator: torch.Generator) -> Tensor:
        """Draw from N(0, P)."""
        white = torch.randn(self.free.shape, generator=generator, device="cpu").to(self.free)
        root = self.inverse_psd.sqrt()
        # With S = F^H diag(inverse_psd) F and v = S^(-1/2) v_k, P_k = S^(1/2) (I - v v^T) S^(1/2).
        v = filtered(self.trend_factor, 1 / root)
        white = white - v * dot(v, white) / (1 + (1 - dot(v, v)).clamp_min(0).sqrt())
        return self.basis @ filtered(white, root)


def _ramp(rows: int, length: int, like: Tensor) -> Tensor:
    """A periodic ramp with the slope 1 / length, which falls back smoothly in the padding."""
    t = torch.arange(length, dtype=like.dtype, device=like.device)
    fall = ((t - rows + 1) / (length - rows + 1)).clamp_min(0)
    return (t - (rows - 1) / 2) / length - fall + torch.sin(2 * math.pi * fall) / (2 * math.pi)


def preconditioner(precision: Precision, thorough: bool) -> Map:
    """An approximation of P_mm^-1 that treats each kind of gap separately.

    A short gap is divided by diag(P), and a long one is filtered by the inverse of its node's
    precision at each frequency. In rows without any reading the principal components decouple, so
    each is inverted by itself. A `thorough` preconditioner does that exactly where it can: it is
    slower to build, and pays off in a solve to many digits.
    """
    free, diagonal = precision.free, precision.diagonal()
    empty = free.amin(1, keepdim=True)
    nearest = NearestObserved(free.mT == 0, free)
    long = ((nearest.since + nearest.until > _LONG_GAP).mT * free * (1 - empty)).contiguous()
    short, has_long = ((free - long - empty) / diagonal).contiguous(), bool(long.any())
    by_node = 1 / (precision.basis.square() @ precision.inverse_psd + _DAMPING * diagonal)
    limits = (_MAX_BLOCK_ON_CPU if free.is_cpu else _MAX_BLOCK), _ENTRIES_ON_CPU, _RIDGE
    by_blocks = _by_blocks(precision, empty, *limits) if thorough else None
    in_empty_rows = by_blocks or _by_frequency(precision, empty)

    def apply(r: Tensor) -> Tensor:
        r = r.view_as(free)
        x = r * short
        if has_long:
            x.addcmul_(long, filtered(r * long, by_node))
        return in_empty_rows(r, x).flatten(1)

    return apply


def _block_width(gaps: int, size: int) -> int:
    """The number of gaps in a block of `block_jacobi`. Its set-up is O(gaps * width * N)."""
    return max(min(_FALLBACK_BLOCK, 8 * _FALLBACK_ENTRIES // max(size * gaps, 1)), 32)


def block_jacobi(precision: Precision) -> Map:
    """A costlier approximation of P_mm^-1, for a prior that is nearly singular.

    If some nodes are nearly copies of each other, their gaps must be solved together. So the gaps
    are sorted by the row where they start, and P is inverted exactly among each block of them.
    """
    free, basis = precision.free, precision.basis
    size, length = free.shape[1:]
    empty = free.amin(1, keepdim=True)
    limits = _FALLBACK_BLOCK, _FALLBACK_ENTRIES, _FALLBACK_RIDGE
    in_empty_rows = _by_blocks(precision, empty, *limits) or _by_frequency(precision, empty)
    gaps = free > empty
    cells, times = gaps.flatten().nonzero()[:, 0], torch.arange(length, device=free.device)
    # A long gap is cut into pieces, so that those of several nodes can share a block.
    starts = (times * (~gaps.roll(1, -1) | (times % 32 == 0))).cummax(-1).values.flatten()[cells]
    cells = cells[(cells // (size * length) * length + starts).argsort(stable=True)]
    width = min(_block_width(len(cells), size), max(len(cells), 1))
    cells = nn.functional.pad(cells, (0, -len(cells) % width), value=-1).view(-1, width)
    valid, cells = (cells >= 0).to(free), cells.clamp_min(0)
    sequences, nodes, times = cells // (size * length), cells // length % size, cells % length

    by_lag = torch.fft.irfft(precision.inverse_psd, length)
    lags = (times[..., None] - times[:, None]).abs()
    blocks = free.new_zeros(lags.shape)
    for vector, values in zip(basis.mT, by_lag, strict=True):
        entries = vector[nodes] * valid
        blocks.addcmul_(values[lags].mul_(entries[..., None]), entries[:, None])
    blocks *= sequences[..., None] == sequences[:, None]
    blocks.diagonal(dim1=-2, dim2=-1).mul_(1 + _FALLBACK_RIDGE).add_(1 - valid)
    inverse = conditioning.cholesky_inverse(torch.linalg.cholesky(blocks)) * valid[..., None]

    def apply(r: Tensor) -> Tensor:
        solved = inverse @ r.flatten()[cells][..., None]
        x = r.new_zeros(r.numel()).index_add_(0, cells.flatten(), solved.flatten())
        return in_empty_rows(r.view_as(free), x.view_as(free)).flatten(1)

    return apply


def _by_frequency(precision: Precision, empty: Tensor) -> _Step:
    """Filter the empty rows, flagged (sequences, 1, length), as if each outage were endless."""
    basis, inverse_psd = precision.basis, precision.inverse_psd
    gains = 1 / (inverse_psd + _DAMPING * dot(inverse_psd, bin_weights(empty.shape[-1], empty)))
    times = empty.amax((0, 1)).nonzero()[:, 0]
    empty, components = empty[..., times], torch.zeros_like(precision.free)

    def add(r: Tensor, x: Tensor) -> Tensor:
        components.index_copy_(-1, times, basis.mT @ (r.index_select(-1, times) * empty))
        rows = basis @ filtered(components, gains).index_select(-1, times)
        return x.index_add_(-1, times, rows * empty)

    return add


def _by_blocks(
    precision: Precision, empty: Tensor, max_rows: int, max_entries: int, ridge: float
) -> _Step | None:
    """Invert each component's precision among the empty rows, or return None if that is too costly.

    The number of iterations then hardly grows with the length of an outage, or of the table.
    """
    basis, (sequences, size, length) = precision.basis, precision.free.shape
    count, differ = torch.stack([empty.bool().sum(-1).max(), (empty != empty[0]).any()]).tolist()
    empty = empty if differ else empty[:1]
    entries = len(empty) * size * count**2
    if count > max_rows or entries > entries_at_once(empty.device, max_entries):
        return None
    valid, times = (x[..., :count] for x in empty.sort(descending=True, stable=True))
    by_lag = torch.fft.irfft(precision.inverse_psd, length)
    trend_factor = precision.trend_factor[:, times[:, 0], None]
    # The shape is (N, tables, count, count).
    block = by_lag[:, (times.mT - times).abs()] - trend_factor * trend_factor.mT
    block *= valid * valid.mT
    block.diagonal(dim1=-2, dim2=-1).add_(by_lag[:, :1, None] * (1 + ridge - valid[:, 0]))
    factor, failed = torch.linalg.cholesky_ex(block)
    if failed.any():
        return None
    inverse = (conditioning.cholesky_inverse(factor) * valid * valid.mT).flatten(0, 1)
    times = times.expand(sequences, size, count)

    def add(r: Tensor, x: Tensor) -> Tensor:
        components = basis.mT @ r.gather(-1, times).transpose(0, 1).flatten(1)
        rows = basis @ (components.view(len(inverse), -1, count) @ inverse).view(size, -1)
        return x.scatter_add_(-1, times, rows.view(size, sequences, count).transpose(0, 1))

    return add
