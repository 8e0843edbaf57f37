"""The stages of a fit that follow the choice of the prior: 6 to 9 in `fitting.py`.

They all work from the selected prior's fills of the validation cells.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from . import calibration, kriging_selection, predict, transform_selection, validation
from .error_distribution import ErrorDistribution
from .model import ImputerState
from .model_selection import (
    LEAST_ROWS,
    Selected,
)
from .priors.ou_bridge import OUBridge
from .priors.sparse_prior import Sparse
from .quantities import Quantities, joint_weight
from .quantity_groups import members
from .spacetime.spacetime_prior import Spacetime
from .target_transforms import (
    BoxCoxTransform,
    ColumnwiseTransform,
    TargetTransform,
)
from .validation import HeldOutFills, Holdout

# The number of folds in which all readings are hidden, for estimate="mean".
_MEAN_FOLDS = 8


def calibrate(
    imputer: ImputerState,
    transformer: TargetTransform,
    selected: Selected,
    z: Tensor,
    observed: Tensor,
    gaps: Tensor,
) -> Tensor:
    """Calibrate the standard deviations, fit the bridge if needed, and set the expected error.

    Returns the factors that calibrate the validation's own standard deviations.
    """
    factor = calibration.calibration(transformer, selected.rowwise) or 1e-12
    imputer.calibration = z.new_tensor(factor)
    validated, empty = selected.joint or selected.rowwise, ~observed.any(-1, keepdim=True)
    error, factors = calibration.rmse(transformer, validated), imputer.calibration
    # `gain` converts an error after the transform to the readings' units.
    gain = error / validated.holdout.rmse(validated.estimate.values) if error > 0 else 1
    error *= selected.error_ratio

    if isinstance(selected.prior, Spacetime):
        assert selected.at_gaps is not None
        std_factors = calibration.std_factors(transformer, validated)
        selected.prior.stretch.copy_(z.new_tensor(std_factors) / factor)
        holdout = validated.holdout
        has_reading = holdout.train_mask.any(-1, keepdim=True)
        among_readings = holdout.restricted(has_reading)
        factors = torch.where(has_reading, z.new_tensor(std_factors[0]), std_factors[1])
        if (own_gaps := gaps if selected.fills_outages else gaps & ~empty).any():
            error = calibration.error_at_gaps(
                transformer, validated, selected.at_gaps, own_gaps, std_factors
            )
        elif len(among_readings):
            error = calibration.rmse(transformer, validated._replace(holdout=among_readings))

    if not selected.fills_outages:
        outage = gain * _fit_bridge(imputer, z, observed)
        if fraction := float((gaps & empty).sum() / gaps.sum().clamp_min(1)):
            elsewhere = (1 - fraction) * error**2 if fraction < 1 else 0
            error = math.sqrt(elsewhere + fraction * outage**2)
    imputer.held_out_error = z.new_tensor(error)
    return factors


def _fit_bridge(imputer: ImputerState, z: Tensor, observed: Tensor) -> float:
    """Fit the bridge, if rows are times. Return the RMSE of fills in rows without a reading."""
    if not imputer.temporal:
        return float(imputer.node_variances.mean().sqrt())  # such rows get the nodes' means

    def fill(z: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(prior := imputer.fitted_prior, Spacetime):
            informed = observed.any(-1, keepdim=True).expand_as(z)
            return prior(z, observed, inexact=True).values, informed
        estimate, informed = predict.prior_estimate(imputer, z, observed)
        return estimate.values, informed

    imputer.bridge = OUBridge(z.shape[-1], z)
    generator = torch.Generator().manual_seed(imputer.seed)
    return imputer.bridge.fit(z, observed, imputer.node_means, fill, generator)


def finish_one_quantity(
    imputer: ImputerState, holdout: Holdout, selected: Selected, fills: HeldOutFills
) -> None:
    """Set the bounds' slack and the distribution of the errors, and fit kriging."""
    transformer, (split, estimate) = imputer.scale, selected.joint or selected.rowwise
    assert transformer is not None
    if isinstance(transformer, BoxCoxTransform):
        readings, limits = holdout.truth[holdout.observed], transformer.limits
        transformer.slack = transform_selection.slack(limits, readings, fills.rmse())
        imputer.errors = ErrorDistribution([fills], limits[:1])
    if (sites := kriging_selection.sites_of(imputer, split.y)) is not None:
        # The validation's estimate completes the table well enough, and costs nothing more.
        z = split.truth.where(split.observed, (selected.at_gaps or estimate).values)
        has_readings = holdout.observed.any(0).any(0)
        imputer.kriging = kriging_selection.fit_kriging(
            sites,
            imputer.harmonic,
            transformer,
            z,
            split.observed,
            has_readings,
            imputer.node_means,
        )
        # In a few rows, a node may lack readings by chance, and is a gap like any other.
        are_few = min(int(holdout.observed.any(-1).sum()), int(has_readings.sum())) < LEAST_ROWS
        if are_few or isinstance(selected.prior, Sparse):
            imputer.kriging.unobserved = imputer.kriging.unobserved[:0].clone()


