"""Infer a table's layout, and the role of each column, from what the columns hold.

A wide table has a row per time and a column per station, and a transposed one the reverse. A long
table has a row per time and station. A header counts only where it names a node, or where the cells
are ambiguous.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from .._labels import clean
from .._options import option
from . import cells, long
from .diagnostics import Diagnostics
from .profile import Column, Profile
from .read_options import ReadOptions
from .table_source import NodePredicate
from .times import clock
from .times.clock import TimeColumns
from .times.stamps import CLOCK

_LABEL_NAMES = (
    r"|time|date|date[ _]?time|time[ _]?stamp|day|hour|week|month|year|step|label|name|id"
    r"|row|index|sample|signal|unnamed: 0|__index_level_\d+__"
)
# If more columns than this name no node, only `long.WIDEST` at each side are examined for labels.
_VERY_WIDE = 3000
_KEY_NAMES = r".*[ _.]id|record|(timestamp|date)[ _].*"
_CODE_NAMES = r"(.*[ _.])?(number|no|nr|code|id|poc|station|site)\.?"
_PLACE_NAMES = r"lat(itude)?|lon(g|gitude)?|lng|x|y|alt(itude)?|elev(ation)?|height"


@dataclass
class Schema:
    """The role of each column. All columns but the `values` are copied to the output unchanged."""

    layout: str
    values: list[int]
    #: In a transposed table, these parse the header as if it were the only column.
    time_columns: TimeColumns | None = None
    #: The columns that name a row's station: one, or the parts of a name.
    station: list[int] = field(default_factory=list)
    #: Columns that tell several quantities apart, each of which is filled by itself.
    by: list[int] = field(default_factory=list)
    #: The columns of a long table that depend on the station alone. A new row can copy them.
    of_station: list[int] = field(default_factory=list)
    #: Likewise, those that depend on the time alone.
    of_time: list[int] = field(default_factory=list)


class SchemaInference:
    """Takes the roles that the user's options assign, and infers the others."""

    def __init__(
        self,
        profile: Profile,
        is_node: NodePredicate,
        options: ReadOptions,
        diagnostics: Diagnostics,
        one_series: bool,
    ) -> None:
        self.profile, self.source, self.is_node = profile, profile.source, is_node
        self.options, self.diagnostics, self.one_series = options, diagnostics, one_series
        self.time, self.station, self.values, self.by, self.labels = (
            list(dict.fromkeys(self.source.find(name, role) for name in getattr(options, role)))
            for role in ("time", "station", "value", "by", "label")
        )
        taken = [*self.time, *self.values, *self.by, *self.station]
        if twice := [i for i in taken if taken.count(i) > 1] or set(self.values) & set(self.labels):
            raise ValueError(
                f"Column {self.source.title(min(twice))} is given two roles. Drop one."
            )
        self.keys = {*self.time, *self.by, *self.station, *self.labels, *self.source.index}
        self.keys |= set(self.source.vacant) - set(self.values)
        self.free = [i for i in range(len(self.source.header)) if i not in {*taken}]
        #: The columns that are named after nodes.
        self.nodes = {
            i
            for i, name in enumerate(self.source.header)
            if self.source.named and i not in self.keys and is_node(name)
        }

    def infer(self) -> Schema:
        """Return the schema, and warn of numeric columns whose gaps will not be filled."""
        schema = self._layout()
        used = {*schema.values, *schema.station, *schema.by, *schema.of_station, *schema.of_time}
        used |= {*self.keys, *(schema.time_columns.columns if schema.time_columns else ())}
        others = [] if self.values else [i for i in self.free if i not in used][: long.WIDEST]
        with_gaps = [i for i in others if _has_numbers_and_gaps(self.profile[i])]
        if with_gaps and schema.layout != "transposed":
            self.diagnostics.warn(
                f"{self.source.name}: took {self.source.titles(with_gaps)} for labels, whose gaps "
                f"stay. To fill them, name every column of readings with {option('value')}."
            )
        return schema

    def _layout(self) -> Schema:
        layout, width = self.options.layout, len(self.source.header)
        if self.source.bare and not (layout or self.keys or self.values):
            return Schema("wide", self.free)
        by_names = len(self.nodes) >= max(width / 2, 2) and not self.station
        if layout == "wide" or (layout is None and by_names):
            return self._wide()
        if layout != "long" and (schema := self._transposed()):
            return schema
        if layout == "transposed":
            raise ValueError(
                f"{self.source.name} has no column that names each row's station. "
                f"Name it with {option('station')}."
            )
        return self._long() or self._wide()

    def _find_time_columns(self, free: list[int], not_nodes: bool = False) -> TimeColumns | None:
        free = self.time or free
        return clock.find(self.profile, free, bool(self.time), not_nodes) if free else None

    def _wide(self) -> Schema:
        """Infer the schema of a table with a row per time and a column per station."""
        others = [i for i in self.free if i not in self.nodes]
        # Labels stand at the sides of a very wide table, and looking at every column takes long.
        middle = set(others[long.WIDEST : -long.WIDEST] if len(others) > _VERY_WIDE else ())
        sides = [i for i in others if i not in middle]
        time_columns = self._find_time_columns(
            sides, not_nodes=len(self.nodes) > len(others) or bool(self.values)
        )
        timed = set(time_columns.columns if time_columns else ())
        possible = [i for i in self.free if i not in timed and i not in self.keys]
        sure = self.nodes | middle
        values = self.values or [i for i in possible if i in sure or self._is_series(i)]
        if not values and not self.nodes:  # fall back on any numeric column
            values = [i for i in possible if self.profile[i].is_numeric]
        if not values:
            raise ValueError(
                f"{self.source.name}: no column holds readings, or is named after a node of the "
                f"graph. See {option('value')}, {option('header')} and {option('separator')}, and "
                f"{option('missing')} for words in gaps."
            )
        # Of columns that share a header, drop those that hold codes, such as a flag beside each
        # reading.
        if not (self.nodes or self.values):
            counts = Counter(self.source.header[i] for i in values)
            codes = [i for i in values if counts[self.source.header[i]] > 1]
            values = sorted(set(values) - {i for i in codes if self.profile[i].is_code}) or values
        seen: dict[str, int] = {}
        for i in values:
            if seen.setdefault(clean(self.source.header[i]), i) != i:
                raise ValueError(
                    f"{self.source.name}: column {self.source.title(i)} is repeated (columns "
                    f"{seen[clean(self.source.header[i])] + 1} and {i + 1}). Keep one per node."
                )
        labels = sorted(set(possible) - set(values))[: long.WIDEST]
        by = self.by
        if time_columns and time_columns.is_calendar and not (by or self.one_series):
            named = [i for i in labels if self.profile[i].is_called(long.QUANTITY_NAMES)]
            by = long.find_by(self.profile, time_columns.columns, named) if named else []
        repeating = [i for i in labels if i not in by and long.repeats(self.profile[i])]
        if len(values) == 1 and repeating and not (self.nodes or self.options.layout):
            self.diagnostics.warn(
                f"{self.source.name}: took all the rows for one station's. If "
                f"{self.source.title(repeating[0])} names stations, pass it to {option('station')}."
            )
        return Schema("wide", sorted(values), time_columns, by=by)

    def _is_series(self, i: int) -> bool:
        """Whether a column holds readings, although its header names no node."""
        column = self.profile[i]
        if not column.is_numeric:
            return not self.nodes and column.is_readings_with_words
        if not self.source.named:
            return True
        if re.match(cells.TOTAL, column.name[:64]) and (self.nodes or _is_sum(column.name)):
            return False
        if long.is_flag(column):
            return False
        if not self.nodes and not column.gaps.any():
            is_key = column.is_whole and (
                column.is_called(_KEY_NAMES) or (i == 0 and column.is_counter)
            )
            if is_key or (column.distinct == 1 and column.is_called(_PLACE_NAMES)):
                return False
            if _repeats_a_code(column):
                return False
        like_readings = not self.nodes and bool(column.gaps.any()) and not column.is_whole
        return not column.is_called(_LABEL_NAMES) or (like_readings and bool(column.name))

    def _transposed(self) -> Schema | None:
        """Infer a transposed schema, if the header holds times or a column lists the nodes."""
        profile, header = self.profile, self.source.header
        across = self.values or [i for i in self.free if i not in self.keys]
        names = pa.array([header[i].strip() for i in across], pa.string())
        time_columns, timed = (
            _header_times(names) if self.source.named else (None, np.zeros(0, bool))
        )
        dated = {i for i, is_time in zip(across, timed, strict=False) if is_time}
        rest = [i for i in self.free if i not in dated][:50]
        forced = self.options.layout == "transposed"
        if self.time or (
            not forced
            and not (time_columns and time_columns.is_calendar)
            and self._find_time_columns(rest)
        ):
            return None

        def score(i: int) -> tuple[float, bool, bool, int]:
            column = profile[i]
            listed = (
                not column.is_numeric or column.is_called(long.STATION_NAMES) or bool(time_columns)
            )
            share = long.node_share(column, self.is_node) * listed
            return round(share, 1), column.is_called(long.STATION_NAMES), not column.is_numeric, -i

        rows = profile.batch.rows
        keys = [i for i in rest if not profile[i].is_numeric or profile[i].is_whole]
        keys = [i for i in keys if self.by or profile[i].distinct > 0.7 * rows - 1]
        # No column is unique if there are several quantities, or repeated rows.
        if time_columns and time_columns.is_calendar and not keys:
            keys = [i for i in rest if not profile[i].is_numeric]
        station = self.station[0] if self.station else max(keys, key=score, default=None)
        if station is None:
            return None
        single = self.by or len(self.station) > 1 or profile[station].distinct > 0.7 * rows - 1
        if not (forced or time_columns or (single and score(station)[0] >= 0.5 and not self.nodes)):
            return None
        if not dated:
            numeric = (i for i in across if i != station and profile[i].is_numeric)
            dated = {i for i in numeric if self.values or not _is_not_a_time(profile[i])}
        values, named = sorted(dated - {station}), self.station or [station]
        if (
            not time_columns
            and self.source.named
            and all(cells.is_datum(header[i]) for i in values)
        ):
            time_columns = TimeColumns([0], ["count"])  # such as a spreadsheet's numbers for days
        by = self.by or long.find_by(profile, named, [i for i in rest if i != station])
        return Schema("transposed", values, time_columns, named, by) if values else None

    def _long(self) -> Schema | None:
        """Infer the schema of a table with a row per time and station, if it is one."""
        profile = self.profile
        forced = self.options.layout == "long" or bool(self.station)
        if len(self.source.header) > long.WIDEST and not forced:
            return None
        profile.resample()
        time_columns = self._find_time_columns([i for i in self.free if i not in self.nodes])
        free = [i for i in self.free if i not in (time_columns.columns if time_columns else ())]
        free = [i for i in free if i not in self.labels]
        found = long.find_keys(
            profile, free, time_columns, self.station, self.is_node, bool(self.nodes)
        )
        if found is None:
            if forced:
                raise ValueError(
                    f"{self.source.name}: a long table needs a column of times and one of "
                    f"stations, and they are not evident. Name them with {option('time')} and "
                    f"{option('station')}."
                )
            return None
        time_columns, station = found
        keys = [*time_columns.columns, *station]
        profile.drop_rows(cells.matches(profile[station[0]].text, cells.TOTAL + "|^$"))
        free = [i for i in free if i not in keys]
        by = self.by or long.find_by(profile, keys, free)
        rest = [i for i in range(len(self.source.header)) if i not in {*keys, *by, *self.values}]
        rest = [i for i in rest if not long.is_flag(profile[i])]
        of_station = [i for i in rest if profile.depends_on(i, [*station, *by])]
        of_time = [
            i for i in rest if i not in of_station and profile.depends_on(i, time_columns.columns)
        ]
        possible = [i for i in free if i not in by and i not in self.source.index]
        values = self.values or long.find_values(profile, possible, {*of_station, *of_time})
        if not values:
            raise ValueError(
                f"{self.source.name} has a row per time and station, but no column of numbers. "
                f"Name it with {option('value')}, and the words in its gaps with "
                f"{option('missing')}."
            )
        of_station, of_time = ([i for i in x if i not in values] for x in (of_station, of_time))
        return Schema("long", sorted(values), time_columns, station, by, of_station, of_time)


