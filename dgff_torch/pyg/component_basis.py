"""The lowest eigenpairs of L = I - A, for each connected component of a graph by itself.

The lowest eigenvectors of a whole disconnected graph would only tell its components apart, and
would depend on the other graphs of a batch. Small components are padded to buckets of similar size,
and each bucket takes one dense decomposition. Large ones go to ARPACK. Both work in float64.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autodiff import PyTreeNode, to_list
from .._memory import require_memory
from .._tensors import cast
from ..linalg import eigh
from ..linalg.sparse import CSRMatrix, SparseMatrix
from .batching import GraphBatch, SizeBuckets
from .normalized_adjacency import NormalizedAdjacency
from .spectrum_cache import cache, checksums, fingerprints, split_copy, with_concrete_values

# A component of up to this number of nodes is decomposed densely.
_DENSE_UP_TO = 400
# A graph of up to this number of components is also cached as a whole. One with more is likely to
# be a mini-batch, which will not come again.
_CACHED_WHOLE_UP_TO = 4


class Components(NamedTuple):
    """A Laplacian whose nodes are renumbered component by component.

    Attributes:
        order: The old number of each node, shape (N,).
        graphs: The components as a batch, in which the "edges" are the Laplacian's entries.
    """

    order: Tensor
    graphs: GraphBatch


def split_components(adjacency: CSRMatrix) -> Components:
    """Find the connected components of a float64 matrix A. An entry of zero is no edge."""
    from scipy.sparse import csgraph

    size, device = len(adjacency.starts) - 1, adjacency.values.device
    rows, columns, values = adjacency.rows, adjacency.columns.long(), adjacency.values
    entries = (rows == columns).to(values.dtype) - values
    matrix = SparseMatrix(torch.stack([rows, columns]), entries, size)
    if not (nonzero := entries != 0).all():
        matrix = SparseMatrix(matrix.positions[:, nonzero], entries[nonzero], size)
    links = matrix._replace(values=torch.ones(len(matrix.values), device="cpu")).scipy()
    labels = torch.from_numpy(csgraph.connected_components(links, directed=False)[1])
    batch, order = labels.to(device).long().sort(stable=True)
    index, sizes = order.argsort()[matrix.positions], batch.bincount()
    edge_graph = batch.index_select(0, index[0])
    local_index = index - (sizes.cumsum(0) - sizes).index_select(0, edge_graph)
    graphs = GraphBatch(index, local_index, matrix.values, edge_graph, batch, to_list(sizes), False)
    return Components(order, graphs)


def lowest_eigenpairs(graphs: GraphBatch, count: int, canonical: bool) -> tuple[Tensor, Tensor]:
    """Each component's `count` lowest eigenvalues, (G, count), and their vectors, (N, count).

    Both are padded with zeros where a component has fewer nodes. With `canonical`, signs and bases
    follow the rules of `linalg.eigh`.
    """
    like = graphs.weight
    values = like.real.new_zeros(len(graphs.sizes), count)
    vectors = like.new_zeros(len(graphs.batch), count)
    large = [size > max(_DENSE_UP_TO, 4 * count) for size in graphs.sizes]
    for solve, chosen in ((_by_arpack, large), (_densely, [not flag for flag in large])):
        if any(chosen):
            part, nodes = graphs.select(chosen)
            found = solve(part, count, canonical)
            values[torch.tensor(chosen, device=like.device)] = cast(found[0], like)
            vectors[nodes] = cast(found[1], like)
    return values, vectors


def _densely(graphs: GraphBatch, count: int, canonical: bool) -> tuple[Tensor, Tensor]:
    buckets, like = SizeBuckets(graphs), graphs.weight
    decompose = eigh.decompose_batch if canonical else eigh.eigh_batch
    values, vectors = like.real.new_zeros(len(graphs.sizes), count), []
    parts = zip(buckets.members, buckets.valid, buckets.adjacencies(like), strict=True)
    for members, valid, laplacians in parts:
        pairs = decompose(laplacians, valid)
        # A negative padding truncates.
        values[members], kept = (pad(x, (0, count - x.shape[-1])) for x in pairs)
        vectors.append(kept)
    return values, buckets.join(vectors)


def _by_arpack(graphs: GraphBatch, count: int, canonical: bool) -> tuple[Tensor, Tensor]:
    from ..linalg import arpack

    task = f"Finding {count:,} eigenvectors on {max(graphs.sizes):,} nodes"
    require_memory(40 * max(graphs.sizes) * count, torch.device("cpu"), task, "Ask for fewer.")
    counts = to_list(graphs.edge_graph.bincount())
    by_graph, pairs = graphs.edge_graph.argsort(stable=True).split(counts), []
    for size, entries in zip(graphs.sizes, by_graph, strict=True):
        positions, values = graphs.local_index[:, entries].cpu(), graphs.weight[entries].cpu()
        matrix = SparseMatrix(positions, values, size)
        pair = arpack.lowest_eigenpairs(matrix, count)
        pairs.append(eigh.canonicalize(matrix, *pair, count) if canonical else pair)
    return torch.stack([values for values, _ in pairs]), torch.cat([u for _, u in pairs])


@dataclass
class ComponentBasis(PyTreeNode):
    """The lowest eigenvectors of each component of a real graph, in buckets for batched products.

    Attributes:
        order: The nodes, sorted by component. `inverse` is the inverse permutation.
        buckets: The components' padded layout.
        values: For each bucket, the eigenvalues, (G, K), or 2 where a component has no more.
        vectors: For each bucket, the eigenvectors, (G, width, K), padded with zeros.
    """

    order: Tensor
    inverse: Tensor
    buckets: SizeBuckets
    values: list[Tensor]
    vectors: list[Tensor]

    @classmethod
    def of(cls, adjacency: NormalizedAdjacency, count: int, cached: bool) -> ComponentBasis:
        """Decompose the components. With `cached`, each is looked up in the process's cache."""
        like = adjacency.matrix.values
        order, batch, *pairs = _component_pairs(adjacency.in_float64(), count, cached)
        order, batch = order.to(like.device), batch.to(like.device)
        values, vectors = (cast(x, like) for x in pairs)
        sizes, no_edges = batch.bincount(), batch.new_empty(2, 0)
        graphs = GraphBatch(no_edges, no_edges, values, no_edges[0], batch, to_list(sizes), False)
        values = torch.where(torch.arange(count, device=sizes.device) < sizes[:, None], values, 2)
        buckets = SizeBuckets(graphs)
        by_bucket = [values[members] for members in buckets.members]
        return cls(order, order.argsort(), buckets, by_bucket, buckets.split(vectors))

    def split(self, x: Tensor) -> list[Tensor]:
        """Split node features (N, C) into a zero-padded tensor (G, width, C) for each bucket."""
        return self.buckets.split(x.index_select(0, self.order))

    def join(self, parts: list[Tensor]) -> Tensor:
        """Undo `split`."""
        return self.buckets.join(parts).index_select(0, self.inverse)