def finish_quantities(
    imputer: ImputerState,
    quantities: Quantities,
    holdout: Holdout,
    fills: HeldOutFills,
    alone: dict[int, tuple[ImputerState, HeldOutFills]],
) -> None:
    """Calibrate each group by itself, and weigh the joint fills against its own imputer's."""
    transformer, columns, calibrated = imputer.scale, members(quantities.groups), []
    assert isinstance(transformer, ColumnwiseTransform)
    for group, own in enumerate(columns):
        part, limits = fills.columns(own), transformer.limits[:, own[0]]
        factor = calibration.std_factor(transformer, part.with_std_times)
        transformer.std_factors[own] *= factor
        calibrated.append(part.with_std_times(factor))
        readings = holdout.truth[..., own][holdout.observed[..., own]]
        slack = transform_selection.slack(limits, readings, part.rmse())
        transformer.slack[:, own] = slack[:, None]
        quantities.errors[group] = part.rmse()
        if group in alone:
            quantities.add(group, alone[group][0])
            quantities.weights[group], ratio = joint_weight(alone[group][1], part)
            quantities.errors[group] = ratio * alone[group][0].expected_error
    firsts = torch.stack([own[0] for own in columns])
    imputer.errors = ErrorDistribution(calibrated, transformer.limits[0, firsts])
    imputer.held_out_error = quantities.errors[quantities.groups].square().nanmean().sqrt()


@torch.no_grad()
def refine_errors(imputer: ImputerState, y: Tensor, observed: Tensor, fills: HeldOutFills) -> None:
    """Estimate the errors' distribution from more cells, if the readings are skewed.

    A few storms decide a total, and a tenth of the readings has too few of them. So the other
    readings are hidden in turn as well. The prior was fitted to those, which flatters it a little.
    """
    errors, transformer = imputer.errors, imputer.scale
    if (
        errors is None
        or not isinstance(transformer, BoxCoxTransform)
        or fills.truth.shape != y.shape
    ):
        return
    if not ((transformer.power < 1).any() or transformer.shower.any() or errors.shortfalls.any()):
        return
    generator, found = torch.Generator().manual_seed(imputer.seed), [fills]
    left = observed & ~fills.val_mask
    folds = validation.folds_like_gaps(observed, _MEAN_FOLDS, generator)
    for fold in range(_MEAN_FOLDS):
        given = observed & (folds != fold)
        estimate = predict.own_estimate(imputer, y * given, given, True, False)
        found.append(HeldOutFills(y, left & ~given, estimate))
    pooled = HeldOutFills.pooled(found)
    groups = [pooled]
    if imputer.quantities is not None:
        groups = [pooled.columns(own) for own in members(imputer.quantities.groups)]
    imputer.errors = ErrorDistribution(groups, errors.lows)
