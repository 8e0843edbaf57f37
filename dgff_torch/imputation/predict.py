"""The stages of a fill, in order.

1. Mask the readings that the outlier detector flags.
2. Transform the others.
3. Apply the fitted prior. Where it knows nothing, use harmonic interpolation or the nodes' means.
4. Bridge the rows that have no reading.
5. Krige the nodes that had no reading in the fit.
6. Invert the transform, and keep the result within the bounds.
7. Move each fill to its mean or median, if `estimate` asks for one.
8. Blend in the fills of the quantities that have an imputer of their own.
9. Fill cumulative columns through their increments.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._autodiff import maybe_any
from .._tensors import cast
from . import meters, quantities
from .error_distribution import ErrorDistribution
from .model import ImputerState
from .priors.prior import Estimate
from .residuals import standardised, standardised_residuals
from .target_transforms import BoxCoxTransform, ColumnwiseTransform


def fill(
    imputer: ImputerState,
    y: Tensor,
    observed: Tensor,
    variance: bool,
    denoise: bool,
    kind: str | None = None,
) -> Estimate:
    """Estimate float64 tables (sequences, rows, N), which are zero in their gaps.

    `kind` overrules the imputer's own `estimate`.
    """
    kind, groups = kind or imputer.estimate, imputer.quantities
    if not y.numel():
        return own_estimate(imputer, y, observed, variance, denoise)
    if groups is None or maybe_any(groups.weights > 0):
        estimate = _point_estimate(imputer, y, observed, variance, denoise, kind)
    else:
        estimate = Estimate(y, y if variance else None)
    for group, part in groups.alone().items() if groups is not None else ():
        assert groups is not None
        if maybe_any((weight := cast(groups.weights, y)[group]) < 1):
            own = groups.columns(group, len(part.node_means)).to(y.device)
            alone = fill(part, y[..., own], observed[..., own], variance, denoise, kind)
            estimate = quantities.blended(estimate, alone, own, weight)
    if imputer.meters is not None and y.shape[1] > 1:
        own = imputer.meters.columns.to(y.device)
        found, cells = fill_meters(imputer.meters, y[..., own], observed[..., own], variance)
        found = found._replace(values=found.values.clamp(*imputer.given_limits()))
        estimate = _replaced(estimate, own, cells, found)
    return estimate


def own_estimate(
    imputer: ImputerState, y: Tensor, observed: Tensor, variance: bool, denoise: bool
) -> Estimate:
    """Stages 1 to 6, which use the imputer's own prior alone."""
    return _estimate_readings(imputer, *_screened(imputer, y, observed), variance, denoise)


def completed(
    imputer: ImputerState, y: Tensor, observed: Tensor, variance: bool
) -> tuple[Estimate, Tensor, Tensor]:
    """Stages 1 to 4, with the readings put back. Also return the transformed tables and mask."""
    z, observed = _screened(imputer, y, observed)
    if imputer.scale is not None:
        z, observed = imputer.scale.transform(z, observed)
    return _with_readings(_bridged(imputer, z, observed, variance, False), z, observed), z, observed


def fill_meters(
    model: meters.Meters, y: Tensor, observed: Tensor, variance: bool
) -> tuple[Estimate, Tensor]:
    """Fill tables of cumulative columns, and flag the cells that could be filled so."""
    steps, known = meters.increments_of(y, observed)
    found = fill(model.increments, steps, known, variance, False)
    (values, variances), cells = meters.accumulated(
        y, observed, _with_readings(found, steps, known)
    )
    factor = cast(model.std_factor, y)
    return Estimate(values, None if variances is None else variances * factor**2), cells


def from_errors(
    imputer: ImputerState,
    estimate: Estimate,
    apply: Callable[[ErrorDistribution, Tensor], Tensor],
) -> Tensor:
    """`apply(errors, groups)`, with each node's own distribution of errors."""
    assert imputer.errors is not None
    device, kriging = estimate.values.device, imputer.kriging
    groups = torch.zeros(estimate.values.shape[-1], dtype=torch.long, device=device)
    own = groups if imputer.quantities is None else imputer.quantities.groups.to(device)
    values = apply(imputer.errors, own)
    if kriging is None or kriging.errors is None or not len(kriging.unobserved):
        return values
    kriged = groups.index_fill(0, kriging.unobserved.to(device), 1) > 0
    return torch.where(kriged, apply(kriging.errors, groups), values)


def within_bounds(
    imputer: ImputerState, values: Tensor, fills: Tensor, y: Tensor, observed: Tensor
) -> Tensor:
    """Clamp values to the bounds that are in force for these fills of the tables y."""
    if not isinstance(imputer.scale, BoxCoxTransform):
        return values
    z = imputer.scale.transform(y, observed)[0]
    return torch.clamp(values, *imputer.scale.bounds_in_force(fills, z, observed, imputer.temporal))


def residual_scores(imputer: ImputerState, y: Tensor, observed: Tensor) -> Tensor:
    """Each reading's cross-validated standardised residual, for `Imputer.surprise`."""
    transformer, readings = imputer.scale, y
    outlier = None if imputer.screen is None else imputer.screen(y, observed)
    difference = torch.sub if transformer is None else transformer.difference
    run: Callable[..., Estimate] = _estimate_readings
    if transformer is not None and transformer.stabilises_variance:
        run, y = _estimate_transformed, transformer.transform(y, observed)[0]

    def estimate(y: Tensor, observed: Tensor, jointly: bool) -> Estimate:
        shape = y.shape if jointly else (-1, 1, y.shape[-1])
        values, variance = run(imputer, y.reshape(shape), observed.reshape(shape), True, False)
        assert variance is not None
        variance = variance if transformer is None else transformer.scoring_variance(variance)
        return Estimate(values.view_as(y), variance.view_as(y))

    scores = standardised_residuals(y, observed, estimate, imputer.temporal, outlier, difference)
    if not isinstance(transformer, ColumnwiseTransform):
        return scores
    # That transform maps every reading of a constant column to 0, so compare the readings instead.
    constant = (cast(transformer.spreads, y) == 0) & cast(transformer.std_factors, y).isfinite()
    changes = standardised(readings, Estimate(transformer.inverse_transform(y), 0 * y))
    return torch.where(constant & observed, changes, scores)


