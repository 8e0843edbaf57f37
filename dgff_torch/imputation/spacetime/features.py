"""The input features of the residual network, and the kriging variance of each missing cell.

The features of a cell are differences between other estimates of it and the linear one (from its
node's nearest readings, from other seasons and from correlated nodes), and their context. Their
order and meaning are part of the stored format: a change to them needs a migration.

The variance is that of simple kriging in time from the node's two nearest readings. If those have
the correlations a and b with the cell, and c with each other, it is

    sigma^2 (1 - (a^2 + b^2 - 2 a b c) / (1 - c^2)),

times a factor for the size of the leave-one-out residuals nearby.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._tensors import running_sums, safe_divide
from ..priors.ou_bridge import NearestObserved
from .power_spectra import Spectra
from .precision import Precision

# The number of neighbours of a node: the nodes that have the largest partial correlation with it.
_NEIGHBOURS = 5
# The number of those whose values in the previous and next rows are features too.
_LAGGED_NEIGHBOURS = 3
# The half-widths, in rows, of the windows over which a node's mean and roughness are taken.
_HALF_WINDOWS = (3, 12, 60)
# The number of seasons before a cell, and after it, from which features are taken.
_SEASONS = 4


class LinearEstimate(NamedTuple):
    """Standardised tables (sequences, rows, N), completed by the linear models.

    Attributes:
        observed: True at the readings.
        joint: The conditional mean x under the space-time Gaussian, whose precision is P.
        loo_residual: P x / diag(P). At a reading it approximates the leave-one-out residual.
        rowwise: The conditional mean of each row given only its own readings.
        row_variance: The variance of `rowwise`, if it was asked for.
        row_matrices: The covariance and precision of a row.
        loo_std: diag(P)^(-1/2), each node's std if all other cells are known, shape (N,).
        values: The blend of `joint` and `rowwise`.
    """

    observed: Tensor
    joint: Tensor
    loo_residual: Tensor
    rowwise: Tensor
    row_variance: Tensor | None
    row_matrices: tuple[Tensor, Tensor]
    loo_std: Tensor
    values: Tensor


class Features(NamedTuple):
    """The network's inputs for C cells.

    Attributes:
        differences: Residuals, and differences between estimates, shape (C, D).
        context: Distances to readings, local roughness and the like, shape (C, E).
        nodes: Each cell's node, shape (C,).
        loo_std: That node's `LinearEstimate.loo_std`, shape (C,).
    """

    differences: Tensor
    context: Tensor
    nodes: Tensor
    loo_std: Tensor

    def select(self, index: Tensor | slice) -> Features:
        return Features(*(x[index] for x in self))


def feature_counts(size: int, periods: int) -> tuple[int, int]:
    """Return D and E of `Features`, for `size` nodes and the given number of periods."""
    neighbours = min(_NEIGHBOURS, size - 1)
    lagged = min(_LAGGED_NEIGHBOURS, neighbours)
    differences = 10 + len(_HALF_WINDOWS) + 3 * periods + 3 * neighbours + 2 * lagged
    return differences, 11 + len(_HALF_WINDOWS) + 2 * neighbours


class FeatureExtractor:
    """Precomputes running sums and neighbours, so that any cell's features can be gathered."""

    def __init__(self, linear: LinearEstimate, spectra: Spectra) -> None:
        self.linear, self.spectra = linear, spectra
        self.mask = linear.observed.to(linear.joint)
        self.nearest = NearestObserved(linear.observed, self.mask)
        self.loo_residual = linear.loo_residual * self.mask
        squares = (self.loo_residual / linear.loo_std).square()
        self.row_roughness = (squares.sum(-1, keepdim=True) + 1) / (self.mask.sum(-1, True) + 1)
        terms = self.mask, linear.joint * self.mask, squares
        self.running = [nn.functional.pad(running_sums(x), (0, 0, 1, 0)) for x in terms]

        precision = linear.row_matrices[1]
        self.row_loo_residual = linear.rowwise @ (precision / precision.diagonal())
        root = precision.diagonal().sqrt()
        partial = -precision / root / root[:, None] - 2 * torch.ones_like(root).diag()
        self.partial_correlations, self.neighbours = partial.topk(min(_NEIGHBOURS, len(root) - 1))
        mean = linear.joint.mean(-1, keepdim=True)
        std = ((linear.joint - mean).square().mean(-1, keepdim=True) + 1e-4).sqrt()
        row = [self.mask.mean(-1, keepdim=True), mean, std, self.row_roughness.log() / 2]
        self.row_context = torch.cat(row, -1).flatten(0, 1)
        self.flat = [
            x.reshape(-1)
            for x in (linear.joint, self.loo_residual, self.row_loo_residual, self.mask)
        ]
        self.before, self.after = self.nearest.before.reshape(-1), self.nearest.after.reshape(-1)

    def extract(self, cells: Tensor) -> Features:
        """The features at these indices into the flattened tables."""
        linear, (x, loo_residual, row_loo_residual, mask) = self.linear, self.flat
        _, rows, size = self.mask.shape
        row, node = cells // size, cells % size
        t = row % rows

        def index_at(times: Tensor) -> Tensor:
            return cells + (times.clamp(0, rows - 1) - t) * size

        def pick(table: Tensor, indices: Tensor) -> Tensor:
            return table.gather(0, indices)

        own, row_context = pick(x, cells), self.row_context.index_select(0, row)
        before, after = pick(self.before, cells), pick(self.after, cells)
        last, next_ = index_at(before), index_at(after)
        # Where a node has no reading on one side, the estimate at the table's edge stands in.
        since, until = (t - before).clamp_min(1).to(x), (after - t).clamp_min(1).to(x)
        fraction, row_has_reading = since / (since + until), row_context[:, 0] > 0
        second_nearest = (
            index_at(pick(self.before, index_at(before - 1))),
            index_at(pick(self.after, index_at(after + 1))),
        )

        def line(shift: Tensor | int) -> Tensor:
            return torch.lerp(pick(x, last + shift), pick(x, next_ + shift), fraction)

        differences = [
            (pick(linear.rowwise.reshape(-1), cells) - own) * row_has_reading,
            line(0) - own,
        ]
        differences += [pick(x, at) - own for at in (last, next_, *second_nearest)]
        differences += [
            pick(table, at) for table in (loo_residual, row_loo_residual) for at in (last, next_)
        ]
        context = [own, since.log() / 2, until.log() / 2, 1 / since, 1 / until]
        context += [row_has_reading.to(x), *row_context.unbind(-1), linear.loo_std[node].log()]

        first = (row // rows * (rows + 1)) * size + node
        for half_window in _HALF_WINDOWS:
            ends = [
                first + end.clamp(0, rows) * size for end in (t - half_window, t + half_window + 1)
            ]
            count, total, squares = (
                pick(sums.reshape(-1), ends[1]) - pick(sums.reshape(-1), ends[0])
                for sums in self.running
            )
            differences.append(safe_divide(total - count * own, count))
            context.append(((squares.clamp_min(0) + 0.5) / (count + 0.5)).log() / 2)

        for period in self.spectra.periods:
            times = [t + round(k * period) for k in range(-_SEASONS, _SEASONS + 1) if k]
            inside = torch.stack([(time >= 0) & (time < rows) for time in times])
            others = (torch.stack([pick(x, index_at(time)) for time in times]) - own) * inside
            mean = others.sum(0) / inside.sum(0).clamp_min(1)
            differences += [others[_SEASONS - 1], others[_SEASONS], mean]

        for k in range(self.neighbours.shape[1]):
            shift = pick(self.neighbours[:, k], node) - node
            value = pick(x, cells + shift)
            differences += [value - own, pick(loo_residual, cells + shift), value - line(shift)]
            if k < _LAGGED_NEIGHBOURS:
                differences += [pick(x, index_at(t + step) + shift) - value for step in (-1, 1)]
            context += [pick(mask, cells + shift), 3 * pick(self.partial_correlations[:, k], node)]
        return Features(
            torch.stack(differences, -1), torch.stack(context, -1), node, linear.loo_std[node]
        )

    def variance(self) -> Tensor:
        """Each cell's variance, up to a common factor.

        It interpolates between two kriging variances: that of the node's residual given all other
        nodes, and that of the node's whole signal. The second has more weight the less of the
        node's variance the readings in its row explain.
        """
        linear, like = self.linear, self.mask
        assert linear.row_variance is not None
        rows = like.shape[1]
        spectra, squares = self.spectra(rows, like, True), self.spectra.basis.to(like).square()
        own, whole = (
            self._kriging_variance(torch.fft.irfft(spectrum, self.spectra.embedding_length(rows)))
            for spectrum in (1 / (squares @ (1 / spectra)), squares @ spectra)
        )
        covariance, precision = linear.row_matrices
        most, least = covariance.diagonal(), 1 / precision.diagonal()
        unexplained = safe_divide(linear.row_variance - least, most - least).clamp(0, 1)

        t = torch.arange(rows, device=like.device)
        count, _, total = (
            sums[:, (t + _HALF_WINDOWS[-1]).clamp_max(rows)]
            - sums[:, (t - _HALF_WINDOWS[-1]).clamp_min(0)]
            for sums in self.running
        )
        roughness = (total.clamp_min(0) + 5) / (count + 5) * self.row_roughness
        return torch.lerp(own, whole, unexplained) * roughness.sqrt()

    def _kriging_variance(self, covariances: Tensor) -> Tensor:
        """The variance given the two nearest readings, from autocovariances (N, length)."""
        variance, half = covariances[:, 0], covariances.shape[1] // 2
        table = (covariances / variance[:, None]).mT.expand(len(self.mask), -1, -1)

        def correlation(lag: Tensor) -> Tensor:
            values = table.gather(1, lag.clamp_max(half).long())
            return values.clamp(-0.99999, 0.99999) * lag.isfinite()

        since, until = self.nearest.since, self.nearest.until
        a, b, between = correlation(since), correlation(until), correlation(since + until)
        unexplained = 1 - (a * a + b * b - 2 * a * b * between) / (1 - between * between)
        return torch.maximum(variance * unexplained, self.linear.loo_std.square() / 2)


def linear_estimate(
    precision: Precision,
    extension: Tensor,
    observed: Tensor,
    rowwise: tuple[Tensor, Tensor | None],
    row_matrices: tuple[Tensor, Tensor],
    joint_weight: Tensor,
) -> LinearEstimate:
    """Blend the completed periodic extension with the row-wise means, and gather the rest."""
    rows, diagonal = observed.shape[1], precision.diagonal()
    joint, loo_residual = (
        x[..., :rows].mT.contiguous() for x in (extension, precision.matmul(extension) / diagonal)
    )
    values = torch.lerp(
        rowwise[0], joint, torch.where(observed.any(-1, keepdim=True), joint_weight, 1)
    )
    return LinearEstimate(
        observed, joint, loo_residual, *rowwise, row_matrices, diagonal[:, 0].rsqrt(), values
    )
