"""Pairwise-complete correlations between nodes, and sparse graphs from pairwise distances.

Signals are the rows of a matrix (T, N), with NaN for missing values. Each statistic of two nodes is
taken over the n rows in which both are observed. With r their Pearson correlation, the distance is

    d = sqrt(2 - 2 r n / (n + _SHRINKAGE_ROWS))

A graph is the union of each node's k shortest edges and a minimum spanning forest, with the
Gaussian weights of `neighbours.py`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._memory import require_memory
from .._tensors import median
from .graph import Graph
from .neighbours import gaussian_weights

# Correlations are used if the median node has at least this number of observed values. With fewer,
# differences between the values are more informative.
_MIN_SAMPLES = 16
# A correlation over n rows is shrunk by the factor n / (n + _SHRINKAGE_ROWS).
_SHRINKAGE_ROWS = 8
# The number of columns whose moments are computed at once. It bounds the temporary memory.
_BLOCK_COLUMNS = 256
# With more columns, `from_signals` keeps only each one's nearest, and uses at most _MAX_ROWS rows.
_MAX_ALL_PAIRS = 1000
_MAX_ROWS = 1000


class _PairMoments(NamedTuple):
    """Moments of a block of columns against all columns, over the rows that each pair shares."""

    rows: Tensor  # the number of shared rows
    offset: Tensor  # the first column's mean minus the second's
    first_variance: Tensor
    second_variance: Tensor
    covariance: Tensor


def too_few_samples(x: Tensor) -> bool:
    """Whether signals (T, N) with NaN have too few observed values to correlate their columns."""
    counts = (~x.isnan()).sum(0).to(x)
    return not counts[counts > 0].median() >= _MIN_SAMPLES


def correlations(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the correlation and the number of shared rows of every pair, each of shape (N, N).

    The correlation is zero where either column is constant over the shared rows.
    """
    x = x - column_medians(x)
    peak = x.nan_to_num().abs().amax(0)
    correlation, shared = (x.new_empty(x.shape[1], x.shape[1]) for _ in range(2))
    for part, pair in _moments(x / torch.where(peak > 0, peak, 1)):
        std_product = (pair.first_variance * pair.second_variance).sqrt()
        r = torch.where(std_product > 0, pair.covariance / std_product, 0).clamp(-1, 1)
        correlation[part], shared[part] = r, pair.rows
    return correlation, shared


def rms_differences(x: Tensor) -> Tensor:
    """Return the root mean square difference of every pair, up to a common factor, shape (N, N).

    For a pair that shares no row, it is the absolute difference of the columns' means.
    """
    peak = x.nan_to_num().abs().max()
    x = x / torch.where(peak > 0, peak, 1)
    means, distances = x.nanmean(0), x.new_empty(x.shape[1], x.shape[1])
    centre = torch.where(means.isnan(), means.nanmedian(), means)
    for part, pair in _moments(x - centre):
        variance = pair.first_variance + pair.second_variance - 2 * pair.covariance
        mean = centre[part, None] - centre + pair.offset
        distances[part] = (variance.clamp_min(0) + mean**2).sqrt()
    return distances


def column_medians(x: Tensor) -> Tensor:
    """Return each column's median, or for an empty column the median of the others' medians.

    Unlike subtracting the mean, subtracting the median turns a constant column into exact zeros.
    """
    medians = median(x.mT)[:, 0]
    return torch.where(medians.isnan(), medians.nanmedian(), medians)


def _moments(x: Tensor) -> Iterator[tuple[slice, _PairMoments]]:
    seen, x = (~x.isnan()).to(x), x.nan_to_num()
    squares = x.square()
    for start in range(0, x.shape[1], _BLOCK_COLUMNS):
        part = slice(start, start + _BLOCK_COLUMNS)
        rows = seen[:, part].mT @ seen
        pairs = (x, seen), (seen, x), (squares, seen), (seen, squares), (x, x)
        a, b, aa, bb, ab = (left[:, part].mT @ right / rows.clamp_min(1) for left, right in pairs)
        yield part, _PairMoments(rows, a - b, _variance(a, aa), _variance(b, bb), ab - a * b)


def _variance(mean: Tensor, square: Tensor) -> Tensor:
    """Return E[x^2] - E[x]^2, or zero where that is within rounding of zero."""
    variance = square - mean.square()
    return variance * (variance > 1e-12 * square)


