"""A table whose schema and time axis are known, so that each reading has its place in a grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._labels import listed
from .._options import option
from . import cells, limits, non_data_rows
from .diagnostics import Diagnostics
from .grid import Grid
from .numbers import NumberFormat
from .profile import Profile
from .read_options import ReadOptions
from .scan import Scan
from .schema_inference import SchemaInference
from .spans import Spans
from .table_source import NodePredicate, RowBatch, TableSource
from .times.axis import Axis, TimeAxis, read_times
from .times.stamps import Timestamps
from .times.timeline import Step

#: The offset of a row that holds no readings, and is copied to the output unchanged.
ASIDE = -1
#: The offset of a blank row, which is left out.
BLANK = -2
# Two readings clash if they give one time and station different values. Above this fraction of the
# cells, a key column must have been overlooked. Below it, they are errors in the data.
_MAX_CLASH_FRACTION = 0.05


class IndexedBatch(NamedTuple):
    """A batch of rows, and each row's offset in the grid, or `ASIDE`."""

    batch: RowBatch
    offsets: np.ndarray


class Table:
    """Maps the cells of a source to a grid, whatever the layout.

    The reading in row r and value column c has the flat index `offsets[r] + column_offsets[c]`. In
    a wide table the row gives the time and the column the station, and in a transposed table the
    reverse. In a long table the row gives both, and the column gives the series.

    Attributes:
        names: The stations' names.
        series: The name of each quantity, if there are several.
        shape: The grid's shape: (series, times, stations).
        has_row: Flags the times of the grid that occur in the table.
        gaps_are_empty: Whether `load` found that every gap in an `in_place` batch is an empty cell.
        row_numbers: Each time's number in messages: its line in a wide table, and otherwise its
            position from 1.
    """

    def __init__(
        self,
        source: TableSource,
        is_node: NodePredicate,
        options: ReadOptions,
        diagnostics: Diagnostics,
        temporal: bool | None = None,
        step: Step | None = None,
        one_series: bool = False,
    ) -> None:
        """Infer the schema, the number format and the time axis. No reading is parsed yet.

        Args:
            source: The cells.
            is_node: Tells the names of nodes.
            options: The user's options, which overrule the guesses.
            diagnostics: Collects the messages for the user.
            temporal: Whether the rows form a time series. None means that they do if they have
                dates, or regular times.
            step: The interval between rows that a model expects.
            one_series: The table is meant for one model, so the rows of a wide table are split by
                quantity only if the user asks for it.
        """
        self.source, self.gaps_are_empty = source, False
        self.options, self.diagnostics = options, diagnostics
        profile = Profile(source, options)
        first = profile.batch
        self.schema = schema = SchemaInference(
            profile, is_node, options, diagnostics, one_series
        ).infer()
        self.number_format = NumberFormat(
            source.name, source.separator, options, diagnostics, source.decimal
        )
        scan = Scan(source, schema, self.number_format)
        self.number_format.decide()

        times, self.date_order = self._times(scan)
        timed = None if times is None or scan.time is None else times.valid
        non_data = non_data_rows.find(scan, schema, first, timed, is_node, options)
        data = ~non_data & ~scan.blank
        if not data.any():
            raise ValueError(
                f"{source.name} is empty but for its header. Expected a row per signal."
            )
        self.names, node = _in_use(scan.station, data)
        groups, group = _in_use(scan.group, data)
        if schema.layout == "long" and scan.time is not None:
            node = self._join_spellings(node, group, scan.time[0][data])
        if schema.layout == "wide":
            self.names = [source.header[i] for i in schema.values]
        self.axis = self._axis(scan, times, data, group * len(self.names) + node, temporal, step)
        self._lay_out(groups, group, node, data)
        self._number_rows(scan.lines[data])
        self.offsets[scan.blank] = BLANK
        if non_data.any():
            diagnostics.note(
                f"{source.name}: rows that hold no readings, such as units or totals, stay as "
                f"they are: {listed(scan.lines[non_data][:1000])} (see {option('aside')})."
            )
        diagnostics.understood.append(self._describe())
        del scan, profile
        pa.default_memory_pool().release_unused()

    @property
    def is_named(self) -> bool:
        """Whether the stations have names, rather than only positions."""
        return self.source.named or self.schema.layout != "wide"

    def batches(self) -> Iterator[IndexedBatch]:
        """Iterate over the source's batches, without their blank rows."""
        start = 0
        for batch in self.source.batches():
            offsets, start = self.offsets[start : start + batch.rows], start + batch.rows
            if len(offsets) != batch.rows:
                raise ValueError(f"{self.source.name} changed while it was read. Try again.")
            if (kept := offsets != BLANK).any():
                yield IndexedBatch(batch.take(kept), offsets[kept])

    def in_place(self, indexed: IndexedBatch) -> Spans | None:
        """Return a batch's raw text, if it has one and every row of it holds readings."""
        ordered = self.schema.values == sorted(set(self.schema.values))
        return indexed.batch.spans if ordered and (indexed.offsets >= 0).all() else None

    def read(self, indexed: IndexedBatch) -> np.ndarray:
        """Parse a batch's readings, shape (rows, value columns). An `ASIDE` row is all NaN."""
        data, columns = indexed.offsets >= 0, self.schema.values
        if spans := self.in_place(indexed):
            return self._read_in_place(spans, indexed.batch.lines)
        batch = RowBatch([indexed.batch.columns[i] for i in columns], indexed.batch.lines).take(
            data
        )
        values = np.full((len(columns), len(data)), np.nan)
        # Columns of one type are parsed together, since each call has a high fixed cost.
        for kind in dict.fromkeys(column.type for column in batch.columns):
            alike = [k for k, column in enumerate(batch.columns) if column.type == kind]

            def place(cell: int, alike: list[int] = alike) -> str:
                k, row = divmod(cell, batch.rows)
                return self.source.place(batch.lines[row], columns[alike[k]])

            parsed = self.number_format.parse(
                pa.concat_arrays([batch.columns[k] for k in alike]), place
            )
            values[np.ix_(np.array(alike), data) if not data.all() else alike] = parsed.reshape(
                len(alike), -1
            )
        return values.T

    def places(self, indexed: IndexedBatch) -> np.ndarray:
        """Return the grid's flat index for each cell of `read`. An `ASIDE` row gets offset 0."""
        return np.maximum(indexed.offsets, 0)[:, None] + self.column_offsets

    def lookup(self, indexed: IndexedBatch, grid: Grid) -> np.ndarray:
        """Return the values that a grid holds at a batch's `places`."""
        cells = grid[self._contiguous(indexed) or self.places(indexed)]
        return cells.reshape(len(indexed.offsets), -1)

    def load(self, grid: Grid, each: Callable[..., Iterable[Any]] = map) -> None:
        """Put every reading into a grid of NaN. `each` maps the parser over the batches."""
        clashes, example, all_empty = 0, "", True
        for indexed, values in each(lambda indexed: (indexed, self.read(indexed)), self.batches()):
            seen, spans = ~np.isnan(values), self.in_place(indexed)
            all_empty &= spans is None or bool((seen != spans.empty(self.schema.values)).all())
            contiguous = None if self.schema.by else self._contiguous(indexed)
            if contiguous is not None and np.isnan(grid[contiguous]).all():
                grid[contiguous] = values.ravel()
                continue
            places, values = self.places(indexed)[seen], values[seen]
            if self.schema.layout == "wide" and not self.schema.by:
                grid[places] = values
                continue
            before, after = grid.exchange(places, values)
            clash = (after != values) | (~np.isnan(before) & (before != values))
            if clash.any() and not clashes:
                name = self.names[places[clash.argmax()] % len(self.names)]
                example = f"row {indexed.batch.lines[seen.nonzero()[0][clash.argmax()]]}, at {name}"
            clashes += int(clash.sum())
        self.gaps_are_empty = all_empty
        if clashes:
            message = (
                f"{self.source.name}: {clashes:,} readings repeat a time and station with another "
                f"value, as in {example}."
            )
            if clashes > max(_MAX_CLASH_FRACTION * len(self.offsets) * len(self.schema.values), 2):
                raise ValueError(
                    f"{message} If a column tells such duplicates apart, name it with "
                    f"{option('by')}; or with {option('time')} or {option('station')}, if it is "
                    "part of those. Otherwise keep one row of each."
                )
            self.diagnostics.warn(
                f"{message} Of such duplicates the last was used, and all are kept."
            )

    def _contiguous(self, indexed: IndexedBatch) -> slice | None:
        """Return `places` as a slice, if they are consecutive, as in a sorted wide table."""
        start, width = int(indexed.offsets[0]), len(self.column_offsets)
        if self.schema.layout != "wide" or start < 0 or (np.diff(indexed.offsets) != width).any():
            return None
        return slice(start, start + len(indexed.offsets) * width)

    def _read_in_place(self, spans: Spans, lines: np.ndarray) -> np.ndarray:
        columns = self.schema.values
        values = np.full((len(lines), len(columns)), np.nan)
        index = np.flatnonzero(~spans.empty(columns))
        if len(index) < values.size:
            self.number_format.marks.add("")

        def place(cell: int) -> str:
            row, k = divmod(int(index[cell]), len(columns))
            return self.source.place(lines[row], columns[k])

        values.ravel()[index] = self.number_format.parse(spans.cells(columns, index), place)
        return values

    def _join_spellings(self, node: np.ndarray, group: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Make one station of names that differ only in case or spaces, and never share a time."""
        first: dict[str, int] = {}
        target = np.arange(len(self.names))
        for i, name in enumerate(self.names):
            j = first.setdefault("".join(name.casefold().split()), i)
            if j == i:
                continue
            own, other = (
                time[rows].astype(np.int64) * (group.max() + 1) + group[rows]
                for rows in (node == i, target[node] == j)
            )
            outcome = "They share some times, so they were taken for two stations"
            if not np.isin(own, other).any():
                target[i], outcome = j, "They were taken for one station"
            self.diagnostics.warn(
                f"{self.source.name} has both {self.names[j]!r} and {name!r}. {outcome}. If that "
                "is wrong, rename one."
            )
        kept, target = np.unique(target, return_inverse=True)
        self.names = [self.names[i] for i in kept]
        return target.astype(node.dtype)[node]

    def _number_rows(self, lines: np.ndarray) -> None:
        """Set `has_row` and `row_numbers`, and free the axis' `slots`, which has an entry a row."""
        self.has_row = np.zeros(self.axis.length, bool)
        self.row_numbers = np.arange(1, self.axis.length + 1)
        self.has_row[self.axis.slots] = True
        if self.schema.layout == "wide":
            self.row_numbers[self.axis.slots] = lines
        del self.axis.slots

    def _times(self, scan: Scan) -> tuple[Timestamps | None, str]:
        """Parse the distinct time keys. Return their times and the order of day and month.

        If under 30% of the rows have a valid time, a wide table has no times, and any other table
        treats its keys as unordered names.
        """
        time_columns = self.schema.time_columns
        if time_columns is None:
            return None, ""
        keys = (scan.time or self._header_keys())[1]
        times, order = read_times(
            time_columns, keys, self.source.name, self.options, self.diagnostics
        )
        if scan.time and times.valid[scan.time[0]].sum() < 0.3 * (~scan.blank).sum():
            if self.schema.layout == "wide":
                return None, ""
            self.schema.time_columns = time_columns._replace(
                parts=["name"] * len(time_columns.parts)
            )
            return read_times(
                self.schema.time_columns, keys, self.source.name, self.options, self.diagnostics
            )
        return times, order

    def _header_keys(self) -> tuple[np.ndarray, pa.Array]:
        return cells.encoded(pa.array([self.source.header[i].strip() for i in self.schema.values]))

    def _axis(
        self,
        scan: Scan,
        times: Timestamps | None,
        data: np.ndarray,
        owners: np.ndarray,
        temporal: bool | None,
        step: Step | None,
    ) -> Axis:
        schema, across = self.schema, self.schema.layout == "transposed"
        rows = len(schema.values) if across else int(data.sum())
        codes = self._header_keys()[0] if scan.time is None else scan.time[0][data]
        if schema.time_columns is None or times is None or not times.valid[codes].any():
            # A single station has no neighbours in the graph, so only the order of its rows can
            # help.
            axis = Axis(rows, len(self.names) == 1 if temporal is None else temporal)
            axis.order_is_unknown = temporal is None and not axis.temporal
            return axis
        zone = None
        if scan.time is not None:
            column = next(self.source.batches()).columns[schema.time_columns.columns[0]]
            zone = getattr(column.type, "tz", None)
        shared = owners if not across and (schema.layout == "long" or schema.by) else None
        return TimeAxis(
            schema.time_columns,
            times,
            codes,
            shared,
            temporal,
            step,
            zone,
            self.options,
            self.diagnostics,
        )

    def _lay_out(
        self, groups: list[str], group: np.ndarray, node: np.ndarray, data: np.ndarray
    ) -> None:
        """Set the grid's shape, and the offsets of the rows and of the columns."""
        schema, times, width = self.schema, self.axis.length, len(self.names)
        quantities = (
            [self.source.header[i] for i in schema.values] if schema.layout == "long" else [""]
        )
        shown = quantities if len(quantities) > 1 else [""]
        self.series = [f"{name} {kind}".strip() for name in shown for kind in groups]
        self.shape = (len(self.series), times, width)
        cell_count, own = math.prod(self.shape), len(data) * len(schema.values)
        if cell_count > max(limits.GRID_CELLS, limits.GRID_RATIO * own):
            raise ValueError(
                f"{self.source.name} spans {times:,} times at {width:,} stations, {cell_count:,} "
                f"cells for its {own:,} values, which is past the limit. Round the times to a "
                f"common step, or split the table; or see {option('time')}, {option('station')} "
                f"and {option('temporal', False)}."
            )
        offsets = group.astype(np.int64) * (times * width)
        offsets += node
        if schema.layout == "transposed":
            self.column_offsets = self.axis.slots * width
        else:
            offsets += self.axis.slots * width
            stride = 1 if schema.layout == "wide" else len(groups) * times * width
            self.column_offsets = np.arange(len(schema.values), dtype=np.int64) * stride
        kind = np.int32 if cell_count < 2**31 else np.int64
        self.offsets: np.ndarray = np.full(len(data), ASIDE, kind)
        self.offsets[data] = offsets

    def _describe(self) -> str:
        """Say in one line how the table was understood."""
        schema, source, count = self.schema, self.source, len(self.names)
        stations = f"{count:,} station{'' if count == 1 else 's'}"
        if schema.station:
            stations += f" in {source.titles(schema.station)}"
        timed = (
            schema.time_columns.columns
            if schema.time_columns and schema.layout != "transposed"
            else []
        )
        parts = [stations, self.axis.description + (f" in {source.titles(timed)}" if timed else "")]
        if schema.layout == "long":
            parts.append(f"values in {source.titles(schema.values)}")
        if schema.by:
            parts.append(f"quantities in {source.titles(schema.by)}")
        used = {*schema.values, *timed, *schema.by, *schema.station}
        if labels := [i for i in range(len(source.header)) if i not in used]:
            parts.append(f"kept as labels, unfilled: {source.titles(labels)}")
        header = "" if source.named else ", no header"
        return f"{source.name} ({source.form}{header}) is {schema.layout}: {'; '.join(parts)}."


def _in_use(
    key: tuple[np.ndarray, pa.Array] | None, data: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Return the distinct keys that occur in the `data` rows, and each such row's index in them."""
    if key is None:
        return [""], np.zeros(data.sum(), np.int32)
    codes = key[0][data]
    used = np.bincount(codes, minlength=len(key[1])) > 0
    return cells.as_text(key[1]).filter(used).to_pylist(), (used.cumsum(dtype=np.int32) - 1)[codes]
