"""`Imputer.predict`: read the places and their covariates, and predict a table at them."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._labels import is_labelled, listed, match
from .._options import option
from .._tensors import cast, safe_sqrt, to_float64
from .._warnings import warn
from ..graphs.graph import Graph
from . import kriging_selection, predict
from .kriging import Kriging, Sites
from .model import ImputerState
from .target_transforms import BoxCoxTransform


class Places(NamedTuple):
    """Named places, with coordinates (M, D) in the order of a graph's, and covariates (M, C)."""

    names: list[str]
    coordinates: Tensor
    covariates: Tensor | None


def checked_covariates(
    value: Any, size: int, node_names: list[str] | None
) -> tuple[Tensor, list[str] | None]:
    """Covariates as a float64 tensor (size, C), and their names if they have any."""
    names = None
    if is_labelled(value):
        value = value if hasattr(type(value), "columns") else value.to_frame()
        names = list(map(str, value.columns))
        rows = match(node_names or [], list(map(str, getattr(value, "index", ()))))
        value = value.iloc[rows] if rows and min(rows) >= 0 else value
    elif isinstance(value, str) or (isinstance(value, list | tuple) and str in map(type, value)):
        raise TypeError(
            "Covariates can be named only beside a list of stations, as in dg.fill(table, "
            "coordinates=stations, covariates=['elevation']). Pass their values here."
        )
    x = to_float64(_checks.as_exact(value, "covariates").detach()).clone()
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or len(x) != size or not x.shape[1]:
        raise ValueError(
            f"covariates must have a row for each of the {size:,} places, but has shape "
            f"{tuple(x.shape)}."
        )
    if not x.isfinite().all():
        row = _checks.first(~x.isfinite())[0]
        raise ValueError(f"covariates must be finite, but row {row} is {x[row].tolist()}.")
    return x, names


def read(imputer: ImputerState, given: Any, covariates: Any, options: Any, notes: Any) -> Places:
    """Read a list or an array of places, in the terms of an imputer's graph.

    Args:
        imputer: The imputer, whose graph must have coordinates.
        given: A DataFrame or file that lists the places, or an array of them.
        covariates: Their values, if the list does not have them under the imputer's names.
        options: The `ReadOptions`.
        notes: The `Diagnostics` that collect what was assumed.
    """
    graph, own = imputer.harmonic.graph, imputer.covariates
    if graph.coordinates is None:
        raise ValueError(
            "This model does not know where its stations are. Fit one on a graph with coordinates, "
            f"such as dg.graphs.knn gives, or with {option('coordinates')}."
        )
    values, order_is_known = None, True
    if isinstance(given, str | os.PathLike) or is_labelled(given):
        from ..tables.graph_io.stations import read_places

        wanted = (imputer.covariate_names or []) if covariates is None else []
        source = Path(given) if isinstance(given, str | os.PathLike) else given
        names, found, values = read_places(source, wanted, options, notes)
        points = torch.from_numpy(found)
    else:
        points = to_float64(_checks.as_exact(given, "coordinates").detach()).cpu()
        points = points[None] if points.ndim == 1 else points
        order_is_known = options.axes is not None or not graph.geographic
        points = points.flip(-1) if options.axes == "latlon" else points
        names = list(map(str, range(len(points)))) if points.ndim else []
    width = graph.coordinates.shape[1]
    if points.shape[1:] != (width,) or not len(points) or not points.isfinite().all():
        raise ValueError(
            f"The places must be finite coordinates of shape (M, {width}), like the stations', "
            f"but have shape {tuple(points.shape)} or a gap."
        )
    points = _oriented(points, graph, order_is_known, names)

    values = values if covariates is None else covariates
    values = None if values is None else checked_covariates(values, len(points), names)[0]
    counts = [0 if x is None else x.shape[1] for x in (own, values)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"The model was fitted with {counts[0]} covariates, and the places have {counts[1]}. "
            f"Give the stations and the places the same ones, with {option('covariates')}."
        )
    return Places(names, points, values)


