"""A transform that fills missing node features."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from .. import _checks
from .._runtime import eager
from ..frames.interpolated import LiDGFF
from ..graphs.graph import Graph
from ..layers.recovery import SparseRecovery
from .batches import each_graph, maker, unpack


class RecoverFeatures(BaseTransform):
    """Fill missing node features, as `FeaturePropagation` does. Known ones stay as they are.

    Args:
        missing_mask: True where `data.x` is missing (PyG's convention, the opposite of `mask`
            elsewhere), shape (N, channels) or (N,); or the name of an attribute that holds it.
            NaN is always missing.
        layer: Makes the recovering module from a `Graph`, such as `dg.Imputer`. By default,
            `SparseRecovery` on the graph's `LiDGFF`, which like `FeaturePropagation` gives zeros
            to a connected component that has no known value.
        directed: Keep the edges' directions.

    Example:
        >>> data = dg.graphs.path(3).to_pyg()
        >>> data.x = torch.tensor([[2.0], [torch.nan], [2.0]])
        >>> RecoverFeatures()(data).x.round(decimals=2).flatten()
        tensor([2., 2., 2.])
    """

    def __init__(
        self,
        missing_mask: Tensor | str | None = None,
        layer: Callable[[Graph], nn.Module] | None = None,
        directed: bool = False,
    ) -> None:
        self.missing_mask, self.directed = missing_mask, directed
        self.layer = _sparse_recovery if layer is None else maker(layer, "layer")

    @eager
    def forward(self, data: Data) -> Data:
        """Return the `Data` or `Batch` with its `x` filled."""
        x, *structure = unpack(data)
        if self.missing_mask is not None:
            given = self.missing_mask
            missing = _checks.boolean_mask(
                data[given] if isinstance(given, str) else given, x.device
            )
            if missing.shape not in (x.shape, x.shape[:1], (len(x), 1)):
                raise ValueError(
                    f"missing_mask has shape {tuple(missing.shape)}, but x has {tuple(x.shape)}. "
                    "For graphs of different sizes, pass the name of an attribute that holds it."
                )
            x = x.masked_fill(missing.view(len(x), -1), torch.nan)
        parts = each_graph(self.layer, self.directed, x, *structure)
        data.x = torch.where(x.isnan(), torch.cat([layer(part.mT).mT for layer, part in parts]), x)
        return data


def _sparse_recovery(graph: Graph) -> nn.Module:
    return SparseRecovery(LiDGFF(graph))
