"""A job's table of readings, lined up with the nodes of its graph."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graphs.graph import Graph
from .options import Options
from .tables import networks
from .tables.readers import Chunk, file_kind, open_table
from .tables.text import Hints, clean

_CHUNK_CELLS, _CHUNK_ROWS = 300_000, 4096
_FIT_CELLS, _FIT_ROWS, _FIT_STRETCHES = 3_000_000, 10_000, 20


def read_graph(options: Options, hints: Hints) -> Graph:
    """The graph of --graph or --coordinates."""
    by_position = file_kind(options.signals) == "npy"
    if options.coordinates is not None:
        k = options.neighbours or 6
        return networks.read_coordinates(
            options.coordinates, k, options.directed, by_position, hints
        )
    assert options.graph is not None
    graph = networks.read_edges(options.graph, options.directed, hints)
    if by_position and not networks.numbered(graph.node_names or []):
        raise ValueError(
            f"{options.signals} has no column names, and {options.graph} gives its nodes no order. "
            "Number the nodes from 0, or save the signals as CSV or Parquet with a header."
        )
    return graph


class Source:
    """Reads rows as tensors (T, N). A node without a column is a gap in every row."""

    def __init__(
        self,
        options: Options,
        size: int,
        names: list[str] | None,
        hints: Hints,
        device: torch.device,
        fitted_columns: list[str] | None,
    ) -> None:
        known = set(map(clean, names or map(str, range(size + 1))))
        self.table = open_table(options.signals, known.__contains__, hints)
        self.names = names or networks.names_for(size, self.table)
        self.nodes = networks.match_columns(self.table, self.names)
        self.device = device
        self.chunk_rows = options.chunk_rows or max(min(_CHUNK_CELLS // size, _CHUNK_ROWS), 32)
        self.fit_rows = options.fit_rows or max(min(_FIT_CELLS // size, _FIT_ROWS), 32)
        if self.table.header is None and fitted_columns and not networks.numbered(self.names):
            if len(fitted_columns) != size:
                raise ValueError(
                    f"{options.signals} has no column names, and the table that the model was "
                    "fitted to did not give every node a place. Use CSV or Parquet with a header."
                )
            place = {clean(name): i for i, name in enumerate(self.names)}
            self.nodes = [place[clean(name)] for name in fitted_columns]
        if absent := size - len(self.nodes):
            hints.notes.append(f"{absent} of the graph's {size} nodes have no column: unobserved.")

    def tensor(self, chunk: Chunk) -> Tensor:
        """A chunk's readings in the order of the nodes."""
        y = np.full((len(chunk.values), len(self.names)), np.nan)
        y[:, self.nodes] = chunk.values
        return torch.from_numpy(y).to(self.device, precision(self.device))

    def columns(self, x: Tensor) -> np.ndarray:
        """Undo `tensor`."""
        return x.cpu().double().numpy()[:, self.nodes]

    def read(self, blocks: list[Any]) -> Tensor:
        """Some blocks, one below the other."""
        empty = torch.empty(0, len(self.names), dtype=precision(self.device), device=self.device)
        return torch.cat([empty, *(self.tensor(self.table.parse(block)) for block in blocks)])

    def head(self, rows: int) -> Tensor:
        """The first rows."""
        return self.read([next(self.table.blocks(min(rows, self.chunk_rows * 8)))])

    def sample(self) -> Tensor:
        """Rows to fit to, (stretches, T, N): all, or else stretches spread over the table."""
        total = self.table.rows
        if total <= self.fit_rows:
            return self.read(list(self.table.blocks(total)))[None]
        length = max(self.fit_rows // _FIT_STRETCHES, min(self.fit_rows, 100))
        wanted = np.linspace(0, total // length - 1, self.fit_rows // length).round()
        blocks = [block for i, block in enumerate(self.table.blocks(length)) if i in wanted]
        rows = self.read(blocks)
        return rows[: len(rows) // length * length].view(-1, length, len(self.names))

    def windows(self, margin: int) -> Iterator[tuple[list[Any], Any, list[Any]]]:
        """Each chunk's block, between slices that hold `margin` rows before it and after it."""
        reach = -(-margin // self.chunk_rows)
        blocks = itertools.chain([()] * reach, self.table.blocks(self.chunk_rows), [()] * reach)
        window: list[Any] = []
        for block in blocks:
            window = [*window, block][-2 * reach - 1 :]
            if len(window) == 2 * reach + 1:
                before = [
                    part[max(len(part) - margin, 0) :] for part in window[:reach] if len(part)
                ]
                after = [part[:margin] for part in window[reach + 1 :] if len(part)]
                yield before, window[reach], after


def precision(device: torch.device) -> torch.dtype:
    """Jobs run in float64 wherever there is one."""
    return torch.float32 if device.type == "mps" else torch.float64
