"""Choose the settings of the Box-Cox transform from the readings and the validation cells.

The bounds come from a sign that never changes, a cap of 1 or 100, or a point mass at either end. A
sign or a cap that the readings only just keep to may be chance, and is given some slack.

The exponent p is found by a greedy search over 1, 0.6 and 0.35. Each is scored by the validation
error, in the readings' units, of a quick Gaussian model: five rounds of EM for the covariance

    C = (1 - a) S + a I,

with S the sample covariance. A lower p must reduce the absolute error, and may raise the RMSE only
slightly.

Zero-inflated readings such as rainfall are called dry at the lower bound, and wet above it. For
them, two rules that set fills to the bound are tried: see `dries` and `trace` of `BoxCoxTransform`.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._tensors import safe_divide
from ..linalg.conditioning import condition
from . import validation
from .priors.ou_bridge import interpolate_linear
from .priors.prior import Estimate
from .target_transforms import BoxCoxTransform, ColumnwiseTransform
from .validation import Holdout

# The number of readings that must respect a bound before it is inferred.
_MIN_READINGS = 12
# The upper bounds of fractions and percentages.
_CAPS = (1.0, 100.0)
# A cap is inferred if the largest reading lies between this fraction of it and the cap itself.
_NEAR_CAP = 0.95
# An extreme value is a sensor's limit if this fraction of the readings equal it,
_POINT_MASS = 0.01
# and at least this number of them.
_MIN_POINT_MASS = 10
# A bound is firm if this number of readings equal it.
_MIN_HITS = 3
# Another may be passed by an estimate that lies this number of validation RMSEs beyond it.
_SLACK = 3.0
# A constant column with fewer readings may be so by chance, and its fills have no finite std.
_MIN_CONSTANT_READINGS = 5
# The exponents to try, each with the fraction of the absolute error that it must save.
_POWERS = ((0.6, 0.0), (0.35, 0.02))
# The factor by which an exponent may raise the quick model's RMSE.
_MAX_RMSE_RATIO = 1.015
# The same with `temporal`. The quick model has larger errors than the space-time prior, and so
# overstates the bias that the transform causes.
_MAX_TEMPORAL_RMSE_RATIO = 1.06
# If std / (mean - lower bound) is below this, every power is nearly linear over the readings.
_MIN_VARIATION = 0.25
# Readings with a smaller skewness are not transformed.
_MIN_SKEW = 0.3
# The most rows and nodes on which the exponents are tried.
_MAX_ROWS = 1500
_MAX_NODES = 64
# The fraction of the readings at the lower bound from which a table counts as zero-inflated.
_MIN_DRY_FRACTION = 0.05
# The candidates for `trace`, as fractions of the median wet reading's distance from the bound.
_TRACES = (0.02, 0.05, 0.1, 0.2, 0.35)
# A node is in `dries` if it is dry with this probability when the rest of its row is dry.
_MIN_DRY_PROBABILITY = 0.75


def limits(readings: Tensor) -> tuple[float, float]:
    """Infer bounds from a sign that never changes, a cap, or a point mass at either end."""
    low, high = -math.inf, math.inf
    if len(readings) < _MIN_READINGS:
        return low, high
    least, most = (float(x) for x in readings.aminmax())
    if least >= 0:
        low, high = 0.0, next((cap for cap in _CAPS if _NEAR_CAP * cap <= most <= cap), high)
    elif most <= 0:
        high = 0.0
    min_count = max(_POINT_MASS * len(readings), _MIN_POINT_MASS)
    if least < most and (readings == least).sum() >= min_count:
        low = least
    if least < most and (readings == most).sum() >= min_count:
        high = most
    return low, high


def slack(limits: Tensor, readings: Tensor, error: float) -> Tensor:
    """By how much an estimate must pass each inferred bound to lift it, for this validation RMSE.

    A bound is firm if readings reach it, if they are far from it, or if they thin out away from it,
    as those of a concentration do. Zero is also firm for whole numbers, which may be counts.
    Otherwise it may be chance, as when a temperature stays just above 0, or a pollutant below 100.
    """
    result = torch.full_like(limits, math.inf)
    if len(readings) < 2 or not math.isfinite(error):
        return result
    spread = readings.std()
    skew = safe_divide(readings - readings.mean(), spread).pow(3).mean()
    for end, side in enumerate((1, -1)):
        distances = side * (readings - limits[end])
        reached = (distances.abs() <= 1e-9 * spread).sum() >= _MIN_HITS
        counts = limits[end] == 0 and not (readings - readings.round()).abs().max() > 1e-9
        if not (reached or counts or distances.min() > spread or side * skew > _MIN_SKEW):
            result[end] = _SLACK * error
    return result


def columnwise(
    parts: list[BoxCoxTransform], members: list[Tensor], y: Tensor, observed: Tensor
) -> ColumnwiseTransform:
    """Join the transforms of groups of columns, and standardise each group."""
    joined = ColumnwiseTransform(y.shape[-1], y, bool(parts[0].inferred))
    for part, columns in zip(parts, members, strict=True):
        own, mask = y[..., columns], observed[..., columns]
        for name in ("limits", "power", "origin", "unit"):
            getattr(joined, name)[..., columns] = getattr(part, name)[..., None]
        z, readings = part.transform(own, mask)[0][mask], own[mask]
        varies = len(z) > 1 and bool(z.min() < z.max())
        joined.centres[columns] = z.mean() if varies else z[:1].sum()
        joined.spreads[columns] = z.std() if varies else 0
        joined.loss_units[columns] = readings.std() if varies else 1
        if not varies and len(z) < _MIN_CONSTANT_READINGS:
            joined.std_factors[columns] = math.inf
    return joined


def fit_columnwise_zero_inflation(
    joined: ColumnwiseTransform,
    part: BoxCoxTransform,
    columns: Tensor,
    holdout: Holdout,
    estimate: Estimate,
) -> None:
    """`fit_zero_inflation` for the columns of one group, whose own transform is `part`."""
    centre, spread = joined.centres[columns[0]], joined.spreads[columns[0]]
    own = holdout.columns(columns)
    if not (spread > 0 and len(own) and own.train_mask.any()):
        return
    z = part.transform(joined.inverse_transform(holdout.truth)[..., columns], own.observed)[0]
    values = centre + spread * estimate.values[..., columns]
    fit_zero_inflation(part, own.transformed(z, part.for_loss), Estimate(values, None))
    joined.trace[columns], joined.shower[columns] = part.trace, part.shower / spread


def choose_power(transformer: BoxCoxTransform, holdout: Holdout, temporal: bool) -> None:
    """Set the exponent under which a quick model does best on the validation cells."""
    low, readings = float(transformer.limits[0]), holdout.y[holdout.train_mask]
    unit = float((readings - low).mean())
    if not (0 < unit < math.inf and readings.std() > _MIN_VARIATION * unit):
        return
    if ((readings - readings.mean()) / readings.std()).pow(3).mean() < _MIN_SKEW:
        return
    nodes = slice(None, None, -(-holdout.y.shape[-1] // _MAX_NODES))
    y, truth, train_mask, val_mask = (
        x[..., nodes] for x in (holdout.y, holdout.truth, holdout.train_mask, holdout.val_mask)
    )
    val_mask = val_mask & train_mask.any(1, keepdim=True)
    if val_mask.sum() < 30:
        return

    def residuals(power: float) -> Tensor:
        transformer.power.fill_(power)
        z = transformer.transform(y, train_mask)[0]
        z_truth = transformer.transform(truth, val_mask)[0]
        values, cells = _quick_fill(z, train_mask, z_truth, val_mask, temporal)
        return transformer.for_loss(values, cells.nonzero()[:, -1]) - truth[cells]

    transformer.origin.fill_(low)
    transformer.unit.fill_(unit)
    chosen, best = 1.0, residuals(1.0)
    most = (_MAX_TEMPORAL_RMSE_RATIO if temporal else _MAX_RMSE_RATIO) * best.norm()
    for power, gain in _POWERS:
        candidate = residuals(power)
        if not (candidate.abs().sum() < (1 - gain) * best.abs().sum() and candidate.norm() < most):
            break
        chosen, best = power, candidate
    transformer.power.fill_(chosen)


def fit_zero_inflation(transformer: BoxCoxTransform, holdout: Holdout, estimate: Estimate) -> None:
    """If many readings are at the lower bound, set `shower`, `dries` and `trace` by validation."""
    low, truth = transformer.limits[0], transformer.inverse_transform(holdout.truth)
    above = truth[holdout.train_mask] - low
    wet = above > 1e-9 * above.abs().max()
    if not (low.isfinite() and wet.any() and (~wet).double().mean() >= _MIN_DRY_FRACTION):
        return

    def residuals() -> Tensor:
        point_estimate = Estimate(estimate.values, None)
        values, _ = transformer.inverse_transform_estimate(
            point_estimate, holdout.y, holdout.train_mask, False
        )
        return (values - truth)[holdout.val_mask]

    wet_cells = holdout.restricted(truth > low + 1e-9 * above.max())
    transformer.shower.fill_(wet_cells.rmse(estimate.values) if len(wet_cells) else 0)
    best = residuals()
    transformer.dries = _dry_together(truth <= low + 1e-9 * above.max(), holdout.train_mask)
    if residuals().norm() > 1.02 * best.norm():
        transformer.dries.fill_(False)
    best, chosen = residuals(), 0.0
    for trace in (fraction * float(above[wet].median()) for fraction in _TRACES):
        transformer.trace.fill_(trace)
        if validation.is_better(candidate := residuals(), best):
            best, chosen = candidate, trace
    transformer.trace.fill_(chosen)


def _dry_together(dry: Tensor, observed: Tensor) -> Tensor:
    """Which nodes are mostly dry when all the other readings of their row are."""
    dry, wet = dry & observed, ~dry & observed
    others_dry = (wet.sum(-1, keepdim=True) == wet) & (observed.sum(-1, keepdim=True) > 2)
    # One pseudo-row decides for a node without such rows. It is dry unless the node never is.
    can_be = dry.any(0).any(0) | ~observed.any(0).any(0)
    together, chances = ((x & others_dry).sum((0, 1)) for x in (dry, observed))
    return together + can_be >= _MIN_DRY_PROBABILITY * (chances + 1)


def _quick_fill(
    z: Tensor, train_mask: Tensor, truth: Tensor, val_mask: Tensor, temporal: bool
) -> tuple[Tensor, Tensor]:
    """Fill validation cells under a shrunk sample covariance, on up to _MAX_ROWS rows.

    With `temporal`, the result is blended with linear interpolation in time, at the least-squares
    weight. Returns the values, and the mask of their cells.
    """
    count = train_mask.sum((0, 1))
    means = safe_divide(z.sum((0, 1)), count)
    scales = safe_divide(((z - means) * train_mask).square().sum((0, 1)), count).sqrt()
    rows = val_mask.any(-1).flatten().nonzero()[:, 0]
    rows = rows[:: -(-len(rows) // _MAX_ROWS)]
    x, mask = (
        t.flatten(0, 1)[rows] for t in (safe_divide(z - means, scales) * train_mask, train_mask)
    )
    covariance = identity = torch.ones_like(means).diag()
    shrinkage = max(len(means) / (len(means) + 4 * len(rows)), 0.002)
    for _ in range(5):
        conditional = condition(covariance, torch.linalg.inv(covariance), x, mask, total=True)
        assert conditional.covariance_sum is not None
        sample = (conditional.mean.mT @ conditional.mean + conditional.covariance_sum) / len(rows)
        covariance = torch.lerp((sample + sample.mT) / 2, identity, shrinkage)

    cells = (
        torch.zeros_like(val_mask).flatten(0, 1).index_copy(0, rows, val_mask.flatten(0, 1)[rows])
    )
    values, cells = (means + scales * conditional.mean)[cells[rows]], cells.view_as(val_mask)
    if temporal:
        step = interpolate_linear(z, train_mask)[cells] - values
        weight = safe_divide((truth[cells] - values) @ step, step @ step).clamp(0, 1)
        values = values + step * weight
    return values, cells
