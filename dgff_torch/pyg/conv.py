"""A spectral layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from .. import _checks, filters
from .._runtime import eager
from ..frames.frame import Frame
from ..frames.laplacian import GFB
from ..graphs.graph import Graph
from ..layers.arguments import FILTER
from ..layers.filtering import SpectralFilter
from ..storage import kinds
from ..storage.storable import KNOWN, Storable
from .batches import each_graph, maker, unpack


class FrameConv(Storable, stored_as="pyg.FrameConv"):
    """A spectral layer: filter every channel with a learnable bank, then mix the results linearly.

    The filters are smooth functions of each graph's frequencies over its largest, so one layer
    serves graphs of any size.

    Args:
        in_channels: Features per node coming in.
        out_channels: Features per node going out.
        num_filters: The size of the bank.
        frame: Makes the frame from a `Graph`. `GFB` filters linearly; `LiDGFF` gives DGS
            filtering, at the cost of an l1 solve per graph.
        bias: Add a learnable offset.
        directed: Keep the edges' directions, for a frame such as `MagGFB`.

    Example:
        >>> data = dg.graphs.ring(5).to_pyg()
        >>> data.x = torch.ones(5, 3)
        >>> FrameConv(3, 8)(data).shape
        torch.Size([5, 8])
    """

    stores: ClassVar = {
        "in_channels": kinds.Integer(),
        "out_channels": kinds.Integer(),
        "frame": KNOWN,
        "directed": kinds.FLAG | kinds.NOTHING,
        "response": FILTER,
        "weight": kinds.Floats("O W"),
        "bias": kinds.Floats("O") | kinds.NOTHING,
    }

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        num_filters: int = 4,
        frame: Callable[[Graph], Frame] = GFB,
        bias: bool = True,
        directed: bool = False,
    ) -> None:
        super().__init__()
        self.in_channels = _checks.integer(in_channels, "in_channels")
        self.out_channels = _checks.integer(out_channels, "out_channels")
        self.frame, self.directed = maker(frame, "frame"), directed
        self.response = filters.learnable(num_filters=num_filters)
        start = nn.Linear(in_channels * num_filters, out_channels, bias)
        self.weight, self.bias = start.weight, start.bias

    def forward(
        self,
        x: Data | Tensor,
        edge_index: Tensor | None = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """Map a `Data` or `Batch`, or its tensors one by one, to shape (N, out_channels)."""
        given = (x, edge_index, edge_weight, batch) if isinstance(x, Tensor) else unpack(x)
        return nn.functional.linear(self._filtered(*given), self.weight, self.bias)

    @eager
    def _filtered(self, x: Tensor, *structure: Any) -> Tensor:
        x = _checks.vectors(x, self.in_channels, "x", "channel")
        parts = each_graph(self.frame, self.directed, x, *structure)
        banks = [SpectralFilter(frame, self.response)(part.mT) for frame, part in parts]
        return torch.cat(banks, -1).flatten(0, 1).mT

    def _sizes(self) -> kinds.Sizes:
        return {"O": self.out_channels}

    def _is_consistent(self) -> bool:
        return self.weight.shape[1] % self.in_channels == 0
