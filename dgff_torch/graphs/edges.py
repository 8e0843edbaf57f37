"""Edge lists: conversion from and to other libraries, validation, and merging of duplicates."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._autodiff import check_any, eager, maybe_any, needs_grad
from .._labels import listed
from .._warnings import EdgeTypeWarning, warn


class Edges(NamedTuple):
    """An edge list, in which edge e runs from ends[0, e] to ends[1, e].

    Its weight is values.flatten()[pick[e]]. The indirection lets `values` be the user's own tensor,
    such as a dense adjacency matrix, which then receives the gradient.
    """

    ends: Tensor
    values: Tensor
    pick: Tensor
    num_nodes: int


def from_adjacency(adjacency: Any) -> Edges:
    """Read a dense or sparse matrix of torch, NumPy or SciPy."""
    scipy = sys.modules.get("scipy.sparse")
    is_scipy = scipy is not None and scipy.issparse(adjacency)
    if not is_scipy:
        adjacency = _checks.as_tensor(adjacency, "The adjacency")
    shape = tuple(adjacency.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"The adjacency must be a square matrix with at least one node, but has shape {shape}. "
            "For a list of edges, use Graph.from_edges."
        )
    if is_scipy:
        entries = adjacency.tocoo()
        index = torch.stack([_checks.as_tensor(x, "An index") for x in (entries.row, entries.col)])
        return from_list(index, entries.data, shape[0])
    if adjacency.layout != torch.strided:
        entries = adjacency.to_sparse_coo().coalesce()
        return from_list(entries.indices(), entries.values(), shape[0])
    index = adjacency.nonzero().mT
    pick = index[0] * shape[0] + index[1]
    return _checked(Edges(index, _checks.as_floating(adjacency, "The adjacency"), pick, shape[0]))


def checked_index(edge_index: Any, num_nodes: int | None) -> tuple[Tensor, int]:
    """Validate PyG's `edge_index`. Return it as int64 of shape (2, E), and the number of nodes."""
    index = _checks.as_tensor(edge_index, "edge_index")
    if index.numel() == 0:
        index = index.long().reshape(2, 0)
    if index.ndim != 2 or len(index) != 2:
        raise ValueError(
            f"edge_index must have shape (2, E), sources above targets, but has shape "
            f"{tuple(index.shape)}." + (" Transpose it." if index.shape[1:] == (2,) else "")
        )
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"edge_index must hold integers, but has dtype {index.dtype}. Use .long().")
    index, count = index.long(), index.shape[1]
    if num_nodes is None:
        if not count:
            raise ValueError("edge_index is empty, so it cannot tell the size. Pass num_nodes.")
        num_nodes = max(int(index.max()), 0) + 1
    num_nodes = _checks.integer(num_nodes, "num_nodes")
    if count and not 0 <= int(index.min()) <= int(index.max()) < num_nodes:
        outside = ((index < 0) | (index >= num_nodes)).any(0)
        source, target = index[:, outside][:, 0].tolist()
        raise ValueError(
            f"Edge {source} -> {target} names a node that does not exist: nodes run from 0 to "
            f"{num_nodes - 1}. Correct the edge, or raise num_nodes."
        )
    return index, num_nodes


def from_list(edge_index: Any, edge_weight: Any, num_nodes: int | None) -> Edges:
    """Read and validate an edge list in PyG's form: indices (2, E) and optional weights (E,)."""
    index, num_nodes = checked_index(edge_index, num_nodes)
    count = index.shape[1]
    if edge_weight is None:
        edge_weight = torch.ones(count, device=index.device)
    values = _checks.as_floating(edge_weight, "edge_weight", index.device)
    if values.shape != (count,):
        raise ValueError(
            f"edge_weight must have shape ({count},), one weight per edge, "
            f"but has shape {tuple(values.shape)}."
        )
    return _checked(Edges(index, values, torch.arange(count, device=index.device), num_nodes))


def from_pyg(data: Any, use_edge_attr: bool = True) -> tuple[Tensor | None, Tensor | None]:
    """Return the edges of a PyG Data, from `edge_index` or else `adj_t`, and their weights.

    The weights are its `edge_weight` or the values of `adj_t`, or else, with `use_edge_attr`, an
    `edge_attr` with one column.
    """
    index, weight = data.edge_index, squeeze_weights(data.edge_weight)
    attribute = squeeze_weights(data.edge_attr) if use_edge_attr and weight is None else None
    if attribute is not None and attribute.ndim == 1:
        weight = attribute
    if index is None and getattr(data, "adj_t", None) is not None:
        index, values = from_transposed(data.adj_t)
        # ToSparseTensor fills adj_t with ones when it does not use the weights, and leaves them in
        # their own attribute.
        if weight is None or not (values is None or bool((values == 1).all())):
            return index, values
    if isinstance(attribute, Tensor) and weight is attribute:
        _warn_of_edge_types(attribute)
    return index, weight


