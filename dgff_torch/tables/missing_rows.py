"""Make the rows that a long table lacks, since a gap in such a table is often a missing row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._options import option
from . import cells
from .table import IndexedBatch, Table
from .table_source import RowBatch, rows_per_batch
from .times.stamps import Timestamps


class MissingRows:
    """A new row for each pair of a time and a station that has none.

    A new row copies its station's columns from an existing row of that station, and its time's
    columns from an existing row of that time. A time that no row has is formatted like the other
    times. All other cells are empty.

    Attributes:
        offsets: The new rows' offsets in the grid, in ascending order.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        _, self.times, self.width = table.shape
        count = len(table.schema.values) if table.schema.layout == "long" else 1
        self.groups = table.shape[0] // count
        self.offsets = np.zeros(0, np.int64)
        if table.options.add_rows and table.schema.layout != "long":
            table.diagnostics.warn(
                f"{option('add_rows', True)} applies only to a long table, and {table.source.name} "
                f"is {table.schema.layout}. To have absent times filled, add them with no values."
            )
        if table.schema.layout != "long" or table.options.add_rows is False:
            return
        present = np.zeros((self.groups, self.times, self.width), bool)
        present.ravel()[table.offsets[table.offsets >= 0]] = True
        # If stations seldom share a time, one station's times are not gaps of the others.
        if present.all() or present.sum() < 1.2 * present.any(2).sum() * (self.width > 2):
            return
        self._find_examples()
        new_times = self._spell_new_times()
        timed: np.ndarray = present.any(2) | np.isin(np.arange(self.times), new_times)
        self.offsets = np.flatnonzero(timed[:, :, None] & present.any(1, keepdims=True) & ~present)

    def shown(self) -> np.ndarray:
        """Flag the cells that the output has, shape (groups, times, stations) or broadcastable."""
        table = self.table
        if table.schema.layout == "transposed":
            return table.has_row[None, :, None]
        width = self.width if table.schema.layout == "long" else 1
        shown = np.zeros((self.groups, self.times, width), bool)
        for offsets in (table.offsets[table.offsets >= 0], self.offsets):
            shown.ravel()[offsets // (self.width // width)] = True
        return shown

    def at_end(self) -> Iterator[IndexedBatch]:
        """Return the new rows alone."""
        return self._new(self.offsets)

    def merged(self) -> Iterator[IndexedBatch]:
        """Yield all rows, with the new ones in order if the table is sorted, else at the end."""
        if not len(self.offsets):
            yield from self.table.batches()
            return
        offsets, after = self._positions()
        done = taken = 0
        for indexed in self.table.batches():
            start, done = done, done + indexed.batch.rows
            first, taken = taken, int(np.searchsorted(after, done))
            if first == taken:
                yield indexed
                continue
            parts = [indexed, *self._new(offsets[first:taken])]
            rank = np.concatenate([np.arange(start, done), after[first:taken] + 0.5])
            order = np.argsort(rank, kind="stable")
            batch = RowBatch.joined(part.batch for part in parts).take(order)
            yield IndexedBatch(batch, np.concatenate([part.offsets for part in parts])[order])
        yield from self._new(offsets[taken:])

    def _split(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split offsets into the time and the index group * width + station."""
        rest, station = np.divmod(offsets.astype(np.int64), self.width)
        group, time = np.divmod(rest, self.times)
        return time, group * self.width + station

    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the new rows' offsets in output order, and the row that each follows (or -1).

        The keys that are tried sort by time and name, by time and first appearance, by station and
        time, and by time alone. If none fits the table, the new rows go to its end.
        """
        rows = self.table.offsets[self.table.offsets >= -1]
        data = np.flatnonzero(rows >= 0)
        head = self._split(rows[data[:10_000]])
        order = np.empty(self.groups * self.width, np.int64)  # each station's rank by its first row
        order[np.argsort(self._first_of_station, kind="stable")] = np.arange(len(order))
        size = len(order)
        by_name = np.argsort(np.argsort(self.table.names * self.groups, kind="stable"))
        for key in (
            lambda time, station: time * size + by_name[station],
            lambda time, station: time * size + order[station],
            lambda time, station: order[station] * self.times + time,
            lambda time, station: time,
        ):
            if (np.diff(key(*head)) >= 0).all():
                keys = key(*self._split(rows[data]))
                if (np.diff(keys) >= 0).all():
                    new = key(*self._split(self.offsets))
                    ranked = np.argsort(new, kind="stable")
                    before = np.searchsorted(keys, new[ranked], "right")
                    return self.offsets[ranked], np.append(data[0] - 1, data)[before]
        return self.offsets, np.full(len(self.offsets), len(rows))

    def _find_examples(self) -> None:
        """Fetch the first row of each station and of each time."""
        none = len(self.table.offsets)
        of_time, of_station = np.full(self.times, none), np.full(self.groups * self.width, none)
        batches, count = [], 0
        for indexed in self.table.batches():
            data = np.flatnonzero(indexed.offsets >= 0)
            keys = list(zip((of_time, of_station), self._split(indexed.offsets[data]), strict=True))
            unseen = np.zeros(len(data), bool)
            for first, key in keys:
                lacking = np.flatnonzero(first[key] == none)
                unseen[lacking[np.unique(key[lacking], return_index=True)[1]]] = True
            for first, key in keys:
                np.minimum.at(first, key[unseen], count + np.arange(unseen.sum()))
            batches.append(indexed.batch.take(data[unseen]))
            count += batches[-1].rows
        self._examples = RowBatch.joined(batches)
        self._first_of_time, self._first_of_station = of_time, of_station
        schema = self.table.schema
        assert schema.time_columns is not None
        #: The columns that depend on the time alone. Each has a cell for every example row,
        #: followed by one for every new time.
        self._by_time = {
            i: self._examples.columns[i] for i in [*schema.time_columns.columns, *schema.of_time]
        }

    def _spell_new_times(self) -> np.ndarray:
        """Format the times that no row has. Return the grid rows of those that parse back right."""
        table, axis, time_columns = self.table, self.table.axis, self.table.schema.time_columns
        if axis.line is None or time_columns is None or "name" in time_columns.parts:
            return np.zeros(0, np.int64)
        slots, times = axis.line.missing_times(axis.zone)
        if not len(slots):
            return slots
        lengths = [
            len(key) for key in cells.as_text(time_columns.key(self._examples))[:100].to_pylist()
        ]
        example = self._examples.take(np.array([np.argmax(lengths)]))
        columns = [pa.nulls(len(slots), column.type) for column in example.columns]
        try:
            spelled = time_columns.cells_for(times, example, table.date_order)
            for i, text in zip(time_columns.columns, spelled, strict=True):
                columns[i] = _like(text, columns[i].type)
            right = self._reads_as(RowBatch(columns, slots), times)
        except pa.ArrowException:
            right = np.zeros(len(slots), bool)
        if not right.all():
            table.diagnostics.warn(
                f"{table.source.name}: {(~right).sum():,} absent times get no rows, because they "
                "cannot be written as the others are. Write the times as in 2025-01-31T12:00."
            )
        self._first_of_time[slots] = self._examples.rows + np.arange(len(slots))
        self._by_time = {i: pa.concat_arrays([x, columns[i]]) for i, x in self._by_time.items()}
        return slots[right]

    def _reads_as(self, batch: RowBatch, times: Timestamps) -> np.ndarray:
        """Flag the rows of a batch whose time columns parse to these times."""
        time_columns = self.table.schema.time_columns
        assert time_columns is not None
        readings = time_columns.readings(cells.as_text(time_columns.key(batch)))
        back = readings.get(self.table.date_order) or next(iter(readings.values()))
        # If the stations' clocks jitter, a new time has more digits than the table's format can
        # show.
        slack = self.table.axis.step.size / 4 if self.table.axis.step else 0
        return back.valid & (np.abs(back.local - times.local) <= slack)

    def _new(self, offsets: np.ndarray) -> Iterator[IndexedBatch]:
        """Build the new rows at these offsets, in batches."""
        schema, size = self.table.schema, rows_per_batch(len(self.table.source.header))
        of_station = {*schema.station, *schema.by, *schema.of_station}
        for start in range(0, len(offsets), size):
            part = offsets[start : start + size]
            time, station = self._split(part)
            columns = [
                self._by_time[i].take(self._first_of_time[time])
                if i in self._by_time
                else column.take(self._first_of_station[station])
                if i in of_station
                else pa.nulls(len(part), column.type)
                for i, column in enumerate(self._examples.columns)
            ]
            yield IndexedBatch(RowBatch(columns, np.zeros(len(part), np.int64)), part)


def _like(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast text to a column of this type."""
    if pa.types.is_dictionary(kind):
        return _like(text, kind.value_type).dictionary_encode().cast(kind)
    if pa.types.is_duration(kind):  # its text counts seconds
        return (
            pc.multiply(text.cast(pa.float64()), 1e6)
            .cast(pa.int64())
            .cast(pa.duration("us"))
            .cast(kind)
        )
    return text.cast(kind)
