"""Invertible transforms of the readings, under which a Gaussian prior fits them better.

The shifted Box-Cox transform reduces the skew of readings that have a lower bound:

    z = ((x + d)^p - d^p) / p,    x = (y - origin) / unit,    d = _OFFSET.

It is continued by its tangent for x < 0, and is the identity for p = 1. The inverse of a
conditional mean is then a conditional median, which is clipped to the bounds. Box and Cox choose p
by likelihood; `transform_selection.py` chooses it by validation error.

The circular transform maps an angle t to z = (cos(t - b), sin(t - b)) - means, where b is its
node's offset from the other nodes. Its inverse is atan2.

Box and Cox (1964), "An analysis of transformations", Journal of the Royal Statistical Society B
    26(2).
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._autodiff import maybe_any
from .._tensors import cast, safe_divide, safe_sqrt
from ..storage import kinds
from ..storage.storable import Storable
from .priors.prior import Z_90, Estimate

# The shift d, in `unit`s. Without it the slope would be infinite at the lower bound.
_OFFSET = 0.02


class TargetTransform(Storable, ABC):
    """Maps tables (sequences, rows, N) to the values that a prior models, and back.

    A reading may become several numbers, or channels. Those are stacked along the sequences.
    """

    #: Whether `Imputer.surprise` measures residuals after this transform, and not before it.
    stabilises_variance = False
    channels = 1

    @abstractmethod
    def transform(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The transformed tables, still zero in their gaps, and their mask."""

    @abstractmethod
    def inverse_transform(self, z: Tensor) -> Tensor:
        """Undo `transform`."""

    @abstractmethod
    def inverse_transform_estimate(
        self, estimate: Estimate, z: Tensor, observed: Tensor, temporal: bool
    ) -> Estimate:
        """Map an estimate of the tables z to values that readings can have, and their variances."""

    @abstractmethod
    def for_places(self, count: int) -> TargetTransform:
        """The transform at `count` places of which nothing is known but the nodes around them."""

    def for_loss(self, z: Tensor, nodes: Tensor) -> Tensor:
        """Map cells at these nodes to units in which errors are proportional to the readings'."""
        return z

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """a - b, for readings. For angles it is the shorter way round."""
        return a - b

    def scoring_variance(self, variance: Tensor) -> Tensor:
        """The variance that standardises a reading's residual, given that of its prediction."""
        return variance

    @property
    @abstractmethod
    def num_nodes(self) -> int:
        """The number of nodes, N."""


