"""Regular graphs."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .graph import Graph


def path(num_nodes: int, directed: bool = False) -> Graph:
    """A line of nodes, each linked to the next.

    Example:
        >>> path(3).adjacency()
        tensor([[0., 1., 0.],
                [1., 0., 1.],
                [0., 1., 0.]])
    """
    nodes = torch.arange(_checks.integer(num_nodes, "num_nodes"))
    places = torch.stack([nodes, torch.zeros_like(nodes)], 1)
    return link(torch.stack([nodes[:-1], nodes[1:]]), places, directed)


def ring(num_nodes: int, directed: bool = False) -> Graph:
    """A circle of nodes, each linked to the next.

    Example:
        >>> ring(5, directed=True)
        Graph(5 nodes, 5 edges, directed)
    """
    nodes = torch.arange(_checks.integer(num_nodes, "num_nodes"))
    angles = 2 * torch.pi * nodes / len(nodes)
    places = torch.stack([angles.cos(), angles.sin()], 1)
    return link(torch.stack([nodes, nodes.roll(-1)]), places, directed)


def grid(rows: int, columns: int | None = None) -> Graph:
    """A lattice, numbered row by row as an image's pixels are. Square unless `columns` is given.

    Example:
        >>> grid(2, 3)
        Graph(6 nodes, 7 edges, undirected)
    """
    rows = _checks.integer(rows, "rows")
    columns = rows if columns is None else _checks.integer(columns, "columns")
    nodes = torch.arange(rows * columns).view(rows, columns)
    across, down = (nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])
    index = torch.cat([torch.stack(pair).flatten(1) for pair in (across, down)], 1)
    places = torch.stack([nodes % columns, rows - 1 - nodes // columns], -1).flatten(0, 1)
    return link(index, places)


def link(index: Tensor, places: Any, directed: bool = False, weight: Tensor | None = None) -> Graph:
    """Build a graph from edges that are listed once each."""
    if not directed:
        index = torch.cat([index, index.flip(0)], 1)
        weight = None if weight is None else weight.repeat(2)
    return Graph.from_edges(index, weight, len(places), coordinates=places)
