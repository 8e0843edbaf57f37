"""Read a graph's file or DataFrame in two steps, before and after the table of readings.

The first step collects the names in it, which help to infer the table's schema. The second uses the
table's stations to find the graph's own columns, and builds the graph.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ..._labels import loose
from ..._options import option
from ...graphs.graph import Graph
from ..diagnostics import Diagnostics
from ..files.decoding import CODE_PAGES
from ..files.opening import open_source
from ..grid import Grid
from ..read_options import ReadOptions
from ..readings import numbered, place
from ..table import Table
from ..table_source import NodePredicate, TableSource
from . import matrices, weighing
from .links import read_list
from .listing import Listing
from .stations import read_stations

#: The default k of the k-nearest-neighbour graph that coordinates or distances give.
NEIGHBOURS = 6
# Names are looked for in this many columns. A matrix has its names in the first.
_MOST_COLUMNS = 40


def node_predicate(names: Iterable[str] | None, size: int = 0) -> NodePredicate:
    """Make a test of whether a cell loosely matches one of these names.

    If `names` is None, it tests for an integer from 0 to `size`.
    """
    keys = set(map(loose, names or ()))

    def is_node(cell: str) -> bool:
        key = loose(cell[:200])
        if names is not None:
            return key in keys
        return size > 0 and key.isascii() and key.isdecimal() and int(key) <= size

    return is_node


class GraphSource:
    """A list of stations if `has_places`, and otherwise a list of edges or a matrix.

    Attributes:
        is_node: Tells whether a cell is one that the file may use as a node's name.
        covariates: The nodes' values in the columns that the options name, once `graph` has run.
    """

    def __init__(
        self,
        origin: Path | TableSource,
        has_places: bool,
        options: ReadOptions,
        diagnostics: Diagnostics,
    ) -> None:
        self.origin, self.has_places = origin, has_places
        self.options, self.diagnostics = options.for_graph(), diagnostics
        self.market = None
        self.covariates: pd.DataFrame | None = None
        if options.covariates and not has_places:
            raise ValueError(
                f"{option('covariates')} names columns of a list of stations, so it needs "
                f"{option('coordinates')}."
            )
        if isinstance(origin, Path) and not has_places and matrices.is_market(origin):
            self.market = matrices.read_market(origin, self.options)
            self.is_node = node_predicate(None, self.market.size)
            return
        # Hold the notes back, since `_settle_encoding` may read the file again.
        before = len(diagnostics.notes)
        self.listing = listing = self._open(node_predicate([]))
        self._notes, diagnostics.notes[before:] = diagnostics.notes[before:], []
        names = [
            name
            for i, column in enumerate(listing.columns[:_MOST_COLUMNS])
            if not column.is_numeric or column.is_whole or i == 0
            for name in listing.names(i)
        ]
        square = not has_places and 0 <= len(listing.header) - listing.rows <= 1
        unheaded = not has_places and len(listing.header) == 2 and not listing.called("source|from")
        if listing.named and (square or unheaded):
            names += listing.header
        self.is_node = node_predicate(filter(None, names))

    def graph(
        self, table: Table, grid: Grid, k: int | None, directed: bool, keep_surplus: bool
    ) -> tuple[Graph, list[int]]:
        """Return the graph, with its nodes' names, and the node of each of the table's stations.

        Args:
            table: The table of readings.
            grid: Its readings, which tell distances from weights if nothing else does.
            k: The number of neighbours of each node, if the file gives coordinates or distances.
            directed: Keep the edges' directions. Edges from coordinates point north.
            keep_surplus: Keep the nodes that the table lacks, since a later table may have them.
        """
        if self.market is None:
            self._settle_encoding(table)
        if self.has_places:
            if not self.listing.rows:
                raise ValueError(f"{self.listing.name} is empty but for its header.")
            graph, self.covariates = read_stations(
                self.listing, table, k or NEIGHBOURS, directed, keep_surplus
            )
        else:
            graph = self._from_links(table, grid, k, directed, keep_surplus)
        graph.node_names, nodes = place(table, graph.node_names, graph.num_nodes)
        return graph, nodes

    def _open(self, is_node: NodePredicate) -> Listing:
        source = self.origin
        if isinstance(source, Path):
            source = open_source(source, is_node, self.options, self.diagnostics)
        return Listing(source, self.options, self.diagnostics)

    def _settle_encoding(self, table: Table) -> None:
        """Reread a file that is not Unicode, in the code page that matches the table's names."""
        if getattr(self.listing.origin, "encoding", "") in CODE_PAGES:
            self.listing = self._open(node_predicate(table.names))
        else:
            self.diagnostics.notes += self._notes

    def _from_links(
        self, table: Table, grid: Grid, k: int | None, directed: bool, keep_surplus: bool
    ) -> Graph:
        source_name = str(self.origin) if self.market else self.listing.name
        links = self.market or matrices.read_matrix(self.listing, table)
        links = links or read_list(self.listing, table)
        if not (table.is_named or links.is_matrix or numbered(links.names or [])):
            raise ValueError(
                f"{table.source.name} has no column names, and {source_name} gives its nodes no "
                "order. Number the nodes from 0, or give the table a header (see also "
                f"{option('header')})."
            )
        links.names, nodes = place(table, links.names, links.size)
        sample = grid.read(0, 0, 2_000_000 // links.size + 1)
        rows = np.full((len(sample), links.size), np.nan)
        rows[:, nodes] = sample
        meaning = weighing.meaning_of(
            links, rows[:: len(rows) // 500 + 1], source_name, self.options, self.diagnostics
        )
        if meaning == "distances":
            graph = weighing.nearest(links, nodes, k or NEIGHBOURS, directed, keep_surplus)
            how = (
                f"the numbers are distances or costs, so each node is linked to its "
                f"{k or NEIGHBOURS} nearest, and near ones weigh more"
            )
        elif k:
            raise ValueError(
                f"{option('neighbours')} applies to places and distances, but {source_name} gives "
                "edges."
            )
        else:
            graph = weighing.weighted(links, meaning, directed, source_name, self.diagnostics)
            how = "the numbers are weights" if meaning == "weights" else "all edges weigh the same"
        self.diagnostics.understood.append(
            f"{source_name} is {links.form}, on {links.size:,} nodes; {how}."
        )
        return graph
