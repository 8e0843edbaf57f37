"""Recovery and spectral filtering for PyTorch Geometric, on features of shape (N, channels).

Each graph of a `Batch` is treated by itself. What is built from a graph is remembered by its
edges, up to 1 GB per process, so a graph is decomposed once however often it comes back.
A directed graph is symmetrised, unless `directed=True` hands it over as it is.
"""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from . import _checks, filters
from ._runtime import eager, working_dtype
from .frames.frame import Frame
from .frames.interpolated import LiDGFF
from .frames.laplacian import GFB
from .graphs import edges
from .graphs.graph import Graph
from .layers.filtering import SpectralFilter
from .layers.recovery import SparseRecovery

__all__ = ["FrameConv", "RecoverFeatures"]

_REMEMBERED_BYTES = 10**9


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
        self.layer = _sparse_recovery if layer is None else _maker(layer, "layer")

    @eager
    def forward(self, data: Data) -> Data:
        """Return the `Data` or `Batch` with its `x` filled."""
        x, *structure = _unpack(data)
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
        parts = _each_graph(self.layer, self.directed, x, *structure)
        data.x = torch.where(x.isnan(), torch.cat([layer(part.mT).mT for layer, part in parts]), x)
        return data


class FrameConv(nn.Module):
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
        self.frame, self.directed = _maker(frame, "frame"), directed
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
        given = (x, edge_index, edge_weight, batch) if isinstance(x, Tensor) else _unpack(x)
        return nn.functional.linear(self._filtered(*given), self.weight, self.bias)

    @eager
    def _filtered(self, x: Tensor, *structure: Any) -> Tensor:
        x = _checks.vectors(x, self.in_channels, "x", "channel")
        parts = _each_graph(self.frame, self.directed, x, *structure)
        banks = [SpectralFilter(frame, self.response)(part.mT) for frame, part in parts]
        return torch.cat(banks, -1).flatten(0, 1).mT


def _sparse_recovery(graph: Graph) -> nn.Module:
    return SparseRecovery(LiDGFF(graph))


def _maker(make: Any, name: str) -> Any:
    if isinstance(make, nn.Module) or not callable(make):
        raise TypeError(
            f"{name} must be a class or function that builds one for each Graph, "
            f"but is a {type(make).__name__} object."
        )
    return make


def _unpack(data: Any) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    if not isinstance(data, Data) or data.x is None:
        raise TypeError(f"Expected a PyG Data or Batch with node features x, but got {data!r}.")
    return _checks.as_floating(data.x, "x"), data.edge_index, edges.pyg_weight(data), data.batch


def _each_graph(
    make: Any, directed: bool, x: Tensor, index: Any, weight: Any, batch: Tensor | None
) -> Iterator[tuple[Any, Tensor]]:
    """What `make` builds from each graph of a batch, beside that graph's features."""
    if x.ndim != 2 or index is None:
        raise ValueError(
            f"Expected x of shape (N, channels) and an edge_index, but x has {tuple(x.shape)} and "
            f"edge_index is {'missing' if index is None else 'given'}."
        )
    index, values, pick, _ = edges.from_list(index, weight, len(x))
    weight = values[pick].to(working_dtype(x.real))
    batch = index.new_zeros(len(x)) if batch is None else batch
    owner = batch[index[0]]
    if (batch.diff() < 0).any() or (owner != batch[index[1]]).any():
        raise ValueError(
            "batch must be sorted, and no edge may join two graphs, as in a PyG Batch."
        )
    sizes = batch.bincount().tolist()
    owned = owner.argsort(stable=True).split(owner.bincount(minlength=len(sizes)).tolist())
    start = 0
    for part, rows in zip(x.split(sizes), owned, strict=True):
        if len(part):
            yield _memory.get(make, directed, index[:, rows] - start, weight[rows], len(part)), part
        start += len(part)


class _Memory:
    """Modules built from graphs, the least recently used going first."""

    def __init__(self) -> None:
        self.entries: OrderedDict[tuple[Any, ...], tuple[Any, int]] = OrderedDict()
        self.held = 0

    def get(self, make: Any, directed: bool, index: Tensor, weight: Tensor, size: int) -> Any:
        def build() -> Any:
            graph = Graph.from_edges(index.clone(), weight.clone(), size)
            return make(graph if directed else graph.symmetrized())

        if weight.requires_grad:
            return build()
        content = hashlib.sha256(index.cpu().numpy().tobytes() + weight.cpu().numpy().tobytes())
        key = (make, directed, size, weight.dtype, weight.device, content.digest())
        if key not in self.entries:
            with torch.inference_mode(False):  # it may be used in training later
                built = build()
            self.entries[key] = built, 10_000 + sum(x.nbytes for x in built.buffers())
            self.held += self.entries[key][1]
        self.entries.move_to_end(key)
        while self.held > _REMEMBERED_BYTES and len(self.entries) > 1:
            self.held -= self.entries.popitem(last=False)[1][1]
        return self.entries[key][0]


_memory = _Memory()