def cached_basis(adjacency: NormalizedAdjacency, count: int) -> ComponentBasis:
    """The basis of a graph with fixed weights: the previous layer's, or else from the cache."""
    if count in adjacency.derived:
        return adjacency.derived[count]
    rows, columns, values = adjacency.matrix.rows, adjacency.matrix.columns, adjacency.matrix.values
    checksum = checksums(rows * 2**32 + columns, values, torch.zeros_like(rows), 1)
    key = "basis", count, values.device, values.dtype, int(checksum)
    (basis,) = cache.get_all([key])
    if basis is None:
        with torch.inference_mode(False), torch.no_grad():  # it may be used in training later
            basis = ComponentBasis.of(adjacency, count, cached=True)
        if sum(map(len, basis.values)) <= _CACHED_WHOLE_UP_TO:
            cache.put(key, basis, sum(x.nbytes for x in basis.vectors) + 4 * basis.order.nbytes)
    adjacency.derived[count] = basis
    return basis


@with_concrete_values
def _component_pairs(adjacency: CSRMatrix, count: int, cached: bool) -> list[Tensor]:
    """The nodes sorted by component, the component of each, and `lowest_eigenpairs`."""
    order, graphs = split_components(adjacency)
    if not cached:
        return [order, graphs.batch, *lowest_eigenpairs(graphs, count, False)]
    keys = [(order.device, key) for key in fingerprints(graphs, "lowest", count)]
    pieces = dict(zip(keys, cache.get_all(keys), strict=True))
    if any(unknown := [pieces[key] is None for key in keys]):
        part = graphs.select(unknown)[0]
        values, vectors = lowest_eigenpairs(part, count, False)
        value_pieces = split_copy(values.flatten(), [count] * len(values))
        vector_pieces = split_copy(vectors.flatten(), [count * size for size in part.sizes])
        pairs = zip(value_pieces, vector_pieces, strict=True)
        for key, pair in zip(itertools.compress(keys, unknown), pairs, strict=True):
            pieces[key] = pair
            cache.put(key, pair, pair[1].nbytes)
    values, vectors = (torch.cat([pieces[key][i] for key in keys]).view(-1, count) for i in (0, 1))
    return [order, graphs.batch, values, vectors]
