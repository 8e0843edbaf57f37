"""Find sentinel values such as -999 in a loaded table, and warn of other likely faults.

The other faults are stations without any reading, censored cells, and markers of gaps that the user
named but no cell holds.
"""

from __future__ import annotations

import re

import numpy as np

from .._labels import listed
from .._options import option
from . import cells, digits
from .grid import Grid
from .table import Table

# Only the `_TAIL` smallest and largest distinct values can be sentinels. The rest give the range of
# the readings.
_TAIL = 3
# A repeated value is suspect if its gap to the other values exceeds this multiple of their range.
_MIN_GAP = 2.0
# The multiple for a value that matches `cells.SENTINEL`.
_MIN_CODE_GAP = 0.5
# The multiple for such a value when it is compared with one station's readings alone.
_MIN_STATION_CODE_GAP = 3.0


def inspect(table: Table, grid: Grid, markers: tuple[str, ...]) -> np.ndarray:
    """Warn of likely faults, and replace the usual sentinels in the grid by NaN.

    Also decide how many digits the fills are written with.

    Args:
        table: The table, whose diagnostics get the warnings.
        grid: Its readings.
        markers: The markers of gaps that the user has just given, without those that a model
            remembers.

    Returns:
        The number of cells that were replaced, at each station.
    """
    source_name, total, withheld = table.source.name, 0, np.zeros(grid.shape[2], np.int64)
    for series, name in enumerate(table.series):
        where = f"{source_name}, {name}" if name else source_name
        counts, ends = np.zeros(grid.shape[2], np.int64), np.zeros(0)
        for _, rows in grid.chunks(series):
            counts += (~np.isnan(rows)).sum(0)
            if len(ends) == 4 * _TAIL:  # a value between the two tails cannot enter them
                rows = rows[(rows < ends[2 * _TAIL - 1]) | (rows > ends[2 * _TAIL])]
            distinct = np.union1d(ends, rows[~np.isnan(rows)])
            ends = np.union1d(distinct[: 2 * _TAIL], distinct[-2 * _TAIL :])
        codes = _report_far_values(table, grid, series, ends, where)
        counts, withheld = counts - codes, withheld + codes
        total += counts.sum()
        dead = [table.names[i] for i in np.flatnonzero((counts == 0) & _listed(table, series))]
        if dead and grid.shape[1] > 1:  # in one row, that is only a gap
            table.diagnostics.warn(
                f"{where}: no reading at all at {listed(dead, 20)}. "
                "What is filled there rests on other stations alone."
            )
    if not total:
        raise ValueError(f"{source_name} has no reading: every cell is a gap.")
    _report_marks(table, markers)
    table.number_format.all_digits = digits.needs_all(grid)
    return withheld