def from_lengths(
    ends: np.ndarray,
    lengths: np.ndarray,
    size: int,
    k: int,
    names: Sequence[str] | None = None,
    directed: bool = False,
) -> Graph:
    """Build a graph of each node's k shortest edges and a minimum spanning forest.

    Args:
        ends: The candidate edges, shape (2, E), with sources in row 0 and targets in row 1. Of
            repeated edges, the shortest is used.
        lengths: A distance or cost for each edge, shape (E,). It gives a weight as in `knn`.
        size: The number of nodes.
        k: The number of shortest edges to keep for each source node.
        names: A name for each node.
        directed: Keep the edges' directions.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    ends = ends.astype(np.int64)  # source * size + target overflows int32 from 46,341 nodes on.
    if not directed:
        ends, lengths = np.hstack([ends, ends[::-1]]), np.tile(lengths, 2)
    order = np.lexsort((lengths, ends[0]))
    order = order[ends[0, order] != ends[1, order]]
    order = order[np.sort(np.unique(ends[0, order] * size + ends[1, order], return_index=True)[1])]
    (source, target), lengths = ends[:, order], lengths[order]

    near = np.arange(len(source)) - np.searchsorted(source, source) < k
    # The spanning tree is found on ranks, because SciPy would read a length of zero as no edge.
    ranks = lengths.argsort(kind="stable").argsort() + 1.0
    index = source.astype(np.int32), target.astype(np.int32)
    tree = minimum_spanning_tree(coo_array((ranks, index), (size, size)).tocsr())
    kept, keys = near | np.isin(ranks, tree.data), source * size + target
    if not directed:
        kept |= np.isin(target * size + source, keys[kept])
    index_kept = torch.from_numpy(np.stack([source[kept], target[kept]]))
    return Graph.from_edges(index_kept, gaussian_weights(lengths[kept]), size, node_names=names)


def from_signals(y: Tensor, observed: Tensor, k: int = 6) -> Graph:
    """Link each node to the k nodes that correlate best with it, by the distance d above.

    With too few observed values for correlations, the distance is the root mean square difference.
    A node that is never observed stays isolated. This is meant as the start for a caller that goes
    on to fit the weights, where it serves as well as the graph of `learn`.

    Args:
        y: Signals, shape (..., N), with zeros for missing values.
        observed: True where y is observed.
        k: The number of neighbours of each node.
    """
    size = y.shape[-1]
    x = y.detach().cpu().double().masked_fill(~observed.cpu(), torch.nan).reshape(-1, size)
    if size > _MAX_ALL_PAIRS:
        return from_lengths(*_nearest_columns(x, 2 * k), size, k)
    if too_few_samples(x):
        lengths = rms_differences(x)
    else:
        r, shared = correlations(x)
        lengths = (2 - 2 * r * shared / (shared + _SHRINKAGE_ROWS)).sqrt()
    known = ~x.isnan().all(0)
    ends = (known[:, None] & known).triu(1).nonzero().mT
    return from_lengths(ends.numpy(), lengths[ends[0], ends[1]].numpy(), size, k)


def _nearest_columns(x: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends and lengths of each column's `count` shortest edges, without storing all pairs.

    To halve the products, each column is centred on its own mean, and not on that of shared rows.
    """
    x, size = x[:: -(-len(x) // _MAX_ROWS)], x.shape[1]
    by_values = too_few_samples(x)
    x = x - (x.nanmean() if by_values else x.nanmean(0))
    scale = x.square().nanmean() if by_values else x.square().nanmean(0)
    seen, x = (~x.isnan()).float(), (x / scale.sqrt()).nan_to_num(0).float()
    squares, counts, found = x.square(), seen.sum(0), []
    for part in torch.arange(size, device="cpu")[counts > 0].split(_BLOCK_COLUMNS):
        products = x[:, part].mT @ x
        first, second = squares[:, part].mT @ seen, seen[:, part].mT @ squares
        rows = (seen[:, part].mT @ seen).clamp_min_(1e-3)
        if by_values:
            squared = (first + second - 2 * products + 1e-3) / rows
        else:
            r = products / (first * second).sqrt_().clamp_min_(1e-20)
            squared = 2 - 2 * r * rows / (rows + _SHRINKAGE_ROWS)
        squared[:, counts == 0] = torch.inf
        squared[range(len(part)), part] = torch.inf
        squared, nearest = squared.topk(count, largest=False)
        found.append((part[:, None].expand_as(nearest), nearest, squared.clamp_min(0).sqrt()))
    sources, targets, lengths = (torch.cat(parts).flatten() for parts in zip(*found, strict=True))
    valid = lengths.isfinite()
    return torch.stack([sources, targets])[:, valid].numpy(), lengths[valid].double().numpy()


def require_pairwise_memory(bytes_per_pair: int, size: int, device: torch.device) -> None:
    """Raise an error if comparing all pairs of `size` columns would not fit in memory."""
    task, remedy = f"Comparing all pairs of {size:,} columns", "Give a graph or coordinates."
    require_memory(bytes_per_pair * size**2, device, task, remedy)
