"""Several quantities in one table: where the joint model helps, and where each is better alone.

The imputer's own prior models all columns together. A group of columns may also have an imputer of
its own, which sees no other column. Its fill is

    x = (1 - w) x_alone + w x_joint.

Both models are validated on the same cells, and w is the least-squares weight there. It is 0
unless the blend is clearly better than x_alone, so that a quantity does not lose by its company.
"""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._tensors import safe_divide
from ..storage import kinds
from ..storage.storable import Storable, name_of
from . import validation
from .priors.prior import Estimate
from .validation import HeldOutFills

# Errors in nearby rows are correlated, so the paired test is on their sums over blocks of rows.
_BLOCKS = 40
# The blend must lower the absolute error by this number of standard errors.
_SIGNIFICANCE = 2.0


class Quantities(Storable, stored_as="Quantities"):
    """The groups of a table's columns. Group g's own imputer, if any, is the child `alone_g`."""

    stores: ClassVar = {
        # Each column's group.
        "groups": kinds.Indices("N", below="G"),
        # Each group's w, which is 1 if it has no imputer of its own.
        "weights": kinds.Floats("G"),
        # The RMSE to expect in each group, in its own units.
        "errors": kinds.Floats("G"),
    }

    groups: Tensor
    weights: Tensor
    errors: Tensor

    def __init__(self, groups: Tensor, like: Tensor) -> None:
        super().__init__()
        count = int(groups.max()) + 1
        self.register_buffer("groups", groups)
        self.register_buffer("weights", like.new_ones(count))
        self.register_buffer("errors", like.new_full((count,), torch.nan))

    def alone(self) -> dict[int, Any]:
        """Internal: the groups' own imputers, by group."""
        return {int(name.removeprefix("alone_")): x for name, x in self.named_children()}

    def add(self, group: int, imputer: Any) -> None:
        """Internal: give a group an imputer of its own."""
        self.register_module(f"alone_{group}", imputer)

    def columns(self, group: int, count: int) -> Tensor:
        """Internal: the `count` columns of a group, by operations that can be traced."""
        return (self.groups != group).int().argsort(stable=True)[:count]

    def _sizes(self) -> kinds.Sizes:
        return {"G": len(self.weights)}

    def _is_consistent(self) -> bool:
        return all(
            name_of(type(part)) == "Imputer" and len(part.node_means) == (self.groups == g).sum()
            for g, part in self.alone().items()
        )


def blended(joint: Estimate, alone: Estimate, columns: Tensor, weight: Tensor) -> Estimate:
    """Blend a group's own estimate into its columns of the joint one."""

    def blend(whole: Tensor, own: Tensor) -> Tensor:
        other = whole.index_select(-1, columns)
        both = own.isfinite() & other.isfinite() & (weight > 0)
        mixed = torch.lerp(own.where(both, 0), other.where(both, 0), weight)
        return whole.index_copy(-1, columns, torch.where(both, mixed, own))

    values = blend(joint.values, alone.values)
    if joint.variance is None or alone.variance is None:
        return Estimate(values, None)
    return Estimate(values, blend(joint.variance, alone.variance))


def joint_weight(alone: HeldOutFills, joint: HeldOutFills) -> tuple[float, float]:
    """Choose w for one group. Also return the blend's RMSE over that of x_alone."""
    if alone.val_mask.shape != joint.val_mask.shape:  # a sparse prior is validated on a few rows
        return 0.0, 1.0
    cells = alone.val_mask & joint.val_mask
    residuals = (alone.estimate.values - alone.truth).where(cells, 0)
    step = (joint.estimate.values - alone.estimate.values).where(cells, 0)
    weight = safe_divide(-(residuals * step).sum(), step.square().sum()).clamp(0, 1)
    mixed = residuals + weight * step
    gains = (residuals.abs() - mixed.abs()).sum(-1).flatten()
    gains = torch.stack([block.sum() for block in gains.tensor_split(_BLOCKS)])
    is_clear = gains.mean() > _SIGNIFICANCE * gains.std() / _BLOCKS**0.5
    if not (is_clear and validation.is_better(mixed[cells], residuals[cells])):
        return 0.0, 1.0
    return float(weight), float(mixed.norm() / residuals.norm())