def _listed(table: Table, series: int) -> np.ndarray | bool:
    """Flag the stations that have rows for a series."""
    if not table.schema.by or table.schema.layout == "wide":
        return True
    _, times, width = table.shape
    groups = int(table.offsets.max()) // (times * width) + 1
    own = table.offsets[table.offsets // (times * width) == series % groups]
    return np.bincount(own % width, minlength=width) > 0


def _is_code(value: float) -> bool:
    return (
        abs(value) >= 1e20
        or bool(re.fullmatch(cells.SENTINEL, f"{float(f'{value:.7g}'):.10g}"))
        or (value.is_integer() and bool(re.fullmatch(cells.SENTINEL, str(int(value)))))
    )


def _far(distinct: np.ndarray, plain: float, code: float) -> list[float]:
    """Of sorted, distinct values, return the extreme ones that stand apart from the rest.

    The gap must exceed `plain` times the range of the rest, or `code` times for a usual sentinel.
    """
    if len(distinct) < 2 * _TAIL + 2:
        inner = [value for value in distinct.tolist() if not _is_code(value)]
        reach = 10 * max(map(abs, inner), default=np.inf)
        return [value for value in distinct.tolist() if _is_code(value) and abs(value) > reach]
    width, found = distinct[-1 - _TAIL] - distinct[_TAIL], []
    for values in (distinct.tolist(), distinct[::-1].tolist()):
        for k, value in enumerate(values[:_TAIL]):
            gap = max(abs(values[j + 1] - values[j]) for j in range(k, _TAIL))
            lone_sign = value < 0 <= values[_TAIL] and all(map(_is_code, _negative(values)))
            if gap > plain * width or (_is_code(value) and (gap > code * width or lone_sign)):
                found.append(value)
    return found


def _negative(values: list[float]) -> list[float]:
    return [value for value in values[:_TAIL] if value < 0]


def _report_far_values(
    table: Table, grid: Grid, series: int, ends: np.ndarray, where: str
) -> np.ndarray:
    """Warn of far values, and remove the sentinels. Return the number removed at each station."""
    everywhere, removed = np.ones(grid.shape[2], bool), np.zeros(grid.shape[2], np.int64)
    with np.errstate(all="ignore"):
        far = dict.fromkeys(_far(ends, _MIN_GAP, _MIN_CODE_GAP), everywhere)
        first_rows = next(grid.chunks(series))[1]
        shared = _shared_extremes(first_rows)
        far = _codes_by_station(first_rows) | far | shared
    for value, stations in far.items():
        counts = sum(((rows == value) & stations).sum(0) for _, rows in grid.chunks(series))
        count, is_sentinel = int(np.sum(counts)), _is_code(value) or value in shared
        if count < (1 if is_sentinel and abs(value) > 900 and stations is everywhere else 2):
            continue
        outcome = "They count as readings"
        if is_sentinel and (value < 0 or count > 1):
            outcome, removed = "They stay as written, but inform no fill", removed + counts
            for start, rows in grid.chunks(series):
                if (marked := (rows == value) & stations).any():
                    grid.write(series, start, np.where(marked, np.nan, rows))
        table.diagnostics.warn(
            f"{where}: {count:,} cells hold {value:.15g}, far outside the other readings. "
            f"{outcome}. If they mark gaps, pass {option('missing', value)} to have them filled."
        )
    return removed


def _codes_by_station(rows: np.ndarray) -> dict[float, np.ndarray]:
    """Find sentinels station by station, as one may lie within another station's range."""
    found: dict[float, np.ndarray] = {}
    extremes = np.stack([np.fmin.reduce(rows), np.fmax.reduce(rows)])
    codes = [value for value in np.unique(extremes).tolist() if _is_code(value)]
    for i in np.flatnonzero(np.isin(extremes, codes).any(0) & (len(rows) > 20)):
        for value in _far(np.unique(rows[~np.isnan(rows[:, i]), i]), np.inf, _MIN_STATION_CODE_GAP):
            found.setdefault(value, np.zeros(rows.shape[1], bool))[i] = True
    return found


def _shared_extremes(rows: np.ndarray) -> dict[float, np.ndarray]:
    """Find a negative whole number, such as -200, that is the least value of several columns.

    It must recur, and lie far below the other values of one of them, beside their range. A
    sensor's limit would be approached by its readings.
    """
    lows, found = np.fmin.reduce(rows), {}
    for value in np.unique(lows[(lows < 0) & (lows % 1 == 0)]).tolist():
        stations = lows == value
        own = rows[:, stations]
        others = np.where(own == value, np.nan, own)
        least, most = np.fmin.reduce(others), np.fmax.reduce(others)
        is_far = (least - value > _MIN_STATION_CODE_GAP * (most - least)) & (most > least)
        is_far &= (~np.isnan(others)).sum(0) >= 20
        if stations.sum() > 1 and (own == value).sum() > stations.sum() and is_far.any():
            found[value] = stations
    return found


def _report_marks(table: Table, markers: tuple[str, ...]) -> None:
    """Report unusual markers of gaps, censored cells, and markers that no cell holds."""
    source_name, number_format = table.source.name, table.number_format
    options, diagnostics = table.options, table.diagnostics
    met = {mark.strip().lower() for mark in number_format.marks}
    if guessed := sorted(met - {*cells.GAPS, *(word.strip().lower() for word in options.missing)}):
        diagnostics.note(f"{source_name}: read {listed(map(repr, guessed))} as gaps.")
    if number_format.marked:
        diagnostics.warn(
            f"{source_name}: {number_format.marked:,} numbers have a * or # after them, which may "
            "flag an estimate. They count as readings."
        )
    if number_format.censored:
        diagnostics.warn(
            f"{source_name}: {number_format.censored.total():,} cells are censored at a detection "
            f"limit ({listed(sorted(number_format.censored), 3)}). They stay as written in text; "
            "as numbers, <x counts as half of x and >x as x."
        )
    if unused := [word for word in markers if word.strip().lower() not in met]:
        diagnostics.warn(
            f"{source_name}: no reading holds {listed(unused)}, which {option('missing')} names. "
            "Check its spelling against the file."
        )
