"""Hold-out validation: split the readings into training and validation cells, and compare errors.

A uniformly random split would be too easy, because real gaps come in runs and outages. So the
validation cells are the readings that the table's own gaps cover once shifted in time:

    val_mask = observed & roll(~observed, rows // 2),

thinned by whole runs to about a tenth of the readings, plus some random cells. Estimates are
compared by their RMSE, or by loss = sqrt(MAE * RMSE). On few cells, a paired test of the absolute
errors must also pass.

Stone (1974), "Cross-validatory choice and assessment of statistical predictions", Journal of the
    Royal Statistical Society B 36(2).
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import safe_divide
from .priors.ou_bridge import NearestObserved
from .priors.prior import Estimate

# A row is part of an outage if it lacks this fraction of the readings that an average row has.
_OUTAGE_FRACTION = 0.6
# With `temporal`, at least about this fraction of the rows is held out whole, to test outages.
_MIN_OUTAGE_FRACTION = 0.015
# At least this fraction of the readings is held out at random, so that nodes without gaps count.
_MIN_SCATTERED_FRACTION = 0.01


def uniform(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """Uniform random numbers on the device of `like`, which are the same on every device."""
    return torch.rand(shape, generator=generator, device="cpu").to(like.device)


def shifted_gap_mask(
    observed: Tensor, fraction: float, generator: torch.Generator, elsewhere: bool = False
) -> Tensor:
    """Flag up to about `fraction` of the readings, with a shifted copy of the tables' own gaps.

    The gaps are shifted by half a table or, with `elsewhere`, by a random time and to other nodes.
    Whole runs and whole outages are dropped, so that the rest are as hard to fill as real gaps.
    """
    rows, size = observed.shape[1:]
    gaps = (~observed).roll(rows // 2, 1)
    if elsewhere:
        shift = int(uniform((), generator, observed) * rows)
        gaps = gaps.roll(shift, 1)[..., uniform((size,), generator, observed).argsort()]
    present = (~gaps).sum(-1, keepdim=True).float()
    outage = present <= (1 - _OUTAGE_FRACTION) * present.mean()
    probability = fraction * observed.sum() / (gaps & observed).sum().clamp_min(1)
    draws = torch.where(
        outage, _uniform_per_run(outage, generator), _uniform_per_run(gaps & ~outage, generator)
    )
    return gaps & observed & (draws < probability)


def folds_like_gaps(observed: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Deal all cells into `count` folds, in runs as long as the run of a typical missing cell."""
    sequences, rows, size = observed.shape
    nearest = NearestObserved(observed, uniform((), generator, observed))
    lengths = (nearest.since + nearest.until - 1)[~observed]
    lengths = lengths[lengths.isfinite()]
    length = min(int(lengths.median()), max(rows // count, 1)) if len(lengths) else 1
    offsets = (uniform((size,), generator, observed) * length).long()
    runs = (torch.arange(rows, device=observed.device)[:, None] + offsets) // length
    draws = uniform((sequences, rows // length + 2, size), generator, observed)
    return (draws * count).long().gather(1, runs.expand(sequences, -1, -1))


def random_block_mask(observed: Tensor, fraction: float, generator: torch.Generator) -> Tensor:
    """Flag about `fraction` of the readings, in a random mix of single cells, runs and outages."""
    sequences, rows, size = observed.shape

    def blocks(length: int, nodes: int) -> Tensor:
        chance = uniform((sequences, -(-rows // length), nodes), generator, observed)
        return chance.repeat_interleave(length, 1)[:, :rows]

    hidden = blocks(1, size) < 2.5 * fraction * blocks(48, 1) ** 4
    for length, nodes, part in ((6, size, 0.15), (30, size, 0.25), (2, 1, 0.05), (10, 1, 0.05)):
        hidden |= blocks(length, nodes) < part * fraction
    return hidden & observed


def loss(residuals: Tensor) -> float:
    """The geometric mean of the mean absolute and the root mean square error."""
    return float((residuals.abs().mean() * residuals.square().mean().sqrt()).sqrt())


def is_better(residuals: Tensor, baseline: Tensor) -> bool:
    """Whether the loss is over 0.1% lower than the baseline's, and the RMSE under 0.5% higher."""
    lower_loss = loss(residuals) < 0.999 * loss(baseline)
    return lower_loss and bool(residuals.norm() < 1.005 * baseline.norm())


def is_significant(residuals: Tensor, baseline: Tensor) -> bool:
    """A paired test: whether the MAE is lower by over 2 + 8 / n standard errors, for n cells."""
    gain, count = baseline.abs() - residuals.abs(), len(residuals)
    return count > 4 and bool(gain.mean() > (2 + 8 / count) * gain.std() / count**0.5)


def _uniform_per_run(flags: Tensor, generator: torch.Generator) -> Tensor:
    """One uniform number for each run of flags in time. Long runs are cut, so parts can be kept."""
    rows = flags.shape[1]
    row = torch.arange(rows, device=flags.device)[:, None]
    starts = ~flags.roll(1, 1) | (row % max(rows // 8, 1) == 0)
    return uniform(tuple(flags.shape), generator, flags).gather(1, (row * starts).cummax(1).values)


class HeldOutFills(NamedTuple):
    """Tables of readings, their validation cells, and an estimate of those, in the same units."""

    truth: Tensor
    val_mask: Tensor
    estimate: Estimate

    def columns(self, index: Tensor) -> HeldOutFills:
        values, variance = self.estimate
        estimate = Estimate(values[..., index], None if variance is None else variance[..., index])
        return HeldOutFills(self.truth[..., index], self.val_mask[..., index], estimate)

    @staticmethod
    def pooled(parts: list[HeldOutFills]) -> HeldOutFills:
        """Join fills of the same tables whose validation cells do not overlap."""
        truth, val_mask, (values, variance) = parts[0]
        for _, cells, other in parts[1:]:
            assert variance is not None and other.variance is not None
            values, variance = (
                other.values.where(cells, values),
                other.variance.where(cells, variance),
            )
            val_mask = val_mask | cells
        return HeldOutFills(truth, val_mask, Estimate(values, variance))

    def with_std_times(self, factor: float) -> HeldOutFills:
        values, variance = self.estimate
        assert variance is not None
        return self._replace(estimate=Estimate(values, variance * factor**2))

    def rmse(self) -> float:
        return float((self.estimate.values - self.truth)[self.val_mask].square().mean().sqrt())


class Holdout:
    """A split of the observed cells of tables (sequences, rows, N) for training and validation.

    The validation cells imitate the table's own gaps, and random cells make up for a lack of gaps.
    Only with `temporal` may a row lose all of its readings.

    Attributes:
        train_mask: True at the readings that a model may see.
        val_mask: True at the readings on which it is scored.
        y: The tables, zero outside `train_mask`.
        truth: The tables with all of their readings.
        rows: The index of each row among those of the whole, flattened tables.
        for_loss: Maps cells' values, given their nodes, to the units of `loss`.
    """

    def __init__(
        self,
        y: Tensor,
        observed: Tensor,
        reached: Callable[[Tensor], Tensor],
        generator: torch.Generator,
        temporal: bool = False,
    ) -> None:
        readings = int(observed.sum())
        fraction = 0.2 if readings < 2000 else 0.1
        # Without time, no prior can learn to fill an outage, so outages must not use the budget.
        pattern = observed if temporal else observed | ~reached(observed)
        val_mask = shifted_gap_mask(pattern, fraction, generator) & observed
        scattered = _MIN_SCATTERED_FRACTION
        if (val_mask & reached(observed & ~val_mask)).sum() < fraction / 4 * readings:
            scattered = max(fraction - int(val_mask.sum()) / readings, fraction / 3)
        val_mask |= observed & (uniform(tuple(y.shape), generator, y) < scattered)
        if temporal and y.shape[1] > 1:
            lost = observed.any(-1) & ~(observed & ~val_mask).any(-1)
            if lost.float().mean() < _MIN_OUTAGE_FRACTION:
                whole_rows = uniform((*y.shape[:2], 1), generator, y) < _MIN_OUTAGE_FRACTION
                val_mask |= observed & whole_rows
        # Keep only validation cells whose connected component still has a training reading.
        support = reached(observed & ~val_mask)
        self.val_mask = val_mask & (support.any(1, keepdim=True) if temporal else support)
        self.observed, self.train_mask = observed, observed & ~self.val_mask
        self.y, self.truth = y * self.train_mask, y
        self.rows = torch.arange(y.shape[0] * y.shape[1], device=y.device)
        self.for_loss: Callable[[Tensor, Tensor], Tensor] = lambda values, _: values

    def __len__(self) -> int:
        return int(self.val_mask.sum())

    def transformed(self, z: Tensor, for_loss: Callable[[Tensor, Tensor], Tensor]) -> Holdout:
        """The same split of the transformed readings z, which may have several channels."""
        split, channels = copy.copy(self), len(z) // len(self.y)
        masks = self.val_mask, self.train_mask, self.observed
        split.val_mask, split.train_mask, split.observed = (x.repeat(channels, 1, 1) for x in masks)
        split.y, split.truth, split.for_loss = z * split.train_mask, z, for_loss
        split.rows = torch.arange(channels * len(self.rows), device=z.device)
        return split

    def adopt_cells(self, columns: Tensor, cells: Tensor) -> None:
        """Validate these columns on the cells that another model was validated on.

        Some columns fail together, as the sensors of one station do. A model must not count on one
        of them to fill another, so their shifted gaps are hidden together.
        """
        val_mask = self.val_mask.index_copy(-1, columns, cells)
        gaps = (~self.observed).roll(self.observed.shape[1] // 2, 1)
        flags = (gaps & ~gaps.all(-1, keepdim=True)).flatten(0, 1).float()
        shared = flags.mT @ flags
        # The pairs of columns whose gaps have a Jaccard index above 1/2.
        together = 2 * shared > shared.diagonal() + shared.diagonal()[:, None] - shared
        val_mask |= gaps & ((val_mask & gaps).float() @ together.float() > 0)
        self.val_mask = val_mask & self.observed
        self.train_mask = self.observed & ~val_mask
        self.y = self.truth * self.train_mask

    def columns(self, index: Tensor) -> Holdout:
        """The same split of some columns."""
        part = copy.copy(self)
        for name in ("val_mask", "train_mask", "observed", "y", "truth"):
            setattr(part, name, getattr(self, name)[..., index])
        return part

    def real_gaps(self) -> Holdout:
        """The table as it was given, with its own gaps as validation cells. They have no truth."""
        split, observed = copy.copy(self), self.observed
        split.train_mask, split.val_mask, split.y = observed, ~observed, self.truth
        return split

    def restricted(self, cells: Tensor) -> Holdout:
        """The same split, scored only on the validation cells among `cells`."""
        part = copy.copy(self)
        part.val_mask = self.val_mask & cells
        return part

    def residuals(self, values: Tensor) -> Tensor:
        """The estimate minus the truth at each validation cell."""
        return (values - self.truth)[self.val_mask]

    def rmse(self, values: Tensor) -> float:
        """The root mean square error at the validation cells."""
        return float(self.residuals(values).square().mean().sqrt())

    def loss(self, values: Tensor) -> float:
        """sqrt(MAE * RMSE) at the validation cells, in the units of `for_loss`."""
        nodes = self.val_mask.nonzero()[:, -1]
        found, truth = (self.for_loss(x[self.val_mask], nodes) for x in (values, self.truth))
        return loss(found - truth)

    def beats(self, values: Tensor, baseline: Tensor) -> bool:
        """Whether the RMSE is lower than the baseline's, and significantly so if cells are few."""
        significant = len(self) >= 1000 or is_significant(
            self.residuals(values), self.residuals(baseline)
        )
        return significant and self.rmse(values) < self.rmse(baseline)

    def best_blend(self, start: Tensor, end: Tensor) -> float:
        """The weight w in [0, 1] for which (1 - w) start + w end has the least RMSE."""
        step = (end - start)[self.val_mask]
        return float(safe_divide(-self.residuals(start) @ step, step @ step).clamp(0, 1))

    def subsampled(self, rows: int) -> Holdout:
        """The same split on at most `rows` rows, evenly spaced, that have validation cells."""
        usable = self.val_mask.flatten(0, 1).any(-1).nonzero()[:, 0]
        part = copy.copy(self)
        part.rows = usable[:: max(-(-len(usable) // rows), 1)]
        for name in ("val_mask", "train_mask", "observed", "y", "truth"):
            setattr(part, name, part.select(getattr(self, name)))
        return part

    def select(self, table: Tensor) -> Tensor:
        """The rows of a whole table that a subsampled split uses."""
        return table.flatten(0, 1)[None, self.rows]
