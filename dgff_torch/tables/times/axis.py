"""Put a table's rows on a time axis, as far as its times allow."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ..._options import option
from ..diagnostics import Diagnostics
from ..read_options import ReadOptions
from . import zones
from .clock import TimeColumns
from .stamps import Timestamps
from .timeline import Step, Timeline, merge_jitter

# If a larger fraction of the times repeat, the column cannot order the rows. It may lack the hour.
_MAX_REPEAT_FRACTION = 0.1
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def read_times(
    time_columns: TimeColumns,
    keys: pa.Array,
    source_name: str,
    options: ReadOptions,
    diagnostics: Diagnostics,
) -> tuple[Timestamps, str]:
    """Parse the distinct time keys. Return their times and the order of day, month and year.

    Of the orders that parse the most keys, the one that gives the shortest regular axis is chosen.
    """
    readings = time_columns.readings(keys)
    if len(readings) == 1:
        return next((times, order) for order, times in readings.items())
    if order := options.date_order:
        best = max(times.valid.sum() for times in readings.values())
        if readings[order].valid.sum() < best:
            example = keys[int(np.argmax(~readings[order].valid & _any_valid(readings)))].as_py()
            raise ValueError(
                f"{source_name}: {example} is no date in the {option('date_order', order)}."
            )
        return readings[order], order

    def score(order: str) -> tuple[bool, float, float]:
        times = readings[order].take(readings[order].valid)
        line = Timeline(times.take(np.unique(times.local, return_index=True)[1]), False)
        line.leave_room()
        regular = line.step is not None
        return regular, -float(line.wanted.sum(dtype=float)) * regular, -float(np.ptp(times.local))

    most = max(times.valid.sum() for times in readings.values())
    possible = [order for order, times in readings.items() if times.valid.sum() == most]
    order = max(possible, key=score) if most else possible[0]
    times = readings[order]
    for other in possible:
        if (differ := times.valid & (readings[other].local != times.local)).any():
            diagnostics.note(
                f"{source_name}: read dates such as {keys[int(differ.argmax())].as_py()} "
                f"{_ORDER_WORDS[order]}, which puts them closest together (see "
                f"{option('date_order')})."
            )
            break
    return times, order


def _any_valid(readings: dict[str, Timestamps]) -> np.ndarray:
    return np.logical_or.reduce([times.valid for times in readings.values()])


class Axis:
    """The row of the grid that each row of a table belongs to.

    Attributes:
        slots: The grid's row for each of the table's rows.
        length: The number of rows on the axis.
        temporal: Whether the rows are treated as a time series.
        line: The timeline, if the times could be used.
    """

    line: Timeline | None = None
    zone: str | None = None
    #: Whether the rows are filled one by one only because nothing says that they are in order.
    order_is_unknown = False

    def __init__(self, rows: int, temporal: bool, why: str = "no times") -> None:
        """Keep the order of the file. `why` gives the reason, for the summary."""
        self.slots, self.length, self.temporal = np.arange(rows, dtype=np.int64), rows, temporal
        self.description = f"{rows:,} rows ({why})"

    @property
    def step(self) -> Step | None:
        return self.line.step if self.line else None


class TimeAxis(Axis):
    """An axis in the order of time. Rows of different stations with one time share a slot."""

    def __init__(
        self,
        time_columns: TimeColumns,
        times: Timestamps,
        codes: np.ndarray,
        shared: np.ndarray | None,
        temporal: bool | None,
        step: Step | None,
        zone: str | None,
        options: ReadOptions,
        diagnostics: Diagnostics,
    ) -> None:
        """Place the rows, whose times are `times[codes]`.

        Args:
            shared: Each row's station, or None if every row is a whole signal.
            temporal: Whether the rows form a time series. None means that they do if they have
                dates, or regular times.
            step: The interval to try first.
            zone: The time zone that the column's type names.
        """
        self.zone = zone
        if time_columns.is_calendar and not zone and not times.offset.any():
            times, codes = self._follow_clock_changes(times, codes, shared, options, diagnostics)
        events, of_row = (
            _own_events(times, codes) if shared is None else _shared_events(times, codes, shared)
        )
        if shared is None and (why := _why_unusable(time_columns, events, bool(options.time))):
            super().__init__(len(codes), bool(temporal), why)
            return
        self.line = line = Timeline(
            events, not time_columns.is_calendar and "clock" not in time_columns.parts, step
        )
        ordered = "name" not in time_columns.parts
        is_time = time_columns.parts[0] not in ("name", "rank")
        if not ordered:
            line.step = None
        # A model's rows keep the spacing that they had in its fit.
        is_uneven = line.step is None if step is None else step.unit == "uneven"
        is_uneven = is_uneven and is_time and time_columns.is_calendar
        evident = is_time and (line.step is not None or is_uneven) and len(events.local) > 2
        self.temporal = evident if temporal is None else temporal
        if self.temporal and ordered:
            if is_uneven:
                line.subdivide(step)
            line.leave_room()
        self.slots, self.length = line.slots[of_row], line.length
        self.description = self._describe(line, time_columns, shared is None)

    def _follow_clock_changes(
        self,
        times: Timestamps,
        codes: np.ndarray,
        shared: np.ndarray | None,
        options: ReadOptions,
        diagnostics: Diagnostics,
    ) -> tuple[Timestamps, np.ndarray]:
        """Give local times their UTC offsets, in the user's time zone or in a guessed one."""
        counts = np.bincount(codes, minlength=len(times.local))
        used = times.valid & (counts > 0)
        self.zone = options.timezone or zones.guess(times.local[used], counts[used])
        if self.zone is None:
            return times, codes
        if not options.timezone:
            diagnostics.note(
                f"An hour is skipped or repeated just when the clocks change in {self.zone}, so "
                "the times were read as local ones. If they are not, pass "
                f"{option('timezone', 'UTC')}."
            )
        return zones.localise(times._replace(valid=used), codes, shared, self.zone)

    def _describe(self, line: Timeline, time_columns: TimeColumns, whole_rows: bool) -> str:
        count, facts = len(line.order), []
        if line.step is not None:
            facts.append(f"every {line.step}")
        elif count > 1 and "name" not in time_columns.parts:
            facts.append("at uneven intervals")
        if line.step and (missing := int(line.wanted.sum(dtype=float)) + 1 - count):
            facts.append(f"{missing:,} absent")
        if len(line.shortened) and time_columns.is_calendar:
            k = int(line.wanted.argmax())
            ends = line.times.local[k : k + 2].astype("datetime64[us]").astype("datetime64[m]")
            facts.append(f"the longest break from {ends[0]} to {ends[1]}")
        instants = line.times.local - line.times.offset
        if whole_rows and (repeats := int((np.diff(instants) == 0).sum())):
            facts.append(f"{repeats:,} repeated or unreadable, each after the one before it")
        if whole_rows and (np.diff(line.order) < 0).any():
            facts.append("not in order")
        text = f"{count:,} time{'' if count == 1 else 's'}"
        return f"{text} ({', '.join(facts)})" if facts else text


