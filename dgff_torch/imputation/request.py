"""The steps of `dg.fill`: find the graph, read the table, and fit an imputer to each series."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._labels import is_labelled, listed
from .._options import option
from .._tensors import widest_dtype
from ..frames.frame import Frame, graph_of
from ..graphs.graph import Graph
from ..graphs.neighbours import knn
from ..tables.dataframes import array_source, frame_source
from ..tables.diagnostics import Diagnostics
from ..tables.gap_limits import GapLimits
from ..tables.graph_io.graph_source import NEIGHBOURS, GraphSource, node_predicate
from ..tables.loading import TableLoader
from ..tables.read_options import ReadOptions
from ..tables.readings import Readings, StackedReadings
from . import arrays, places, tabular
from .imputer import Imputer
from .quantity_groups import MAX_COLUMNS

# A table's quantities are fitted side by side if there are at most this number of them, and it has
# at least this number of rows from which to learn how they go together.
_MAX_STACKED = 32
_MIN_STACKED_ROWS = 50
# Rows seem ordered if straight lines between them have this fraction of the imputer's error.
_ORDER_GAIN = 0.6
# A sum of fills that falls short by less than this fraction is not mentioned.
_NOTABLE_SHORTFALL = 0.03


class Request:
    """The arguments of `dg.fill`, checked.

    Attributes:
        given: The graph or the coordinates, as the user passed them.
        temporal: Whether the rows form a time series, or None if the timestamps decide.
        reading: The options for reading the table.
        options: The options for the `Imputer`.
    """

    def __init__(
        self,
        graph: Any,
        coordinates: Any,
        temporal: bool | str,
        neighbours: int | None,
        options: dict[str, Any],
    ) -> None:
        if graph is not None and coordinates is not None:
            raise ValueError("Got both a graph and coordinates. Pass one of them.")
        self.given, self.has_places = (graph, False) if coordinates is None else (coordinates, True)
        self.neighbours = neighbours and _checks.integer(neighbours, "neighbours")
        # Covariates are named if the stations are listed, and are otherwise the imputer's values.
        is_listed = is_labelled(self.given) or isinstance(self.given, str | os.PathLike)
        self.covariates = None if is_listed else options.pop("covariates", None)
        self.reading, self.diagnostics = tabular.take_read_options(options), Diagnostics()
        self.limits = GapLimits.checked(
            options.pop("max_gap", None), options.pop("extrapolate", True)
        )
        self.progress = options.pop("progress", True)
        self.options = options
        # Bad options are refused here, before any table is read.
        self.temporal: bool | None = Imputer(None, temporal, **options).temporal
        if self.temporal and not temporal:
            raise ValueError(
                "A period needs rows that follow each other. Leave out temporal=False."
            )
        if temporal == "auto" and not self.temporal:
            self.temporal = None

    def fill(self, table: Any, return_std: bool) -> Any:
        """Fit to a table, and return it with its gaps filled."""
        with tabular.reporting(self.diagnostics):
            if not is_labelled(table):
                return self._fill_array(table, return_std)
            graph, readings = self.read(table)
            self.limits.require_usable(readings.table)
            options = self.options | {"covariates": self.covariates}
            if not isinstance(graph, Frame):
                readings = stacked_if_useful(readings, options)
            imputers = [
                fitted(graph, readings, series, self.progress, options)
                for series in range(readings.count)
            ]
            for imputer in imputers:
                for line in shortfall_notes(imputer, readings):
                    self.diagnostics.note(line)
            temporal = readings.table.axis.temporal
            return tabular.filled(
                table, readings, list(imputers), temporal, return_std, self.limits
            )

    def read(self, table: Any) -> tuple[Graph | Frame | None, Readings]:
        """Read a DataFrame together with its graph."""
        graph_source, reading, diagnostics = self._graph_source(), self.reading, self.diagnostics
        if isinstance(graph_source, GraphSource):
            source = frame_source(table, "The table")
            loader = TableLoader(source, graph_source.is_node, reading, diagnostics, self.temporal)
            loader.load()
            found = loader.on_graph(graph_source, self.neighbours)
            self.covariates = graph_source.covariates
            return found
        known_nodes = tabular.Nodes()
        if graph_source is not None:
            own = graph_source if isinstance(graph_source, Graph) else graph_of(graph_source)
            known_nodes = tabular.Nodes(own.num_nodes, own.node_names)
        return graph_source, known_nodes.read(table, reading, diagnostics, self.temporal)

    def _graph_source(self) -> Graph | Frame | GraphSource | None:
        """Return the graph, or a source that builds it once the readings are known."""
        given, axes = self.given, self.reading.axes
        if isinstance(given, str | os.PathLike):
            return GraphSource(Path(given), self.has_places, self.reading, self.diagnostics)
        if is_labelled(given):
            source = frame_source(given, "The station list" if self.has_places else "The graph")
            return GraphSource(source, self.has_places, self.reading, self.diagnostics)
        if self.has_places:
            points = _checks.as_exact(given, "coordinates").double()
            points = points.flip(-1) if axes == "lonlat" else points
            return knn(points, self.neighbours or NEIGHBOURS, geographic=axes not in (None, "xy"))
        if given is None or isinstance(given, Graph | Frame):
            return given
        return Graph.from_networkx(given) if hasattr(given, "adjacency") else Graph(given)

    def _fill_array(self, table: Any, return_std: bool) -> Any:
        """Fill an array or tensor. It reaches the imputer itself, and keeps device and gradient."""
        x, graph_source = arrays.unmarked(table, self.reading.missing), self._graph_source()
        if x.ndim == 0 or x.is_complex() or not x.numel():
            raise ValueError(
                f"Expected real readings of shape (..., N), but got {x.dtype} {tuple(x.shape)}."
            )
        rows = x[:, None] if x.ndim == 1 and graph_source is None else x  # one node's series
        barred = tabular.barred_cells(self.limits, rows).view_as(x) if self.limits.are_set else None
        source = array_source(
            rows.detach().cpu().double().reshape(-1, rows.shape[-1]).numpy(), "The table"
        )
        # An array has no layout to report, so only the notes and the warnings are passed on.
        diagnostics = Diagnostics(notes=self.diagnostics.notes, warnings=self.diagnostics.warnings)
        loader = TableLoader(source, node_predicate([]), ReadOptions(), diagnostics, False)
        loader.load()
        if isinstance(graph_source, GraphSource):
            graph = loader.on_graph(graph_source, self.neighbours)[0]
            graph_source, self.covariates = graph, graph_source.covariates
        trusted = ~torch.from_numpy(loader.grid[:]).isnan().view(rows.shape).to(x.device)
        temporal = rows.shape[-1] == 1 if self.temporal is None else self.temporal
        imputer = Imputer(graph_source, temporal, covariates=self.covariates, **self.options)
        imputer.fit(rows, trusted, progress=self.progress)
        values, std = tabular.fill_rows(imputer, rows.where(trusted, torch.nan), True, return_std)
        values = values.view_as(x).where(x.isnan(), x)
        result = values if std is None else (values, std.view_as(x) * x.isnan())
        return arrays.like(table, result if barred is None else arrays.emptied(result, barred))


def fitted(
    graph: Graph | Frame | None,
    readings: Readings,
    series: int,
    progress: bool,
    options: dict[str, Any],
    rows: int | None = None,
    device: torch.device | None = None,
) -> Imputer:
    """Fit an imputer to one series of a table, on a sample of at most `rows` rows."""
    y, wanted = readings.sample(series, rows)
    if device is not None:
        y = y.to(device, widest_dtype(device))
    if y.isnan().all():  # a quantity without any reading stays empty
        empty = Graph.from_edges([[], []], None, y.shape[-1], node_names=readings.names)
        return Imputer(empty if graph is None else graph)
    groups = None
    if isinstance(readings, StackedReadings):
        count = readings.single.count
        groups = torch.arange(count, device="cpu").repeat_interleave(len(readings.single.names))
        graph = _product_graph(graph, count) if isinstance(graph, Graph) else None
        if (covariates := options.get("covariates")) is not None:
            covariates = places.checked_covariates(
                covariates, len(readings.single.names), readings.single.names
            )[0]
            options = options | {"covariates": covariates.repeat(count, 1)}
    imputer = Imputer(graph, readings.table.axis.temporal, **options)
    imputer.fit_rows(y, None, wanted, readings.names, progress, groups)
    if readings.table.axis.order_is_unknown and imputer.quantities is None:
        _warn_of_unused_order(y, imputer.expected_error, readings.table.diagnostics)
    return imputer


def _warn_of_unused_order(y: Tensor, error: float, diagnostics: Diagnostics) -> None:
    """Warn if the rows before and after a reading predict it better than the rest of its row."""
    misses = y[:, 1:-1] - (y[:, :-2] + y[:, 2:]) / 2
    if (~misses.isnan()).sum() >= 50 and misses.square().nanmean().sqrt() < _ORDER_GAIN * error:
        diagnostics.warn(
            "The table has no times, so each row was filled by itself. But its rows seem to follow "
            f"each other in time. If they do, {option('temporal', True)} will fill them better."
        )


def stacked_if_useful(readings: Readings, options: dict[str, Any]) -> Readings:
    """Put a table's quantities side by side, so that they can help each other, if they can."""
    count, columns = readings.count, readings.count * len(readings.names)
    if (
        not 1 < count <= _MAX_STACKED
        or columns > MAX_COLUMNS
        or readings.length < _MIN_STACKED_ROWS
    ):
        return readings
    if options.get("circular") is not None or options.get("method") == "sparse":
        return readings
    stacked = StackedReadings(readings)
    parts = stacked.sample(0, options.get("fit_rows"))[0].chunk(count, -1)
    return readings if any(part.isnan().all() for part in parts) else stacked


