"""Read a user's DataFrame for an imputer, and return the result in the same form."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._columns import warn_by_position
from .._labels import is_labelled, match
from .._warnings import warn
from ..graphs.graph import Graph
from ..tables import cells, dataframes, output
from ..tables.diagnostics import Diagnostics
from ..tables.fitted_schema import FittedSchema
from ..tables.gap_limits import GapLimits
from ..tables.graph_io.graph_source import node_predicate
from ..tables.grid import Grid
from ..tables.loading import TableLoader, require_one_series
from ..tables.missing_rows import MissingRows
from ..tables.read_options import FILE_OPTIONS, ReadOptions
from ..tables.readings import Readings
from ..tables.time_keys import time_keys
from . import arrays, places, windows
from .priors.ou_bridge import NearestObserved

# The name and the default of each option that a DataFrame can take.
_KEYWORDS = {
    each.name: each.default for each in fields(ReadOptions) if each.name not in FILE_OPTIONS
}

#: Fills rows of shape (..., T, N). With `return_std` it also returns the standard deviations.
Filler = Callable[..., Any]
#: Maps readings (..., T, N) and a mask to their standardised residuals.
Judge = Callable[[Any, Any], Tensor]


class ImputerLike(Protocol):
    """What this module needs of an `Imputer`, which imports it."""

    temporal: bool
    learns_graph: bool
    guesses_time: bool

    @property
    def graph(self) -> Graph: ...

    def fit_rows(
        self, x: Any, mask: Any, wanted: Tensor | None, names: list[str] | None, progress: bool
    ) -> Any: ...

    def predict_rows(
        self, x: Any, at: places.Places, return_std: bool, kriging: Any = None
    ) -> tuple[Tensor, Tensor | None, Any]: ...

    def __call__(self, *arguments: Any, **keywords: Any) -> Any: ...


ImputerT = TypeVar("ImputerT", bound=ImputerLike)


def fit(imputer: ImputerT, table: Any, progress: bool, keywords: dict[str, Any]) -> ImputerT:
    """Implement `Imputer.fit` for a DataFrame."""
    options, nodes = _only_read_options(keywords, "Imputer.fit"), Nodes(as_columns=True)
    if not imputer.learns_graph:
        nodes = Nodes(imputer.graph.num_nodes, imputer.graph.node_names)
    temporal = None if imputer.guesses_time else imputer.temporal
    with reporting(Diagnostics()) as diagnostics:
        readings = nodes.read(table, options, diagnostics, temporal, one_series=True, lenient=True)
        require_one_series(readings.table, "let dg.fill fit and fill each")
        imputer.temporal = readings.table.axis.temporal
        y, wanted = readings.sample(0, readings.length)
        imputer.fit_rows(y, None, wanted, readings.names, progress)
    FittedSchema.learned(readings, imputer.guesses_time).attach(imputer)
    return imputer


def fill(
    imputer: ImputerLike, table: Any, return_std: bool, limits: GapLimits, keywords: dict[str, Any]
) -> Any:
    """Implement `Imputer.fill` for a DataFrame."""
    options, remedy = _only_read_options(keywords, "Imputer.fill"), "let dg.fill fit and fill each"
    with reporting(Diagnostics()) as diagnostics:
        readings, temporal = _read_for(imputer, table, options, diagnostics, remedy)
        limits.require_usable(readings.table)
        return filled(table, readings, [imputer], temporal, return_std, limits)


def surprise(imputer: ImputerLike, judge: Judge, table: Any, keywords: dict[str, Any]) -> Any:
    """Implement `Imputer.surprise` for a DataFrame. The result has the same rows, and no more."""
    options, remedy = _only_read_options(keywords, "Imputer.surprise"), "let dgff check judge each"
    with reporting(Diagnostics()) as diagnostics:
        readings, temporal = _read_for(imputer, table, options, diagnostics, remedy)
        found = readings.table
        grid = Grid(found.shape)
        for start, y, own in windows.each(readings, 0, imputer, temporal):
            grid.write(0, start, readings.columns(judge_rows(judge, y, temporal)[own]))
        scores = []
        for indexed in found.batches():
            gaps = np.isnan(found.read(indexed))
            values = np.where(gaps, np.nan, found.lookup(indexed, grid))
            scores.append(output.Output(indexed.batch, values, gaps, indexed.offsets < 0))
        return dataframes.rebuilt(table, found, scores, [], True)


def predict(
    imputer: Any,
    table: Any,
    given: Any,
    return_std: bool,
    covariates: Any,
    keywords: dict[str, Any],
) -> Any:
    """Implement `Imputer.predict`."""
    options = _only_read_options(dict(keywords), "Imputer.predict")
    with reporting(Diagnostics()) as diagnostics:
        at = places.read(imputer, given, covariates, options, diagnostics)
        if not is_labelled(table):
            markers = arrays.only_markers({k: x for k, x in keywords.items() if k != "axes"})
            x = arrays.unmarked(table, [*markers, *(imputer.habits or {}).get("missing", ())])
            values, std, _ = imputer.predict_rows(x, at, return_std)
            return arrays.like(table, (values, std) if return_std else values)
        readings, temporal = _read_for(
            imputer, table, options, diagnostics, "let dgff predict take each"
        )
        grids = [Grid((1, readings.length, len(at.names))) for _ in range(1 + return_std)]
        with torch.no_grad():
            predict_series(imputer, readings, 0, temporal, at, grids)
        keys = time_keys(readings.table)
        found = [grid.read(0, 0, readings.length)[keys.slots] for grid in grids]
        frames = [dataframes.by_time(table, readings.table, keys, at.names, x) for x in found]
        return tuple(frames) if return_std else frames[0]


def predict_series(
    imputer: ImputerLike,
    readings: Readings,
    series: int,
    temporal: bool,
    at: places.Places,
    grids: list[Grid],
) -> None:
    """Write one series' predictions at the places to a grid, and to a second one their stds."""
    kriging = None
    for start, y, own in windows.each(readings, series, imputer, temporal):
        *found, kriging = imputer.predict_rows(
            y if temporal else y[:, None], at, len(grids) > 1, kriging
        )
        for grid, x in zip(grids, found, strict=False):
            assert x is not None
            grid.write(series, start, x.reshape(len(y), -1)[own].cpu().numpy())