def _own_events(times: Timestamps, codes: np.ndarray) -> tuple[Timestamps, np.ndarray]:
    """Make each row an event. A row without a valid time takes that of the row before it."""
    row, valid = np.arange(len(codes)), times.valid[codes]
    latest = np.maximum.accumulate(np.where(valid, row, valid.argmax()))
    return times.take(codes[latest]), row


def _shared_events(
    times: Timestamps, codes: np.ndarray, owners: np.ndarray
) -> tuple[Timestamps, np.ndarray]:
    """Make each distinct time an event, after merging jitter. Also return each row's event."""
    used = np.flatnonzero(np.bincount(codes, minlength=len(times.local)))
    instants, first, where = np.unique(
        (times.local - times.offset)[used], return_index=True, return_inverse=True
    )
    rounds = merge_jitter(instants, int(np.bincount(owners).max()))
    event = np.zeros(len(times.local), np.int32)
    event[used] = rounds[where]
    starts = np.flatnonzero(np.diff(rounds, prepend=-1))
    middles = (starts + np.append(starts[1:], len(rounds)) - 1) // 2
    return times.take(used[first[middles]]), event[codes]


def _why_unusable(time_columns: TimeColumns, events: Timestamps, asked: bool) -> str:
    """Return why the times cannot order the rows, or "" if they can."""
    instants = events.local - events.offset
    if 1 - len(np.unique(instants)) / len(instants) > _MAX_REPEAT_FRACTION + 1 / len(instants):
        return (
            f"times repeat, so the order of the file holds; see {option('time')} and {option('by')}"
        )
    steps = np.diff(instants)
    # Hours of the day and days of the month wrap round, so they must not be sorted. Unix times do
    # not.
    wraps = not (time_columns.is_calendar or asked or instants.min() > 10**9)
    if wraps and (steps > 0).any() and (steps < 0).any():
        return f"times wrap round, so the order of the file holds; see {option('time')}"
    return ""
