"""Read features and edges in the forms that PyG gives them."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from .. import _checks
from .._transforms import may_hold
from ..graphs import edges


class Structure(NamedTuple):
    """The graphs of a batch as a user gives them: not yet checked."""

    edge_index: Any
    edge_weight: Any
    batch: Tensor | None


def maker(make: Any, name: str) -> Any:
    """Check for something that builds a module from a Graph."""
    if isinstance(make, nn.Module) or not callable(make):
        raise TypeError(
            f"{name} must be a class or function that builds one for each Graph, "
            f"but is a {type(make).__name__} object."
        )
    return make


def unpack(data: Any) -> tuple[Tensor, Structure]:
    """The features and the graphs of a `Data` or `Batch`."""
    if not isinstance(data, Data) or data.x is None:
        raise TypeError(f"Expected a PyG Data or Batch with node features x, but got {data!r}.")
    return features(data.x), Structure(*edges.from_pyg(data), data.batch)


def features(x: Any) -> Tensor:
    """Dense floating-point features of shape (..., N, channels)."""
    x = _checks.as_floating(x.to_dense() if edges.is_sparse(x) else x, "x")
    if x.ndim < 2:
        raise ValueError(
            f"Expected x of shape (N, channels), but it has {tuple(x.shape)}. "
            "For a single channel, pass x[:, None]."
        )
    return x


def structure(edge_index: Any, edge_weight: Any, batch: Any) -> Structure:
    """The graphs from a layer's arguments, where `adj_t` may stand for `edge_index`."""
    if edges.is_sparse(edge_index):
        if edge_weight is not None:
            raise ValueError("adj_t holds the weights itself, so pass no edge_weight with it.")
        edge_index, edge_weight = edges.from_transposed(edge_index)
    return Structure(edge_index, edges.flat(edge_weight), batch)


def united(pair: Any, given: Structure) -> tuple[Tensor, Structure, Tensor]:
    """A bipartite graph as an ordinary one on both sets of nodes, and where its targets went."""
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
    place, batch = torch.arange(x.shape[-2], device=x.device), None
    if given.batch is not None:
        batch, order = torch.cat(tuple(given.batch)).sort(stable=True)
        x, place = x.index_select(-2, order), order.argsort()
    index = torch.stack([place[index[0]], place[count + index[1]]])
    return x, Structure(index, given.edge_weight, batch), place[count:]


def has_gaps(x: Tensor) -> bool:
    """Whether any feature is NaN. Infinite ones are refused."""
    if not may_hold(~x.detach().sum().isfinite()):
        return False
    if may_hold(x.isinf()):
        raise ValueError("x has an infinite feature. Mark missing features with NaN.")
    return may_hold(x.isnan())


def as_columns(x: Tensor) -> Tensor:
    """Features (..., N, C) as one matrix with a row per node."""
    return x.movedim(-2, 0).flatten(1)


def from_columns(columns: Tensor, like: Tensor) -> Tensor:
    """Undo `as_columns`."""
    return columns.reshape(like.movedim(-2, 0).shape).movedim(0, -2)
