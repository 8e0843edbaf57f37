"""Find the columns that hold the time, and combine their cells into one key per row."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .. import cells, digits, numbers
from ..profile import Column, Profile
from ..table_source import RowBatch
from . import stamps
from .stamps import SECOND, Timestamps

#: Headers that help where the numbers alone could be readings.
TIME_NAMES = (
    r"(.*[ _.])?(time|date|datetime|timestamp|epoch|zeit|datum|fecha|year|jahr|period)([ _.].*)?"
    r"|t|ts|step|timestep|day|hour|week|month|minutes?|seconds?|elapsed|doy"
)
# For each part of a date or a time: the pattern of its header, and its least and greatest value.
_PARTS = {
    "year": (r"y|yy|yyyy|yr|year|jahr|ann[ée]e|an|año|anno|jaar", 0, 2200),
    "month": (r"m|mm|mo|mon|mth|month|monat|mois|mes|mese|maand", 1, 12),
    "day": (r"d|dd|dy|day|tag|jour|d[ií]a|giorno|dag", 1, 31),
    "yday": (r"doy|jday|yday|julian.*|day.?of.?year|day", 1, 366),
    "week": (r"w|ww|wk|week|woche|kw|semaine", 1, 53),
    "quarter": (r"q|qtr|quarter|quartal|trimestre", 1, 4),
    "hour": (r"h|hh|hr|hour|stunde|heure|hora|ora|uur|time", 0, 24),
    "hhmm": (r"hhmm|hrmn|time|hour|hr", 0, 2400),
    "minute": (r"m|mm|mi|mn|min|minute", 0, 59),
    "second": (r"ss|sec|second", 0, 60),
}
_INTERVAL = r"^([0-9]{1,2}(?::[0-9]{2})?) ?- ?[0-9]{1,2}(?::[0-9]{2})?$"
# The separator that precedes each part when they are joined into one timestamp.
_JOINTS = {"month": "-", "day": "-", "yday": "-D", "minute": ":", "second": ":"}
_JOINTS |= {"week": "-W", "quarter": "-Q"} | dict.fromkeys(("hour", "hhmm", "clock"), " ")


class TimeColumns(NamedTuple):
    """The columns that hold the time, and the kind of each.

    A kind is "stamp" for a timestamp, "clock" for a time of day, "hours" for one such as 9.5,
    "yyyymm", or a key of `_PARTS`. Without a calendar it is "count" for time in any unit, "rank"
    for a number that orders the rows but need not be a time, or "name" for a label without an
    order.
    """

    columns: list[int]
    parts: list[str]

    @property
    def is_calendar(self) -> bool:
        return self.parts[0] not in ("count", "rank", "name", "clock")

    def key(self, batch: RowBatch) -> pa.Array:
        """Return one cell per row that stands for its time. `cells.as_text` makes it readable."""
        if len(self.columns) == 1 and self.parts != ["yyyymm"]:
            return batch.columns[self.columns[0]]
        fragments: list[pa.Array | str] = []
        for k, (column, part) in enumerate(zip(self.columns, self.parts, strict=True)):
            text = cells.as_text(batch.columns[column])
            if part == "stamp":  # drop a date's own 00:00, since another column has the time
                text = pc.replace_substring_regex(text, r"[T ]00:00(:00(\.0+)?)?$", "")
            elif part == "clock":  # an interval stands for its start
                text = pc.replace_substring_regex(text, _INTERVAL, r"\1")
            elif part == "yyyymm":
                text = pc.replace_substring_regex(text, "^([0-9]{4})([0-9]{2})$", r"\1-\2")
            elif part == "hours":
                text = _as_clock(text)
            elif part == "year":
                text = pc.replace_substring_regex(text, r"^([7-9][0-9])$", r"19\1")
                text = pc.replace_substring_regex(text, r"^([0-6][0-9])$", r"20\1")
            if part in _PARTS:
                digits = 4 if part == "hhmm" else 2
                short = cells.matches(text, r"^[0-9]+(\.0)?$")
                padded = pc.utf8_lpad(pc.replace_substring(text, ".0", ""), digits, "0")
                text = pc.if_else(short, padded, text)
            fragments += [_JOINTS.get(part, " ") if k else "", text]
        return pc.binary_join_element_wise(*fragments, "")

    def readings(self, text: pa.Array) -> dict[str, Timestamps]:
        """Parse keys, once for each order of day, month and year that they leave possible."""
        if self.parts == ["yyyymm"]:  # a header's cells have not been through `key`
            text = pc.replace_substring_regex(text, "^([0-9]{4})([0-9]{2})$", r"\1-\2")
        if self.is_calendar:
            parser = stamps.TimestampParser(text)
            return {order: parser.read(order) for order in parser.orders}
        if self.parts == ["clock"]:
            dated = pc.binary_join_element_wise("1970-01-01 ", text, "")
            return {"": stamps.TimestampParser(dated).read("ymd")}
        values = numbers.roughly(text)
        if self.parts[0] == "name":
            values = np.where(cells.matches(text, "."), np.arange(len(text)), np.nan)
        # Counts are kept in millionths, unless they are nanoseconds and would overflow.
        values = values * (SECOND if np.nanmax(np.abs(values), initial=0) < 4e12 else 1)
        valid = np.abs(values) < 4e18
        points = np.round(np.where(valid, values, 0)).astype(np.int64)
        return {"": Timestamps(points, np.zeros_like(points), valid)}

    def cells_for(self, times: Timestamps, example: RowBatch, order: str) -> list[pa.Array]:
        """Format new times as text for each column, in the format of an example row."""
        moments, columns = pa.array(times.local, pa.timestamp("us")), []
        for column, part in zip(self.columns, self.parts, strict=True):
            model = cells.as_text(example.columns[column])[0].as_py()
            if part in ("count", "rank"):
                text = digits.exactly(times.local / SECOND, "," if "," in model else ".")
            elif part == "stamp":
                dated = times._replace(local=times.local - times.local % stamps.DAY)
                own = times if len(self.columns) == 1 else dated
                text = pa.array(stamps.spell_like(model, order, own), pa.string())
            elif part == "clock":
                spelled = stamps.spell_like(f"1970-01-01 {model}", order, times)
                text = pa.array([cell[11:] for cell in spelled], pa.string())
            elif part == "hours":
                hours = (times.local % stamps.DAY / stamps.HOUR).round(6)
                text = digits.exactly(hours, "," if "," in model else ".")
            elif part == "quarter":
                text = pc.quarter(moments).cast(pa.string())
            else:
                codes = {"year": "%Y" if len(model) > 2 else "%y", "month": "%m", "day": "%d"}
                codes |= {"week": "%V", "year": "%G"} if "week" in self.parts else {}
                codes |= {"yday": "%j", "hour": "%H", "minute": "%M", "hhmm": "%H%M"}
                code = (codes | {"yyyymm": "%Y%m"}).get(part, "00")
                text = pa.array([at.strftime(code) for at in moments.to_pylist()], pa.string())
                if not model.startswith("0") or model == "0":
                    text = pc.replace_substring_regex(text, "^0+([0-9])", r"\1")
            columns.append(text)
        return columns


def find(profile: Profile, free: list[int], asked: bool, not_nodes: bool) -> TimeColumns | None:
    """Find the time among some columns, or return None.

    Args:
        profile: A sample of the rows.
        free: The columns that may hold the time.
        asked: The user named these columns as the time, so all of them are used.
        not_nodes: These columns are known to hold no readings, so weaker evidence is enough.
    """
    sure = asked or not_nodes
    dated = [i for i in free if profile[i].is_stamps]
    dated = [i for i in dated if sure or i == free[0] or _is_no_reading(profile[i])]
    if dated:
        most = max(profile[i].distinct for i in dated)
        first = next(i for i in dated if 2 * profile[i].distinct >= most)
        found: dict[str, int] | None = {"stamp": first}
    else:
        found = _date_parts(profile, free, sure)
    if found:
        _add_time_of_day(found, profile, free, sure)
        time_columns = TimeColumns(list(found.values()), list(found))
        if not asked or len(found) == len(free):
            return time_columns
    if asked and len(free) > 1:
        return TimeColumns(free, ["name"] * len(free))
    for i in free:
        column = profile[i]
        if column.is_clock:
            return TimeColumns([i], ["clock"])
        if asked or column.is_called(TIME_NAMES) or pa.types.is_duration(column.array.type):
            if column.is_within(170001, 220012) and _all_within(column.values % 100, 1, 12):
                return TimeColumns([i], ["yyyymm"])
            if len(column.values) > len(column.text) / 2:
                return TimeColumns([i], ["count"])
    return TimeColumns(free, ["name"]) if asked else None


def _is_no_reading(column: Column) -> bool:
    return not column.is_numeric or column.is_called(TIME_NAMES) or not column.gaps.any()


def _all_within(values: np.ndarray, low: int, high: int) -> bool:
    return bool(((low <= values) & (values <= high)).all())


def _named(profile: Profile, free: list[int], part: str) -> int | None:
    """Find a column whose header and range of values both fit this part of a date."""
    words, low, high = _PARTS[part]
    fitting = (i for i in free if profile[i].is_called(words) and profile[i].is_within(low, high))
    return next(fitting, None)


def _date_parts(profile: Profile, free: list[int], sure: bool) -> dict[str, int] | None:
    """Find separate columns for the year, month and day: by their headers, or by their values."""
    year = _named(profile, free, "year")
    if year is None:
        years = (i for i in free[:12] if profile[i].is_within(1800, 2200))
        rows = profile.batch.rows
        year = next((i for i in years if sure or profile[i].distinct <= max(rows / 6, 1)), None)
    if year is None:
        return None
    rest = [i for i in free if i != year]
    month = _named(profile, rest, "month")
    day = _named(profile, [i for i in rest if i != month], "day")
    if month is None:
        if (yday := _named(profile, rest, "yday")) is not None and day in (None, yday):
            return {"year": year, "yday": yday}
        for part in ("week", "quarter"):
            if (column := _named(profile, rest, part)) is not None:
                return {"year": year, part: column}
        if not profile[year].is_within(1800, 2200):
            return None
        # Month and day follow the year, or stand before it. The month is the one that changes less.
        for pair in ([year + 1, year + 2], [year - 1, year - 2]):
            pair = [i for i in pair if i in free and profile[i].is_within(1, 31)]
            months = [i for i in pair if profile[i].is_within(1, 12) and i != day]
            if len(pair) == 2 and months:
                month = min(months, key=lambda i: profile[i].distinct)
                break
        else:
            if year + 1 not in free or not _is_cycle(profile[year + 1], 12):
                return None
            month = year + 1
    if day is None:
        beside = [i for i in (month + 1, month - 1) if i in rest and profile[i].is_within(1, 31)]
        day = next((i for i in beside if sure or _is_days(profile, year, month, i)), None)
    return {"year": year, "month": month} | ({} if day is None else {"day": day})


def _is_days(profile: Profile, year: int, month: int, column: int) -> bool:
    """Whether a column holds days of the month, rather than, say, stations numbered 1 to 10."""
    values, months = np.unique(profile[column].values), profile.combinations([year, month])
    return months < profile.batch.rows and (len(values) >= 28 or months <= 2)


def _add_time_of_day(found: dict[str, int], profile: Profile, free: list[int], sure: bool) -> None:
    """Extend `found` by the column of the time of day, or those of hour, minute and second."""
    if "stamp" in found:
        dates = profile[found["stamp"]].encoded[1][:200].to_pylist()
        hours = (m["hour"] for cell in dates if (m := re.match(stamps.STAMP, cell[:64])))
        if any(hour and int(hour) for hour in hours):
            return
    elif "day" not in found and "yday" not in found:
        return
    rest = [i for i in free if i not in found.values()]
    near = sorted(rest, key=lambda i: abs(i - max(found.values()) - 0.5))[:12]
    if (time_of_day := next((i for i in near if _is_time_of_day(profile[i])), None)) is not None:
        found["clock"] = time_of_day
        return
    if (decimal := next((i for i in near if _is_decimal_hours(profile[i])), None)) is not None:
        found["hours"] = decimal
        return
    for part, cycle in (("hour", 24), ("minute", 60), ("second", 60)):
        column, after = _named(profile, rest, part), max(found.values()) + 1
        if column is None and after in rest and profile[after].is_within(*_PARTS[part][1:]):
            splits = profile.combinations(list(found.values())) < profile.batch.rows / 1.5
            column = after if splits and (sure or _is_cycle(profile[after], cycle)) else None
        if column is None:
            if part == "hour" and (hhmm := _named(profile, rest, "hhmm")) is not None:
                found["hhmm"] = hhmm
            return
        found[part] = column
        rest.remove(column)


def _is_time_of_day(column: Column) -> bool:
    """Whether a column holds times of day. 01.00.00 and 00-01 count only under a fitting header."""
    rare = f"{_INTERVAL}|^[0-9]{{1,2}}[.h][0-9]{{2}}([.][0-9]{{2}})?$"
    named = column.is_called(_PARTS["hour"][0] + "|zeit|uhrzeit") and not column.is_numeric
    return column.is_clock or (named and cells.matches(column.text, rare).mean() > 0.5)


def _is_decimal_hours(column: Column) -> bool:
    """Whether a column has hours with fractions, which divide the day evenly, unlike 9.30."""
    if not column.is_called(_PARTS["hour"][0]) or column.is_whole or column.gaps.any():
        return False
    values = np.unique(column.values)
    if len(values) < 3 or not _all_within(values, 0, 24):
        return False
    steps = np.diff(values)
    return bool((steps < 1.1 * steps.min()).mean() >= 0.9)


def _as_clock(hours: pa.Array) -> pa.Array:
    """Write decimal hours as times of day, to the nearest minute. Other cells stay as they are."""
    codes, distinct = cells.encoded(hours)
    minutes = np.round(60 * numbers.roughly(distinct)).tolist()
    pairs = zip(minutes, distinct.to_pylist(), strict=True)
    return pa.array(
        [f"{m // 60:02.0f}:{m % 60:02.0f}" if m >= 0 else cell for m, cell in pairs], pa.string()
    ).take(codes)


def _is_cycle(column: Column, length: int) -> bool:
    """Whether a column's numbers go once round a cycle, in equal steps."""
    values = np.unique(column.values)
    steps = np.unique(np.diff(values))
    return column.is_within(0, length) and len(steps) == 1 and steps[0] * len(values) == length
