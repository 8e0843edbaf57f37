"""Find the rows that hold no readings, such as units and totals. They are copied unchanged."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from . import cells, numbers
from .read_options import ReadOptions
from .scan import Scan
from .schema_inference import Schema
from .table_source import NodePredicate, RowBatch

_MOST_HEADER_ROWS = 6


def find(
    scan: Scan,
    schema: Schema,
    first: RowBatch,
    timed: np.ndarray | None,
    is_node: NodePredicate,
    options: ReadOptions,
) -> np.ndarray:
    """Flag the rows that hold no readings, except for blank ones.

    Args:
        scan: The keys of every row.
        schema: The columns' roles.
        first: The source's first batch.
        timed: Which distinct keys of `scan.time` are valid times. None if there is no usable time.
        is_node: Tells the names of nodes.
        options: If `aside` is given, its list of rows replaces the guess.
    """
    aside = np.isin(scan.lines, options.aside) if options.aside else np.zeros(len(scan.lines), bool)
    if scan.station is not None:  # a row without a station has no place in the grid
        codes, names = scan.station
        totals = cells.matches(names, cells.TOTAL) & (not options.aside)
        totals[totals] = [not is_node(name) for name in names.filter(totals).to_pylist()]
        aside |= (totals | ~cells.matches(names, "."))[codes]
    if timed is not None and scan.time is not None and (schema.layout == "long" or schema.by):
        return (aside | ~timed[scan.time[0]]) & ~scan.blank
    if options.aside:
        return aside & ~scan.blank

    if timed is not None and scan.time is not None:
        codes, keys = scan.time
        # A garbled date still starts with a digit. It stays among the readings, in its place.
        worded = cells.matches(keys, r"^[-/: ]*[^-/: 0-9]|^--+[^0-9]*$") & ~timed
        worded &= ~cells.matches(keys, "^--? ?:?:?$")
        has_time = timed[codes]
        inside = np.maximum.accumulate(has_time) & np.maximum.accumulate(has_time[::-1])[::-1]
        aside = worded[codes] | (~inside & ~cells.matches(keys, "[0-9]")[codes])
        aside |= scan.total & ~has_time
    elif scan.total.sum() <= len(scan.total) / 2:
        aside |= scan.total
    heading = slice(_rows_of_units(first, schema, is_node, options))
    aside[heading] |= True if timed is None or scan.time is None else ~timed[scan.time[0][heading]]
    if timed is None:
        labelled = len(schema.values) < len(first.columns)
        if (
            schema.layout == "wide"
            and labelled
            and first.rows == len(aside)
            and not scan.blank.all()
        ):
            last = np.flatnonzero(~scan.blank)[-1]
            aside[last] |= _ends_in_sums(first.take(np.arange(last + 1)), schema)
    return aside & ~scan.blank


def _text(batch: RowBatch, schema: Schema) -> pa.Array:
    """Concatenate the cells of the first 200 value columns."""
    return pa.concat_arrays([cells.as_text(batch.columns[i]) for i in schema.values[:200]])


def _rows_of_units(
    first: RowBatch, schema: Schema, is_node: NodePredicate, options: ReadOptions
) -> int:
    """Count the top rows that have words in their value columns, other than markers of gaps."""
    text = _text(first, schema)
    numeric = cells.matches(text, cells.NUMBER + "|(?i)^[+-]?inf").reshape(-1, first.rows)
    words = ~numeric & ~cells.is_gap(text).reshape(-1, first.rows)
    marked = cells.is_gap(text, options.missing).reshape(-1, first.rows) & words
    for row in range(min(first.rows - 1, _MOST_HEADER_ROWS)):
        names_node = any(is_node(str(first.columns[i][row])) for i in schema.station)
        is_gap = marked[:, row].any() and marked[:, row + 1 :].any()
        if numeric[:, row].any() or words[:, row].mean() < 0.5 or names_node or is_gap:
            return row
    return min(first.rows - 1, _MOST_HEADER_ROWS)


def _ends_in_sums(batch: RowBatch, schema: Schema) -> bool:
    """Whether the last row holds the sums of the rows above it, whatever its label."""
    values = numbers.roughly(_text(batch, schema)).reshape(-1, batch.rows)
    above, last = values[:, :-1], values[:, -1]
    with np.errstate(all="ignore"):
        sums = np.nansum(above, 1)
        telling = (np.nan_to_num(above) != 0).sum(1) > 3
        same = np.isclose(last, sums, rtol=1e-3, atol=0) & (sums != 0)
    return bool(telling.sum() > 1 and same[telling].all())
