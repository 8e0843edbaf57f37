"""Merge filled values into batches of the original rows, ready for any writer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .table import IndexedBatch, Table
from .table_source import RowBatch


class Output(NamedTuple):
    """A batch of rows, and the numbers for its value columns, shape (rows, value columns)."""

    batch: RowBatch
    values: np.ndarray
    #: Flags the cells that stay as they were written.
    kept: np.ndarray
    #: Flags the rows that hold no readings.
    aside: np.ndarray

    def without_aside(self) -> Output:
        data = ~self.aside
        return Output(self.batch.take(data), self.values[data], self.kept[data], self.aside[data])


def filled(table: Table, indexed: IndexedBatch, fills: np.ndarray, as_text: bool = False) -> Output:
    """Put `fills` into the gaps of a batch.

    With `as_text`, the writer copies the text of the kept cells, so they need not be parsed.
    """
    aside, spans = indexed.offsets < 0, table.in_place(indexed)
    if as_text and spans and table.gaps_are_empty:
        return Output(indexed.batch, fills, ~spans.empty(table.schema.values), aside)
    values = table.read(indexed)
    gaps = np.isnan(values) & ~aside[:, None]
    return Output(indexed.batch, np.where(gaps, fills, values), ~gaps, aside)


def deviations(fills: Output, std: np.ndarray) -> Output:
    """Return the standard deviations of a filled batch, with zero at its readings."""
    values = np.where(fills.kept, 0.0, std)
    values[fills.aside] = np.nan
    return Output(fills.batch, values, np.zeros_like(fills.kept), fills.aside)


def flags(fills: Output) -> Output:
    """Return 0 at the readings of a filled batch, 1 at its fills, and 2 where it stays empty."""
    return deviations(fills, 1.0 + np.isnan(fills.values))
