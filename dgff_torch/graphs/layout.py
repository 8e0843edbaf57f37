"""Positions for drawing a graph that has no coordinates."""

from __future__ import annotations

import numpy as np

from .graph import Graph

_PIVOTS = 50
_RELAX_UP_TO = 500


def layout(graph: Graph) -> np.ndarray:
    """Place nodes in the plane, shape (N, 2), so that distances resemble numbers of hops."""
    import scipy.sparse as sp
    from scipy.sparse import csgraph

    size, index = graph.num_nodes, graph.edge_index.cpu().numpy()
    links = sp.csr_matrix((np.ones(index.shape[1]), tuple(index)), shape=(size, size))
    rng = np.random.default_rng(0)
    small = size <= _RELAX_UP_TO
    pivots = np.arange(size) if small else rng.choice(size, _PIVOTS, replace=False)
    hops = csgraph.shortest_path(links, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Classical scaling on the distances to the pivots.
    squares = hops**2 - (hops**2).mean(0)
    vectors, lengths, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), False)
    points = 0.01 * rng.standard_normal((size, 2))  # parts nodes that have the same distances
    points[:, : min(size, 2)] += vectors[:, :2] * np.sqrt(lengths[:2] / 2)
    if small and size > 1:
        weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
        for _ in range(100):  # stress majorisation
            offsets = points[:, None] - points
            distances = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-9)
            wanted = points + offsets * (hops / distances)[..., None]
            points += 0.9 * (
                np.einsum("ij,ijk->ik", weights, wanted) / weights.sum(1)[:, None] - points
            )
    return points
