"""Read PyG's forms of features and edges, and group the graphs of a batch into buckets by size.

A user's arguments become `RawGraphs`, and once checked a `GraphBatch`. `SizeBuckets` pads graphs of
similar size to one width, so that a dense operation on all of them is a single batched call.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from .. import _checks
from .._autodiff import PyTreeNode, maybe_any, needs_grad, to_list
from .._memory import entries_at_once, require_memory
from .._tensors import working_dtype
from .._warnings import EdgeTypeWarning, warn
from ..graphs import edges

# All graphs of up to this number of nodes are in one size class. Within each larger class the sizes
# differ by a factor of at most sqrt(2), so padding at most doubles the entries of a matrix.
_SMALLEST_CLASS = 16
# A size class joins the next larger bucket if that adds at most this number of padded entries,
# which cost less than separate calls would.
_MAX_PADDING_CPU = 2**13
# A graph with more nodes than this has its own bucket, since its work far outweighs the calls.
_MAX_SHARED_NODES_CPU = 256
# On a GPU calls cost more and entries less, so both limits are higher.
_MAX_PADDING_GPU = 2**21
_MAX_SHARED_NODES_GPU = 1024
# A bucket with more matrix entries than this is split as `entries_at_once` advises, which bounds
# the workspace of its decomposition.
_MAX_BUCKET_ENTRIES = 2**23


class RawGraphs(NamedTuple):
    """The graphs of a batch as a user gives them, not yet checked."""

    edge_index: Any
    edge_weight: Any
    batch: Tensor | None


def require_factory(make: Any, name: str) -> Any:
    """Check that `make` is a class or function, which will build a module from each `Graph`."""
    if isinstance(make, nn.Module) or not callable(make):
        raise TypeError(
            f"{name} must be a class or function that builds one for each Graph, "
            f"but is a {type(make).__name__} object."
        )
    return make


def unpack(data: Any, use_edge_attr: bool = True) -> tuple[Tensor, RawGraphs]:
    """Return the features and the graphs of a `Data` or `Batch`."""
    if not isinstance(data, Data) or data.x is None:
        raise TypeError(f"Expected a PyG Data or Batch with node features x, but got {data!r}.")
    return features(data.x), RawGraphs(*edges.from_pyg(data, use_edge_attr), data.batch)


def features(x: Any) -> Tensor:
    """Return x as dense floating-point features of shape (..., N, channels)."""
    x = _checks.as_floating(x.to_dense() if edges.is_sparse(x) else x, "x")
    if x.ndim < 2:
        raise ValueError(
            f"Expected x of shape (N, channels), but it has {tuple(x.shape)}. "
            "For a single channel, pass x[:, None]."
        )
    return x


def raw_graphs(edge_index: Any, edge_weight: Any, batch: Any) -> RawGraphs:
    """Collect the graphs from a layer's arguments, where `adj_t` may stand for `edge_index`."""
    if edges.is_sparse(edge_index):
        if edge_weight is not None:
            raise ValueError("adj_t holds the weights itself, so pass no edge_weight with it.")
        edge_index, edge_weight = edges.from_transposed(edge_index)
    return RawGraphs(edge_index, edges.squeeze_weights(edge_weight), batch)


def layer_inputs(
    x: Any, edge_index: Any, edge_weight: Any, batch: Any, use_edge_attr: bool = True
) -> tuple[Tensor, RawGraphs, Tensor | None]:
    """Return a layer's features and graphs and, on a bipartite graph, the targets' positions."""
    if isinstance(x, (tuple, list)):
        return bipartite_as_graph(x, raw_graphs(edge_index, edge_weight, batch))
    if isinstance(x, Tensor) or edge_index is not None:
        return features(x), raw_graphs(edge_index, edge_weight, batch), None
    return *unpack(x, use_edge_attr), None


def bipartite_as_graph(pair: Any, given: RawGraphs) -> tuple[Tensor, RawGraphs, Tensor]:
    """Turn a bipartite graph into an ordinary graph on its sources and targets together.

    Returns:
        The features of all nodes, the graph, and the position of each target among the nodes.
    """
    if len(pair) != 2 or pair[0] is None or pair[1] is None or given.edge_index is None:
        raise ValueError("A bipartite graph needs x = (x_source, x_target) and an edge_index.")
    source, target = features(pair[0]), features(pair[1])
    if source.shape[-1] != target.shape[-1]:
        raise ValueError(
            "A filter mixes a channel across the edges, so sources and targets need the same "
            f"channels, but have {source.shape[-1]} and {target.shape[-1]}. "
            "Bring them to one width first, as with Linear(-1, channels)."
        )
    x, count, index = torch.cat([source, target], -2), source.shape[-2], given.edge_index
    if ((index < 0).any(0) | (index[0] >= count) | (index[1] >= target.shape[-2])).any():
        raise ValueError(
            f"An edge names a node that does not exist: there are {count} sources and "
            f"{target.shape[-2]} targets. Correct edge_index."
        )
    position, batch = torch.arange(x.shape[-2], device=x.device), None
    if given.batch is not None:
        batch, order = torch.cat(tuple(given.batch)).sort(stable=True)
        x, position = x.index_select(-2, order), order.argsort()
    index = torch.stack([position[index[0]], position[count + index[1]]])
    return x, RawGraphs(index, given.edge_weight, batch), position[count:]


