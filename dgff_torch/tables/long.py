"""Find the key columns and the value columns of a long table: one row per time and station."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from .._options import option
from . import cells, numbers
from .profile import Column, Profile
from .table_source import NodePredicate
from .times.clock import TimeColumns

#: Headers that break ties, where the cells of two columns would serve alike.
STATION_NAMES = (
    r".*(station|site|sensor|node|gauge|detector|location|device|probe|meter|well|estaci).*(?<!para"
    r"meter)|.*[ _.]id|id|stn|code|name"
)
QUANTITY_NAMES = (
    r"(param|variable|element|pollutant|quantity|measure|metric|indicator|type|depth|poc).*"
)
_FLAG_NAMES = r"(.*[ _.])?([mqs]?flags?|qc|qa|qn|quality|validity|status|cd|attributes)([ _.].*)?"
_PLACES = (r"lat(itude)?", r"lon(g|gitude)?")
#: A table with more columns than this is taken for a long one only if the user says so.
WIDEST = 200
# The most distinct quantities that one column may name.
_MAX_QUANTITIES = 200
# A column of whole numbers with at most this many distinct values holds codes, not readings.
_MAX_CODES = 3


class _Candidate(NamedTuple):
    """A column that could name the stations. The first five fields rank it, in this order."""

    node_share: float
    named: bool
    no_quantity: bool
    is_text: bool
    distinct: int
    column: int
    time_columns: TimeColumns


def is_flag(column: Column) -> bool:
    """Whether a column has the header of a quality flag, and holds no measurements."""
    return column.is_called(_FLAG_NAMES) and (not column.is_numeric or column.is_code)


def repeats(column: Column) -> bool:
    """Whether a few names recur in a column, as those of stations would."""
    few = 1 < column.distinct <= len(column.text) / 3
    return few and not (column.is_numeric or is_flag(column)) and _could_be_key(column)


def node_share(column: Column, is_node: NodePredicate) -> float:
    """The fraction of a column's first 500 distinct cells that are names of nodes."""
    return float(np.mean([is_node(name) for name in column.encoded[1][:500].to_pylist()]))


def find_keys(
    profile: Profile,
    free: list[int],
    time_columns: TimeColumns | None,
    station: list[int],
    is_node: NodePredicate,
    has_nodes: bool,
) -> tuple[TimeColumns, list[int]] | None:
    """Find the time and station columns, or return None if the table does not look long.

    A table is long if several rows share a time, and a column tells them apart.

    Args:
        profile: A sample of the rows.
        free: The columns that have no role yet.
        time_columns: The time, if it was found.
        station: The station columns, if the user named them.
        is_node: Tells the names of nodes.
        has_nodes: Some headers name nodes, which suggests a wide table. Only a column that holds
            nodes' names overrules that.
    """
    if station:
        own = time_columns or _find_row_key(profile, station, free)
        return None if own is None else (own, station)
    found = []
    numeric = sum(profile[i].is_numeric and profile[i].distinct > 1 for i in free)
    for i in filter(lambda i: _could_be_key(profile[i]), free):
        column = profile[i]
        own = time_columns or _find_row_key(profile, [i], [j for j in free if j != i])
        share, named = round(node_share(column, is_node), 1), column.is_called(STATION_NAMES)
        quantity, text = column.is_called(QUANTITY_NAMES), not column.is_numeric
        # Beside many columns of numbers, "type" is what they measure, and they are the stations.
        if own is None or (quantity and numeric > 2 and share < 0.5):
            continue
        # In a small table, two columns of small integers can form a grid by chance.
        if not (
            time_columns or text or named or share >= 0.5 or _is_large(profile, own.columns[0], i)
        ):
            continue
        if _are_stations(profile, i, own, share, named, has_nodes):
            found.append(_Candidate(share, named, not quantity, text, column.distinct, i, own))
    places = [i for words in _PLACES for i in [j for j in free if profile[j].is_called(words)][:1]]
    if (
        time_columns
        and len(places) == 2
        and not has_nodes
        and not any(c.node_share >= 0.5 for c in found)
    ):
        # Latitude and longitude identify the stations where no name does, as in gridded data.
        named_pairs = [profile.combinations([*time_columns.columns, c.column]) for c in found]
        rival = max([profile.combinations(time_columns.columns), *named_pairs])
        if profile.combinations([*time_columns.columns, *places]) > 1.2 * rival:
            return time_columns, places
    if not found:
        return None
    best, *others = sorted(found, key=lambda candidate: candidate[:5], reverse=True)
    for other in others:
        crossed = profile.combinations([best.column, other.column]) > 1.5 * best.distinct
        if other[:4] == best[:4] and crossed and (best.node_share or not time_columns):
            titles = profile.source.titles(sorted([best.column, other.column]))
            raise ValueError(
                f"{profile.source.name}: either of the columns {titles} could name the stations. "
                f"Say which does with {option('station')}."
            )
    return best.time_columns, [best.column]


