"""Readings set aside to judge the priors by."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ...solvers.prox import divide
from .prior import Estimate

Z_90 = 1.6449  # a standard normal's 90% interval


class Holdout:
    """Splits the observed cells of tables (sequences, rows, N) into `kept` and `held`.

    The held cells imitate the table's own gaps, runs included: they are those gaps half a table
    later, thinned to about a tenth of the readings. Rows without a reading are not imitated: they
    tell nothing about a prior, and `Bridge` has a trial of its own for them.
    """

    def __init__(
        self,
        y: Tensor,
        observed: Tensor,
        reached: Callable[[Tensor], Tensor],
        generator: torch.Generator,
    ) -> None:
        def draw(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, device="cpu").to(y.device)

        sequences, rows, size = y.shape
        readings = int(observed.sum())
        share = 0.2 if readings < 2000 else 0.1
        held = observed & (~observed & reached(observed)).roll(rows // 2, 1)
        imitable = int(held.sum()) / readings
        if imitable < share / 4:
            held = observed & (draw(*y.shape) < share)
        else:
            stretch = max(min(rows // 8, 96), 1)
            chance = draw(sequences, -(-rows // stretch), size).repeat_interleave(stretch, 1)
            held &= chance[:, :rows] < share / imitable
        # Every prior must stand a chance: leave each row something to go on.
        self.held = held & reached(observed & ~held)
        self.kept = observed & ~self.held
        self.y, self.truth = y * self.kept, y
        self.rows = torch.arange(sequences * rows, device=y.device)  # places in the whole table

    def __len__(self) -> int:
        return int(self.held.sum())

    def misses(self, values: Tensor) -> Tensor:
        """The error at each held cell."""
        return (values - self.truth)[self.held]

    def error(self, values: Tensor) -> float:
        """The root mean square of those."""
        return float(self.misses(values).square().mean().sqrt())

    def beats(self, values: Tensor, rival: Tensor) -> bool:
        """Whether one estimate is better than another by more than two standard errors."""
        gain = self.misses(rival).abs() - self.misses(values).abs()
        clear = len(gain) > 4 and bool(gain.mean() > 2 * gain.std() / len(gain) ** 0.5)
        return (clear or len(gain) >= 1000) and self.error(values) < self.error(rival)

    def best_mixture(self, start: Tensor, end: Tensor) -> float:
        """How far from one estimate towards another, from 0 to 1, the error is least."""
        step = (end - start)[self.held]
        return float(divide(-self.misses(start) @ step, step @ step).clamp(0, 1))

    def calibration(self, estimate: Estimate) -> float:
        """The factor on standard deviations that makes 90% intervals hold 90% of the held cells."""
        assert estimate.variance is not None
        deviation = estimate.variance[self.held].sqrt()
        scores = (self.misses(estimate.values).abs() / deviation)[
            (deviation > 0) & deviation.isfinite()
        ]
        if not len(scores):
            return 1.0
        quantile = float(scores.kthvalue(int(0.9 * len(scores)) + 1).values)
        return float((quantile / Z_90) ** (len(scores) / (len(scores) + 5)))

    def thinned(self, rows: int) -> Holdout:
        """The same split on at most so many rows, evenly spaced, that have held cells."""
        usable = self.held.flatten(0, 1).any(-1).nonzero()[:, 0]
        part = copy.copy(self)
        part.rows = usable[:: max(-(-len(usable) // rows), 1)]
        for name in ("held", "kept", "y", "truth"):
            setattr(part, name, part.select(getattr(self, name)))
        return part

    def select(self, table: Tensor) -> Tensor:
        """The rows of a whole table that a thinned split uses."""
        return table.flatten(0, 1)[None, self.rows]