class BoxCoxTransform(TargetTransform, stored_as="Range"):
    """The Box-Cox transform, with bounds on the fills and rules for zero-inflated readings.

    An inferred bound is lifted for a table whose own readings pass it, as those of a winter do for
    a model of summer temperatures. One that may have been inferred by chance is also lifted for a
    column whose estimate passes it by more than `slack`.
    """

    stores: ClassVar = {
        # The lower and upper bounds of the fills. An open end is infinite.
        "limits": kinds.Floats("2"),
        # Whether the bounds were inferred from the readings, and not given.
        "inferred": kinds.Booleans(""),
        # By how much an estimate must pass each bound to lift it. It is infinite for a firm bound.
        "slack": kinds.Floats("2"),
        # For zero-inflated readings such as rainfall: the nodes whose fill is set to the lower
        # bound in a row that has several readings, all of them at that bound.
        "dries": kinds.Booleans("N"),
        # The exponent p, and the origin and unit of x.
        **dict.fromkeys(("power", "origin", "unit"), kinds.Floats("")),
        # Fills within this distance of the lower bound are set to the bound.
        "trace": kinds.Floats(""),
        # The validation RMSE, after the transform, of readings above the lower bound, or 0 if the
        # readings are not zero-inflated. It is the least std that `Imputer.surprise` divides by.
        "shower": kinds.Floats(""),
    }

    stabilises_variance = True
    limits: Tensor
    inferred: Tensor
    slack: Tensor
    power: Tensor
    origin: Tensor
    unit: Tensor
    trace: Tensor
    dries: Tensor
    shower: Tensor

    def __init__(
        self,
        size: int,
        like: Tensor,
        low: float = -math.inf,
        high: float = math.inf,
        inferred: bool = False,
    ) -> None:
        super().__init__()
        numbers = {"limits": (low, high), "power": 1.0, "origin": 0.0, "unit": 1.0}
        numbers |= dict.fromkeys(("trace", "shower"), 0.0) | {"slack": (math.inf, math.inf)}
        for name, value in numbers.items():
            self.register_buffer(name, like.new_tensor(value))
        self.register_buffer("inferred", like.new_tensor(inferred, dtype=torch.bool))
        self.register_buffer("dries", like.new_zeros(size, dtype=torch.bool))

    def transform(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        return (self._box_cox(y) * observed if self._changes_readings() else y), observed

    def inverse_transform(self, z: Tensor) -> Tensor:
        if not self._changes_readings():
            return z
        return _inverse_box_cox(z, *(cast(x, z) for x in (self.power, self.origin, self.unit)))

    def inverse_transform_estimate(
        self, estimate: Estimate, z: Tensor, observed: Tensor, temporal: bool
    ) -> Estimate:
        values, variance = self.inverse_transform(estimate.values), estimate.variance
        # Map the ends of the 90% interval back, and take the std that gives the same width.
        if variance is not None and self._changes_readings():
            half_width = Z_90 * safe_sqrt(variance.nan_to_num(posinf=0))
            upper = self.inverse_transform(estimate.values + half_width)
            width = upper - self.inverse_transform(estimate.values - half_width)
            variance = torch.where(variance.isinf(), variance, (width / (2 * Z_90)).square())
        if not maybe_any(self.limits.isfinite()):
            return Estimate(values, variance)

        low, high = self.bounds_in_force(values, z, observed, temporal)
        dry = values < low + cast(self.trace, z)
        if maybe_any(self.dries):
            floor = self._box_cox(cast(self.limits, z))[0]
            row_is_dry = ~((z > floor) & observed).any(-1, keepdim=True) & ~values.isnan()
            row_is_dry = row_is_dry & (observed.sum(-1, keepdim=True) > 1) & low.isfinite()
            dry = dry | row_is_dry & self.dries.to(z.device)
        values = torch.where(dry, low, values)
        return Estimate(torch.where(values > high, high, values), variance)

    def bounds_in_force(
        self, values: Tensor, z: Tensor, observed: Tensor, temporal: bool
    ) -> tuple[Tensor, Tensor]:
        """The bounds for the fills `values` of the tables z. One that is lifted is infinite."""
        limits, slack, inferred = cast(self.limits, z), cast(self.slack, z), self.inferred
        ends = []
        for side, limit, edge, margin in zip(
            (-1, 1), limits, self._box_cox(limits), slack, strict=True
        ):
            passed = self._among_columns((side * (z - edge) > 0) & observed)
            passed = passed | (side * (values - limit) > margin)
            passed = passed.any(1, keepdim=True) if temporal else passed
            ends.append(torch.where(passed & inferred.to(z.device), side * math.inf, limit))
        return ends[0], ends[1]

    def for_places(self, count: int) -> BoxCoxTransform:
        other = copy.deepcopy(self)
        other.dries = (2 * self.dries.sum() > len(self.dries)).expand(count)
        return other

    def for_loss(self, z: Tensor, nodes: Tensor) -> Tensor:
        """The readings, clamped to the bounds, with a straight-through gradient."""
        y, (low, high) = self.inverse_transform(z), cast(self.limits, z)
        return y + (torch.clamp(y, low, high) - y).detach()

    def scoring_variance(self, variance: Tensor) -> Tensor:
        """Fills in a dry spell have a tiny variance, but a shower there must not look faulty."""
        return variance.maximum(cast(self.shower, variance) ** 2)

    @property
    def num_nodes(self) -> int:
        return len(self.dries)

    def _box_cox(self, y: Tensor) -> Tensor:
        """The Box-Cox transform, continued by its tangent below the origin."""
        power, origin, unit = (cast(x, y) for x in (self.power, self.origin, self.unit))
        x = (y - origin) / unit
        above = ((x.clamp_min(0) + _OFFSET) ** power - _OFFSET**power) / power
        return torch.where(power == 1, y, torch.where(x > 0, above, x * _OFFSET ** (power - 1)))

    def _changes_readings(self) -> bool:
        return maybe_any(self.power != 1)

    def _among_columns(self, passed: Tensor) -> Tensor:
        """Spread a reading's passing of a bound to the columns that share that bound."""
        return passed.any(-1, keepdim=True)

    def _is_consistent(self) -> bool:
        return bool(((self.limits[0] <= self.limits[1]) & (self.power > 0) & (self.unit > 0)).all())

    def _resize_for_state(self, state: dict[str, Any], prefix: str) -> None:
        if prefix + "limits" in state:  # before format 3, every bound was firm
            state.setdefault(prefix + "slack", torch.full_like(state[prefix + "limits"], math.inf))


class ColumnwiseTransform(BoxCoxTransform, stored_as="ColumnwiseTransform"):
    """A Box-Cox transform for each group of columns, whose result is then standardised."""

    stores: ClassVar = {
        # The fields of `BoxCoxTransform`, for each column.
        **dict.fromkeys(("limits", "slack"), kinds.Floats("2 N")),
        **dict.fromkeys(("power", "origin", "unit", "trace", "shower"), kinds.Floats("N")),
        # The mean and the standard deviation of its group after the Box-Cox transform. A group
        # whose spread is 0 is filled with its mean, and informs no other.
        **dict.fromkeys(("centres", "spreads"), kinds.Floats("N")),
        # The group's standard deviation in the readings' units, by which `for_loss` divides.
        "loss_units": kinds.Floats("N"),
        # The factor that calibrates the group's standard deviations. It may be infinite.
        "std_factors": kinds.Floats("N"),
    }

    centres: Tensor
    spreads: Tensor
    loss_units: Tensor
    std_factors: Tensor

    def __init__(self, size: int, like: Tensor, inferred: bool = False) -> None:
        super().__init__(size, like, inferred=inferred)
        for name in ("limits", "slack", "power", "origin", "unit", "trace", "shower"):
            shared = getattr(self, name)
            setattr(self, name, shared[..., None].expand(*shared.shape, size).clone())
        for name in ("centres", "spreads", "loss_units", "std_factors"):
            self.register_buffer(name, like.new_ones(size))

    def inverse_transform(self, z: Tensor) -> Tensor:
        return super().inverse_transform(cast(self.centres, z) + cast(self.spreads, z) * z)

    def inverse_transform_estimate(
        self, estimate: Estimate, z: Tensor, observed: Tensor, temporal: bool
    ) -> Estimate:
        values, variance = super().inverse_transform_estimate(estimate, z, observed, temporal)
        if variance is not None:
            factors = cast(self.std_factors, z)
            scaled = variance * factors.nan_to_num(posinf=1).square()
            variance = torch.where(factors.isinf(), factors, scaled)
        return Estimate(values, variance)

    def for_loss(self, z: Tensor, nodes: Tensor) -> Tensor:
        fields = self.centres, self.spreads, self.loss_units, self.power, self.origin, self.unit
        centre, spread, loss_unit, *box_cox = (cast(x, z)[nodes] for x in fields)
        y = _inverse_box_cox(centre + spread * z, *box_cox)
        low, high = cast(self.limits, z)[:, nodes]
        return (y + (torch.clamp(y, low, high) - y).detach()) / loss_unit

    def _box_cox(self, y: Tensor) -> Tensor:
        centres, spreads = cast(self.centres, y), cast(self.spreads, y)
        return torch.where(spreads > 0, safe_divide(super()._box_cox(y) - centres, spreads), 0)

    def _changes_readings(self) -> bool:
        return True

    def _among_columns(self, passed: Tensor) -> Tensor:
        return passed


def _inverse_box_cox(z: Tensor, power: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    above = (power * z.clamp_min(0) + _OFFSET**power) ** (1 / power) - _OFFSET
    y = origin + unit * torch.where(z > 0, above, z * _OFFSET ** (1 - power))
    return torch.where(power == 1, z, y)


class CircularTransform(TargetTransform, stored_as="Compass"):
    """Represents an angle as a unit vector, whose two coordinates are filled under one prior.

    The vectors are rotated and centred node by node, because one prior has only one mean for both
    coordinates.
    """

    stores: ClassVar = {
        # The length of a full turn, and its start. Fills lie in [start, start + turn).
        **dict.fromkeys(("turn", "start"), kinds.Floats("")),
        # Each node's offset b from the mean direction of the nodes, in radians.
        "bearings": kinds.Floats("N"),
        # Each node's mean cosine and sine, after that rotation.
        "means": kinds.Floats("2 N"),
    }

    channels = 2
    turn: Tensor
    start: Tensor
    bearings: Tensor
    means: Tensor

    def __init__(self, size: int, turn: float, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("turn", like.new_tensor(turn))
        self.register_buffer("start", like.new_zeros(()))
        self.register_buffer("bearings", like.new_zeros(size))
        self.register_buffer("means", like.new_zeros(2, size))

    def fit(self, y: Tensor, observed: Tensor) -> CircularTransform:
        """Fit the offsets and means. Fills start at minus half a turn if a reading is negative."""
        self.start = -self.turn / 2 * (y < 0).any()
        vectors = torch.polar(observed.to(y), 2 * math.pi * y / self.turn)
        for _ in range(2):
            turned = vectors * torch.polar(torch.ones_like(self.bearings), -self.bearings)
            usual = turned.sum(-1, keepdim=True).sgn()
            # Three pseudo-readings of offset 0 keep a rarely observed node in line with the others.
            self.bearings = ((vectors * usual.conj()).sum((0, 1)) + 3).angle()
        sums = self.transform(y, observed)[0].view(2, -1, y.shape[-1]).sum(1)
        count = observed.sum((0, 1))
        self.means = (sums + sums.sum(-1, keepdim=True) / count.sum()) / (count + 1)
        return self

    def transform(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        angles = 2 * math.pi * y / cast(self.turn, y) - cast(self.bearings, y)
        means = cast(self.means, y)
        observed = torch.cat([observed, observed])
        return torch.cat([angles.cos() - means[0], angles.sin() - means[1]]) * observed, observed

    def inverse_transform(self, z: Tensor) -> Tensor:
        x, y = self._vectors(z)
        angles = torch.atan2(y, x + 1e-30) + cast(self.bearings, z)
        return self.wrapped(angles * cast(self.turn, z) / (2 * math.pi))

    def wrapped(self, angles: Tensor) -> Tensor:
        """The same directions, within the turn that fills lie in."""
        start = cast(self.start, angles)
        return (angles - start) % cast(self.turn, angles) + start

    def for_places(self, count: int) -> CircularTransform:
        other = copy.deepcopy(self)
        other.bearings = self.bearings.new_zeros(count)
        other.means = self.means.mean(-1, keepdim=True).expand(2, count)
        return other

    def inverse_transform_estimate(
        self, estimate: Estimate, z: Tensor, observed: Tensor, temporal: bool
    ) -> Estimate:
        values, variance = estimate
        if variance is not None:
            (x, y), (first, second) = self._vectors(values), variance.chunk(2)
            # The delta method, capped where the 90% interval is that of a uniformly random angle.
            variance = safe_divide((first + second) / 2, x * x + y * y + 1e-30).clamp_max(
                (0.9 * math.pi / Z_90) ** 2
            )
            variance = variance * (cast(self.turn, z) / (2 * math.pi)) ** 2
        return Estimate(self.inverse_transform(values), variance)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        turn = cast(self.turn, a)
        return (a - b + turn / 2) % turn - turn / 2

    @property
    def num_nodes(self) -> int:
        return len(self.bearings)

    def _vectors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        means, (x, y) = cast(self.means, z), z.chunk(2)
        return x + means[0], y + means[1]

    def _is_consistent(self) -> bool:
        return bool(self.turn > 0)


def apparent_turn(y: Tensor, observed: Tensor) -> float | None:
    """The full turn, 360 or 2 pi, if tables (sequences, rows, N) look like angles.

    They do if their readings lie within one turn, and a node's consecutive readings jump between
    its two ends more often than by half a turn. A single row compares consecutive nodes instead.
    """
    readings, along = y[observed], 1 if y.shape[1] > 1 else 2
    least, most = (float(x) for x in readings.aminmax())
    pairs = ~observed.diff(dim=along) & observed.narrow(along, 1, y.shape[along] - 1)
    # Whole numbers are not taken for radians.
    for turn in (360.0, 2 * math.pi) if readings.frac().any() else (360.0,):
        if any(start <= least and most <= start + 1.001 * turn for start in (0, -0.5005 * turn)):
            apart = y.diff(dim=along)[pairs].abs() / turn
            across, halfway = int((apart > 0.85).sum()), int(((apart - 0.5).abs() < 0.075).sum())
            # Readings that only switch between a few levels are not angles.
            varied = len((readings / turn * 72).round().unique()) >= 6
            if varied and across > max(1.5 * halfway + 3, 0.002 * len(apart)):
                return turn
    return None
