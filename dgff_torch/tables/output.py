"""Pieces of a table with their gaps filled, ready for any writer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .grid import Grid
from .sheet import Block
from .table import Piece, Table


class Output(NamedTuple):
    """Some rows, and the numbers (rows, value columns) that their value columns shall hold."""

    block: Block
    values: np.ndarray
    #: The cells that stay as they were written, and the rows that hold no readings.
    kept: np.ndarray
    aside: np.ndarray

    def without_aside(self) -> Output:
        data = ~self.aside
        return Output(self.block.take(data), self.values[data], self.kept[data], self.aside[data])


def filled(table: Table, piece: Piece, grid: Grid, as_text: bool = False) -> Output:
    """A piece whose gaps come from a grid. `as_text` says that kept cells need no numbers."""
    aside, spans = piece.offsets < 0, table.in_place(piece)
    if as_text and spans and table.gaps_are_empty:
        kept = ~spans.empty(table.roles.values)
        return Output(piece.block, _from_grid(table, piece, grid), kept, aside)
    values = table.read(piece)
    gaps = np.isnan(values) & ~aside[:, None]
    return Output(piece.block, np.where(gaps, _from_grid(table, piece, grid), values), ~gaps, aside)


def deviations(table: Table, piece: Piece, fills: Output, grid: Grid) -> Output:
    """The standard deviations of a filled piece: zero at its readings."""
    values = np.where(fills.kept, 0.0, _from_grid(table, piece, grid))
    values[fills.aside] = np.nan
    return Output(piece.block, values, np.zeros_like(fills.kept), fills.aside)


def _from_grid(table: Table, piece: Piece, grid: Grid) -> np.ndarray:
    stretch = table.stretch(piece, grid)
    return grid.cells[table.places(piece)] if stretch is None else stretch.copy()
