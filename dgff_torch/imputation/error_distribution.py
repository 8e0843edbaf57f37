"""The distribution of a fill's error, estimated on validation cells, for means and samples.

The standardised error q = (reading - fill) / std is not normal. Its tails are longer, and near a
lower bound it is one-sided: a dry day can only turn out wetter. So its quantile function Q is
estimated at a few knots of

    u = (fill - low) / (fill - low + std),

and interpolated linearly between them. A cell counts in proportion to its std. The mean fill,
fill + std E[q | u], then has exactly the readings' sum over the validation cells, apart from
_PRIOR_CELLS normal pseudo-cells and the bounds. This is Duan's smearing estimate, with residuals
that are scaled by their predicted std.

Duan (1983), "Smearing estimate: a nonparametric retransformation method", Journal of the American
    Statistical Association 78(383).
"""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from .._tensors import cast, safe_divide, safe_sqrt
from ..storage import kinds
from ..storage.storable import Storable
from .priors.prior import Estimate
from .validation import HeldOutFills

_KNOTS = 4
# Q is stored at this number of normal scores, which are evenly spaced and _SPACING apart.
_SCORES = 25
_SPACING = 0.25
# The weight, in cells, of a standard normal at each knot.
_PRIOR_CELLS = 5
# A shortfall is recorded if it is this number of standard errors above zero.
_SIGNIFICANCE = 2.0


class ErrorDistribution(Storable, stored_as="ErrorDistribution"):
    """The quantile function of standardised errors, for each of G groups of columns."""

    stores: ClassVar = {
        # For each group and knot, the mean of q in the stratum around each normal score.
        "quantiles": kinds.Floats(f"G {_KNOTS} {_SCORES}"),
        # Each group's lower bound, which may be infinite.
        "lows": kinds.Floats("G"),
        # The fraction by which the sum of its validation fills fell short, or 0 if not clearly so.
        "shortfalls": kinds.Floats("G"),
    }

    quantiles: Tensor
    lows: Tensor
    shortfalls: Tensor

    @torch.no_grad()
    def __init__(self, groups: list[HeldOutFills], lows: Tensor) -> None:
        super().__init__()
        found = [_fit(fills, low) for fills, low in zip(groups, lows, strict=True)]
        for name, parts in zip(("quantiles", "shortfalls"), zip(*found, strict=True), strict=True):
            self.register_buffer(name, torch.stack(parts))
        self.register_buffer("lows", lows.clone())

    def point_estimate(self, estimate: Estimate, groups: Tensor, kind: str) -> Tensor:
        """The "mean" or the "median" at each cell. `groups` has each column's group."""
        quantiles = cast(self.quantiles, estimate.values)
        weights = _strata(quantiles).diff()
        offsets = quantiles @ weights if kind == "mean" else quantiles[..., _SCORES // 2]
        std, hats = self._std_and_hats(estimate, groups)
        return estimate.values + std * (hats * offsets[groups]).sum(-1)

    def sample(self, estimate: Estimate, groups: Tensor, scores: Tensor) -> Tensor:
        """Turn standard normal `scores` (count, ..., N) into draws of the cells."""
        std, hats = self._std_and_hats(estimate, groups)
        place = (scores / _SPACING + _SCORES // 2).clamp(0, _SCORES - 1)
        below, errors = place.floor().clamp_max(_SCORES - 2).long(), torch.zeros_like(scores)
        for hat, table in zip(hats.unbind(-1), cast(self.quantiles, std).unbind(1), strict=True):
            errors += hat * torch.lerp(
                table[groups, below], table[groups, below + 1], place - below
            )
        return estimate.values + std * errors

    def _std_and_hats(self, estimate: Estimate, groups: Tensor) -> tuple[Tensor, Tensor]:
        assert estimate.variance is not None
        std = safe_sqrt(estimate.variance.nan_to_num(posinf=0))
        return std, _hats(estimate.values, std, cast(self.lows, std)[groups])


def _hats(values: Tensor, std: Tensor, low: Tensor) -> Tensor:
    """The weight of each knot in the interpolation, shape (..., _KNOTS)."""
    height = (values.nan_to_num() - low.nan_to_num(neginf=0)).clamp_min(0)
    u = torch.where(low.isfinite(), safe_divide(height, height + std), 1)
    knots = torch.arange(_KNOTS, device=u.device)
    return (1 - (u[..., None] * (_KNOTS - 1) - knots).abs()).clamp_min(0)


def _edges(like: Tensor) -> Tensor:
    """The normal scores between the strata, with an infinite one at each end."""
    inner = (torch.arange(1, _SCORES, device=like.device).to(like) - _SCORES / 2) * _SPACING
    return torch.cat([like.new_full((1,), -math.inf), inner, like.new_full((1,), math.inf)])


def _strata(like: Tensor) -> Tensor:
    """The probabilities that divide the strata, from 0 to 1."""
    return torch.special.ndtr(_edges(like))


def _fit(fills: HeldOutFills, low: Tensor) -> tuple[Tensor, Tensor]:
    """One group's quantiles and shortfall."""
    values, variance = fills.estimate
    assert variance is not None
    cells = fills.val_mask & (variance > 0) & variance.isfinite()
    truth, values, std = fills.truth[cells], values[cells], variance[cells].sqrt()
    levels, densities = _strata(low), torch.exp(-_edges(low).square() / 2) / math.sqrt(2 * math.pi)
    normal = -densities.diff() / levels.diff()
    if not len(std):
        return normal.repeat(_KNOTS, 1), low.new_zeros(())

    weights = _hats(values, std, low).mT * std / std.mean()
    weights = torch.cat([weights, _PRIOR_CELLS * levels.diff().expand(_KNOTS, -1)], -1)
    errors, order = torch.cat([(truth - values) / std, normal]).sort()
    weights = weights[:, order] / weights.sum(-1, keepdim=True)
    # The integral of Q is piecewise linear, and its slope over a stratum is the mean there.
    mass, integral = (x.cpu().cumsum(-1).to(x.device) for x in (weights, weights * errors))
    index = torch.searchsorted(mass, levels.repeat(_KNOTS, 1)).clamp_max(len(errors) - 1)
    at_levels = integral.gather(1, index) - (mass.gather(1, index) - levels) * errors[index]

    residuals = truth - values
    is_clear = (low >= 0) & (residuals.sum() > _SIGNIFICANCE * residuals.norm())
    return at_levels.diff() / levels.diff(), safe_divide(residuals.sum(), truth.sum()) * is_clear
