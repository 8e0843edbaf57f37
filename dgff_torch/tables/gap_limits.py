"""Limits on what is filled: no gap longer than `max_gap`, and nothing outside a station's lifetime.

A gap is a run of times at which one station has no reading. Its length is the number of those
times, whether or not the table has rows for them. Its duration is the time between the readings on
either side, less one interval if the times are regular: three missing hours last three hours.
"""

from __future__ import annotations

import datetime as dt
import numbers
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._options import option
from .grid import Grid
from .table import Table
from .times.stamps import SECOND
from .times.timeline import DURATION_UNITS

_UNIT = r"w(?:eeks?)?|d(?:ays?)?|h(?:ours?)?|min(?:utes?)?|s(?:econds?)?"
_LENGTH = rf"([0-9]{{1,12}}(?:\.[0-9]*)?) ?({_UNIT})?"


class LongestGap(NamedTuple):
    """The longest gap that was filled: its number of times, and its station."""

    times: int
    station: str

    def __str__(self) -> str:
        return f"{self.times:,} time{'' if self.times == 1 else 's'}, at {self.station}"


class GapCounts(NamedTuple):
    """What became of the gaps among the output's cells.

    Attributes:
        barred: The number that the limits keep empty.
        filled: The number that were filled, at each station.
        left: The number of the others, at each station.
        longest: The longest gap that was filled.
    """

    barred: int
    filled: np.ndarray
    left: np.ndarray
    longest: LongestGap


class Gaps(NamedTuple):
    """The gaps around the cells of some rows of a grid, each of shape (rows, stations)."""

    start: int
    missing: np.ndarray
    #: The length of each cell's gap.
    times: np.ndarray
    #: Whether the limits rule out filling the cell.
    barred: np.ndarray


@dataclass(frozen=True)
class GapLimits:
    """The longest gap to fill, in times or in microseconds, and whether to extrapolate."""

    times: int | None = None
    duration: float | None = None
    extrapolate: bool = True

    @classmethod
    def checked(cls, max_gap: Any, extrapolate: bool) -> GapLimits:
        """Build the limits from a user's arguments."""
        extrapolate = bool(extrapolate)
        if isinstance(max_gap, np.timedelta64):
            max_gap = max_gap.astype("timedelta64[us]").item()
        if max_gap is None:
            return cls(None, None, extrapolate)
        if isinstance(max_gap, dt.timedelta) and max_gap >= dt.timedelta(0):
            return cls(None, max_gap.total_seconds() * SECOND, extrapolate)
        is_text_or_count = isinstance(max_gap, str | numbers.Real) and not isinstance(max_gap, bool)
        found = re.fullmatch(_LENGTH, str(max_gap).strip().lower()) if is_text_or_count else None
        if found and found[2]:
            unit = DURATION_UNITS["min" if found[2].startswith("min") else found[2][0]]
            return cls(None, float(found[1]) * unit, extrapolate)
        if found and float(found[1]).is_integer():
            return cls(int(float(found[1])), None, extrapolate)
        raise ValueError(
            f"{option('max_gap')} takes a number of times, as in 3, or a duration in "
            f"{', '.join(DURATION_UNITS)}, as in 6h. It got {max_gap!r}."
        )

    @property
    def are_set(self) -> bool:
        return self != GapLimits()

    def require_usable(self, table: Table) -> None:
        """Refuse a duration for a table that has no dates or times of day."""
        line = table.axis.line
        if self.duration is not None and (line is None or line.scale == "count"):
            raise ValueError(
                f"{option('max_gap')} is a duration, but {table.source.name} has no timestamps to "
                f"measure it by. Give a number of rows, or see {option('time')}."
            )

    def rule_out(self, times: Any, at_an_end: Any) -> Any:
        """Flag the gaps that their length or their place rules out. Takes arrays or tensors."""
        barred = at_an_end & (not self.extrapolate)
        return barred if self.times is None else barred | (times > self.times)

    def gaps(self, table: Table, readings: Grid, series: int) -> Iterator[Gaps]:
        """Iterate over the gaps of one series, in the grid's chunks."""
        _, length, width = readings.shape
        counts, instants, step = _clocks(table)
        firsts = []  # each chunk's first row with a reading, at each station
        for start, rows in readings.chunks(series):
            seen = ~np.isnan(rows)
            firsts.append(np.where(seen.any(0), start + seen.argmax(0), length))
        later = np.minimum.accumulate([np.full(width, length), *firsts[:0:-1]])[::-1]
        last = np.full(width, -1)
        for (start, rows), following in zip(readings.chunks(series), later, strict=True):
            missing, row = np.isnan(rows), np.arange(start, start + len(rows))[:, None]
            before = np.maximum.accumulate(np.where(missing, last, row))
            after = np.minimum.accumulate(np.where(missing, following, row)[::-1])[::-1]
            last, times = before[-1], counts[after + 1] - counts[before + 1] - 1
            barred = self.rule_out(times, (before < 0) | (after == length))
            if self.duration is not None:
                # The margin admits clocks that jitter, and months or days of unequal lengths.
                barred |= instants[after + 1] - instants[before + 1] > self.duration + 1.15 * step
            yield Gaps(start, missing, times, barred & missing)

    def apply(
        self, table: Table, readings: Grid, results: list[Grid], shown: np.ndarray
    ) -> GapCounts:
        """Empty the cells of the results that must not be filled.

        Args:
            table: The table.
            readings: Its grid.
            results: The grid of fills, and perhaps that of standard deviations.
            shown: Flags the cells that the output has, as `MissingRows.shown` does.
        """
        count, longest = 0, LongestGap(0, "")
        filled, left = np.zeros((2, readings.shape[2]), np.int64)
        for series in range(readings.shape[0]):
            for start, missing, times, barred in self.gaps(table, readings, series):
                stop = start + len(missing)
                for grid in results if barred.any() else ():
                    grid.write(
                        series, start, np.where(barred, np.nan, grid.read(series, start, stop))
                    )
                missing = missing & shown[series % len(shown), start:stop]
                has_fill = missing & ~np.isnan(results[0].read(series, start, stop))
                count += int((barred & missing).sum())
                filled += has_fill.sum(0)
                left += (missing & ~has_fill & ~barred).sum(0)
                if (lengths := (times * has_fill).max(0)).max() > longest.times:
                    longest = LongestGap(int(lengths.max()), table.names[lengths.argmax()])
        return GapCounts(count, filled, left, longest)


def _clocks(table: Table) -> tuple[np.ndarray, np.ndarray, float]:
    """For each row of the grid, and one more at each end: its number among the times, and its
    instant. Also return the interval between the times, or 0 if they are uneven."""
    line, rows = table.axis.line, np.arange(table.axis.length)
    counts, instants, step = rows.astype(float), rows.astype(float), 0.0
    if line is not None:
        slots, moments = line.slots[line.order], line.times.local - line.times.offset
        moments, strides = (moments - moments[0]).astype(float), np.ones(len(slots) - 1)
        if line.step is not None:
            strides = np.round(np.diff(line.points) / line.step.size).clip(1)
            step = float(moments[-1] / strides.sum())
        counts = np.interp(rows, slots, np.concatenate([[0], strides.cumsum()]))
        instants = np.interp(rows, slots, moments)
    counts = np.concatenate([[-1], counts.round(), [counts[-1] + 1]]).astype(np.int64)
    return counts, np.concatenate([[-step], instants, [instants[-1] + step]]), step
