"""The keys and values of a table with a row per time and station."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .profile import Column, Profile
from .sheet import Known
from .times.clock import Clock

#: Headers that break ties, where the cells of two columns would serve alike.
STATION_NAMES = (
    r".*(station|site|sensor|node|gauge|detector|location|device|probe|meter|well|estaci).*(?<!para"
    r"meter)|.*[ _.]id|id|stn|code|name"
)
_QUANTITY_NAMES = r"(param|variable|element|pollutant|quantity|measure|metric|indicator|type).*"
FLAG_NAMES = r"(.*[ _.])?([mqs]?flags?|qc|qa|qn|quality|validity|status|cd|attributes)([ _.].*)?"
#: A table with more columns than this is not taken for a long one unasked.
WIDEST = 200
# Most quantities in one column; and most values of a column of codes, which holds no readings.
_QUANTITIES, _CODES = 200, 3


class _Candidate(NamedTuple):
    known: float
    named: bool
    no_quantity: bool
    is_text: bool
    distinct: int
    column: int
    clock: Clock


def known_share(column: Column, known: Known) -> float:
    """The share of a column's distinct cells that are names of nodes."""
    return float(np.mean([known(name) for name in column.encoded[1][:500].to_pylist()]))


def find_keys(
    profile: Profile,
    free: list[int],
    clock: Clock | None,
    station: int | None,
    known: Known,
    has_nodes: bool,
) -> tuple[Clock, int] | None:
    """The time and the station, if rows share their time and a column tells them apart.

    With `has_nodes` some headers name nodes, so only a column of nodes' names overrules them.
    """
    found = []
    for i in free if station is None else [station]:
        column = profile[i]
        if station is None and not _could_be_key(column):
            continue
        own = clock or _partner(profile, i, [j for j in free if j != i])
        share, named = round(known_share(column, known), 1), column.is_called(STATION_NAMES)
        if own and (station is not None or _are_stations(profile, i, own, share, named, has_nodes)):
            quantity, text = column.is_called(_QUANTITY_NAMES), not column.is_numeric
            found.append(_Candidate(share, named, not quantity, text, column.distinct, i, own))
    if not found:
        return None
    best, *others = sorted(found, key=lambda candidate: candidate[:5], reverse=True)
    for other in others:
        crossed = profile.combinations([best.column, other.column]) > 1.5 * best.distinct
        if other[:4] == best[:4] and crossed and (best.known or not clock):
            titles = profile.sheet.titles(sorted([best.column, other.column]))
            raise ValueError(
                f"{profile.sheet.source}: either of the columns {titles} could name the stations. "
                "Say which does with --station."
            )
    return best.clock, best.column


def _could_be_key(column: Column) -> bool:
    if column.gaps.mean() > 0.2 or (column.is_numeric and not column.is_whole):
        return False
    return column.is_numeric or not (column.is_stamps or column.is_clock)


def _are_stations(
    profile: Profile, i: int, clock: Clock, share: float, named: bool, has_nodes: bool
) -> bool:
    column, rows = profile[i], profile.block.rows
    if share >= 0.5 and (named or not column.is_numeric):
        return not has_nodes or profile.combinations(clock.columns) < rows
    times, pairs = profile.combinations(clock.columns), profile.combinations([*clock.columns, i])
    # Thinning the sample parts rows from the others of their time, in proportion.
    splits = pairs - times >= 0.2 * rows * profile.share and column.distinct <= 0.6 * rows
    if has_nodes or not splits:
        return False
    return named or not column.is_numeric or _cross(profile, clock.columns, i)


def _cross(profile: Profile, first: list[int], second: int) -> bool:
    """Whether two keys name each row once, and most of their pairs occur."""
    pairs = profile.combinations([*first, second])
    every = profile.combinations(first) * profile[second].distinct
    return pairs >= 0.98 * profile.block.rows and pairs >= 0.4 * every * profile.share


def _partner(profile: Profile, station: int, free: list[int]) -> Clock | None:
    """Without timestamps: the column that says which rows of different stations go together."""
    if not 1 < profile[station].distinct < profile.block.rows:
        return None
    for i in free:
        column = profile[i]
        repeats = column.distinct < profile.block.rows
        if _could_be_key(column) and repeats and _cross(profile, [i], station):
            return Clock([i], ["rank" if column.is_numeric else "name"])
    return None


def find_by(profile: Profile, keys: list[int], free: list[int]) -> list[int]:
    """Columns that name the quantity, where the keys alone stand in several rows."""
    by: list[int] = []
    rows = profile.block.rows
    while (repeats := rows - profile.combinations([*keys, *by])) > 0.1 * rows * profile.share:
        possible = []
        for i in free:
            column, named = profile[i], profile[i].is_called(_QUANTITY_NAMES)
            plausible = not column.is_numeric or (named and column.is_whole)
            if plausible and column.distinct <= _QUANTITIES and not column.is_called(FLAG_NAMES):
                left = rows - profile.combinations([*keys, *by, i])
                if left < 0.7 * repeats and 2 * column.distinct <= rows:
                    possible.append((left, not named, column.distinct, i))
        if not possible:
            break
        by.append(min(possible)[-1])
    return by


def find_values(profile: Profile, free: list[int], settled: set[int]) -> list[int]:
    """The columns of numbers, but for ids, codes and those that a station or a time settles."""
    numeric = [i for i in free if profile[i].is_numeric and not profile[i].gaps.all()]

    def is_reading(column: Column) -> bool:
        whole = bool((column.values % 1 == 0).all())
        serial = column.is_whole and column.distinct == len(column.text) > 3
        serial = serial and (column.is_called(STATION_NAMES + "|") or _is_dense(column, profile))
        few = whole and len(np.unique(column.values)) <= _CODES and len(column.values) > 20
        return not (serial or few or column.is_called(FLAG_NAMES))

    values = [i for i in numeric if i not in settled and is_reading(profile[i])]
    unsettled = [i for i in numeric if i not in settled] or numeric
    return values or sorted(unsettled, key=lambda i: profile[i].distinct)[-1:]


def _is_dense(column: Column, profile: Profile) -> bool:
    """Whether distinct whole numbers leave few out, as the numbers of rows do."""
    return bool(np.ptp(column.values) < 1.5 * len(column.values) / profile.share)
