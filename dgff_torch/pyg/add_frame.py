"""A transform that decomposes each graph of a dataset once."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from .._transforms import eager
from ..frames.frame import Frame
from ..frames.laplacian import GFB
from ..graphs import edges
from ..graphs.graph import Graph
from .batches import Graphs
from .inputs import Structure, maker
from .recipes import Recipe, describe
from .spectra import to_store
from .stored import Stored


class AddFrame(BaseTransform):
    """Keep a graph's decomposition with its `Data`, as a dataset's `pre_transform`.

    `FrameConv` and `RecoverFeatures` then decompose nothing, if they are given the `Data` or
    `Batch` itself. They use it only for the very edges, weights, precision and Laplacian that it
    was made from, and otherwise decompose afresh. It adds `frame_keys`, and `frame_entries` of
    N^2 + N numbers.

    Args:
        frame: `GFB`, `LiDGFF`, `MagGFB` or `MagDGFF`, or a `functools.partial` of one. A frame and
            its basis have the same decomposition.
        directed: Keep the edges' directions, for the magnetic frames.

    Example:
        >>> AddFrame()(dg.graphs.path(3).to_pyg()).frame_entries[:3].round()
        tensor([0., 1., 3.])
    """

    def __init__(self, frame: Callable[[Graph], Frame] = GFB, directed: bool = False) -> None:
        self.frame, self.directed = maker(frame, "frame"), directed
        self._recipe()

    @eager
    def forward(self, data: Data) -> Data:
        """Return the `Data` or `Batch` with its decomposition, in the precision of its `x`."""
        if not isinstance(data, Data) or data.num_nodes is None:
            raise TypeError(f"Expected a PyG Data or Batch with nodes, but got {data!r}.")
        index, weight = edges.from_pyg(data)
        if index is None:
            raise ValueError("The edges are missing. Give the Data an edge_index or adj_t.")
        floats = [x for x in (data.x, weight) if torch.is_tensor(x) and x.is_floating_point()]
        dtype = floats[0].dtype if floats else torch.get_default_dtype()
        like = index.new_empty((data.num_nodes, 0), dtype=dtype)
        if data.num_nodes:
            graphs = Graphs.checked(Structure(index, weight, data.batch), like)
            to_store(graphs, self._recipe()).add_to(data)
        else:  # a batch needs the attributes on all its graphs
            Stored(index.new_empty(0, 3), like.flatten()).add_to(data)
        return data

    def __repr__(self) -> str:
        return f"{type(self).__name__}(frame={describe(self.frame)}, directed={self.directed})"

    def _recipe(self) -> Recipe:
        recipe = Recipe.of(self.frame, self.directed)
        if recipe is None:
            raise ValueError(
                f"AddFrame cannot store {describe(self.frame)} with directed={self.directed}. It "
                "takes GFB, LiDGFF, MagGFB or MagDGFF, or a functools.partial of one with valid "
                "normalized, q, alpha or beta; and directed=True only with the last two."
            )
        return recipe