def prior_estimate(
    imputer: ImputerState,
    z: Tensor,
    observed: Tensor,
    variance: bool = False,
    denoise: bool = False,
) -> tuple[Estimate, Tensor]:
    """The prior's estimate, and the informed cells: those that it predicts from their own row."""
    harmonic = imputer.harmonic
    prior = imputer.fitted_prior or harmonic
    values, variances = prior(z, observed, variance, denoise) if z.numel() else (z, z)
    if variances is not None:
        variances = variances * cast(imputer.calibration, z) ** 2
    estimate, means = Estimate(values, variances), cast(imputer.node_means, z)

    unknown, has_reading = means.isnan(), observed.any(-1, keepdim=True)
    if prior.has_history and not maybe_any(unknown):
        return estimate, has_reading.expand_as(observed)
    reached = harmonic.reached(observed)
    if prior.has_history and maybe_any(unfitted := unknown & reached):
        estimate = _where(unfitted, harmonic(z, observed, variance, denoise), estimate)
    if maybe_any(unreachable := ~reached & (unknown | (not prior.has_history))):
        estimate = _where(unreachable, Estimate(means, cast(imputer.node_variances, z)), estimate)
    return estimate, ~unreachable & has_reading


def _estimate_readings(
    imputer: ImputerState, y: Tensor, observed: Tensor, variance: bool, denoise: bool
) -> Estimate:
    if imputer.scale is None or not y.numel():
        return _estimate_transformed(imputer, y, observed, variance, denoise)
    z, observed = imputer.scale.transform(y, observed)
    estimate = _estimate_transformed(imputer, z, observed, variance, denoise)
    return imputer.scale.inverse_transform_estimate(estimate, z, observed, imputer.temporal)


def _screened(imputer: ImputerState, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    if imputer.screen is None or not y.numel():
        return y, observed
    observed = observed & ~imputer.screen(y, observed)
    return y * observed, observed


def _point_estimate(
    imputer: ImputerState, y: Tensor, observed: Tensor, variance: bool, denoise: bool, kind: str
) -> Estimate:
    if kind == "auto" or imputer.errors is None:
        return own_estimate(imputer, y, observed, variance, denoise)
    estimate = own_estimate(imputer, y, observed, True, denoise)
    values = from_errors(
        imputer, estimate, lambda errors, groups: errors.point_estimate(estimate, groups, kind)
    )
    values = within_bounds(imputer, values, estimate.values, y, observed)
    return Estimate(
        estimate.values.where(observed, values), estimate.variance if variance else None
    )


def _estimate_transformed(
    imputer: ImputerState, z: Tensor, observed: Tensor, variance: bool, denoise: bool
) -> Estimate:
    estimate, kriging = _bridged(imputer, z, observed, variance, denoise), imputer.kriging
    if kriging is None or not len(kriging.unobserved) or not z.numel():
        return estimate
    nodes, filled = kriging.unobserved.to(z.device), _with_readings(estimate, z, observed)
    found = kriging(filled, observed, kriging.sites(z).take(nodes))
    if maybe_any(kriging.prefers_graph):
        known = observed | observed.new_zeros(z.shape[-1]).index_fill(
            0, kriging.stations.to(z.device), True
        )
        by_graph = imputer.harmonic(filled.values.nan_to_num() * known, known).values[..., nodes]
        found = found._replace(
            values=by_graph.where(kriging.prefers_graph.to(z.device), found.values)
        )
    # A node that has readings by now is better filled from those.
    seen = observed[..., nodes]
    return _replaced(
        estimate, nodes, ~(seen.any(1, keepdim=True) if imputer.temporal else seen), found
    )


def _bridged(
    imputer: ImputerState, z: Tensor, observed: Tensor, variance: bool, denoise: bool
) -> Estimate:
    estimate, informed = prior_estimate(imputer, z, observed, variance, denoise)
    if imputer.bridge is not None and z.shape[1] > 1 and maybe_any(~informed):
        levels = cast(imputer.node_means, z), cast(imputer.node_variances, z)
        estimate = imputer.bridge(estimate, informed, *levels)
    return estimate


def _with_readings(estimate: Estimate, y: Tensor, observed: Tensor) -> Estimate:
    return _where(observed, Estimate(y, torch.zeros_like(y)), estimate)


def _replaced(whole: Estimate, columns: Tensor, cells: Tensor, part: Estimate) -> Estimate:
    """Replace these cells of some columns by those of `part`."""

    def replace(x: Tensor, new: Tensor) -> Tensor:
        return x.index_copy(-1, columns, torch.where(cells, new, x[..., columns]))

    if whole.variance is None or part.variance is None:
        return Estimate(replace(whole.values, part.values), None)
    return Estimate(replace(whole.values, part.values), replace(whole.variance, part.variance))


def _where(cells: Tensor, inside: Estimate, outside: Estimate) -> Estimate:
    values = torch.where(cells, inside.values, outside.values)
    if inside.variance is None or outside.variance is None:
        return Estimate(values, None)
    return Estimate(values, torch.where(cells, inside.variance, outside.variance))
