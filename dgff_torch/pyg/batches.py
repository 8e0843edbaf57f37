"""The graphs of a batch one by one, and the memory of what was built from them."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from .. import _checks
from .._runtime import working_dtype
from ..graphs import edges
from ..graphs.graph import Graph

_REMEMBERED_BYTES = 10**9


def maker(make: Any, name: str) -> Any:
    if isinstance(make, nn.Module) or not callable(make):
        raise TypeError(
            f"{name} must be a class or function that builds one for each Graph, "
            f"but is a {type(make).__name__} object."
        )
    return make


def unpack(data: Any) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    if not isinstance(data, Data) or data.x is None:
        raise TypeError(f"Expected a PyG Data or Batch with node features x, but got {data!r}.")
    return _checks.as_floating(data.x, "x"), data.edge_index, edges.pyg_weight(data), data.batch


def each_graph(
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
