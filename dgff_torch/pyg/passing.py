"""A stored module that PyG takes for one of its own graph layers."""

from __future__ import annotations

from typing import Any, ClassVar

from torch import Tensor
from torch_geometric.nn import MessagePassing

from ..storage.storable import Storable


class GraphLayer(Storable, MessagePassing):
    """`to_hetero` and the explainers find the layers that read edges by this base class of PyG's.

    It passes no messages.
    """

    scaffolding: ClassVar = (
        "aggr",
        "aggr_module",
        "flow",
        "node_dim",
        "inspector",
        "fuse",
        "propagate",
    )

    # Set by PyG's explainers.
    _edge_mask: Tensor | None
    _apply_sigmoid: bool

    def __init__(self) -> None:
        self.start_empty()

    def start_empty(self) -> None:
        """Internal: become a module with no fields yet."""
        MessagePassing.__init__(self, aggr=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.start_empty()  # a pickle need not hold PyG's part
        super().__setstate__(vars(self) | state)

    def _set_jittable_templates(self, raise_on_error: bool = False) -> None:
        """PyG would write and import code for `propagate`, which this layer never calls."""

    def _masked(self, weight: Any, count: int) -> Any:
        """The weights of so many edges, scaled by an explainer's mask if one is at work."""
        mask = self._edge_mask
        if not self.explain or mask is None:
            return weight
        if mask.shape != (count,):
            raise ValueError(
                f"The explainer's mask is for {len(mask)} edges, but this layer got {count}. "
                "Give it the edges that are explained, or set its explain = False."
            )
        mask = mask.sigmoid() if self._apply_sigmoid else mask
        return mask if weight is None else mask * weight
