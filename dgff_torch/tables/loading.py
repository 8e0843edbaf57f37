"""Load a table as readings on a graph's nodes. Jobs and DataFrames both go through here.

Loading has three phases, and a caller may stop after any of them. The later ranks of a job stop
after the first, and so never hold a grid.

1. `TableLoader(...)` infers the schema and the time axis.
2. `load` parses the readings into a grid, and inspects them.
3. `on_nodes`, `on_graph` or `on_own_nodes` matches the stations to nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._labels import listed
from .._options import option
from ..graphs.graph import Graph
from . import sentinels
from .diagnostics import Diagnostics
from .fitted_schema import FittedSchema
from .graph_io.graph_source import GraphSource
from .grid import Grid
from .read_options import ReadOptions
from .readings import Readings, own_nodes, place
from .table import Table
from .table_source import NodePredicate, TableSource
from .times.timeline import Step


class TableLoader:
    """Takes a `TableSource` to `Readings`.

    Attributes:
        table: The table, with its schema and its time axis.
        grid: Its readings, once `load` has run.
    """

    grid: Grid

    def __init__(
        self,
        source: TableSource,
        is_node: NodePredicate,
        options: ReadOptions,
        diagnostics: Diagnostics,
        temporal: bool | None,
        fitted: FittedSchema | None = None,
        one_series: bool = False,
    ) -> None:
        """Infer the table's schema and time axis. `Table` describes the other arguments.

        Args:
            fitted: What a model remembers of the table that it was fitted to.
        """
        self._fitted, self._markers = fitted or FittedSchema(), options.missing
        options = self._fitted.completed(options, source)
        step = None if fitted is None else fitted.interval or Step(1, "unknown")
        self.table = Table(source, is_node, options, diagnostics, temporal, step, one_series)

    def load(
        self, grid: Grid | None = None, each: Callable[..., Iterable[Any]] = map
    ) -> np.ndarray:
        """Parse the readings, and return each station's number of sentinel values such as -999.

        Args:
            grid: A grid of the table's shape, full of NaN. By default one is made in memory.
            each: A function like `map`, which may parse the batches on several threads.
        """
        self.grid = Grid(self.table.shape) if grid is None else grid
        self.table.load(self.grid, each)
        withheld = sentinels.inspect(self.table, self.grid, self._markers)
        self.grid.close()
        return withheld

    def on_nodes(self, names: list[str] | None, size: int) -> Readings:
        """Match the stations to the `size` nodes of an existing graph, which may have names."""
        names, nodes = place(self.table, names, size, self._fitted.columns)
        return Readings(self.table, self.grid, names, nodes)

    def on_graph(
        self,
        source: GraphSource,
        neighbours: int | None,
        directed: bool = False,
        keep_surplus: bool = False,
    ) -> tuple[Graph, Readings]:
        """Build the graph that a file or DataFrame describes, and match the stations to it."""
        graph, nodes = source.graph(self.table, self.grid, neighbours, directed, keep_surplus)
        return graph, Readings(self.table, self.grid, graph.node_names or [], nodes)

    def on_own_nodes(self, as_columns: bool = False) -> Readings:
        """Without a graph, make each station a node, in the natural order of the names.

        With `as_columns` the nodes keep the table's order instead, unless the table is long.
        """
        table = self.table
        if as_columns and table.schema.layout != "long":
            return Readings(table, self.grid, table.names, list(range(len(table.names))))
        return Readings(table, self.grid, *own_nodes(table))


def require_one_series(table: Table, remedy: str) -> None:
    """Refuse a table with several quantities, since a model describes only one."""
    if len(table.series) > 1:
        raise ValueError(
            f"{table.source.name} holds several quantities ({listed(table.series)}), and a model "
            f"describes one. Choose one with {option('value')}, or keep one quantity's rows; or "
            f"{remedy}."
        )
