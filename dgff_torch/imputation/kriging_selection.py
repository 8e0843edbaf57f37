"""Fit kriging to a completed table, and validate it by leaving out whole stations.

Those stations calibrate its standard deviations and give the distribution of its errors. If the
graph has nodes without readings, they also decide how those are filled: by kriging, or by harmonic
interpolation in the graph.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import cast
from . import calibration, validation
from .error_distribution import ErrorDistribution
from .kriging import Kriging, Sites, adds_to_coordinates
from .model import ImputerState
from .priors.harmonic import Harmonic
from .priors.prior import Estimate
from .target_transforms import BoxCoxTransform, TargetTransform
from .validation import HeldOutFills

# The most cells, at the stations that are left out, on which kriging is fitted and validated.
_MAX_CELLS = 30_000
# Harmonic interpolation is validated with this number of folds of the stations, on so many rows.
_FOLDS = 24
_GRAPH_ROWS = 48


def sites_of(imputer: ImputerState, like: Tensor) -> Sites | None:
    """The sites of an imputer's nodes, if its graph has coordinates."""
    graph, covariates = imputer.harmonic.graph, imputer.covariates
    if graph.coordinates is None:
        return None
    covariates = None if covariates is None else cast(covariates, like)
    return Sites.of(cast(graph.coordinates, like), graph.geographic, covariates)


@torch.no_grad()
def fit_kriging(
    sites: Sites,
    harmonic: Harmonic,
    transformer: TargetTransform,
    z: Tensor,
    observed: Tensor,
    has_readings: Tensor,
    means: Tensor,
) -> Kriging:
    """Fit to transformed tables z (sequences, rows, N), whose gaps are filled."""
    z, observed = (x.reshape(transformer.channels, -1, x.shape[-1]) for x in (z, observed))
    counts = observed[0].sum(-1)
    rows = (2 * counts >= counts[counts > 0].median()).nonzero()[:, 0]
    # Sample at random, because a regular stride could hit the same hour of every day.
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    rows = rows[order[: _MAX_CELLS // min(int(has_readings.sum()), 100)].to(rows.device)]
    z, observed = z[:, rows].nan_to_num(), observed[:, rows]
    kriging = Kriging(sites, means, z.flatten(0, 1), has_readings)
    if len(kriging.stations) < 3:
        return kriging

    own = kriging.left_out
    at_places = transformer.for_places(len(own))
    values, variance = kriging(Estimate(z, torch.zeros_like(z)), observed, None)
    truth, val_mask = transformer.inverse_transform(z)[..., own], observed[:1, :, own]
    assert variance is not None

    def fills(factor: float) -> HeldOutFills:
        scaled = Estimate(values, variance * factor**2)
        estimate = at_places.inverse_transform_estimate(scaled, z, observed, False)
        return HeldOutFills(truth, val_mask, estimate)

    factor = calibration.std_factor(transformer, fills)
    kriging.std_factor.fill_(factor)
    calibrated = fills(factor)
    residuals = transformer.difference(calibrated.estimate.values, truth)[val_mask]
    kriging.error.copy_(residuals.square().mean().sqrt())
    if isinstance(transformer, BoxCoxTransform):
        kriging.errors = ErrorDistribution([calibrated], transformer.limits[:1])
    if len(kriging.unobserved) and adds_to_coordinates(harmonic.graph, sites):
        first = slice(_GRAPH_ROWS)
        by_graph = _left_out_in_graph(harmonic, z[:, first], has_readings)
        losses = [
            validation.loss((x - z[:, first, own])[observed[:, first, own]])
            for x in (by_graph[..., own], values[:, first])
        ]
        kriging.prefers_graph.fill_(losses[0] < losses[1])
    return kriging


def _left_out_in_graph(harmonic: Harmonic, z: Tensor, has_readings: Tensor) -> Tensor:
    """Each station's harmonic interpolation from the stations of the other folds."""
    folds, result = has_readings.cpu().cumsum(0).to(z.device) % _FOLDS, torch.zeros_like(z)
    for fold in range(_FOLDS):
        given = (has_readings & (folds != fold)).expand_as(z)
        result = torch.where(folds == fold, harmonic(z * given, given).values, result)
    return result
