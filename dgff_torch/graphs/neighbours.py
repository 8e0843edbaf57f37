"""The symmetric k-nearest-neighbour graph of a set of points, with Gaussian kernel weights.

Two points are linked if either is among the k nearest of the other. An edge of length d has weight

    w = max(exp(-(d / mean d)^2), SMALLEST_WEIGHT)

where the mean is over all edges. The floor is our addition to the usual kernel.

Reference: D. Shuman, S. Narang, P. Frossard, A. Ortega and P. Vandergheynst (2013), "The emerging
field of signal processing on graphs", IEEE Signal Processing Magazine 30(3).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .. import _checks
from .graph import Graph

#: The least weight of an edge. It keeps a remote node attached where the kernel would vanish.
SMALLEST_WEIGHT = 1e-3


def knn(
    coordinates: Any,
    k: int = 6,
    *,
    geographic: bool = False,
    direct_along: int | None = None,
    weighted: bool = True,
    node_names: Sequence[str] | None = None,
) -> Graph:
    """Build a k-nearest-neighbour graph.

    Two points are linked if either is among the k nearest of the other.

    Args:
        coordinates: One point in each row, shape (N, D).
        k: The number of neighbours of each point. If there are fewer other points, all are used.
        geographic: Read the rows as (latitude, longitude) in degrees, and use great-circle
            distances.
        direct_along: Direct each edge towards the larger value in this column of `coordinates`.
            With `geographic`, 0 means from south to north. Equal values give an edge both ways.
        weighted: Give an edge of length d the weight `exp(-(d / mean d)^2)`, but at least 0.001.
            Otherwise every weight is 1.
        node_names: A name for each point.

    Returns:
        A graph on N nodes, undirected unless `direct_along` is given.

    Raises:
        ValueError: If the coordinates have the wrong shape or are not finite, or a latitude is out
            of range.

    Example:
        >>> knn([[0.0], [1.0], [3.0]], k=1, direct_along=0, weighted=False).edge_index
        tensor([[0, 1],
                [1, 2]])
    """
    from scipy.spatial import KDTree

    given = _checks.as_floating(coordinates, "coordinates").detach()
    exact = _checks.as_exact(coordinates, "coordinates").detach()
    points = _checked_points(exact.cpu().double().numpy(), geographic)
    size = len(points)
    k = min(_checks.integer(k, "k"), size - 1)
    space = _on_unit_sphere(points) if geographic else points

    # A point with a duplicate may not be first among its own neighbours. So query k + 1 of them,
    # move the point itself to the end, and take the first k.
    nearest = KDTree(space).query(space, list(range(1, k + 2)))[1]
    itself_last = np.argsort(nearest == np.arange(size)[:, None], axis=1, kind="stable")
    near = np.take_along_axis(nearest, itself_last[:, :k], 1).ravel()
    own = np.repeat(np.arange(size, dtype=np.int64), k)
    source, target = np.divmod(np.union1d(own * size + near, near * size + own), size)

    length = np.linalg.norm(space[source] - space[target], axis=1)
    if geographic:
        length = 2 * np.arcsin(np.minimum(length / 2, 1))
    weight = gaussian_weights(length) if weighted else np.ones_like(length)
    if direct_along is not None:
        height = points[:, _checks.integer(direct_along, "direct_along", 0, points.shape[1] - 1)]
        weight = weight * (height[source] <= height[target])
    return Graph.from_edges(
        torch.from_numpy(np.stack([source, target])).to(given.device),
        torch.from_numpy(weight).to(given),
        size,
        coordinates=given.flip(1) if geographic else given if given.shape[1] in (2, 3) else None,
        node_names=node_names,
        geographic=geographic,
    )


def gaussian_weights(length: np.ndarray) -> np.ndarray:
    """Return the weights exp(-(d / mean d)^2), at least SMALLEST_WEIGHT, of edges of lengths d."""
    if not length.any():
        return np.ones_like(length)
    return np.maximum(np.exp(-((length / length.mean()) ** 2)), SMALLEST_WEIGHT)


def _checked_points(points: np.ndarray, geographic: bool) -> np.ndarray:
    if points.ndim != 2 or not points.size or (geographic and points.shape[1] != 2):
        wanted = "(N, 2)" if geographic else "(N, D)"
        raise ValueError(f"coordinates must have shape {wanted}, but has shape {points.shape}.")
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(1))[0]
        raise ValueError(f"coordinates must be finite, but row {row} is {points[row].tolist()}.")
    if geographic and (beyond := np.abs(points[:, 0]) > 90).any():
        raise ValueError(
            f"Latitudes run from -90 to 90, but one is {points[beyond, 0][0]:g}. "
            "Give latitude first and longitude second."
        )
    return points


def _on_unit_sphere(degrees: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(degrees).T
    radius = np.cos(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], 1)
