"""Graphs from files of edges or coordinates, and the match between nodes and columns."""

from __future__ import annotations

import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from ...graphs import edges
from ...graphs.graph import Graph
from ...graphs.neighbours import knn
from . import numbers
from .readers import Table
from .text import Hints, TextFile, clean, encodings

_EDGE_HEADERS = {"source": "src from", "target": "dst to", "weight": "weights"}
_NODE_HEADERS = {"node": "", "lat": "latitude", "lon": "longitude lng long", "x": "", "y": ""}


class _Columns:
    """A small text table whose columns go by known headers."""

    def __init__(self, path: Path, headers: dict[str, str], hints: Hints) -> None:
        meaning = {
            word: name for name, others in headers.items() for word in (name, *others.split())
        }
        file = TextFile(path, lambda name: name.lower() in meaning, hints)
        records = [record for record in file.records() if not file.is_blank(record[1])]
        self.path, self.hints, self.file, self.records = path, hints, file, records
        self.header = [meaning.get(name.lower(), name) for name in file.header]
        if repeated := [name for name in headers if self.header.count(name) > 1]:
            raise ValueError(f"{path}: column {repeated[0]!r} is repeated. Keep one.")

    def require(self, names: list[str], wanted: str) -> None:
        if not set(names) <= set(self.header):
            raise ValueError(
                f"{self.path}, row {self.file.header_line}: expected the header {wanted}, "
                f"but found {','.join(self.file.header)[:80]!r}."
            )
        if not self.records:
            raise ValueError(f"{self.path} is empty but for its header.")
        self.rows = self.file.parse(self.records)

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, row {self.records[row][0]}, column {name!r}"

    def text(self, name: str) -> list[str]:
        column = self.header.index(name)
        cells = [clean(row[column]) for row in self.rows]
        if "" in cells:
            raise ValueError(f"{self.place(cells.index(''), name)}: the cell is empty.")
        return cells

    def numbers(self, name: str, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        cells, plain = self.text(name), Hints(decimal=self.hints.decimal, notes=self.hints.notes)
        if self.file.separator == "," and not any("," in cell for cell in cells):
            plain.decimal = None  # --decimal was meant for the signals
        decimal = numbers.decimal_mark(self.path, cells, self.file.separator, plain)
        values = numbers.parse(pa.array(cells), decimal, plain, lambda row: self.place(row, name))
        if not (inside := (values >= low) & (values <= high)).all():
            row = int(inside.argmin())
            raise ValueError(
                f"{self.place(row, name)}: {cells[row]} is not a number from {low:g} to {high:g}."
            )
        return values


def read_edges(path: Path, directed: bool, hints: Hints) -> Graph:
    """Read `source,target[,weight]` or Matrix Market. Named nodes come in a fixed order."""
    with path.open("rb") as file:
        market = b"%%matrixmarket" in file.read(64).lower().replace(b"\0", b"")
    if market or path.suffix.lower() == ".mtx":
        graph = _read_market(path, hints)
    else:
        table = _Columns(path, _EDGE_HEADERS, hints)
        table.require(["source", "target"], "source,target[,weight]")
        ends = table.text("source"), table.text("target")
        if "weight" in table.header:
            weight = table.numbers("weight", 0)
        else:
            weight = np.ones(len(ends[0]))
            if others := [name for name in table.header if name and name not in _EDGE_HEADERS]:
                hints.notes.append(f"{path} has no column 'weight'; ignored {others[0]!r}.")
        names = sorted({*ends[0], *ends[1]}, key=_natural)
        number = {name: i for i, name in enumerate(names)}
        index = np.array([[number[name] for name in end] for end in ends])
        graph = Graph.from_edges(index, weight, len(names), node_names=names)
    return graph if directed else _mirrored(graph, path)


def read_coordinates(path: Path, k: int, directed: bool, keep_order: bool, hints: Hints) -> Graph:
    """Link the k nearest of `node,lat,lon` or `node,x,y`; if directed, northwards."""
    table = _Columns(path, _NODE_HEADERS, hints)
    geographic = {"lat", "lon"} <= set(table.header)
    table.require(["node", *(["lat", "lon"] if geographic else "xy")], "node,lat,lon or node,x,y")
    names = table.text("node")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        row = names.index(repeated[0], names.index(repeated[0]) + 1)
        raise ValueError(f"{table.place(row, 'node')}: node {repeated[0]!r} is listed twice.")
    if geographic:
        points = np.stack([table.numbers("lat", -90, 90), table.numbers("lon", -360, 360)], 1)
    else:
        points = np.stack([table.numbers("x"), table.numbers("y")], 1)
    order = list(range(len(names)))
    if not keep_order or numbered(names):
        order.sort(key=lambda i: _natural(names[i]))
    north = (0 if geographic else 1) if directed else None
    names = [names[i] for i in order]
    return knn(points[order], k, geographic=geographic, direct_along=north, node_names=names)


def numbered(names: list[str]) -> bool:
    """Whether the names are all whole numbers, which gives the nodes an order of their own."""
    return all(name.isdecimal() for name in names)


def names_for(size: int, table: Table) -> list[str]:
    """Name the nodes of a graph without names as the table does: from 0, or from 1."""
    columns = {clean(name) for name in table.names}
    if not {"0", str(size)} & columns:
        raise ValueError(
            f"{table.path}: the graph's nodes have no names, so columns must number them, and "
            f"include 0 or {size} to show where counting starts. An empty column will do."
        )
    return [str(i + ("0" not in columns)) for i in range(size)]


def match_columns(table: Table, names: list[str]) -> list[int]:
    """The node of each column of readings."""
    if table.header is None:
        if len(table.readings) != len(names):
            raise ValueError(
                f"{table.path} has {len(table.readings)} columns, but the graph has {len(names)} "
                "nodes. An array needs a column for every node, in order."
            )
        return table.readings
    number = {clean(name): i for i, name in enumerate(names)}
    strangers = [name for name in table.names if clean(name) not in number]
    if strangers:
        name, more = strangers[0], f" (nor are {len(strangers) - 1} more)" * (len(strangers) > 1)
        alike = [other for other in names if _loose(other) == _loose(name)]
        remedy = "Add it to the graph, or name it with --label if it holds no readings."
        if alike:
            remedy = f"The graph has {alike[0]!r}; names must match exactly (see also --encoding)."
        raise ValueError(
            f"{table.path}, column {name!r}: this is not a node of the graph{more}. {remedy}"
        )
    return [number[clean(name)] for name in table.names]


def _read_market(path: Path, hints: Hints) -> Graph:
    import scipy.io

    text = path.read_text(encodings(path, hints.encoding)[0])
    try:
        return Graph(
            scipy.io.mmread(io.StringIO(text.strip() + "\n")).astype(np.float64, casting="safe")
        )
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is not a Matrix Market adjacency: {error}") from None


def _mirrored(graph: Graph, path: Path) -> Graph:
    """Make every edge two-way. A pair that is listed both ways stays one edge."""
    pairs, forward, backward = edges.both_ways(graph.edge_index, graph.edge_weight, graph.num_nodes)
    clash = (forward * backward > 0) & ~torch.isclose(forward, backward, rtol=1e-9, atol=0)
    if clash.any():
        e = int(clash.nonzero()[0])
        names = graph.node_names or range(1, graph.num_nodes + 1)
        a, b = (names[i] for i in pairs[:, e].tolist())
        raise ValueError(
            f"{path}: edge {a} -> {b} has weight {forward[e]:g}, but {b} -> {a} has "
            f"{backward[e]:g}. Give the pair one weight, or pass --directed."
        )
    weight = torch.maximum(forward, backward)
    return Graph.from_edges(pairs, weight, graph.num_nodes, node_names=graph.node_names)


def _natural(name: str) -> tuple[list[Any], str]:
    """Sort s2 before s10."""
    return [
        int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))
    ], name


def _loose(name: str) -> str:
    return name.encode("ascii", "ignore").decode().lower().lstrip("0")
