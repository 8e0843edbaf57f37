"""Cross-validated standardised residuals, which work with any prior.

The readings are divided into FOLDS folds. Each fold in turn is hidden and filled, which gives

    z = (y - prediction) / std(prediction)

for its readings. Those with |z| > _SUSPECT are then hidden together and scored again, and keep the
smaller score, so that a spike does not raise its neighbours' scores. A temporal imputer scores each
reading both from its own row and from the whole table.

Stone (1974), "Cross-validatory choice and assessment of statistical predictions", Journal of the
    Royal Statistical Society B 36(2).
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .priors.prior import Estimate

#: Fills tables (y, observed) with variances: their rows jointly if the flag is set, else one by
#: one.
Estimator = Callable[[Tensor, Tensor, bool], Estimate]
Difference = Callable[[Tensor, Tensor], Tensor]

#: The number of folds. Their pattern repeats after FOLDS rows.
FOLDS = 5
# A reading with a larger |z| may be the cause of other readings' large residuals.
_SUSPECT = 3.0
# The row-wise score can overrule the temporal one. Its weight rises from 0 to 1 as its size goes
# from _RAMP_START to _RAMP_END.
_RAMP_START = 4.0
_RAMP_END = 6.0
# The least std, relative to a reading and its prediction: a few rounding errors of float64.
_ROUNDING = 2e-15


def standardised(y: Tensor, estimate: Estimate, difference: Difference = torch.sub) -> Tensor:
    """(y - prediction) / std, or 0 where there is no prediction."""
    values, variance = estimate
    assert variance is not None
    # A constant node has a std of zero. Rounding must not count there, but a real change must.
    min_std = _ROUNDING * (y.abs() + values.abs())
    return (difference(y, values) / variance.sqrt().maximum(min_std)).nan_to_num(0)


@torch.no_grad()
def standardised_residuals(
    y: Tensor,
    observed: Tensor,
    estimate: Estimator,
    temporal: bool,
    outlier: Tensor | None = None,
    difference: Difference = torch.sub,
) -> Tensor:
    """Each reading's signed distance from its prediction, in standard deviations.

    It is NaN in gaps, and zero where nothing predicts the reading.

    Args:
        y: Tables (sequences, rows, N), zero in their gaps.
        observed: True at the readings.
        estimate: The model, which is called about `FOLDS` times, or twice that with `temporal`.
        temporal: Whether the rows are neighbours in time.
        outlier: Readings that are scored, but not used to predict others.
        difference: Subtracts a prediction from a reading.
    """
    trusted = observed if outlier is None else observed & ~outlier
    rows, nodes = (torch.arange(size, device=y.device) for size in y.shape[1:])

    def scores(given: Tensor, jointly: bool) -> Tensor:
        return standardised(y, estimate(y * given, given, jointly), difference)

    def cross_validated(folds: Tensor, count: int, trusted: Tensor, jointly: bool) -> Tensor:
        z = torch.zeros_like(y)
        for fold in range(count):
            hidden = folds == fold
            z = torch.where(hidden & observed, scores(trusted & ~hidden, jointly), z)
        # A spike distorts its neighbours' predictions, so score again without the suspects.
        suspect = z.abs() > _SUSPECT
        if suspect.any():
            again = scores(trusted & ~suspect, jointly)
            z = torch.where(suspect & (again.abs() < z.abs()), again, z)
        return z

    z = cross_validated(nodes % FOLDS, min(FOLDS, len(nodes)), trusted, False)
    if temporal and len(rows) > 1:
        # A stuck or drifting sensor agrees with its own adjacent readings.
        rowwise = z * ((z.abs() - _RAMP_START) / (_RAMP_END - _RAMP_START)).clamp(0, 1)
        folds = (nodes + 2 * rows[:, None]) % FOLDS
        z = cross_validated(folds, FOLDS, trusted & (z.abs() < _RAMP_END), True)
        z = torch.where(rowwise.abs() > z.abs(), rowwise, z)
    return z.masked_fill(~observed, torch.nan)