def _product_graph(graph: Graph, count: int) -> Graph:
    """A copy of the graph for each quantity, with each station's nodes linked to each other."""
    graph = graph.symmetrized()
    size, index, weight = graph.num_nodes, graph.edge_index, graph.edge_weight.detach()
    starts = size * torch.arange(count, device=index.device)
    pairs = torch.cartesian_prod(starts, starts).mT  # a graph drops the loops among these
    across = (pairs[..., None] + torch.arange(size, device=index.device)).flatten(1)
    link = weight.mean() / (count - 1) if len(weight) else weight.new_ones(())
    return Graph.from_edges(
        torch.cat([(index[:, None] + starts[:, None]).flatten(1), across], 1),
        torch.cat([weight.repeat(count), link.expand(across.shape[1])]),
        count * size,
        coordinates=None if graph.coordinates is None else graph.coordinates.repeat(count, 1),
        geographic=graph.geographic,
    )


def shortfall_notes(imputer: Imputer, readings: Readings) -> Iterator[str]:
    """Say by how much sums of an imputer's fills fall short, for each quantity where they do."""
    if imputer.estimate == "mean" or imputer.errors is None:
        return
    quantities = imputer.quantities
    for group, shortfall in enumerate(imputer.errors.shortfalls.tolist()):
        which, columns = "", torch.arange(len(readings.names), device="cpu")
        if quantities is not None:
            columns = (quantities.groups.cpu() == group).nonzero()[:, 0]
            which = f" of {listed([readings.names[i] for i in columns], 3)}"
            if isinstance(readings, StackedReadings):
                which = f" of {readings.table.series[group]}"
            part = quantities.alone().get(group)
            if part is not None and part.errors is not None and quantities.weights[group] < 0.5:
                shortfall = float(part.errors.shortfalls.max())
        cumulative = (
            imputer.meters is not None and torch.isin(columns, imputer.meters.columns.cpu()).all()
        )
        if shortfall >= _NOTABLE_SHORTFALL and not cumulative:
            yield (
                f"The fills{which} are typical values (medians) of skewed readings, so a sum of "
                f"them will be about {shortfall:.0%} too low. For totals, pass "
                f"{option('estimate', 'mean')}."
            )
