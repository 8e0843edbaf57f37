"""Readings set aside to judge the priors by."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ...solvers.prox import divide
from . import gaps

# Time can bridge rows without a reading, so at least about this share of the rows is held whole.
_LEAST_OUTAGES = 0.015
# This share of the readings is held at random, so that nodes without gaps have a say too.
_LEAST_SCATTERED = 0.01


class Holdout:
    """Splits the observed cells of tables (sequences, rows, N) into `kept` and `held`.

    The held cells, about a tenth of the readings, imitate the table's own gaps. Scattered ones make
    up for a lack of those. Only with `temporal` may a row lose all of its readings.

    Attributes:
        units: Takes values, cell by cell, to the units in which `loss` measures errors.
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
        share = 0.2 if readings < 2000 else 0.1
        # Without time, outages teach nothing, and must not use up the share.
        pattern = observed if temporal else observed | ~reached(observed)
        held = gaps.imitated(pattern, share, generator) & observed
        scattered = _LEAST_SCATTERED
        if (held & reached(observed & ~held)).sum() < share / 4 * readings:
            scattered = max(share - int(held.sum()) / readings, share / 3)
        held |= observed & (gaps.draw(tuple(y.shape), generator, y) < scattered)
        if temporal and y.shape[1] > 1:
            lost = observed.any(-1) & ~(observed & ~held).any(-1)
            if lost.float().mean() < _LEAST_OUTAGES:
                held |= observed & (gaps.draw((*y.shape[:2], 1), generator, y) < _LEAST_OUTAGES)
        # Every prior must stand a chance: leave each cell something to go on.
        support = reached(observed & ~held)
        self.held = held & (support.any(1, keepdim=True) if temporal else support)
        self.observed, self.kept = observed, observed & ~self.held
        self.y, self.truth = y * self.kept, y
        self.rows = torch.arange(y.shape[0] * y.shape[1], device=y.device)  # in the whole table
        self.units: Callable[[Tensor], Tensor] = lambda values: values

    def __len__(self) -> int:
        return int(self.held.sum())

    def of(self, z: Tensor, units: Callable[[Tensor], Tensor]) -> Holdout:
        """The same split of the readings on another scale, which may have several channels."""
        split, channels = copy.copy(self), len(z) // len(self.y)
        masks = self.held, self.kept, self.observed
        split.held, split.kept, split.observed = (x.repeat(channels, 1, 1) for x in masks)
        split.y, split.truth, split.units = z * split.kept, z, units
        split.rows = torch.arange(channels * len(self.rows), device=z.device)
        return split

    def real_gaps(self) -> Holdout:
        """The table as it was given, with its own gaps for held cells. They have no truth."""
        split, observed = copy.copy(self), self.observed
        split.kept, split.held, split.y = observed, ~observed, self.truth
        return split

    def only(self, cells: Tensor) -> Holdout:
        """The same split, judged on these cells alone."""
        part = copy.copy(self)
        part.held = self.held & cells
        return part

    def misses(self, values: Tensor) -> Tensor:
        """The error at each held cell."""
        return (values - self.truth)[self.held]

    def error(self, values: Tensor) -> float:
        """The root mean square of those."""
        return float(self.misses(values).square().mean().sqrt())

    def loss(self, values: Tensor) -> float:
        """`gaps.loss` at the held cells."""
        return gaps.loss(self.units(values[self.held]) - self.units(self.truth[self.held]))

    def beats(self, values: Tensor, rival: Tensor) -> bool:
        """Whether one estimate has less error than another, and not by chance."""
        sure = len(self) >= 1000 or gaps.is_clear(self.misses(values), self.misses(rival))
        return sure and self.error(values) < self.error(rival)

    def best_mixture(self, start: Tensor, end: Tensor) -> float:
        """How far from one estimate towards another, from 0 to 1, the error is least."""
        step = (end - start)[self.held]
        return float(divide(-self.misses(start) @ step, step @ step).clamp(0, 1))

    def thinned(self, rows: int) -> Holdout:
        """The same split on at most so many rows, evenly spaced, that have held cells."""
        usable = self.held.flatten(0, 1).any(-1).nonzero()[:, 0]
        part = copy.copy(self)
        part.rows = usable[:: max(-(-len(usable) // rows), 1)]
        for name in ("held", "kept", "observed", "y", "truth"):
            setattr(part, name, part.select(getattr(self, name)))
        return part

    def select(self, table: Tensor) -> Tensor:
        """The rows of a whole table that a thinned split uses."""
        return table.flatten(0, 1)[None, self.rows]
