"""The base of our PyG layers: what makes a module follow PyG's conventions for a convolution."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import UninitializedParameter, is_lazy
from torch_geometric.nn import MessagePassing

from .. import _checks
from .._autodiff import eager
from ..storage import kinds
from ..storage.storable import Storable
from .batching import RawGraphs

#: PyG's value of `in_channels` for a layer that takes it from its first input.
LAZY = -1


class GraphLayer(Storable, MessagePassing):
    """A storable module that PyG treats as one of its own graph layers.

    It filters each input channel into several bands, and maps all bands linearly to the output
    channels. So its `weight` has the shape (out_channels, in_channels * bands).

    It passes no messages. It derives from `MessagePassing` because `to_hetero` and the explainers
    use that base class to find the layers that read edges.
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

    weight: Any
    # Set by PyG's explainers.
    _edge_mask: Tensor | None
    _apply_sigmoid: bool

    def __init__(self, in_channels: int, out_channels: int) -> None:
        self.start_empty()
        lazy = isinstance(in_channels, int) and in_channels == LAZY
        self.in_channels = LAZY if lazy else _checks.integer(in_channels, "in_channels")
        self.out_channels = _checks.integer(out_channels, "out_channels")

    def start_empty(self) -> None:
        """Internal: initialise the module without any of its stored fields."""
        MessagePassing.__init__(self, aggr=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.start_empty()  # a pickle may lack the attributes of MessagePassing
        super().__setstate__(vars(self) | state)

    def _set_jittable_templates(self, raise_on_error: bool = False) -> None:
        """Skip PyG's code generation for `propagate`, which this layer never calls."""

    def _num_bands(self) -> int:
        raise NotImplementedError

    def _draw_weights(self) -> None:
        raise NotImplementedError

    def _add_weights(self, bands: int, bias: bool) -> None:
        shape = self.out_channels, self.in_channels * bands
        lazy = self.in_channels == LAZY
        self.weight = UninitializedParameter() if lazy else nn.Parameter(torch.empty(shape))
        self.bias = nn.Parameter(torch.zeros(self.out_channels)) if bias else None
        self._draw_weights()

    @eager
    def _materialise(self, channels: int) -> None:
        """Give a lazy layer's weight its shape and its initial values."""
        shape = self.out_channels, _checks.integer(channels, "x's channels") * self._num_bands()
        with torch.inference_mode(False):  # the weights will be trained
            self.weight.materialize(shape)
            self._draw_weights()
        self.in_channels = channels

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # A weight without a shape cannot be detached.
        super()._save_to_state_dict(destination, prefix, keep_vars or is_lazy(self.weight))

    def _resize_for_state(self, state: dict[str, Any], prefix: str) -> None:
        """Before a state dict is loaded, reconcile a lazy weight in it or in this layer."""
        loaded = state.get(prefix + "weight")
        if loaded is not None and is_lazy(loaded):
            state[prefix + "weight"] = self.weight if not is_lazy(self.weight) else loaded
        elif loaded is not None and is_lazy(self.weight):
            self._materialise(loaded.shape[-1] // self._num_bands())

    def _checked_features(self, x: Tensor) -> Tensor:
        """Check the number of channels, which a lazy layer takes from its first input."""
        if self.in_channels == LAZY:
            self._materialise(x.shape[-1])
        return _checks.vectors(x, self.in_channels, "x", "channel")

    def _with_edge_mask(self, raw: RawGraphs) -> RawGraphs:
        """Scale the edge weights by an explainer's mask, if one is active."""
        mask = self._edge_mask
        if not self.explain or mask is None or raw.edge_index is None:
            return raw
        if mask.shape != ((count := raw.edge_index.shape[-1]),):
            raise ValueError(
                f"The explainer's mask is for {len(mask)} edges, but this layer got {count}. "
                "Give it the edges that are explained, or set its explain = False."
            )
        mask = mask.sigmoid() if self._apply_sigmoid else mask
        return raw._replace(edge_weight=mask if raw.edge_weight is None else mask * raw.edge_weight)

    def _finish(self, out: Tensor, targets: Tensor | None) -> Tensor:
        """Keep the rows of a bipartite graph's targets, and add the bias."""
        out = out if targets is None else out.index_select(-2, targets)
        return out if self.bias is None else out + self.bias.to(out.dtype)

    def _sizes(self) -> kinds.Sizes:
        return {"O": self.out_channels}


def linear_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype that a linear layer's output would have, which autocast may lower."""
    device = x.device.type
    lowered = (
        x.is_floating_point() and x.dtype != torch.float64 and torch.is_autocast_enabled(device)
    )
    return torch.get_autocast_dtype(device) if lowered else x.dtype
