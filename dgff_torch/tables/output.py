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


def filled(table: Table, piece: Piece, grid: Grid) -> Output:
    """A piece whose gaps come from a grid."""
    values, aside = table.read(piece), piece.offsets < 0
    gaps = np.isnan(values) & ~aside[:, None]
    values[gaps] = grid.cells[table.places(piece)[gaps]]
    return Output(piece.block, values, ~gaps, aside)


def deviations(table: Table, piece: Piece, fills: Output, grid: Grid) -> Output:
    """The standard deviations of a filled piece: zero at its readings."""
    values = np.where(fills.kept, 0.0, grid.cells[table.places(piece)])
    values[fills.aside] = np.nan
    return Output(piece.block, values, np.zeros_like(fills.kept), fills.aside)
