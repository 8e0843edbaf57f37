"""Graphs from distances between nodes, or from what their signals say of each other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._runtime import require_memory
from .graph import Graph
from .neighbours import closeness

# Two nodes need so many rows in common before their correlation says more than their difference.
_ROWS_TO_CORRELATE = 8


def from_lengths(
    ends: np.ndarray,
    lengths: np.ndarray,
    size: int,
    k: int,
    names: Sequence[str] | None = None,
    directed: bool = False,
) -> Graph:
    """Keep each node's k shortest edges, and those that hold the graph together.

    Args:
        ends: Sources above targets, shape (2, E). Of repeated edges the shortest counts.
        lengths: A distance or cost per edge, weighed as in `knn`.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    if not directed:
        ends, lengths = np.hstack([ends, ends[::-1]]), np.tile(lengths, 2)
    order = np.lexsort((lengths, ends[0]))
    order = order[ends[0, order] != ends[1, order]]
    order = order[np.sort(np.unique(ends[0, order] * size + ends[1, order], return_index=True)[1])]
    (source, target), lengths = ends[:, order], lengths[order]

    near = np.arange(len(source)) - np.searchsorted(source, source) < k
    ranks = lengths.argsort(kind="stable").argsort() + 1.0  # SciPy would drop a length of zero
    index = source.astype(np.int32), target.astype(np.int32)
    tree = minimum_spanning_tree(coo_array((ranks, index), (size, size)).tocsr())
    kept, keys = near | np.isin(ranks, tree.data), source * size + target
    if not directed:
        kept |= np.isin(target * size + source, keys[kept])
    index_kept = torch.from_numpy(np.stack([source[kept], target[kept]]))
    return Graph.from_edges(index_kept, closeness(lengths[kept]), size, node_names=names)


def from_signals(y: Tensor, observed: Tensor, k: int = 6) -> Graph:
    """Link each node to the k that move most like it, in signals (..., N) with zeros in their gaps.

    The distance is sqrt(2 - 2 r), for the correlation r over the rows that two nodes share. A table
    too short for that uses the root mean square difference. A node without readings stays alone.
    """
    size = y.shape[-1]
    task, remedy = f"Comparing all pairs of {size:,} columns", "Give a graph or coordinates."
    require_memory(200 * size**2, torch.device("cpu"), task, remedy)
    x, seen = (t.detach().reshape(-1, size).cpu().double().numpy() for t in (y, observed))
    counts = seen.sum(0)
    means = x.sum(0) / np.maximum(counts, 1)
    x, shared = (x - means) * seen, seen.T @ seen
    rows = np.maximum(shared, 1)
    # Entry (i, j) is a moment of node i over the rows that it shares with node j.
    first, second, product = x.T @ seen / rows, (x * x).T @ seen / rows, x.T @ x / rows
    if np.median(counts[counts > 0]) >= 2 * _ROWS_TO_CORRELATE:
        spread = np.sqrt(np.maximum(second - first**2, 0))
        r = (product - first * first.T) / np.maximum(spread * spread.T, 1e-300)
        squares = 2 - 2 * r.clip(-1, 1) * shared / (shared + _ROWS_TO_CORRELATE)
    else:
        apart = means[:, None] - means
        squares = second + second.T - 2 * product + 2 * apart * (first - first.T) + apart**2
    ends = np.stack(np.nonzero(np.triu(np.outer(counts, counts) > 0, 1)))
    return from_lengths(ends, np.sqrt(np.maximum(squares[tuple(ends)], 0)), size, k)