def has_gaps(x: Tensor) -> bool:
    """Whether any feature is NaN. An infinite feature raises a `ValueError`."""
    if not maybe_any(~x.detach().sum().isfinite()):
        return False
    if maybe_any(x.isinf()):
        raise ValueError("x has an infinite feature. Mark missing features with NaN.")
    return maybe_any(x.isnan())


def as_columns(x: Tensor) -> Tensor:
    """Reshape features (..., N, C) to one matrix with a row per node."""
    return x.movedim(-2, 0).flatten(1)


def from_columns(columns: Tensor, like: Tensor) -> Tensor:
    """Undo `as_columns`."""
    return columns.reshape(like.movedim(-2, 0).shape).movedim(0, -2)


@dataclass
class GraphBatch(PyTreeNode):
    """A checked batch of graphs. Each has at least one node, consecutive nodes and no self-loops.

    Attributes:
        index: The ends of the edges, numbered within the whole batch, shape (2, E).
        local_index: The ends of the edges, numbered within their own graph, shape (2, E).
        weight: The edge weights, shape (E,), in the precision of the computation.
        edge_graph: The graph of each edge, shape (E,).
        batch: The graph of each node, shape (N,).
        sizes: The number of nodes in each graph.
        differentiable: Whether a derivative may be taken with respect to the weights.
    """

    index: Tensor
    local_index: Tensor
    weight: Tensor
    edge_graph: Tensor
    batch: Tensor
    sizes: list[int]
    differentiable: bool

    @classmethod
    def checked(cls, given: RawGraphs, x: Tensor) -> GraphBatch:
        """Check the graphs that go with features of shape (..., N, C)."""
        count, weight = x.shape[-2], given.edge_weight
        if given.edge_index is None:
            raise ValueError("The edges are missing. Pass an edge_index or adj_t with x.")
        differentiable = isinstance(weight, Tensor) and needs_grad(weight)
        if isinstance(weight, Tensor) and not weight.is_floating_point() and maybe_any(weight == 0):
            warn(
                "edge_weight holds integers, and an edge of weight 0 is cut. If they are codes for "
                "types of edge, do not pass them. If they are weights, make them floats.",
                EdgeTypeWarning,
            )
        index, values, pick, _ = edges.from_list(given.edge_index, weight, count)
        batch = index.new_zeros(count) if given.batch is None else given.batch
        if batch.shape != (count,):
            raise ValueError(
                f"batch must name the graph of each of the {count} nodes, "
                f"but has shape {tuple(batch.shape)}."
            )
        names, batch, sizes = batch.unique_consecutive(return_inverse=True, return_counts=True)
        edge_graph = batch.index_select(0, index[0])
        if (names.diff() < 0).any() or not torch.equal(edge_graph, batch.index_select(0, index[1])):
            raise ValueError(
                "batch must be sorted, and no edge may join two graphs, as in a PyG Batch."
            )
        local_index = index - (sizes.cumsum(0) - sizes).index_select(0, edge_graph)
        weight = values.index_select(0, pick).to(working_dtype(x.real))
        return cls(index, local_index, weight, edge_graph, batch, to_list(sizes), differentiable)

    def select(self, chosen: Sequence[bool]) -> tuple[GraphBatch, Tensor | slice]:
        """Return the flagged graphs, and the positions of their nodes in this batch."""
        if all(chosen):
            return self, slice(None)
        flags = torch.tensor(chosen, device=self.batch.device)
        nodes, edge_ids = flags[self.batch].nonzero()[:, 0], flags[self.edge_graph].nonzero()[:, 0]
        number, position = flags.cumsum(0) - 1, flags[self.batch].cumsum(0) - 1
        part = dataclasses.replace(
            self,
            index=position[self.index[:, edge_ids]],
            local_index=self.local_index[:, edge_ids],
            weight=self.weight[edge_ids],
            edge_graph=number[self.edge_graph[edge_ids]],
            batch=number[self.batch[nodes]],
            sizes=list(itertools.compress(self.sizes, chosen)),
        )
        return part, nodes