def _could_be_key(column: Column) -> bool:
    empty = cells.flags(pc.equal(column.text, ""))  # "NA" may be a name
    if (
        empty.mean() > 0.2
        or column.is_readings_with_words
        or (column.is_numeric and not column.is_whole)
    ):
        return False
    return column.is_numeric or not (column.is_stamps or column.is_clock)


def _are_stations(
    profile: Profile, i: int, time_columns: TimeColumns, share: float, named: bool, has_nodes: bool
) -> bool:
    """Whether column i names stations. `share` is its `node_share`; `named` tells of its header."""
    column, rows = profile[i], profile.batch.rows
    if share >= 0.5 and (named or not column.is_numeric):
        return not has_nodes or profile.combinations(time_columns.columns) < rows
    times = profile.combinations(time_columns.columns)
    pairs = profile.combinations([*time_columns.columns, i])
    # Sampling drops other rows of the same time, so the threshold scales with the sampled fraction.
    splits = pairs - times >= 0.2 * rows * profile.share or pairs >= 2 * times
    if has_nodes or column.distinct > 0.6 * rows:
        return False
    if not splits:  # each station has times of its own, as with visits to wells
        return repeats(column) and (named or _explains_levels(profile, i))
    return named or not column.is_numeric or _form_grid(profile, time_columns.columns, [i])


def _explains_levels(profile: Profile, i: int) -> bool:
    """Whether the only column of measurements varies mostly between the groups of column i."""
    columns = (profile[j] for j in range(len(profile.source.header)))
    measured = [column for column in columns if column.is_numeric and not column.is_whole]
    if len(measured) != 1:
        return False
    x = numbers.roughly(measured[0].text)
    x, codes = x[~np.isnan(x)], profile[i].encoded[0][~np.isnan(x)]
    with np.errstate(all="ignore"):
        means = np.bincount(codes, x) / np.bincount(codes)
        changes = np.abs(np.diff(x)), np.abs(x - means[codes])
        # A column of seasons also explains the level, but then consecutive rows are close.
        return len(x) > 2 and bool(np.median(changes[0]) > 3 * np.median(changes[1]))


def _is_large(profile: Profile, first: int, second: int) -> bool:
    return profile.batch.rows >= 30 and max(profile[first].distinct, profile[second].distinct) >= 10


def _form_grid(profile: Profile, first: list[int], second: list[int]) -> bool:
    """Whether two keys together identify each row, and a good part of their pairs occur."""
    pairs = profile.combinations([*first, *second])
    every = profile.combinations(first) * profile.combinations(second)
    return pairs >= 0.98 * profile.batch.rows and pairs >= 0.4 * every * profile.share


def _find_row_key(profile: Profile, station: list[int], free: list[int]) -> TimeColumns | None:
    """Without timestamps, find the column that aligns the rows of different stations."""
    if not 1 < profile.combinations(station) < profile.batch.rows:
        return None
    for i in free:
        column = profile[i]
        recurs = column.distinct < profile.batch.rows
        if _could_be_key(column) and recurs and _form_grid(profile, [i], station):
            return TimeColumns([i], ["rank" if column.is_numeric else "name"])
    return None


def find_by(profile: Profile, keys: list[int], free: list[int]) -> list[int]:
    """Find the columns that name the quantity, if the keys alone do not identify the rows.

    Greedily add the column that leaves the fewest duplicate keys, until few are left.
    """
    by: list[int] = []
    rows = profile.batch.rows
    while (doubled := rows - profile.combinations([*keys, *by])) > 0.1 * rows * profile.share:
        possible = []
        for i in free:
            column, named = profile[i], profile[i].is_called(QUANTITY_NAMES)
            plausible = named or not column.is_numeric
            if plausible and column.distinct <= _MAX_QUANTITIES and not is_flag(column):
                left = rows - profile.combinations([*keys, *by, i])
                if left < 0.7 * doubled and 2 * column.distinct <= rows:
                    possible.append((left, not named, column.distinct, i))
        if not possible:
            break
        by.append(min(possible)[-1])
    return by


def find_values(profile: Profile, free: list[int], determined: set[int]) -> list[int]:
    """Find the numeric columns, except ids, codes and those `determined` by a station or a time."""
    numeric = [i for i in free if profile[i].is_numeric or profile[i].is_readings_with_words]
    numeric = [i for i in numeric if not profile[i].gaps.all()]

    def is_reading(column: Column) -> bool:
        serial = column.is_whole and column.distinct == len(column.text) > 3
        serial = serial and (column.is_called(STATION_NAMES + "|") or _is_dense(column, profile))
        few = column.distinct <= _MAX_CODES and column.is_code and not column.gaps.any()
        return not (serial or (few and len(column.values) > 20) or is_flag(column))

    values = [i for i in numeric if i not in determined and is_reading(profile[i])]
    unsettled = [i for i in numeric if i not in determined] or numeric
    return values or sorted(unsettled, key=lambda i: profile[i].distinct)[-1:]


def _is_dense(column: Column, profile: Profile) -> bool:
    """Whether a column's distinct integers nearly fill their range, as row numbers do."""
    return bool(np.ptp(column.values) < 1.5 * len(column.values) / profile.share)
