"""The imputer as a scikit-learn transformer. Importing this needs scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'dg.sklearn needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6". '
        "dg.fill and dg.Imputer work without it."
    ) from error

from ._labels import is_labelled, match
from .imputation.imputer import Imputer
from .imputation.request import Request

__all__ = ["GraphImputer"]


class GraphImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """`Imputer` for scikit-learn pipelines, with a row per sample and a numeric feature per node.

    A DataFrame's columns are matched by name, and its index may give the times. The result has the
    columns in the order that `fit` saw, as an array or as `set_output` asks.

    Args:
        graph: As for `dg.fill`. With neither this nor `coordinates`, `fit` learns the graph.
        coordinates: As for `dg.fill`.
        temporal: Whether to use neighbouring rows. "auto" does so if the index holds timestamps.
        method: As for `Imputer`.
        num_vectors: As for `Imputer`.
        seed: As for `Imputer`.
        period: As for `Imputer`.
        bounds: As for `Imputer`.
        circular: As for `Imputer`.
        estimate: As for `Imputer`.

    Attributes:
        imputer_: The fitted `Imputer`.

    Example:
        >>> history = np.arange(20.0)[:, None] + [0.0, 1.0, 2.0]
        >>> imputer = GraphImputer(dg.graphs.path(3)).fit(history)
        >>> imputer.transform([[1.0, np.nan, 3.0]]).round(2)
        array([[1., 2., 3.]])
    """

    def __init__(
        self,
        graph: Any = None,
        *,
        coordinates: Any = None,
        temporal: bool | str = "auto",
        method: str = "auto",
        num_vectors: int | None = None,
        seed: int = 0,
        period: Any = "auto",
        bounds: Any = "auto",
        circular: float | None = None,
        estimate: str = "auto",
    ) -> None:
        self.graph, self.coordinates, self.temporal = graph, coordinates, temporal
        self.method, self.num_vectors, self.seed = method, num_vectors, seed
        self.period, self.bounds, self.circular, self.estimate = period, bounds, circular, estimate

    def fit(self, X: Any, y: Any = None) -> GraphImputer:
        """Learn from a table with gaps.

        Args:
            X: An array or DataFrame of shape (samples, N). NaN is missing.
            y: Ignored.

        Returns:
            This transformer.
        """
        frame = self._validated_frame(X, reset=True)
        request = Request(self.graph, self.coordinates, False, None, self._read_options(frame))
        graph = None if request.given is None else request.read(frame)[0]
        settings = self.get_params(deep=False)
        self.imputer_ = Imputer(
            graph, **{k: settings[k] for k in settings.keys() - {"graph", "coordinates"}}
        )
        self.imputer_.fit(frame, progress=False, **self._read_options(frame))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Fill the gaps of a table.

        Args:
            X: An array or DataFrame of shape (samples, N), with the features that `fit` saw.

        Returns:
            The filled readings, shape (samples, N).
        """
        check_is_fitted(self)
        frame = self._validated_frame(X, reset=False)
        return self.imputer_.fill(frame, **self._read_options(frame)).to_numpy()

    def _read_options(self, frame: Any) -> dict[str, Any]:
        return {"layout": "wide", "value": list(frame.columns), "aside": 0}

    def _validated_frame(self, X: Any, reset: bool) -> Any:
        """X as a checked pandas DataFrame, with the fitted names and any index of times it had."""
        import pandas as pd

        labels = [str(name) for name in X.columns] if is_labelled(X) and len(X.shape) == 2 else None
        if labels and not reset and len(labels) == len(self._labels):
            order = match(self._labels, labels)
            if min(order) >= 0:
                X = X.iloc[:, order] if isinstance(X, pd.DataFrame) else X[:, order]
        values = validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
        )
        if reset:
            self._labels: list[str] = labels or list(map(str, range(values.shape[1])))
        index = X.index if isinstance(X, pd.DataFrame) and hasattr(X.index, "freq") else None
        return pd.DataFrame(values, None if index is None else index.rename(None), self._labels)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
