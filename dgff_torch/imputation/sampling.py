"""Plausible completions of a table, for the uncertainty of totals and other statistics.

The errors of nearby fills are correlated, so their variances do not add up. A sample joins two
things, as a Gaussian copula does:

1. The correlations come from a draw of the prior's own errors, scaled to unit variance.
2. Each cell's distribution is that of `error_distribution.py`, around its fill and with its std.

The space-time prior draws from its conditional distribution. For the others, a draw u of a field
without gaps gives the error u - fill(u), which is conditioning by kriging (Matheron's rule).

Chiles and Delfiner (2012), "Geostatistics: Modeling Spatial Uncertainty", 2nd edition, Wiley,
    chapter 7.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._memory import rows_at_once
from .._tensors import cast, running_sums, safe_divide
from ..linalg.conditioning import condition
from . import meters, predict
from .model import ImputerState
from .priors.gaussian import ShrinkageGaussian
from .priors.harmonic import Harmonic
from .priors.ou_bridge import NearestObserved, interpolate_linear
from .priors.prior import Estimate
from .spacetime.precision import Precision
from .spacetime.spacetime_prior import Spacetime
from .target_transforms import BoxCoxTransform, CircularTransform

# The fewest draws from which the prior's own standard deviations are estimated.
_MIN_DRAWS = 32
# The number of cells that a CPU draws at a time.
_CELLS = 2**19
# The error, in standard deviations, at which the solve for a draw stops.
_DRAW_ERROR = 0.03
# The prior's draws leave out the errors of its own parameters, which last through a gap. This
# fraction of the variance is therefore common to all the cells of a gap.
_PER_GAP = 0.15
# A draw of zero-inflated readings is dry if it is within this number of stds of the lower bound.
_DRY = 0.15
# The fraction of the error's variance at a node without readings that is that of its mean.
_PERSISTENT = 0.5


@torch.no_grad()
def sample(
    imputer: ImputerState, y: Tensor, observed: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Complete float64 tables (sequences, rows, N) `count` times. The result has one more axis."""
    estimate = predict.own_estimate(imputer, y, observed, True, False)
    result = _around(imputer, estimate, y, observed, count, generator)
    if imputer.quantities is not None:
        for group, part in imputer.quantities.alone().items():
            if imputer.quantities.weights[group] < 0.5:  # the model with more weight is sampled
                own = imputer.quantities.columns(group, len(part.node_means)).to(y.device)
                result[..., own] = sample(part, y[..., own], observed[..., own], count, generator)
    if imputer.meters is not None and y.shape[1] > 1:
        own = imputer.meters.columns.to(y.device)
        given = y[..., own], observed[..., own]
        steps = sample(imputer.meters.increments, *meters.increments_of(*given), count, generator)
        repeated = given[0].repeat(count, 1, 1), given[1].repeat(count, 1, 1)
        levels, cells = meters.accumulated(*repeated, Estimate(steps.flatten(0, 1), None))
        result[..., own] = levels.values.view_as(steps).where(
            cells.view_as(steps), result[..., own]
        )
    return torch.where(observed, y, result)


def _around(
    imputer: ImputerState,
    estimate: Estimate,
    y: Tensor,
    observed: Tensor,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Draws of the cells around the fills of the imputer's own prior."""
    assert estimate.variance is not None
    if (estimate.variance.isinf() & ~observed & ~estimate.values.isnan()).all(1).all(-1).any():
        raise ValueError("The readings are too few to tell the fills' errors. Fit to more rows.")
    scores = _normal_scores(imputer, y, observed, count, generator)
    if imputer.temporal:
        starts = (NearestObserved(observed, y).before + 1).clamp_max(y.shape[1] - 1)
        lasting = _normal(tuple(scores.shape), y, generator).gather(2, starts.expand_as(scores))
        scores = (1 - _PER_GAP) ** 0.5 * scores + _PER_GAP**0.5 * lasting
    kriging = imputer.kriging
    if kriging is not None and len(nodes := kriging.unobserved.to(y.device)):
        lasting = _normal((count, len(y), 1, len(nodes)), y, generator)
        scores[..., nodes] = (1 - _PERSISTENT) ** 0.5 * scores[
            ..., nodes
        ] + _PERSISTENT**0.5 * lasting
    if imputer.errors is None:
        draws = estimate.values + estimate.variance.nan_to_num(posinf=0).sqrt() * scores
    else:
        draws = predict.from_errors(
            imputer, estimate, lambda errors, groups: errors.sample(estimate, groups, scores)
        )
    if isinstance(imputer.scale, CircularTransform):
        return imputer.scale.wrapped(draws)
    if isinstance(imputer.scale, BoxCoxTransform):
        low, margin = (
            cast(imputer.scale.limits[0], y),
            _DRY * estimate.variance.nan_to_num(posinf=0).sqrt(),
        )
        is_dry = (cast(imputer.scale.shower, y) > 0) & ((draws - low).abs() < margin)
        draws = torch.where(is_dry, low, draws)
    return predict.within_bounds(imputer, draws, estimate.values, y, observed)


def _normal_scores(
    imputer: ImputerState, y: Tensor, observed: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Draws (count, sequences, rows, N) of the prior's errors, each cell's with variance 1."""
    prior, total = imputer.fitted_prior, max(count, _MIN_DRAWS)
    size, parts = rows_at_once(y.device, _CELLS, y.numel()), []
    for start in range(0, total, size):
        given = observed.repeat(min(size, total - start), 1, 1)
        if isinstance(prior, Spacetime) and y.shape[1] > 1:
            errors = _spacetime_errors(prior, given, y, generator)
        elif isinstance(rows := getattr(prior, "rows", prior), ShrinkageGaussian):
            errors = _row_errors(rows, given, y, generator)
        else:
            errors = _graph_errors(imputer.harmonic, given, y, imputer.temporal, generator)
        parts.append(errors.float().view(-1, *y.shape))
    errors = torch.cat(parts)
    return cast(safe_divide(errors[:count], errors.square().mean(0).sqrt()), y)


def _normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, device="cpu").to(like)


def _spacetime_errors(
    prior: Spacetime, observed: Tensor, like: Tensor, generator: torch.Generator
) -> Tensor:
    precision = Precision.of(prior.spectra, observed, like.new_zeros(0, dtype=torch.float32))
    draws = precision.solve_inexact(torch.zeros_like(precision.free), _DRAW_ERROR, generator)
    return draws[..., : observed.shape[1]].mT.contiguous()


def _row_errors(
    prior: ShrinkageGaussian, observed: Tensor, like: Tensor, generator: torch.Generator
) -> Tensor:
    matrices, given = prior.matrices(like), observed.flatten(0, 1)
    u = _normal(tuple(given.shape), like, generator) @ torch.linalg.cholesky(matrices[0]).mT
    return u - condition(*matrices, u * given, given).mean


def _graph_errors(
    harmonic: Harmonic, observed: Tensor, like: Tensor, temporal: bool, generator: torch.Generator
) -> Tensor:
    """Noise that neighbouring gaps share and, in time, a Brownian bridge across each gap."""
    u = _normal(tuple(observed.shape), like, generator)
    graph = harmonic.graph
    source, target = graph.edge_index.to(like.device)
    shares = cast(graph.edge_weight / graph.degrees[graph.edge_index[0]], like)
    for _ in range(2):
        u = u.index_add(-1, source, (u * ~observed)[..., target] * shares)
    if not temporal:
        return u
    walk = running_sums(u)
    return walk - interpolate_linear(walk * observed, observed)
