"""One call from a table with gaps to the same table without them."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from .. import _checks
from .._names import is_labelled
from ..frames.frame import Frame
from ..graphs.graph import Graph
from ..graphs.neighbours import knn
from . import containers
from .imputer import Imputer

if TYPE_CHECKING:
    from ..tables.hints import Hints
    from ..tables.networks.network import Network
    from ..tables.readings import Readings


def fill(
    table: Any,
    graph: Any = None,
    *,
    coordinates: Any = None,
    temporal: bool | str = "auto",
    return_std: bool = False,
    neighbours: int | None = None,
    **options: Any,
) -> Any:
    """Fit an `Imputer` to a table, and return the table with its gaps filled.

    Labels, index and dtypes come back as they went in, so fills in integer columns are rounded. A
    long table gets a row, below the others, for each pair of a time and a station that it lacks.
    What looks wrong raises a warning, and the `dgff_torch` logger tells how the table was read.

    Args:
        table: A pandas or Polars DataFrame (wide, long or transposed), a Series, or an array or
            tensor of shape (..., N). Times come from the index or from columns.
        graph: A `Graph` or frame, an adjacency matrix, a NetworkX graph, or a table or file of
            edges. With neither this nor `coordinates`, the columns' correlations give the graph.
        coordinates: A table or file that lists the stations, or an array of their positions in
            the order of the columns: in a plane, unless `axes="latlon"`.
        temporal: Whether to use neighbouring times. "auto" does so if timestamps are regular.
        return_std: Also return each filled value's standard deviation, in a table of the same form.
        neighbours: Links per station, from coordinates or distances (6).
        options: Those of `Imputer`, and [those that settle how a table is read](tables.md#flags).

    Example:
        >>> fill(torch.tensor([1.0, torch.nan, 3.0]), dg.graphs.path(3))
        tensor([1., 2., 3.])
    """
    from . import tabular

    if containers.is_one_signal(table) and (graph is not None or coordinates is not None):
        settings = {"coordinates": coordinates, "return_std": return_std, "neighbours": neighbours}
        return containers.as_row(functools.partial(fill, graph=graph, **settings, **options), table)
    hints, progress = tabular.take_hints(options), options.pop("progress", True)
    wish = Imputer(temporal=temporal, **options | {"num_vectors": None}).temporal
    guessing = temporal == "auto" and not options.get("num_vectors")
    with tabular.speaking_python(hints):
        source = graph_source(graph, coordinates, neighbours, hints)
        if not is_labelled(table):
            return _fill_array(
                table, source, neighbours, hints, wish, guessing, return_std, progress, options
            )
        graph, readings = read_with(table, source, neighbours, hints, None if guessing else wish)
        together = readings.table.axis.temporal
        imputers = [
            fitted(graph, readings, series, together, progress, options)
            for series in range(len(readings.table.series))
        ]
        return tabular.filled(table, readings, list(imputers), together, return_std)


def graph_source(
    graph: Any, coordinates: Any, neighbours: int | None, hints: Hints
) -> Graph | Frame | Network | None:
    """A graph, or the table from which one can be made once the readings are known."""
    from ..tables.dataframes import frame_sheet
    from ..tables.networks.network import NEIGHBOURS, Network

    if graph is not None and coordinates is not None:
        raise ValueError("Got both a graph and coordinates. Pass one of them.")
    given, has_places = (graph, False) if coordinates is None else (coordinates, True)
    if neighbours is not None:
        _checks.integer(neighbours, "neighbours")
    if isinstance(given, str | os.PathLike):
        return Network(Path(given), has_places, hints)
    if is_labelled(given):
        sheet = frame_sheet(given, "The station list" if has_places else "The graph's table")
        return Network(sheet, has_places, hints)
    if has_places:
        points = _checks.as_floating(coordinates, "coordinates").double()
        points = points.flip(-1) if hints.axes == "lonlat" else points
        return knn(points, neighbours or NEIGHBOURS, geographic=hints.axes in ("latlon", "lonlat"))
    if graph is None or isinstance(graph, Graph | Frame):
        return graph
    return Graph.from_networkx(graph) if hasattr(graph, "adjacency") else Graph(graph)


def read_with(
    table: Any,
    source: Graph | Frame | Network | None,
    neighbours: int | None,
    hints: Hints,
    temporal: bool | None,
) -> tuple[Graph | Frame | None, Readings]:
    """Read a DataFrame together with its graph."""
    from ..tables.dataframes import frame_sheet
    from ..tables.networks.network import Network
    from ..tables.readings import Readings
    from . import tabular

    if isinstance(source, Network):
        found, grid = tabular.read(frame_sheet(table, "The table"), source.known, hints, temporal)
        graph, nodes = source.graph(found, grid, neighbours, False, False)
        return graph, Readings(found, grid, graph.node_names or [], nodes)
    nodes_of = tabular.Nodes()
    if source is not None:
        basis: Any = getattr(source, "basis", source)
        nodes_of = tabular.Nodes(source.num_nodes, getattr(basis, "graph", basis).node_names)
    return source, nodes_of.read(table, hints, temporal)


def fitted(
    graph: Graph | Frame | None,
    readings: Readings,
    series: int,
    temporal: bool,
    progress: bool,
    options: dict[str, Any],
    rows: int | None = None,
    device: torch.device | None = None,
) -> Imputer:
    """An imputer for one series of a table, fitted to a sample of at most so many rows."""
    y, wanted = readings.sample(series, rows)
    if device is not None:
        y = y.to(device, torch.float32 if device.type == "mps" else y.dtype)
    if y.isnan().all():  # one of several quantities, which stays empty
        empty = Graph.from_edges([[], []], None, y.shape[-1], node_names=readings.names)
        return Imputer(empty if graph is None else graph)
    imputer = Imputer(graph, temporal, **options)
    return imputer._fit_rows(y, None, wanted, readings.names, progress)


def _fill_array(
    table: Any,
    source: Graph | Frame | Network | None,
    neighbours: int | None,
    hints: Hints,
    temporal: bool,
    guessing: bool,
    return_std: bool,
    progress: bool,
    options: dict[str, Any],
) -> Any:
    from ..tables.dataframes import array_sheet
    from ..tables.networks.network import Network, knower
    from . import tabular

    x = containers.unmarked(table, hints.missing)
    if x.ndim == 0 or x.is_complex() or not x.numel():
        raise ValueError(
            f"Expected real readings of shape (..., N), not {x.dtype} {tuple(x.shape)}."
        )
    rows = x[:, None] if x.ndim == 1 and source is None else x  # one node's series
    sheet = array_sheet(
        rows.detach().cpu().double().reshape(-1, rows.shape[-1]).numpy(), "The table"
    )
    hints.missing = ()
    found, grid = tabular.read(sheet, knower([]), hints, False)
    if isinstance(source, Network):
        source = source.graph(found, grid, neighbours, False, False)[0]
    trusted = ~torch.from_numpy(grid.cells).isnan().view(rows.shape).to(x.device)
    imputer = Imputer(source, temporal or (guessing and rows.shape[-1] == 1), **options)
    values, std = imputer.fit(rows, trusted, progress=progress)(rows, trusted, return_std=True)
    values, std = torch.where(x.isnan(), values.view_as(x), x), std.view_as(x) * x.isnan()
    return containers.like(table, (values, std) if return_std else values)