def _has_numbers_and_gaps(column: Column) -> bool:
    is_readings = column.is_numeric and len(column.values) > 0 and not long.is_flag(column)
    return is_readings and bool(column.gaps[1:-1].any())


def _repeats_a_code(column: Column) -> bool:
    """Whether a column has one whole number in every row, such as a station's or a parameter's."""
    numbers = np.unique(column.values)
    if not (column.is_whole and len(numbers) == 1 and len(column.values) > 3):
        return False
    is_long = numbers[0] >= 1000 and not re.fullmatch(cells.SENTINEL, f"{numbers[0]:.0f}")
    return bool(is_long) or column.is_called(_CODE_NAMES)


def _is_sum(name: str) -> bool:
    """Whether a header clearly names a total. Without a graph, "min" or "max" may be readings."""
    return bool(re.fullmatch("(?i)(grand |row )?(total|sum|summe|gesamt)", name))


def _is_not_a_time(column: Column) -> bool:
    return column.is_called(_PLACE_NAMES) or bool(re.match(cells.TOTAL, column.name[:64]))


def _header_times(names: pa.Array) -> tuple[TimeColumns | None, np.ndarray]:
    """If most of a header is times, or years or months in a row, give their format and flags."""
    for part in ("stamp", "clock", "count", "yyyymm"):
        time_columns = TimeColumns([0], [part])
        times = max(time_columns.readings(names).values(), key=lambda times: times.valid.sum())
        timed = times.valid
        if part == "clock":
            timed = timed & cells.matches(names, CLOCK)
        if part == "count":
            timed = timed & cells.matches(names, "^(1[89]|20)[0-9]{2}$")
            timed &= len(np.unique(np.diff(times.local[timed]))) == 1
        if part == "yyyymm":  # consecutive months, which ids would hardly be
            timed = timed & cells.matches(names, "^(1[89]|20)[0-9]{4}$")
            months = times.local[timed].astype("datetime64[us]").astype("datetime64[M]")
            timed &= set(np.abs(np.diff(months)).astype(int).tolist()) <= {1, 3}
        if timed.sum() >= (2 if part == "stamp" else 3) and 2 * timed.sum() >= len(names) - 6:
            digits = cells.matches(names, "^[0-9]+$")
            if part != "stamp" or timed[digits].all():  # some ids would pass for dates
                return time_columns, timed
    return None, np.zeros(len(names), bool)
