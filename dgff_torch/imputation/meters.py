"""Cumulative series, such as meters that only count up, which are filled through their increments.

An imputer of its own fills the increments d(t) = y(t) - y(t - 1), with their means. In a gap
between the readings y(a) and y(b), those are scaled to the known total:

    y(t) = y(a) + (y(b) - y(a)) (d(a + 1) + ... + d(t)) / (d(a + 1) + ... + d(b)).

Before the first reading and after the last, they are summed as they are. So a fill never runs
backwards. A gap in which the meter was reset is left to the model of the levels.
"""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._tensors import running_sums, safe_divide, safe_sqrt
from ..storage import kinds
from ..storage.storable import Storable, name_of
from .priors.ou_bridge import NearestObserved
from .priors.prior import Estimate

# A cumulative series must rise from one reading to the next at least this number of times.
_MIN_RISES = 15
# It may fall, as at a reset, once for this number of rises.
_RISES_PER_FALL = 50

#: How the imputer of the increments differs from that of the levels.
INCREMENT_SETTINGS: dict[str, Any] = {"method": "gaussian", "bounds": (0, None), "estimate": "mean"}

_IMPUTER = kinds.Kind("an Imputer", lambda value: name_of(type(value)) == "Imputer")


class Meters(Storable, stored_as="Meters"):
    """The cumulative columns of a table, and the imputer of their increments."""

    stores: ClassVar = {
        "columns": kinds.Indices("M"),
        "increments": _IMPUTER,
        # The factor that calibrates the standard deviations.
        "std_factor": kinds.Floats(""),
    }

    columns: Tensor
    increments: Any
    std_factor: Tensor

    def __init__(self, columns: Tensor, increments: Any, like: Tensor) -> None:
        super().__init__()
        self.increments = increments
        self.register_buffer("columns", columns)
        self.register_buffer("std_factor", like.new_ones(()))

    def _is_consistent(self) -> bool:
        return len(self.increments.node_means) == len(self.columns)


def cumulative_columns(y: Tensor, observed: Tensor) -> Tensor:
    """The columns of tables (sequences, rows, N) that only rise, apart from rare resets."""
    rises, falls = (count.sum((0, 1)) for count in _rises_and_falls(y, observed))
    return ((rises >= _MIN_RISES) & (falls * _RISES_PER_FALL <= rises)).nonzero()[:, 0]


def increments_of(y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The increments d(t), zero where they are unknown, and their mask. A fall is unknown."""
    steps = nn.functional.pad(y.diff(dim=1), (0, 0, 1, 0))
    known = nn.functional.pad(observed[:, 1:] & observed[:, :-1], (0, 0, 1, 0)) & (steps >= 0)
    return steps * known, known


def accumulated(y: Tensor, observed: Tensor, increments: Estimate) -> tuple[Estimate, Tensor]:
    """Fill tables from their completed increments. Also flag the cells that this can fill.

    The variance is that of a bridge whose increments are independent.
    """
    nearest, last = NearestObserved(observed, y), y.shape[1] - 1
    ends = nearest.before.clamp_min(0), nearest.after.clamp_max(last)
    has_before, has_after = nearest.before >= 0, nearest.after <= last

    def to_ends(steps: Tensor) -> tuple[Tensor, Tensor]:
        """The sums of the steps since the reading before, and until the reading after."""
        total = running_sums(steps.nan_to_num(posinf=0).clamp_min(0))
        return total - total.gather(1, ends[0]), total.gather(1, ends[1]) - total

    first, second = (y.gather(1, end) for end in ends)
    since, until = to_ends(increments.values)
    rows = torch.arange(last + 1, device=y.device)[:, None]
    evenly = safe_divide((rows - ends[0]).to(y), (ends[1] - ends[0]).to(y))
    fraction = torch.where(since + until > 0, safe_divide(since, since + until), evenly)
    between = torch.clamp(first + fraction * (second - first), first, second)
    backwards = torch.where(second >= 0, (second - until).clamp_min(0), second - until)
    values = torch.where(has_before, torch.where(has_after, between, first + since), backwards)

    rises, falls = _rises_and_falls(y, observed)
    counts_up = (falls - 1) * _RISES_PER_FALL <= rises
    fillable = nearest.bridgeable & counts_up & ~(has_before & has_after & (second < first))
    if increments.variance is None:
        return Estimate(values, None), fillable
    since, until = to_ends(increments.variance)
    bridge = safe_divide(since * until, since + until)
    bridge = safe_sqrt(bridge).minimum((second - first).abs() / 2).square()
    variance = torch.where(has_before, torch.where(has_after, bridge, since), until)
    # If the increments' errors are unknown, the value may lie anywhere between the two readings.
    anywhere = torch.where(has_before & has_after, (second - first).square() / 12, torch.inf)
    variance = variance.where(increments.variance.isfinite(), anywhere)
    return Estimate(values, variance), fillable


def _rises_and_falls(y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """How often each column rises, and falls, between readings: shape (sequences, 1, N)."""
    before = NearestObserved(observed, y).before[:, :-1]
    steps = (y[:, 1:] - y.gather(1, before.clamp_min(0))) * (observed[:, 1:] & (before >= 0))
    return (steps > 0).sum(1, keepdim=True), (steps < 0).sum(1, keepdim=True)
