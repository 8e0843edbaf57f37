"""`Imputer`: the public class that learns a prior from a table, validates it, and fills gaps.

This file holds the settings, the stored state and the handling of inputs. The stages of a fit are
in `fitting.py`, and those of a fill are in `predict.py`.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._autodiff import check_any, eager, full_precision, unwrap
from .._columns import by_name
from .._labels import is_labelled, listed
from .._tensors import cast, safe_sqrt, to_float64
from .._warnings import UnobservedWarning, warn
from ..frames.frame import Frame, basis_of, graph_of
from ..frames.interpolated import LiDGFF
from ..frames.laplacian import GFB
from ..graphs.graph import Graph, require_graph
from ..storage import kinds
from ..storage.storable import Storable, as_bytes
from . import arrays, casting, fitting, places, predict, sampling, settings, state_dicts
from .error_distribution import ErrorDistribution
from .kriging import Kriging
from .meters import Meters
from .outliers import OutlierDetector
from .priors.gaussian import ShrinkageGaussian
from .priors.harmonic import Harmonic
from .priors.low_rank import LowRank
from .priors.neighbour_regression import NeighbourRegression
from .priors.ou_bridge import OUBridge
from .priors.prior import Prior
from .priors.sparse_prior import Sparse
from .quantities import Quantities
from .spacetime.spacetime_prior import Spacetime
from .target_transforms import BoxCoxTransform, CircularTransform, TargetTransform

# The values of `Imputer.prior`. Their positions are stored, so new ones go at the end.
_PRIORS = ("harmonic", "gaussian", "sparse")
_ESTIMATES = ("auto", "mean", "median")
_AUTO = kinds.Choice("auto") | kinds.NOTHING


class Imputer(Storable, stored_as="Imputer"):
    """Fill the gaps in readings on a graph, in their own units and with nothing to tune.

    `fit` learns a prior from a table, which may itself have gaps. It sets aside about a tenth of
    the readings, and chooses among these models by their error on those readings:

    - Harmonic interpolation, `x_m = -inv(L_mm) L_mo x_o`, where `L` is the Laplacian, `m` the
      missing nodes and `o` the observed ones. This is also what an imputer does without a fit.
    - The conditional mean of a Gaussian, `x_m = C_mo inv(C_oo) x_o` for standardised readings.
      `C = (1 - s) G + s S` blends a learned graph covariance `G` with the sample covariance `S`,
      and is fitted by expectation-maximisation.
    - With `temporal`, a stationary Gaussian process over rows and nodes, fitted by the Whittle
      likelihood. On a large table, a small neural network may correct its estimate.
    - On over 500 nodes, or on a very short time series, a regression of each node on its
      neighbours, whose time and memory are linear in the nodes.
    - Basis pursuit denoising in a frame, which is the sparse prior.

    Columns whose readings show that they hold different quantities get their own scales, transforms
    and bounds. Cumulative series are filled in order. If the graph has coordinates, a node without
    readings is filled by kriging, as `predict` does at any place.

    The result is differentiable in the readings, and `requires_grad_()` lets a fitted Gaussian
    prior train further. An imputer stays in float64 under any cast, and so stays on the CPU if it
    is sent to a device that has no float64.

    Args:
        graph: Any graph; directions are ignored. A frame stands for its graph, and the sparse prior
            then uses that frame in place of the `LiDGFF`. With None, each fit builds a graph that
            links the nodes whose readings are most alike.
        temporal: Treat rows as consecutive, evenly spaced times, so that neighbouring rows inform a
            fill and rows without a reading are bridged. "auto" does so if `fit` is given regular
            timestamps.
        method: "auto" chooses the prior on validation cells, "gaussian" rules out the sparse prior,
            and "sparse" forces it.
        num_vectors: Any number below that of the nodes selects the prior for large graphs, which is
            otherwise chosen above 500 nodes. An imputer stored by 0.2 models this many frequencies.
        seed: Seeds the choice of validation cells, and the fit.
        period: The length in rows of a season, or of several, which implies `temporal`. "auto"
            finds them in a temporal fit, and None uses none.
        bounds: (low, high) for the fills, with None for an open end. "auto" infers evident bounds,
            such as a sign that never changes, and lifts one for a table whose own readings pass it.
        circular: If the readings are angles, the length of a full turn, such as 360.
        estimate: Which value a fill is. "auto" aims at a small absolute error, so that fills of
            skewed readings are near their medians, and a sum of them is too low. "mean" gives fills
            that add up, and "median" the medians.
        covariates: Properties of the nodes that help to predict where there is no sensor, such as
            elevation: an array (N, C) or a DataFrame. The graph must have coordinates.

    References:
        Zhu, Ghahramani and Lafferty (2003), "Semi-supervised learning using Gaussian fields and
        harmonic functions", ICML.

        Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM
        algorithm", Journal of the Royal Statistical Society B 39(1).

        Whittle (1953), "Estimation and information in stationary time series", Arkiv for Matematik
        2(5).

    Example:
        >>> Imputer(dg.graphs.path(3))(torch.tensor([1.0, torch.nan, 3.0]))
        tensor([1., 2., 3.])
    """

    stores: ClassVar = {
        # Whether rows are times, whether each fit builds the graph, and whether temporal="auto".
        **dict.fromkeys(("temporal", "learns_graph", "guesses_time"), kinds.FLAG),
        # The constructor's arguments, as checked.
        "method": kinds.Choice("auto", "gaussian", "sparse"),
        "num_vectors": kinds.Integer() | kinds.NOTHING,
        "seed": kinds.Integer(0),
        "period": _AUTO | kinds.ListOf(kinds.Number(2)),
        "bounds": _AUTO | kinds.ListOf(kinds.Number(-math.inf) | kinds.NOTHING),
        "circular": kinds.Number() | kinds.NOTHING,
        "estimate": kinds.Choice(*_ESTIMATES),
        "covariates": kinds.Floats("N C") | kinds.NOTHING,
        "covariate_names": kinds.ListOf(kinds.TEXT) | kinds.NOTHING,
        # The schema of the fitted DataFrame or file: see `tables/fitted_schema.py`.
        "habits": kinds.HABITS,
        # The frame that was passed in place of a graph.
        "given_frame": kinds.Child(Frame) | kinds.NOTHING,
        # Harmonic interpolation, which holds the graph and is the fallback.
        "harmonic": kinds.Child(Harmonic),
        # The prior that the fit selected, or None for harmonic interpolation.
        "fitted_prior": kinds.Child(
            ShrinkageGaussian, Spacetime, NeighbourRegression, LowRank, Sparse
        )
        | kinds.NOTHING,
        # The transform of the readings, under which the prior models them.
        "scale": kinds.Child(BoxCoxTransform, CircularTransform) | kinds.NOTHING,
        # The outlier detector, which keeps gross errors out of fits and fills.
        "screen": kinds.Child(OutlierDetector) | kinds.NOTHING,
        # The interpolation in time across rows that have no reading.
        "bridge": kinds.Child(OUBridge) | kinds.NOTHING,
        # The distribution of the fills' errors, for means and samples.
        "errors": kinds.Child(ErrorDistribution) | kinds.NOTHING,
        # The prediction at places without a sensor, if the graph has coordinates.
        "kriging": kinds.Child(Kriging) | kinds.NOTHING,
        # The groups of columns and their own imputers, if the table holds several quantities.
        "quantities": kinds.Child(Quantities) | kinds.NOTHING,
        # The cumulative columns, and the imputer of their increments.
        "meters": kinds.Child(Meters) | kinds.NOTHING,
        # The index of the selected prior's name in _PRIORS.
        "prior_code": kinds.Indices("", below="P"),
        # The value of `expected_error`.
        "held_out_error": kinds.Floats(""),
        # The factor that calibrates the prior's standard deviations.
        "calibration": kinds.Floats(""),
        # Each node's mean and variance after the transform. Both are NaN before a fit, and the mean
        # stays NaN if the node's connected component had no reading.
        **dict.fromkeys(("node_means", "node_variances"), kinds.Floats("N")),
    }

    needs_float64 = True
    fitted_prior: Prior | None
    # These are None where they have nothing to do, and in imputers that were stored without them.
    scale: TargetTransform | None
    screen: OutlierDetector | None
    bridge: OUBridge | None
    errors: ErrorDistribution | None
    kriging: Kriging | None
    quantities: Quantities | None
    meters: Meters | None
    covariates: Tensor | None
    prior_code: Tensor
    held_out_error: Tensor
    calibration: Tensor
    node_means: Tensor
    node_variances: Tensor

    def __init__(
        self,
        graph: Graph | Frame | None = None,
        temporal: bool | str = False,
        *,
        method: str = "auto",
        num_vectors: int | None = None,
        seed: int = 0,
        period: float | Sequence[float] | str | None = "auto",
        bounds: Sequence[float | None] | str | None = "auto",
        circular: float | None = None,
        estimate: str = "auto",
        covariates: Any = None,
    ) -> None:
        super().__init__()
        self.given_frame: Frame | None = None
        if isinstance(graph, Frame):
            # Copy it, because a fit will cast it.
            self.given_frame = copy.deepcopy(graph).requires_grad_(False)
            if graph.frequencies.is_mps:
                self.given_frame.cpu()
            num_vectors, graph = basis_of(graph).num_vectors, graph_of(graph)
        graph = None if graph is None else require_graph(graph, "Imputer")
        size = None if graph is None else graph.num_nodes
        if num_vectors is not None and _checks.integer(num_vectors, "num_vectors", 1, size) == size:
            num_vectors = None
        if isinstance(temporal, str):
            _checks.choice(temporal, "temporal, if not True or False,", ("auto",))
        self.period, self.bounds = settings.period(period), settings.bounds(bounds)
        self.circular = settings.circular(circular, self.bounds, method)
        temporal = isinstance(self.period, list) or temporal
        self.learns_graph, self.guesses_time = graph is None, isinstance(temporal, str)
        self.temporal = bool(temporal) and not self.guesses_time
        self.num_vectors = num_vectors and int(num_vectors)
        self.method = _checks.choice(method, "method", ("auto", "gaussian", "sparse"))
        self.seed = _checks.integer(seed, "seed", 0)
        self.estimate = _checks.choice(estimate, "estimate", _ESTIMATES)
        if num_vectors and method == "sparse":
            raise ValueError(
                f"With only {num_vectors} of {size or 'the'} vectors there is no sparse prior. "
                "Leave out that option, or num_vectors."
            )
        self.covariate_names: list[str] | None = None
        if covariates is not None:
            if graph is None or graph.coordinates is None:
                raise ValueError(
                    "covariates describe places, so they need a graph with coordinates."
                )
            covariates, self.covariate_names = places.checked_covariates(
                covariates, graph.num_nodes, graph.node_names
            )
            covariates = covariates.to(to_float64(graph.edge_weight).device)
        self.register_buffer("covariates", covariates)
        self.habits: dict[str, Any] | None = None
        self.adopt(Graph([[0.0]]) if graph is None else graph)

    @property
    def graph(self) -> Graph:
        """The graph as given or learned, symmetrised."""
        fault = "This Imputer has no graph yet. Call fit first, or give it one."
        if self.learns_graph and check_any(self.node_means.isnan().all(), fault):
            raise ValueError(fault)
        return self.harmonic.graph

    @property
    def prior(self) -> str:
        """The prior in use: "harmonic", "gaussian" or "sparse"."""
        return _PRIORS[int(self.prior_code)]

    @property
    def expected_error(self) -> float:
        """The RMSE to expect at the fitted table's gaps, from readings that were hidden like them.

        It is in the readings' units. It is NaN before a fit, or if no reading could be hidden.
        """
        return float(self.held_out_error)

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the seasons in use, in rows."""
        prior = self.fitted_prior
        return tuple(prior.spectra.periods) if isinstance(prior, Spacetime) else ()

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds in use, as given or inferred. An open end is infinite.

        If the columns hold several quantities, these are the widest of their bounds.
        """
        if not isinstance(self.scale, BoxCoxTransform):
            return -math.inf, math.inf
        lows, highs = self.scale.limits
        return float(lows.min()), float(highs.max())

    @property
    def power(self) -> float:
        """The exponent of the Box-Cox transform in use: below 1 if the readings are skewed.

        If the columns hold several quantities, it is the lowest of their exponents.
        """
        return float(self.scale.power.min()) if isinstance(self.scale, BoxCoxTransform) else 1.0

    @property
    def corrected(self) -> bool:
        """Whether a neural network corrects the linear estimate."""
        return isinstance(self.fitted_prior, Spacetime) and self.fitted_prior.corrector is not None

    def fit(self, x: Any, mask: Any = None, *, progress: bool = True, **reading: Any) -> Imputer:
        """Learn from readings, replacing any earlier fit.

        Args:
            x: The readings, shape (..., N). NaN is missing. With `temporal`, time runs along
                dimension -2. Or a DataFrame in any layout, which is read as `dg.fill` reads it.
            mask: True where x is observed. With a mask, a DataFrame holds readings alone.
            progress: Show a progress bar once the fit has taken a few seconds.
            reading: Options for reading a table, such as `layout` and `missing`. An array takes
                only `missing`.

        Returns:
            This imputer.

        Raises:
            ValueError: If x has no reading.
            TypeError: If x is complex.
        """
        several = not self.learns_graph and self.harmonic.graph.num_nodes > 1
        self.habits = None
        by_position = several and (arrays.is_one_signal(x) or arrays.has_repeated_columns(x))
        if is_labelled(x) and mask is None and not by_position:
            from . import tabular

            return tabular.fit(self, x, progress, reading)
        if reading:
            x = arrays.unmarked(x, arrays.only_markers(reading))
        if self.guesses_time:
            self.temporal = False
        if self.learns_graph and is_labelled(x):
            names = list(map(str, getattr(x, "columns", ())))
            mask = mask[x.columns] if names and is_labelled(mask) else mask
            x, mask = (v if v is None else _checks.as_tensor(v, "The table") for v in (x, mask))
            return self.fit_rows(x, mask, None, names, progress)
        return self.fit_rows(x, mask, None, None, progress)

    def fill(
        self,
        table: Any,
        return_std: bool = False,
        *,
        max_gap: Any = None,
        extrapolate: bool = True,
        **reading: Any,
    ) -> Any:
        """Fill a table as `dg.fill` does, and return it in the form that it came in.

        Its stations are matched by name, and the `missing` markers that `fit` was given still
        apply.

        Args:
            table: A pandas or Polars DataFrame in any layout, a Series, an array or a tensor.
            return_std: Also return each filled value's standard deviation, in the same form.
            max_gap: As for `dg.fill`.
            extrapolate: As for `dg.fill`.
            reading: Options for reading a table, as for `fit`.

        Returns:
            The filled table, or with `return_std` a pair of it and the standard deviations.

        Example:
            >>> Imputer(dg.graphs.path(3)).fill([[1.0, None, 3.0]])
            array([[1., 2., 3.]])
        """
        if self.graph.num_nodes > 1 and arrays.is_one_signal(table):
            options = {"max_gap": max_gap, "extrapolate": extrapolate, **reading}
            return arrays.as_row(
                functools.partial(self.fill, return_std=return_std, **options), table
            )
        if not is_labelled(table):
            markers = [*arrays.only_markers(reading), *(self.habits or {}).get("missing", ())]
            x = arrays.unmarked(table, markers)
            if max_gap is None and extrapolate:
                return arrays.like(table, self(x, return_std=return_std))
        from . import tabular  # it loads pandas and Arrow

        limits = tabular.GapLimits.checked(max_gap, extrapolate)
        if is_labelled(table):
            return tabular.fill(self, table, return_std, limits, reading)
        barred = tabular.barred_cells(limits, x)
        return arrays.like(table, arrays.emptied(self(x, return_std=return_std), barred))

    def predict(
        self,
        table: Any,
        coordinates: Any,
        return_std: bool = False,
        *,
        covariates: Any = None,
        **reading: Any,
    ) -> Any:
        """Predict a table's readings at places that have no sensor.

        The stations' gaps are filled first. Their means and their anomalies are then kriged apart,
        under covariances that the fit estimated. The graph must have the stations' coordinates.

        Args:
            table: The stations' readings, in any form that `fill` takes.
            coordinates: The M places: a DataFrame or file that lists them as one would stations, or
                an array (M, 2). On a geographic graph, an array may have latitude or longitude
                first; pass `axes="latlon"` or `"lonlat"` if both would lie among the stations.
            return_std: Also return the standard deviations, which were calibrated by leaving out
                whole stations.
            covariates: The places' covariates (M, C), if the imputer has any. By default they are
                taken from the columns of `coordinates` that have their names.
            reading: Options for reading the table and the places, as for `dg.fill`.

        Returns:
            For an array or tensor (..., N), one of shape (..., M). For a DataFrame in any layout,
            one with a row for each time and a column for each place. With `return_std`, a pair.

        Raises:
            ValueError: If the graph has no coordinates, or the places do not match them.

        Example:
            >>> imputer = Imputer(dg.graphs.knn([[0.0, 0.0], [2.0, 0.0]]))
            >>> imputer.predict([[1.0, 3.0]], [[1.0, 0.0]]).round(3)
            array([[2.]])
        """
        from . import tabular

        if self.graph.num_nodes > 1 and arrays.is_one_signal(table):
            again = functools.partial(
                self.predict,
                coordinates=coordinates,
                return_std=return_std,
                covariates=covariates,
                **reading,
            )
            return arrays.as_row(again, table)
        return tabular.predict(self, table, coordinates, return_std, covariates, reading)

    @full_precision
    @by_name(reorder_result=True, allow_missing=True)
    def sample(self, x: Any, count: int, mask: Any = None, seed: int = 0) -> Tensor:
        """Draw plausible completions of readings, for the uncertainty of sums and the like.

        The errors of nearby fills are correlated, so their variances do not add up. Compute the
        statistic on each completion, and take quantiles of the results. Rows are taken as they
        stand, as in a call of the imputer.

        Args:
            x: The readings, shape (..., N). NaN is missing.
            count: The number of completions.
            mask: True where x is observed.
            seed: Seeds the draws.

        Returns:
            The completions, shape (count, ..., N), without a gradient. Each has the readings of x.

        Raises:
            ValueError: If the imputer has not been fitted.
        """
        count, seed = _checks.integer(count, "count"), _checks.integer(seed, "seed", 0)
        if self.node_means.isnan().all():
            raise ValueError("Imputer.sample needs to know the usual errors. Call fit first.")
        x, y, observed = self._tables(x, mask, self.graph.num_nodes)
        if not y.numel():
            return x.detach().expand(count, *x.shape)
        draws = sampling.sample(self, y, observed, count, torch.Generator().manual_seed(seed))
        self._warn_of_unobserved(draws[0].isnan().any(0).any(0), "some rows", "they stay NaN there")
        return cast(draws, x).reshape(count, *x.shape)

    def surprise(self, x: Any, mask: Any = None, **reading: Any) -> Any:
        """How far each reading lies from what the others predict, in standard deviations.

        This is the cross-validated standardised residual `(x - prediction) / std`, for which a
        fifth of the readings is hidden and filled at a time. Spikes and stuck sensors stand out.

        Args:
            x: Whatever `fill` takes.
            mask: True where x is observed.
            reading: Options for reading a table, as for `fit`.

        Returns:
            The signed residuals in the form of x, with NaN in its gaps.

        Raises:
            ValueError: If the imputer has not been fitted.
        """
        if self.node_means.isnan().all():
            raise ValueError("Imputer.surprise needs to know the usual errors. Call fit first.")
        return _surprise_in_form(self, self._surprise, x, mask, reading)

    @full_precision
    @by_name(reorder_result=True, allow_missing=True)
    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        return_std: bool = False,
        *,
        denoise: bool = False,
    ) -> Any:
        """Fill the gaps of readings of shape (..., N).

        Nodes whose connected component has no reading, in their row or in the fitted table, stay
        NaN and are named in an `UnobservedWarning`. Rows are taken as they stand; `fill` is the
        method that reads timestamps.

        Args:
            x: The readings. NaN is missing. With `temporal`, time runs along dimension -2.
            mask: True where x is observed.
            return_std: Also return each filled value's standard deviation, which is zero where x is
                observed. The truth lies within 1.645 standard deviations about nine times in ten.
            denoise: Take the estimated noise out of the observed values too.

        Returns:
            The filled readings, shape (..., N), or with `return_std` a pair of them and their
            standard deviations.
        """
        x, y, observed = self._tables(x, mask, self.graph.num_nodes)
        estimate = predict.fill(self, y, observed, return_std, denoise)
        unfilled = estimate.values.isnan().any(0).any(0)
        self._warn_of_unobserved(unfilled, "some rows", "they stay NaN there")

        observed = observed.reshape(x.shape).to(x.device)
        filled = cast(estimate.values, x).reshape(x.shape)
        filled = filled if denoise else torch.where(observed, x, filled)
        if not return_std or estimate.variance is None:
            return filled
        std = cast(safe_sqrt(estimate.variance), x).reshape(x.shape)
        return filled, std.masked_fill(observed, 0).masked_fill(filled.isnan(), math.nan)

    def __repr__(self) -> str:
        if self.learns_graph and self.node_means.isnan().all():
            return "Imputer(no graph yet)"
        summary = f"{self.graph.num_nodes} nodes, {self.prior} prior"
        if self.temporal:
            summary += ", temporal"
        if not math.isnan(self.expected_error):
            summary += f", expected error {self.expected_error:.3g}"
        return f"Imputer({summary})"

    def _apply(self, fn: Any, recurse: bool = True) -> Imputer:
        return super()._apply(casting.in_float64(fn), recurse)

    def fitted_node_names(self) -> list[str] | None:
        """Internal: the nodes' names in the fitted table. Empty while there is no graph yet."""
        if names := (self.habits or {}).get("nodes"):
            return names
        return [] if self.learns_graph and self.node_means.isnan().all() else None

    def given_limits(self) -> tuple[float, float]:
        """Internal: the bounds that were given, with infinite open ends."""
        low, high = self.bounds if isinstance(self.bounds, list) else (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def adopt(self, graph: Graph) -> None:
        """Internal: take a graph, and discard any fit."""
        size, weight = graph.num_nodes, to_float64(graph.edge_weight.detach())
        fixed = Graph.from_edges(
            graph.edge_index.to(weight.device),
            weight,
            size,
            coordinates=graph.coordinates,
            node_names=graph.node_names,
            geographic=graph.geographic,
        )
        self.harmonic = Harmonic(fixed.symmetrized())
        transformer: TargetTransform | None = None
        if self.circular is not None:
            transformer = CircularTransform(size, self.circular, weight)
        elif isinstance(self.bounds, list):
            transformer = BoxCoxTransform(size, weight, *self.given_limits())
        parts: dict[str, Any] = {"fitted_prior": None, "scale": transformer, "screen": None}
        parts["bridge"] = OUBridge(size, weight) if self.temporal else None
        parts |= dict.fromkeys(("errors", "kriging", "quantities", "meters"))
        for name, module in parts.items():
            vars(self).pop(name, None)  # `load` makes a part that is None a plain attribute
            self.register_module(name, module)
        self.register_buffer("prior_code", fixed.edge_index.new_zeros(()))
        self.register_buffer("held_out_error", weight.new_tensor(math.nan))
        self.register_buffer("calibration", weight.new_ones(()))
        for name in ("node_means", "node_variances"):
            self.register_buffer(name, weight.new_full((size,), math.nan))

    def for_columns(self, columns: Tensor | None, **changes: Any) -> Imputer:
        """Internal: an unfitted imputer with these settings, on some nodes or without a graph."""
        names = "method", "seed", "period", "bounds", "estimate", "num_vectors"
        options, graph = {name: getattr(self, name) for name in names} | changes, None
        if columns is not None:
            graph = self.harmonic.graph.subgraph(columns.to(self.node_means.device))
            options["num_vectors"] = self.num_vectors and min(self.num_vectors, len(columns))
            if self.covariates is not None:
                options["covariates"] = self.covariates[columns.to(self.covariates.device)]
        return Imputer(graph, self.temporal, **options)

    @full_precision
    def predict_rows(
        self, x: Any, at: places.Places, return_std: bool, kriging: Kriging | None = None
    ) -> tuple[Tensor, Tensor | None, Kriging]:
        """Internal: `predict` for signals. Also return the kriging, for a table's later windows."""
        x, y, observed = self._tables(x, None, self.graph.num_nodes)
        kriging, shape = (
            kriging or places.kriging_for(self, y, observed),
            (*x.shape[:-1], len(at.names)),
        )
        if not y.numel():
            return x.new_empty(shape), x.new_empty(shape) if return_std else None, kriging
        values, std = places.predict_at(self, kriging, at, y, observed, return_std)
        std = None if std is None else cast(std, x).reshape(shape)
        return cast(values, x).reshape(shape), std, kriging

    @eager
    @by_name(reorder_result=True, allow_missing=True)
    def _surprise(self, x: Tensor, mask: Tensor | None) -> Tensor:
        x, y, observed = self._tables(x, mask, self.graph.num_nodes)
        scores = predict.residual_scores(self, y, observed) if y.numel() else y
        return cast(scores, x).reshape(x.shape)

    def _tables(self, x: Any, mask: Any, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return x as checked, x as float64 tables (sequences, rows, N), and the tables' mask."""
        x, observed = _checks.readings(x, mask, size)
        if x.is_complex():
            raise TypeError("Imputer needs real readings. Fill x.real and x.imag separately.")
        split = -2 if self.temporal else 0
        shape = (math.prod(x.shape[:split]), math.prod(x.shape[split:-1]), x.shape[-1])
        y = casting.for_work(x, self.node_means.device).reshape(shape)
        return x, y, observed.reshape(shape).to(y.device)

    @eager
    @by_name(allow_missing=True)
    def fit_rows(
        self,
        x: Any,
        mask: Any,
        wanted: Tensor | None,
        names: list[str] | None,
        progress: bool,
        groups: Tensor | None = None,
    ) -> Imputer:
        """Internal: fit to signals. `fitting.fit` describes the arguments."""
        with torch.inference_mode(False), torch.enable_grad():
            x = _checks.as_exact(x, "The signal")
            size = x.shape[-1] if self.learns_graph and x.ndim else self.harmonic.graph.num_nodes
            _, y, observed = self._tables(x, mask, size)
            y = y.detach().clone()
            if not observed.any():
                raise ValueError("Imputer.fit needs at least one reading, but the table has none.")
            groups = None if groups is None else groups.to(y.device)
            fitting.fit(self, y, observed, wanted, names, progress, groups)
        self._warn_of_unobserved(self.node_means.isnan(), "the fitted table", "they get no prior")
        return self

    def sparse_frame(self) -> Frame:
        """Internal: the frame of the sparse and low-rank priors."""
        if self.given_frame is not None:
            return self.given_frame
        graph = self.harmonic.graph
        return LiDGFF(
            GFB(graph, num_vectors=self.num_vectors and min(self.num_vectors, graph.num_nodes))
        )

    def _warn_of_unobserved(self, nodes: Tensor, where: str, outcome: str) -> None:
        fault = f"In {where}, the connected component of some nodes has no reading, so {outcome}"
        if check_any(nodes, f"{fault}. Link them to an observed node.", UnobservedWarning.__name__):
            # Number the flagged nodes from 1, so that they can be read from any batch of a vmap.
            numbered = (nodes * torch.arange(1, len(nodes) + 1, device=nodes.device)).detach()
            names = self.graph.node_names
            numbers = sorted({*unwrap(numbered).flatten().tolist()} - {0})
            which = listed((names[i - 1] if names else i - 1 for i in numbers), 20)
            warn(f"{fault}: {which}. Link them to an observed node.", UnobservedWarning)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.habits is not None:
            destination[prefix + "habits"] = as_bytes(self.habits)
        if self.covariate_names is not None:
            destination[prefix + "covariate_names"] = as_bytes(self.covariate_names)

    def _resize_for_state(self, state: dict[str, Any], prefix: str) -> None:
        state_dicts.make_room(self, state, prefix)

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.harmonic.num_nodes, "P": len(_PRIORS)}

    def _is_consistent(self) -> bool:
        return state_dicts.is_consistent(self)


def _surprise_in_form(
    imputer: Imputer,
    score: Callable[[Any, Any], Tensor],
    table: Any,
    mask: Any,
    reading: dict[str, Any],
) -> Any:
    """Apply `score(readings, mask)` to whatever `Imputer.fill` takes, and keep the table's form."""
    if not is_labelled(table):
        markers = [*arrays.only_markers(reading), *(imputer.habits or {}).get("missing", ())]
        return arrays.like(table, score(arrays.unmarked(table, markers), mask))
    if mask is not None:
        if reading:
            raise TypeError(f"{min(reading)}= is no option for a table with a mask.")
        return arrays.labelled_like(table, score(table, mask).cpu().numpy())
    if imputer.graph.num_nodes > 1 and arrays.is_one_signal(table):
        return arrays.as_row(lambda x: _surprise_in_form(imputer, score, x, None, reading), table)
    from . import tabular

    return tabular.surprise(imputer, score, table, reading)
