"""The cells that name each time of a table, for an output that has other columns than its input."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .table import Table
from .table_source import RowBatch


class TimeKeys(NamedTuple):
    """The rows of such an output.

    Attributes:
        sources: The source's columns that hold the time. It is empty for a transposed table.
        header: The names of `batch`'s columns.
        batch: The cells of the time, as the source has them, and the source's row numbers.
        slots: Each row's time in the grid.
    """

    sources: list[int]
    header: list[str]
    batch: RowBatch
    slots: np.ndarray


def time_keys(table: Table) -> TimeKeys:
    """A wide table's rows of readings, in its order; of another table, its times in their order."""
    schema, source, (_, times, width) = table.schema, table.source, table.shape
    if schema.layout == "transposed":
        slots = table.column_offsets // width
        cells = pa.array([source.header[i] for i in schema.values])
        return TimeKeys([], ["time"], RowBatch([cells], np.arange(len(slots)) + 1), slots)
    columns = list(schema.time_columns.columns) if schema.time_columns else []
    keeps_rows = schema.layout == "wide" and not schema.by
    parts, found, seen = [], [], np.zeros(times, bool)
    for batch, offsets in table.batches():
        rows, slots = np.flatnonzero(offsets >= 0), offsets // width % times
        if not keeps_rows:
            rows = rows[np.unique(slots[rows], return_index=True)[1]]
            rows = rows[~seen[slots[rows]]]
            seen[slots[rows]] = True
        parts.append(RowBatch([batch.columns[i] for i in columns], batch.lines).take(rows))
        found.append(slots[rows])
    batch, slots = RowBatch.joined(parts), np.concatenate(found)
    order = np.arange(len(slots)) if keeps_rows else slots.argsort()
    return TimeKeys(columns, [source.header[i] for i in columns], batch.take(order), slots[order])