def _warn_of_edge_types(attribute: Tensor) -> None:
    """Warn if an `edge_attr` holds integers, or whole numbers among which are zeros."""
    if attribute.is_complex() or attribute.requires_grad:
        return
    if attribute.is_floating_point():
        suspect = (attribute == 0).any() & (attribute == attribute.round()).all()
    else:
        suspect = (attribute != 1).any()
    message = (
        "edge_attr looks like codes for types of edge, but is read as weights, so an edge of type "
        "0 is cut. Set edge_weight to the weights that you mean, or to ones."
    )
    if check_any(suspect, message, EdgeTypeWarning.__name__):
        warn(message, EdgeTypeWarning)


@eager  # the compiler cannot follow sparse tensors
def from_transposed(adj_t: Any) -> tuple[Tensor, Tensor | None]:
    """The edges and weights of PyG's `adj_t`, whose entry (j, i) is the edge from i to j."""
    if not isinstance(adj_t, Tensor):  # torch_sparse's own type
        targets, sources, values = adj_t.coo()
        return torch.stack([sources, targets]), squeeze_weights(values)
    entries = adj_t.to_sparse_coo().coalesce()
    return entries.indices().flip(0), squeeze_weights(
        entries.values()
    ).clone()  # a copy, not a view of adj_t


def from_networkx(g: Any, weight: str) -> tuple[list[Any], list[float]]:
    """The edges of a NetworkX graph, with the nodes numbered in its order, and their weights."""
    number = {node: i for i, node in enumerate(g)}
    links = [(number[i], number[j], w) for i, j, w in g.edges(data=weight, default=1)]
    if not g.is_directed():
        links += [(j, i, w) for i, j, w in links]
    sources, targets, weights = zip(*links, strict=True) if links else ((), (), ())
    return [sources, targets], [float(w) for w in weights]


def to_networkx(
    index: Tensor, weight: Tensor, labels: Sequence[Any], coordinates: Tensor | None, directed: bool
) -> Any:
    """A NetworkX graph on these labels, with the attributes `weight` and `pos`."""
    import networkx

    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(
            f"Several nodes are named {listed(repeated)}, and NetworkX would merge them. "
            "Rename them, or set node_names to None."
        )
    g = networkx.DiGraph() if directed else networkx.Graph()
    g.add_nodes_from(labels)
    if coordinates is not None:
        positions = dict(zip(labels, map(tuple, coordinates.tolist()), strict=True))
        networkx.set_node_attributes(g, positions, "pos")
    links = zip(*index.tolist(), weight.tolist(), strict=True)
    g.add_weighted_edges_from((labels[i], labels[j], w) for i, j, w in links)
    return g


def is_sparse(x: Any) -> bool:
    """Whether this is a sparse matrix of torch or of torch_sparse."""
    return x.layout != torch.strided if isinstance(x, Tensor) else hasattr(x, "coo")


def squeeze_weights(weight: Any) -> Any:
    """Reshape weights of shape (E, 1) to (E,), and return anything else unchanged."""
    return weight[:, 0] if getattr(weight, "ndim", 0) == 2 and weight.shape[1] == 1 else weight


def merge(index: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """Return the distinct edges, sorted by source and target, and each input edge's index there."""
    keys, slots = torch.unique(index[0] * num_nodes + index[1], return_inverse=True)
    return torch.stack([keys // num_nodes, keys % num_nodes]), slots


def with_reverse_weights(
    index: Tensor, weight: Tensor, num_nodes: int
) -> tuple[Tensor, Tensor, Tensor]:
    """List every linked pair (i, j) in both orders, with the weights w_ij and w_ji."""
    pairs, slots = merge(index, num_nodes)
    mirrored, order = (pairs[1] * num_nodes + pairs[0]).sort()
    # Usually every edge already has its reverse. Using that halves the memory.
    if torch.equal(mirrored, pairs[0] * num_nodes + pairs[1]):
        forward = weight.new_zeros(len(order)).index_add(0, slots, weight)
        return pairs, forward, forward[order]
    del pairs, slots, mirrored, order
    pairs, slots = merge(torch.cat([index, index.flip(0)], 1), num_nodes)
    zeros = weight.new_zeros(pairs.shape[1])
    forward, backward = (zeros.index_add(0, half, weight) for half in slots.view(2, len(weight)))
    return pairs, forward, backward


def _checked(edges: Edges) -> Edges:
    """Reject invalid weights. Drop self-loops, and zero weights unless they need a gradient."""
    index, values, pick, num_nodes = edges
    if values.is_complex():
        raise TypeError(
            f"Edge weights must be real, but have dtype {values.dtype}. "
            "Graph.magnetic_laplacian derives the phases from real weights."
        )
    weight = values.detach().flatten().index_select(0, pick)
    bad = ~weight.isfinite() | (weight < 0)
    if maybe_any(bad):
        source, target = index[:, bad][:, 0].tolist()
        raise ValueError(
            f"Edge weights must be finite and non-negative, but edge {source} -> {target} has "
            f"weight {weight[bad][0].item():g}. Remove the edge, or make its weight a similarity."
        )
    kept = index[0] != index[1]
    if not (values.requires_grad or needs_grad(values)):
        kept = kept & (weight > 0)
    return edges if kept.all() else Edges(index[:, kept], values, pick[kept], num_nodes)