class SizeBuckets(PyTreeNode):
    """Graphs grouped into buckets by size, each padded to the largest graph of its bucket.

    In the padded layout, a bucket of G graphs takes G * width rows, and the buckets follow one
    another.

    Attributes:
        members: For each bucket, the indices of its graphs.
        widths: For each bucket, its padded number of nodes.
        valid: For each bucket, True at the nodes that are not padding, shape (G, width).
    """

    def __init__(self, graphs: GraphBatch) -> None:
        self.graphs, sizes = graphs, graphs.sizes
        self.members = _assign_buckets(sizes, graphs.batch.device)
        self.widths = [max(sizes[g] for g in members) for members in self.members]
        numbers = [g for members in self.members for g in members]
        padded = [w for m, w in zip(self.members, self.widths, strict=True) for _ in m]
        order, width, size = graphs.batch.new_tensor([numbers, padded, sizes])
        area = width * width
        # Each graph's first row, the first entry of its matrix, and its width.
        offsets = torch.stack([width.cumsum(0) - width, area.cumsum(0) - area, width])
        first_row, self._first_entry, self._width = offsets[:, order.argsort()]
        shift = (first_row - size.cumsum(0) + size).index_select(0, graphs.batch)
        self._row = shift + torch.arange(len(shift), device=shift.device)
        self._in_order = len(self.members) == 1 and min(sizes) == self.widths[0]
        self.valid = [x[..., 0] > 0 for x in self.split(torch.ones_like(shift)[:, None])]

    def adjacencies(self, weight: Tensor) -> list[Tensor]:
        """Return each bucket's adjacency matrices, (G, width, width), for these edge weights."""
        require_memory(
            40 * max(self.widths) ** 2,  # bytes: the matrix, vectors and workspace in float64
            weight.device,
            f"A dense decomposition of {max(self.widths):,} nodes",
            "FrameConv on the GFB needs none once RecoverFeatures() has filled the gaps in x.",
        )
        edge_graph, (source, target) = self.graphs.edge_graph, self.graphs.local_index
        first, width = (x.index_select(0, edge_graph) for x in (self._first_entry, self._width))
        lengths = [count * w * w for count, w in self._shapes()]
        entries = weight.new_zeros(sum(lengths)).index_add(
            0, first + source * width + target, weight
        )
        return [x.view(-1, w, w) for x, w in zip(entries.split(lengths), self.widths, strict=True)]

    def split(self, x: Tensor) -> list[Tensor]:
        """Split node features (N, C) into a zero-padded tensor (G, width, C) for each bucket."""
        if not self._in_order:
            rows = sum(count * width for count, width in self._shapes())
            x = x.new_zeros(rows, x.shape[1]).index_copy(0, self._row, x)
        return self.split_padded(x)

    def split_padded(self, x: Tensor) -> list[Tensor]:
        """Split rows that are already in the padded layout into a tensor for each bucket."""
        shapes = self._shapes()
        parts = x.split([count * width for count, width in shapes])
        return [part.unflatten(0, shape) for part, shape in zip(parts, shapes, strict=True)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        rows = torch.cat([part.flatten(0, 1) for part in parts])
        return rows if self._in_order else rows.index_select(0, self._row)

    def _shapes(self) -> list[tuple[int, int]]:
        return list(zip(map(len, self.members), self.widths, strict=True))


def _assign_buckets(sizes: list[int], device: torch.device) -> list[list[int]]:
    """Assign the graphs to buckets. Return each bucket's graph indices, in ascending order."""
    on_cpu = device.type == "cpu"
    max_padding = _MAX_PADDING_CPU if on_cpu else _MAX_PADDING_GPU
    max_shared_nodes = _MAX_SHARED_NODES_CPU if on_cpu else _MAX_SHARED_NODES_GPU
    classes: dict[int, list[int]] = {}
    for g, size in enumerate(sizes):
        classes.setdefault(math.ceil(2 * math.log2(max(size, _SMALLEST_CLASS))), []).append(g)
    groups: list[tuple[int, list[int]]] = []
    for _, members in sorted(classes.items(), reverse=True):
        width = max(sizes[g] for g in members)
        wider = groups[-1][0] if groups else math.inf
        if wider <= max_shared_nodes and len(members) * (wider**2 - width**2) <= max_padding:
            groups[-1][1].extend(members)
        else:
            groups.append((width, members))
    buckets = []
    for width, members in groups:
        entries = len(members) * width**2
        if entries > _MAX_BUCKET_ENTRIES:  # only then, as querying a GPU's memory is slow
            entries = entries_at_once(device, _MAX_BUCKET_ENTRIES)
        per_bucket = 1 if width > max_shared_nodes else entries // width**2
        buckets += [sorted(members[k : k + per_bucket]) for k in range(0, len(members), per_bucket)]
    return buckets