def _read_for(
    imputer: ImputerLike, table: Any, options: ReadOptions, diagnostics: Diagnostics, remedy: str
) -> tuple[Readings, bool]:
    """Read a DataFrame on an imputer's nodes. Also return whether to treat it as a time series."""
    fitted = FittedSchema.of(imputer)
    nodes = Nodes(imputer.graph.num_nodes, fitted.nodes or imputer.graph.node_names)
    temporal = fitted.wants_temporal(imputer.temporal)
    readings = nodes.read(table, options, diagnostics, temporal, fitted, one_series=True)
    require_one_series(readings.table, remedy)
    return readings, fitted.check_interval(readings.table, asked=temporal is not None)


def take_read_options(keywords: dict[str, Any]) -> ReadOptions:
    """Remove the keywords that say how to read a table, and return them as `ReadOptions`."""
    given = {}
    for name, default in _KEYWORDS.items():
        if (value := keywords.pop(name, None)) is None:
            continue
        if default == ():  # an option that takes several values also takes a single one
            values = value if isinstance(value, list | tuple | set) else [value]
            value = tuple(map(int if name == "aside" else str, values))
        given[name] = value
    return ReadOptions(**given).checked()


def _only_read_options(keywords: dict[str, Any], caller: str) -> ReadOptions:
    """Like `take_read_options`, but refuse any other keyword."""
    options = take_read_options(keywords)
    if keywords:
        raise TypeError(f"{caller} got an unexpected keyword argument {next(iter(keywords))!r}.")
    return options


@contextlib.contextmanager
def reporting(diagnostics: Diagnostics) -> Iterator[Diagnostics]:
    """If the block succeeds, raise its diagnostics' warnings and log their other messages."""
    yield diagnostics
    for line in diagnostics.understood + diagnostics.notes:
        logging.getLogger("dgff_torch").info(line)
    for line in diagnostics.warnings:
        warn(line, UserWarning)


