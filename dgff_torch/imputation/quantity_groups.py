"""Tell from the readings whether a table's columns hold different quantities, and group them.

Two columns are alike if their spreads are within a factor of _MAX_SPREAD_RATIO, and their medians
within _MAX_OFFSET spreads. A column that piles up at zero is not like one that goes negative. A
table holds one quantity if the graph of such pairs is connected. Otherwise its groups are the
connected components of the pairs that are alike, and that correlate nearly as well as their columns
do with any other.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import safe_divide
from ..graphs import reduction, similarity

#: All pairs of columns are compared, so a table with more of them is taken for one quantity.
MAX_COLUMNS = 2000
# A column with fewer readings has no reliable spread.
_MIN_READINGS = 12
_MAX_SPREAD_RATIO = 3.0
_MAX_OFFSET = 5.0
_MIN_CORRELATION = 0.6
_CLOSE_CORRELATION = 0.85
# A pair that correlates less closely needs 1 - r within this factor of the least of either column.
_MAX_DISTANCE_RATIO = 2.0
# At most this fraction of one quantity's columns may be unlike the others.
_ODD_FRACTION = 0.07
# The most rows that are looked at.
_MAX_ROWS = 4000


def infer_groups(y: Tensor, observed: Tensor) -> Tensor | None:
    """Each column's group, numbered from 0, or None if tables (sequences, rows, N) have one."""
    size, counts = y.shape[-1], observed.sum((0, 1))
    if not 1 < size <= MAX_COLUMNS:
        return None
    low, high = (y.where(observed, sign * torch.inf).flatten(0, 1) for sign in (1, -1))
    low, high = low.amin(0), high.amax(0)
    x = y.masked_fill(~observed, torch.nan).flatten(0, 1)
    if len(x) > _MAX_ROWS:
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
        x = x[order[:_MAX_ROWS].to(x.device)]
    centred = x - x.nanmean(0)
    spread = centred.square().nanmean(0).sqrt()
    known = (counts >= _MIN_READINGS) & (spread > 0) & (low < high)
    if not known.any():
        return None

    centre = similarity.column_medians(x)
    larger = torch.maximum(spread, spread[:, None])
    alike = known & known[:, None] & ((centre - centre[:, None]).abs() <= _MAX_OFFSET * larger)
    alike &= larger <= _MAX_SPREAD_RATIO * torch.minimum(spread, spread[:, None])
    skewed = safe_divide(centred, spread).pow(3).nanmean(0) > 0.5
    at_low = (x == low).sum(0) >= (0.05 * (~x.isnan()).sum(0)).clamp_min(3)
    piles_up = known & (low >= 0) & (low < spread) & (skewed | at_low)
    conflict = piles_up[:, None] & known & (low < 0)
    # A column that is constant or scarce is foreign if it lies far from all the others.
    least, most = low[known].min(), high[known].max()
    foreign = (high < 2 * least - most) | (low > 2 * most - least)
    foreign = foreign & (counts > 0) & ~known
    components, are_compatible = _components(alike), not (conflict.any() or foreign.any())
    main = known & (components == components[known].mode().values)
    if are_compatible and torch.equal(main, known):
        return None
    correlation = similarity.correlations(x)[0]
    # A few stations may be much larger or smaller than the others, and be of their kind.
    follows = (correlation[:, main] > _MIN_CORRELATION).any(-1)
    within = (low >= low[main].min() - spread) & (high <= high[main].max())
    if (
        are_compatible
        and (follows | within)[known].all()
        and (known & ~main).sum() <= _ODD_FRACTION * known.sum()
    ):
        return None

    # A station that stays above zero by chance correlates with the others, and does not rest there.
    often_negative = (x < 0).sum(0) >= 0.02 * (~x.isnan()).sum(0)
    conflict &= (correlation <= _CLOSE_CORRELATION) | (at_low[:, None] & often_negative)
    alike &= ~(conflict | conflict.mT)
    distance = (1 - correlation).masked_fill(~alike, 2).fill_diagonal_(2)
    nearest = distance.amin(-1)
    reach = (_MAX_DISTANCE_RATIO * torch.minimum(nearest, nearest[:, None])).maximum(nearest)
    linked = (distance <= reach) | (correlation > _CLOSE_CORRELATION)
    groups = _components(alike & linked & (correlation > _MIN_CORRELATION))
    # Nothing tells what a column without readings holds, so it joins the largest group.
    groups = torch.where(counts > 0, groups, groups[known].mode().values)
    numbers, groups = groups.unique(return_inverse=True)
    return groups if len(numbers) > 1 else None


def members(groups: Tensor) -> list[Tensor]:
    """The columns of each group."""
    return list(groups.argsort(stable=True).split(groups.cpu().bincount().tolist()))


def _components(linked: Tensor) -> Tensor:
    return reduction.components(linked.nonzero().mT, len(linked))
