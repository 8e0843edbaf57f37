"""Other ways to fill a table. Each maps (graph, history, table with NaN gaps) to a full table."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

import dgff_torch as dg

Rival = Callable[[dg.Graph, np.ndarray, np.ndarray], np.ndarray]


def harmonic(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
    import pygsp

    theirs = pygsp.graphs.Graph(graph.adjacency().numpy())
    fill = pygsp.learning.regression_tikhonov
    return np.stack([fill(theirs, np.nan_to_num(row), ~np.isnan(row), tau=0) for row in y])


def feature_propagation(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Its normalised adjacency shrinks towards zero, so each row's mean is taken out first."""
    from torch_geometric.transforms import FeaturePropagation

    data, level = graph.to_pyg(), np.nanmean(y, 1, keepdims=True)
    data.x = torch.tensor((y - level).T)
    return FeaturePropagation(data.x.isnan())(data).x.numpy().T + level


def knn_imputer(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
    from sklearn.impute import KNNImputer

    return KNNImputer(weights="distance").fit(history).transform(y)


def iterative_imputer(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(random_state=0).fit(history).transform(y)


def kriging(ridge: float) -> Rival:
    """The sample covariance plus a share of its mean variance, by EM where the history has gaps."""

    def fill(
        mean: np.ndarray, covariance: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shrunk = covariance + ridge * covariance.diagonal().mean() * np.eye(len(mean))
        precision, filled, doubt = np.linalg.inv(shrunk), y.copy(), np.zeros_like(shrunk)
        for row, gaps in zip(filled, np.isnan(y), strict=True):
            block = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            row[gaps] = mean[gaps] - block @ (precision[gaps] @ np.nan_to_num(row - mean))
            doubt[np.ix_(gaps, gaps)] += block / len(y)
        return filled, doubt

    def run(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
        filled, doubt = harmonic(graph, history, history), 0
        for _ in range(10):
            moments = filled.mean(0), np.cov(filled.T, bias=True) + doubt
            filled, doubt = fill(*moments, history)
        return fill(*moments, y)[0]

    return run


def linear_in_time(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
    import pandas as pd

    return pd.DataFrame(y).interpolate(limit_direction="both").to_numpy()


def l1(graph: dg.Graph, history: np.ndarray, y: np.ndarray) -> np.ndarray:
    return dg.SparseRecovery(dg.LiDGFF(graph))(torch.tensor(y).float()).numpy()


# A rival with several settings is credited with the best of them on the scored cells.
RIVALS: dict[str, list[Rival]] = {
    "Harmonic": [harmonic],
    "Feature propagation": [feature_propagation],
    "KNNImputer": [knn_imputer],
    "IterativeImputer": [iterative_imputer],
    "Kriging": [kriging(ridge) for ridge in (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)],
    "Linear in time": [linear_in_time],
    "l1": [l1],
}