def _oriented(points: Tensor, graph: Graph, order_is_known: bool, names: list[str]) -> Tensor:
    """Put an array of degrees into the graph's order, and check that the places are near it."""
    assert graph.coordinates is not None
    stations = Sites.of(graph.coordinates.cpu().double(), graph.geographic, None).positions
    centre = stations.mean(0)
    radius = float((stations - centre).norm(dim=-1).max()) or math.inf

    def far(x: Tensor) -> Tensor:
        distances = (Sites.of(x, graph.geographic, None).positions - centre).norm(dim=-1)
        return (distances > 2 * radius) | (graph.geographic & (x[:, 1].abs() > 90))

    as_given, swapped = int(far(points).sum()), int(far(points.flip(-1)).sum())
    if not order_is_known:
        if as_given == swapped and not torch.equal(points, points.flip(-1)):
            raise ValueError(
                "It is not evident whether the places give latitude or longitude first. Pass "
                f"{option('axes', 'latlon')} or {option('axes', 'lonlat')}."
            )
        points = points.flip(-1) if swapped < as_given else points
    elif as_given == len(points) and not swapped:
        raise ValueError(
            "The places lie far from the stations, and would lie among them with their two "
            f"coordinates swapped. Swap them, or see {option('axes')}."
        )
    if graph.geographic and (points[:, 1].abs() > 90).any():
        raise ValueError(
            "The stations are placed by latitude and longitude, and the places are not. Give them "
            "in degrees."
        )
    if remote := [name for name, flag in zip(names, far(points).tolist(), strict=True) if flag]:
        warn(
            f"These places lie far outside the network, so their values are little more than a "
            f"guess: {listed(remote)}. Check that they are in the stations' units.",
            UserWarning,
        )
    return points


def kriging_for(imputer: ImputerState, y: Tensor, observed: Tensor) -> Kriging:
    """The imputer's kriging or, if it has none, one that is fitted to these tables."""
    if imputer.quantities is not None:
        raise ValueError(
            "The model's columns hold several quantities, so a new place has no one value. Fit a "
            "model to each quantity."
        )
    if imputer.kriging is not None:
        return imputer.kriging
    if not observed.any():
        raise ValueError("The table has no reading to predict from.")
    estimate, _, observed = predict.completed(imputer, y.detach(), observed, False)
    sites, has_readings = kriging_selection.sites_of(imputer, y), observed.any(0).any(0)
    assert sites is not None
    transformer = imputer.scale or BoxCoxTransform(y.shape[-1], y)
    means = estimate.values.nanmean((0, 1)).detach()
    return kriging_selection.fit_kriging(
        sites, imputer.harmonic, transformer, estimate.values, observed, has_readings, means
    )


def predict_at(
    imputer: ImputerState,
    kriging: Kriging,
    places: Places,
    y: Tensor,
    observed: Tensor,
    return_std: bool,
) -> tuple[Tensor, Tensor | None]:
    """Values (sequences, rows, M) at the places, and their standard deviations if asked for."""
    errors = None if imputer.estimate == "auto" else kriging.errors
    covariates = None if places.covariates is None else cast(places.covariates, y)
    sites = Sites.of(cast(places.coordinates, y), imputer.harmonic.graph.geographic, covariates)
    filled, z, seen = predict.completed(imputer, y, observed, return_std or errors is not None)
    estimate = kriging(filled, seen, sites)
    transformer = imputer.scale and imputer.scale.for_places(len(places.names))
    if transformer is not None:
        estimate = transformer.inverse_transform_estimate(estimate, z, seen, imputer.temporal)
    values = estimate.values
    if errors is not None:
        shifted = errors.point_estimate(estimate, seen.new_zeros(1).long(), imputer.estimate)
        values = predict.within_bounds(imputer, shifted, values, y, observed)
    values = values.masked_fill(filled.values[: len(y)].isnan().all(-1, keepdim=True), math.nan)
    if not return_std or estimate.variance is None:
        return values, None
    return values, safe_sqrt(estimate.variance).masked_fill(values.isnan(), math.nan)
