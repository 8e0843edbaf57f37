"""Calibration of the standard deviations on validation cells, and the expected error.

The standard deviations are multiplied by c^(n / (n + 5)), where n counts the validation cells and

    c = (90% quantile of |residual| / std) / Z_90,

so that 90% intervals cover about 90% of those cells. This is the locally weighted score of split
conformal prediction. It carries no guarantee here, because the same cells select the prior, the
prior is then refitted, and the exponent shrinks c towards 1. All errors are in the readings' units.

Lei, G'Sell, Rinaldo, Tibshirani and Wasserman (2018), "Distribution-free predictive inference for
    regression", Journal of the American Statistical Association 113(523).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .model_selection import Validation
from .priors.prior import Z_90, Estimate
from .target_transforms import TargetTransform
from .validation import HeldOutFills


def held_out_fills(
    transformer: TargetTransform, validation: Validation, factor: float | Tensor = 1.0
) -> HeldOutFills:
    """A validation in the readings' units, with the stds times `factor`."""
    holdout, (values, variance) = validation
    assert variance is not None
    estimate = transformer.inverse_transform_estimate(
        Estimate(values, variance * factor**2), holdout.y, holdout.train_mask, False
    )
    truth = transformer.inverse_transform(holdout.truth)
    return HeldOutFills(truth, holdout.val_mask[: len(truth)], estimate)


def residuals_and_variances(
    transformer: TargetTransform, validation: Validation, factor: float = 1.0
) -> tuple[Tensor, Tensor]:
    """The residual and predicted variance at each validation cell, with stds times `factor`."""
    return _at_cells(transformer, held_out_fills(transformer, validation, factor))


def _at_cells(transformer: TargetTransform, fills: HeldOutFills) -> tuple[Tensor, Tensor]:
    truth, val_mask, (values, variance) = fills
    assert variance is not None
    return transformer.difference(values, truth)[val_mask], variance[val_mask]


def rmse(transformer: TargetTransform, validation: Validation) -> float:
    """The root mean square error at the validation cells."""
    return float(residuals_and_variances(transformer, validation)[0].square().mean().sqrt())


def calibration(transformer: TargetTransform, validation: Validation) -> float:
    """The factor on standard deviations for which 90% intervals cover 90% of validation cells."""
    return std_factor(transformer, functools.partial(held_out_fills, transformer, validation))


def std_factor(transformer: TargetTransform, fills: Callable[[float], HeldOutFills]) -> float:
    """`calibration`, for any estimate. `fills` gives it with its stds times a factor."""
    factor, count = 1.0, 0
    for _ in range(3):  # iterate, since the inverse transform is not linear in the std
        residuals, variance = _at_cells(transformer, fills(factor))
        scores = (residuals.abs() / variance.sqrt())[(variance > 0) & variance.isfinite()]
        if not (count := len(scores)):
            return 1.0
        # If nearly all fills are exact, as in a drought, raise the level to keep a nonzero width.
        level = max(0.9, (1 + float((scores < 1e-9).double().mean())) / 2)
        factor *= float(scores.sort().values[min(int(level * count), count - 1)]) / Z_90
    return float(factor ** (count / (count + 5)))


def std_factors(transformer: TargetTransform, validation: Validation) -> tuple[float, float]:
    """`calibration` in rows that have readings, and in those without."""
    holdout, estimate = validation
    empty = ~holdout.train_mask.any(-1, keepdim=True)
    parts = [Validation(holdout.restricted(cells), estimate) for cells in (~empty, empty)]
    among, outages = (calibration(transformer, part) for part in parts)
    if not len(parts[0].holdout):
        return outages, outages
    # The errors within a row are correlated, so count rows and not cells.
    rows = int(parts[1].holdout.val_mask.any(-1).sum())
    weight = rows / (rows + 3)
    return among, among ** (1 - weight) * outages**weight


def error_at_gaps(
    transformer: TargetTransform,
    validation: Validation,
    at_gaps: Estimate,
    gaps: Tensor,
    factors: tuple[float, float],
) -> float:
    """The RMSE to expect at a table's own gaps, of which there must be some.

    They may be harder or easier than the validation cells: a dead sensor, for example, has no
    readings to hold out. So the validation MSE is multiplied by the ratio of the mean predicted
    variances at the gaps and at the validation cells. Empty rows are treated separately.
    """
    holdout, estimate = validation
    observed, total = holdout.observed, 0.0
    for factor, is_empty in zip(factors, (False, True), strict=True):
        own_gaps = gaps & (observed.any(-1, keepdim=True) != is_empty)
        if not own_gaps.any():
            continue
        similar = holdout.restricted(holdout.train_mask.any(-1, keepdim=True) != is_empty)
        residuals, predicted = residuals_and_variances(
            transformer, Validation(similar if len(similar) else holdout, estimate), factor
        )
        real = holdout.real_gaps().restricted(own_gaps)
        at_real = residuals_and_variances(transformer, Validation(real, at_gaps), factor)
        predicted_at_gaps, measured = at_real[1].mean(), residuals.square().mean()
        excess = measured / predicted.mean()
        # The errors within an outage are correlated, so with few outages shrink `excess` towards 1.
        if is_empty:
            outages = int(similar.val_mask.any(-1).int().diff().abs().sum()) / 2
            excess = excess ** (outages / (outages + 5))
        expected = excess * predicted_at_gaps
        total += float(torch.where(expected.isfinite(), expected, measured) * own_gaps.sum())
    return math.sqrt(total / int(gaps.sum()))
