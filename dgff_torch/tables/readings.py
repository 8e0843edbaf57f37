"""Match a table's stations to a graph's nodes, and read its grid as tensors on those nodes."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._labels import clean, listed, loose, match, natural
from .._options import option
from .grid import Grid
from .table import Table

# By default, a fit uses at most this many cells and this many rows.
_FIT_CELLS = 3_000_000
_FIT_ROWS = 10_000
# The number of segments into which the sample of a long table is split.
_FIT_SEGMENTS = 20
# A temporal fit takes fewer and longer segments, since each must hold several seasonal periods.
_TEMPORAL_FIT_SEGMENTS = 3
# An outage may be longer than a window's margin. The window then grows, by at most this many
# margins, until it reaches a reading.
_MAX_EXTRA_MARGINS = 32


class Readings:
    """A grid's rows as float64 tensors of shape (T, N). A node without a station is all NaN."""

    def __init__(self, table: Table, grid: Grid, names: list[str], nodes: list[int]) -> None:
        """`names` has the name of every node, and `nodes` the node of each of the stations."""
        self.table, self.grid, self.names, self.nodes = table, grid, names, nodes
        #: The number of series, each of which has a model of its own.
        self.count = table.shape[0]
        self.length, self._in_order = table.shape[1], nodes == list(range(len(names)))

    def rows(self, series: int, start: int, stop: int) -> Tensor:
        values = self.grid.read(series, start, stop)
        if self._in_order:
            return torch.from_numpy(values)
        y = np.full((len(values), len(self.names)), np.nan)
        y[:, self.nodes] = values
        return torch.from_numpy(y)

    def columns(self, x: Tensor) -> np.ndarray:
        """Undo the ordering of `rows`: select the table's stations, in the table's order."""
        values = x.detach().cpu().double().numpy()
        return values.copy() if self._in_order else values.take(self.nodes, 1)

    def by_series(self, series: int, x: Tensor) -> dict[int, np.ndarray]:
        """`columns` of some rows of one of `count` series, under the table's own series."""
        return {series: self.columns(x)}

    def window(self, series: int, start: int, stop: int, margin: int) -> tuple[Tensor, slice]:
        """Return rows with at least `margin` more on each side, and their slice of that window."""
        first, last = max(start - margin, 0), min(stop + margin, self.length)
        for _ in range(_MAX_EXTRA_MARGINS if margin else 0):
            if first and self.rows(series, first, start).isnan().all():
                first = max(first - margin, 0)
            elif last < self.length and self.rows(series, stop, last).isnan().all():
                last = min(last + margin, self.length)
            else:
                break
        return self.rows(series, first, last), slice(start - first, min(stop, last) - first)

    def sample(self, series: int, most: int | None) -> tuple[Tensor, Tensor]:
        """Select at most `most` rows to fit to: all rows, or segments spread evenly over the table.

        Returns:
            The rows, shape (segments, T, N), and flags of shape (segments, T) for those that the
                output has. The others only keep the two sides of a break apart.
        """
        most = most or max(min(_FIT_CELLS // len(self.names), _FIT_ROWS), 32)
        segments = _TEMPORAL_FIT_SEGMENTS if self.table.axis.temporal else _FIT_SEGMENTS
        segment = max(most // segments, min(most, 100))
        length = self.length if self.length <= most else segment
        count = max(min(most, self.length) // length, 1)
        starts = np.linspace(0, self.length // length - 1, count).round().astype(np.int64) * length
        y = torch.stack([self.rows(series, start, start + length) for start in starts])
        wanted = self.table.has_row | (self.table.schema.layout == "long")
        return y, torch.from_numpy(wanted[starts[:, None] + np.arange(length)])


class StackedReadings(Readings):
    """All of a table's series side by side, as one series with a node per quantity and station."""

    def __init__(self, single: Readings) -> None:
        table, size = single.table, len(single.names)
        names = [f"{name} ({quantity})" for quantity in table.series for name in single.names]
        nodes = [k * size + node for k in range(single.count) for node in single.nodes]
        super().__init__(table, single.grid, names, nodes)
        self.single, self.count = single, 1

    def rows(self, series: int, start: int, stop: int) -> Tensor:
        return torch.cat([self.single.rows(k, start, stop) for k in range(self.single.count)], 1)

    def by_series(self, series: int, x: Tensor) -> dict[int, np.ndarray]:
        return dict(enumerate(map(self.single.columns, x.chunk(self.single.count, 1))))


def numbered(names: list[str]) -> bool:
    """Whether the names are all non-negative integers, which gives the nodes an order."""
    return all(name.isdecimal() for name in names)


def counted(names: list[str]) -> bool:
    """Whether the names are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(names == [str(i + start) for i in range(len(names))] for start in (0, 1))


def own_nodes(table: Table) -> tuple[list[str], list[int]]:
    """Without a graph, return the stations' names in natural order, and each station's node.

    The order is the same for every layout of the same data.
    """
    names = sorted(table.names, key=natural)
    number = {name: i for i, name in enumerate(names)}
    return names, [number[name] for name in table.names]


def place(
    table: Table, names: list[str] | None, size: int, fitted: list[str] | None = None
) -> tuple[list[str], list[int]]:
    """Match a table's stations to a graph. Return the nodes' names, and each station's node.

    Args:
        table: The readings.
        names: The graph's names for its nodes, if it has any.
        size: The number of nodes.
        fitted: The columns of the table that a model was fitted to.
    """
    source_name, whole = table.source.name, len(table.names) == size
    if not table.is_named:
        return _place_unnamed(table, names or list(map(str, range(size))), fitted)
    if names is None:
        keys = {loose(name) for name in table.names}
        for start, proof in ((0, "0"), (1, str(size))):
            if proof in keys and all(_is_below(key, size + start, start) for key in keys):
                names = [str(i + start) for i in range(size)]
                return names, _matched(table, names)
        if not whole:
            raise ValueError(
                f"{source_name} has {len(table.names):,} stations, and the graph has {size:,} "
                "nodes without names. Give each node a column, in order; or number the columns, "
                f"and include 0 or {size} to show where counting starts. An empty column will do."
            )
        return by_position(table)
    if whole and min(found := match(table.names, names)) < 0:
        if counted(names) and max(found) < 0:
            return by_position(table)
        if table.names == list(map(str, range(size))) and not numbered(names):
            return _place_unnamed(table, names, fitted)
    return names, _matched(table, names)


def by_position(table: Table) -> tuple[list[str], list[int]]:
    """Match the stations to the nodes by position, if the table gives them a clear order."""
    if table.schema.layout == "long" and table.names != sorted(table.names, key=natural):
        raise ValueError(
            f"The graph does not name its nodes as {table.source.name} does, and the rows give "
            "the stations no clear order. Label the graph, or sort the table by station."
        )
    table.diagnostics.note(
        f"The graph's nodes were taken in the order of {listed(table.names, 3)}."
    )
    return table.names, list(range(len(table.names)))


def _is_below(key: str, stop: int, start: int) -> bool:
    return key.isdecimal() and len(key) < 12 and start <= int(key) < stop


def _place_unnamed(
    table: Table, names: list[str], fitted: list[str] | None
) -> tuple[list[str], list[int]]:
    """Match the columns of a table without a header: as in the fitted table, or by position."""
    source_name, size = table.source.name, len(names)
    if len(table.names) != size:
        raise ValueError(
            f"{source_name} has {len(table.names)} columns, but the graph has {size} nodes. A "
            "table without a header needs a column for every node, in order (see also "
            f"{option('header')})."
        )
    if not fitted or numbered(names):
        return names, list(range(size))
    if len(fitted) != size:
        raise ValueError(
            f"{source_name} has no column names, and the table that the model was fitted to did "
            "not give every node a place. Use CSV or Parquet with a header."
        )
    return names, match(fitted, names)


def _matched(table: Table, names: list[str]) -> list[int]:
    nodes = match(table.names, names)
    require_matched(table, nodes, names)
    pairs = zip(table.names, nodes, strict=True)
    if inexact := [(name, names[i]) for name, i in pairs if clean(name) != clean(names[i])]:
        table.diagnostics.note(
            f"{len(inexact):,} names match the graph's only loosely, as {inexact[0][0]!r} does "
            f"{inexact[0][1]!r}. The output keeps the table's spelling."
        )
    return nodes


def require_matched(table: Table, nodes: list[int], names: list[str]) -> None:
    """Refuse a table with a station that matches no node, or with two that match the same one."""
    unmatched = [name for name, node in zip(table.names, nodes, strict=True) if node < 0]
    if not unmatched:
        if len(set(nodes)) < len(nodes):
            raise ValueError(f"{table.source.name} spells one node in two ways. Use one spelling.")
        return
    name = unmatched[0]
    more = f" (nor are {len(unmatched) - 1} more)" if len(unmatched) > 1 else ""
    wide = table.schema.layout == "wide"
    remedy = "Add it to the graph, or " + (
        f"name it with {option('label')} if it holds no readings." if wide else "drop its rows."
    )
    if alike := [other for other in names if _skeleton(other) == _skeleton(name)]:
        remedy = (
            f"The graph has {alike[0]!r}; "
            f"give each station one spelling (see also {option('encoding')})."
        )
    elif len(unmatched) == len(nodes):
        remedy = (
            f"Its nodes are {listed(names, 3)}. See {option('graph_columns')}, {option('station')} "
            f"and {option('layout')}."
        )
    raise ValueError(
        f"{table.source.name}, {'column' if wide else 'station'} {name!r}: this is not a node of "
        f"the graph{more}. {remedy}"
    )


def _skeleton(name: str) -> str:
    """Drop the non-ASCII letters of a name, which are those that a wrong encoding garbles."""
    return loose(name.encode("ascii", "ignore").decode())