@dataclass
class Nodes:
    """What is known of a graph's nodes: nothing, their number, or their number and their names."""

    size: int = 0
    names: list[str] | None = None
    #: Without a graph, number the nodes in the order of a wide table's columns. That is the order
    #: which the user expects when passing or receiving plain tensors.
    as_columns: bool = False

    def read(
        self,
        table: Any,
        options: ReadOptions,
        diagnostics: Diagnostics,
        temporal: bool | None,
        fitted: FittedSchema | None = None,
        one_series: bool = False,
        lenient: bool = False,
    ) -> Readings:
        """Load a DataFrame's readings on these nodes. `TableLoader` describes the arguments.

        If `lenient`, a column of numbers for each node is matched by position, with a warning,
        when none of the columns has a node's name.
        """
        source = dataframes.frame_source(table, "The table")
        columns = range(len(source.index), len(source.header))
        labels, names = [source.header[i] for i in columns], self.names
        has_roles = options.layout or options.value or options.station
        plain = len(columns) == self.size and not has_roles
        plain = plain and all(cells.is_numeric(source.body.columns[i].type) for i in columns)
        if plain and lenient and names and max(match(labels, names)) < 0:
            warn_by_position(labels, names)
            names = None
        # A column of numbers for each node is a wide table, whatever the columns are called.
        is_node = (
            set(labels).__contains__ if plain and not names else node_predicate(names, self.size)
        )
        loader = TableLoader(source, is_node, options, diagnostics, temporal, fitted, one_series)
        loader.load()
        if not self.size:
            return loader.on_own_nodes(self.as_columns)
        readings = loader.on_nodes(names, self.size)
        readings.names = self.names or readings.names
        return readings


def barred_cells(limits: GapLimits, x: Tensor) -> Tensor:
    """Flag the cells of an array (..., rows, N) that the limits rule out. NaN is missing."""
    if limits.duration is not None:
        raise ValueError("max_gap is a duration, but an array has no timestamps. Give it in rows.")
    tables = x.isnan().reshape(-1, *x.shape[-2:]) if x.ndim > 1 else x.isnan()[None, None]
    nearest = NearestObserved(~tables, tables.long().float())
    at_an_end = (nearest.before < 0) | (nearest.after == tables.shape[1])
    barred = limits.rule_out(nearest.after - nearest.before - 1, at_an_end)
    return (barred & tables).view_as(x)


def fill_rows(filler: Filler, y: Tensor, temporal: bool, return_std: bool) -> tuple[Tensor, Any]:
    """Fill rows of shape (T, N): as one time series if `temporal`, and otherwise one by one."""
    result = filler(y if temporal else y[:, None], return_std=return_std)
    values, std = result if return_std else (result, None)
    return values.reshape(y.shape), None if std is None else std.reshape(y.shape)


def judge_rows(judge: Judge, y: Tensor, temporal: bool) -> Tensor:
    """Score rows of shape (T, N): as one time series if `temporal`, and otherwise one by one."""
    return judge(y if temporal else y[:, None], None).reshape(y.shape)


@torch.no_grad()
def filled(
    original: Any,
    readings: Readings,
    fillers: list[Filler],
    temporal: bool,
    return_std: bool,
    limits: GapLimits,
) -> Any:
    """Return the user's table with its gaps filled, using one filler for each series.

    With `return_std`, also return a table of the standard deviations.
    """
    table = readings.table
    grids = [Grid(table.shape) for _ in range(1 + return_std)]
    for series, filler in enumerate(fillers):
        for start, y, own in windows.each(readings, series, filler, temporal):
            for grid, x in zip(grids, fill_rows(filler, y, temporal, return_std), strict=False):
                for index, rows in readings.by_series(series, x[own]).items():
                    grid.write(index, start, rows)
    missing_rows = MissingRows(table)
    longest = limits.apply(table, readings.grid, grids, missing_rows.shown()).longest
    if longest.times:
        table.diagnostics.note(f"The longest gap that was filled has {longest}.")
    batches = list(table.batches()), list(missing_rows.at_end())
    fills = [
        [output.filled(table, indexed, table.lookup(indexed, grids[0])) for indexed in part]
        for part in batches
    ]
    result = dataframes.rebuilt(original, table, fills[0], fills[1], False)
    if not return_std:
        return result
    own_std, new_std = (
        [
            output.deviations(fill, table.lookup(indexed, grids[1]))
            for indexed, fill in zip(*parts, strict=True)
        ]
        for parts in zip(batches, fills, strict=True)
    )
    return result, dataframes.rebuilt(original, table, own_std, new_std, True)
