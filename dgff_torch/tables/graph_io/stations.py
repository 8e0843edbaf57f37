"""Read a station list: find the names and the coordinates, and link the nearest neighbours."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._labels import clean, listed, loose, match, natural
from ..._options import option
from ...graphs.graph import Graph
from ...graphs.neighbours import knn
from .. import cells, long
from ..dataframes import frame_source
from ..diagnostics import Diagnostics
from ..files.opening import open_source
from ..profile import Column
from ..read_options import ReadOptions
from ..readings import by_position, numbered, require_matched
from ..table import Table
from .listing import Listing

_WORD = r"(.*[ _.])?(geo)?({})([ _.].*|dd|deg)?"
_LATITUDE = _WORD.format("lat|latitud[eo]?|latitudine|breite|breitengrad")
_LONGITUDE = _WORD.format("lon|lng|long|longitud[eo]?|longitudine|l(ä|ae)nge|l(ä|ae)ngengrad")
_X = _WORD.format("x|east|easting|rechtswert")
_Y = _WORD.format("y|north|northing|hochwert")
_HEIGHT = r".*(alt|elev|height|h(ö|oe)he|depth|area).*|z"
_PART = "[0-9]+(?:[.,][0-9]+)?"
_TICKS = "'\"\N{PRIME}\N{DOUBLE PRIME}\u2019\u201d"
# Degrees, perhaps with minutes, seconds and a hemisphere.
_DEGREES = (
    f"(?i)^(?P<lead>[-+NSEW]?) ?(?P<d>{_PART})(?:[°º:d -] ?(?P<m>{_PART})"
    f"(?:[{_TICKS}:m -] ?(?P<s>{_PART}))?)?[°º{_TICKS} ]*(?P<side>[NSEWO]?)$"
)
# Both coordinates in one cell, as in "(48.2, 16.4)" or the well-known text "POINT (16.4 48.2)".
_POINT = r"(?i)^(?P<wkt>point z? ?)?[(\[]? ?(?P<a>-?[0-9]+\.[0-9]+),? +(?P<b>-?[0-9]+\.[0-9]+)"
# A station that is listed twice may have moved by at most this fraction of the extent of all the
# stations.
_MAX_SHIFT = 0.02
#: A model keeps the stations that its table lacks, since a later table may have them. It does so
#: only if the list has at most this many stations, or at most twice as many as the table.
SURPLUS_UP_TO = 1000


def read_stations(
    listing: Listing, table: Table, k: int, directed: bool, keep_surplus: bool
) -> tuple[Graph, pd.DataFrame | None]:
    """Build the k-nearest-neighbour graph of the stations. Directed edges point north.

    Also return the nodes' covariates, if the options name any.
    """
    asked = listing.asked()
    if len(asked) not in (0, 3):
        raise ValueError(
            f"For a station list, {option('graph_columns')} takes three: NAME,LAT,LON or NAME,X,Y."
        )
    key = asked[0] if asked else _name_column(listing, table)
    columns, axes = _place_columns(listing, key, asked[1:])
    if key is None:
        names = by_position(table)[0] if table.is_named else list(map(str, range(listing.rows)))
    else:
        listing.keep(~listing.columns[key].gaps | np.isin(listing.columns[key].text, table.names))
        names = [clean(name) for name in listing.columns[key].text.to_pylist()]
    distinct = list(dict.fromkeys(names))
    nodes = match(table.names, distinct) if table.is_named else list(range(len(distinct)))
    if table.is_named:
        require_matched(table, nodes, distinct)
    needed = {distinct[node] for node in nodes}
    in_table = np.array([name in needed for name in names], bool)
    keep_surplus = keep_surplus and len(distinct) <= max(SURPLUS_UP_TO, 2 * len(needed))
    placed = ~np.logical_or(*(listing.columns[i].gaps for i in columns))
    has_place = set(itertools.compress(names, placed))
    lacking = np.array([name not in has_place for name in names], bool)
    rows = (placed & (in_table | keep_surplus)) | (in_table & lacking)
    listing.keep(rows)
    names = list(itertools.compress(names, rows))
    points, axes, columns = _points(listing, columns, axes, names)
    last = _last_rows(listing, names, points)
    names, last_rows = list(last), np.array(list(last.values()))
    points = points[last_rows]

    order = list(range(len(names)))
    if table.is_named or numbered(names):
        order.sort(key=lambda i: natural(names[i]))
    geographic = axes != "xy"
    north = (0 if geographic else 1) if directed else None
    names = [names[i] for i in order]
    graph = knn(points[order], k, geographic=geographic, direct_along=north, node_names=names)

    named = "in the table's order" if key is None else f"named in {listing.title(key)}"
    words = ("latitude", "longitude") if geographic else ("x", "y")
    places = " and ".join(f"{w} in {listing.title(i)}" for w, i in zip(words, columns, strict=True))
    listing.diagnostics.understood.append(
        f"{listing.name} lists {len(distinct):,} stations, {named}, with {places}; "
        f"each is linked to its {min(k, len(names) - 1)} nearest."
    )
    if left_out := len(distinct) - len(names):
        listing.diagnostics.note(
            f"{left_out:,} of the graph's {len(distinct):,} nodes have no column: left out."
        )
    wanted = list(listing.options.covariates)
    return graph, _covariates(listing, wanted, last_rows[order], names)


def read_places(
    origin: Any, covariates: list[str], options: ReadOptions, diagnostics: Diagnostics
) -> tuple[list[str], np.ndarray, pd.DataFrame | None]:
    """Read a file or DataFrame that lists places to predict at.

    Returns:
        Their names, their points as (longitude, latitude) or (x, y), and their covariates.
    """
    options = replace(options.for_graph(), graph_columns=())
    if isinstance(origin, Path):
        source = open_source(origin, lambda _: False, options, diagnostics)
    else:
        source = frame_source(origin, "The list of places")
    listing = Listing(source, options, diagnostics)
    if not listing.rows:
        raise ValueError(f"{listing.name} is empty but for its header.")
    taken = listing.called(f"{_LATITUDE}|{_LONGITUDE}|{_X}|{_Y}")
    taken += [listing.find(name, "covariates") for name in covariates]
    free = [i for i in range(len(listing.columns)) if i not in taken and not _is_point(listing, i)]
    named = [i for i in free if listing.columns[i].is_called(f"{long.STATION_NAMES}|place|name")]
    text = [i for i in free if not listing.columns[i].is_numeric]
    keys = [i for i in (*named, *text, *source.index) if len(listing.names(i)) == listing.rows]
    key, names = next(iter(keys), None), list(map(str, range(listing.rows)))
    if key is not None:
        names = [clean(name) for name in listing.columns[key].text.to_pylist()]
    columns, axes = _place_columns(listing, key, [])
    if (empty := np.logical_or(*(listing.columns[i].gaps for i in columns))).any():
        raise ValueError(f"{listing.name} gives no place for {listed(np.array(names)[empty])}.")
    points, axes, _ = _points(listing, columns, axes, names)
    points = np.ascontiguousarray(points if axes == "xy" else points[:, ::-1])
    return names, points, _covariates(listing, covariates, np.arange(listing.rows), names)


def _covariates(
    listing: Listing, wanted: list[str], rows: np.ndarray, names: list[str]
) -> pd.DataFrame | None:
    """The numbers in these columns and rows, under the columns' names as the user gave them."""
    if not wanted:
        return None
    columns = [listing.find(name, "covariates") for name in wanted]
    values = listing.numbers(columns)[:, rows]
    for column, own in zip(columns, values, strict=True):
        # Station lists mark an unknown height as -999.9 or the like.
        if (unknown := np.isnan(own) | np.isin(np.trunc(own), (-999, -9999, -99999))).any():
            raise ValueError(
                f"{listing.name} gives no {listing.title(column)} for "
                f"{listed(np.array(names)[unknown])}. Add it, or leave that column out of "
                f"{option('covariates')}."
            )
    return pd.DataFrame(values.T, names, wanted)


def _name_column(listing: Listing, table: Table) -> int | None:
    """Find the column with most of the table's names. None if rows are matched by position."""
    places = listing.called(f"{_LATITUDE}|{_LONGITUDE}|{_X}|{_Y}")
    keys = [
        i
        for i, column in enumerate(listing.columns)
        if i not in places and not column.gaps.all() and (column.is_whole or not column.is_numeric)
    ]
    if not table.is_named:
        return next(iter(listing.called("node")), keys[0] if keys else None)
    wanted = {loose(name) for name in table.names}

    def score(i: int) -> tuple[int, bool, bool, int]:
        column, found = listing.columns[i], len(wanted & set(map(loose, listing.names(i))))
        return found, column.is_called("node"), column.is_called(long.STATION_NAMES), -i

    best, *others = sorted(range(len(listing.columns)), key=score, reverse=True)
    if score(best)[0]:
        for other in others[:1]:
            same = [list(map(loose, listing.columns[i].text.to_pylist())) for i in (best, other)]
            if score(other)[:3] == score(best)[:3] and same[0] != same[1]:
                raise ValueError(
                    f"{listing.name}: both columns {listing.titles([best, other])} hold the "
                    f"table's names. Say which to use with {option('graph_columns')} NAME,LAT,LON."
                )
        return best
    default = table.names == list(map(str, range(len(table.names))))
    unnamed = all(listing.columns[i].is_counter or _is_point(listing, i) for i in keys)
    if listing.rows == len(table.names) and (default or unnamed):
        return None
    return next(iter(listing.called("node")), max(keys or [best], key=score))


def _is_point(listing: Listing, column: int) -> bool:
    return bool(cells.matches(listing.columns[column].text, _POINT).mean() > 0.5)


def _count_degrees(column: Column) -> float:
    """Score how much a column looks like decimal degrees. Minutes and seconds score -1."""
    is_part = column.is_called(".*(min|sec).*")
    return (
        -1
        if is_part
        else float((np.abs(column.values) <= 360).sum() + 0.5 * column.is_called(".*dec.*"))
    )


def _whole_coordinate(listing: Listing, i: int) -> pa.Array:
    """Join a coordinate with the minutes, seconds and hemisphere in the columns that follow it."""
    parts = [listing.columns[i].text]
    for column in listing.columns[i + 1 : i + 4]:
        is_side = cells.matches(column.text, "^[NSEWO]$").all()
        if not (is_side or (column.is_numeric and column.is_called(r"(.*[ _.])?(min|sec)[a-z]*"))):
            break
        parts.append(column.text)
    return pc.binary_join_element_wise(*parts, " ")


def _place_columns(listing: Listing, key: int | None, asked: list[int]) -> tuple[list[int], str]:
    """Find the two columns of coordinates, and their axes if the options or headers tell."""
    axes = listing.options.axes or ""
    for first, second, meaning in ((_LATITUDE, _LONGITUDE, "latlon"), (_X, _Y, "xy")):
        pair = [[i for i in listing.called(words) if i != key] for words in (first, second)]
        pair = [[i for i in own if not asked or i in asked] for own in pair]
        # Of several forms of one coordinate, take the one in decimal degrees.
        pair = [sorted(own, key=lambda i: -_count_degrees(listing.columns[i])) for own in pair]
        if all(pair) and pair[0][0] != pair[1][0]:
            return [pair[0][0], pair[1][0]], axes or meaning
    if asked:
        return asked, axes
    free = [i for i in range(len(listing.columns)) if i != key]
    if point := [i for i in free if _is_point(listing, i)]:
        return point[:1] * 2, axes

    def precision(i: int) -> float:
        """The mean number of decimals. Coordinates have more than heights or dates."""
        column = listing.columns[i]
        if cells.matches(column.text, r"(?i)[0-9][°º]|[0-9] ?[NSEW]$").mean() > 0.5:
            return 9.0
        digits = pc.utf8_length(pc.replace_substring_regex(column.text, r"^[^.,]*[.,]?", ""))
        return float(np.mean(digits)) if column.is_numeric and not column.gaps.all() else -np.inf

    free = [i for i in free if precision(i) >= 0 and not listing.columns[i].is_called(_HEIGHT)]
    pairs = sorted(itertools.pairwise(free), key=lambda pair: -min(map(precision, pair)))
    scores = [min(map(precision, pair)) for pair in pairs[:2]]
    if not pairs or (len(pairs) > 1 and scores[0] - scores[1] < 0.5):
        raise ValueError(
            f"{listing.name}: it is not evident which two columns place the stations. Name them "
            f"with {option('graph_columns')} NAME,LAT,LON; or, if this file lists edges, pass it "
            f"to {option('graph')}."
        )
    return list(pairs[0]), axes


def _points(
    listing: Listing, columns: list[int], axes: str, names: list[str]
) -> tuple[np.ndarray, str, list[int]]:
    """Return the points as (latitude, longitude) or (x, y), the file's axes, and their columns."""
    text = [_whole_coordinate(listing, i) for i in columns]
    if (empty := cells.is_gap(text[0]) | cells.is_gap(text[1])).any():
        raise ValueError(
            f"{listing.name} gives no place for {listed(np.array(names)[empty])}, which the table "
            f"has. Add it; or drop {option('coordinates')}, to link the stations by their readings."
        )
    if columns[0] == columns[1]:
        parts = pc.extract_regex(text[0], _POINT)
        wkt, *text = (part.fill_null("") for part in parts.flatten())
        axes = axes or ("lonlat" if wkt[0].as_py() else "")
    if not axes and cells.matches(text[0], "(?i)[0-9'\"° ][EW]$").any():
        axes = "lonlat"
    points = np.stack([_degrees(listing, *pair) for pair in zip(columns, text, strict=True)], 1)
    extent = np.abs(np.nan_to_num(points)).max(0)
    if not axes:
        axes = "xy" if extent.max() > 360 or extent.min() > 90 else "latlon"
        axes = "lonlat" if axes == "latlon" and extent[0] > 90 else axes
        if extent.max() <= 90:
            listing.diagnostics.warn(
                f"{listing.name} does not say what its coordinates are. Took them for latitude, "
                f"then longitude; if they are not, pass {option('axes', 'lonlat')} or "
                f"{option('axes', 'xy')}."
            )
    if axes == "lonlat":
        points, columns = points[:, ::-1], columns[::-1]
    for values, column, bound in zip(points.T, columns, (90, 360), strict=True):
        bound = bound if axes != "xy" else 10**30
        listing.require_within(values, column, -bound, bound)
    if (
        (zero := ~points.any(1)).any()
        and axes != "xy"
        and np.abs(points[~zero]).max(1).min(initial=99) > 9
    ):
        listing.diagnostics.warn(
            f"{listing.name} puts {listed(np.array(names)[zero])} at 0, 0, far from the rest."
        )
    return points, axes, columns


def _degrees(listing: Listing, column: int, text: pa.Array) -> np.ndarray:
    """Parse plain numbers, or degrees, minutes and seconds with a hemisphere."""
    found = [re.match(_DEGREES, cell[:64]) for cell in text.to_pylist()]
    if cells.matches(text, cells.NUMBER).all() or not all(found):
        return listing.numbers([column], text)[0]
    values = []
    for parts in filter(None, found):
        d, m, s = (float((parts[name] or "0").replace(",", ".")) for name in "dms")
        below = set((parts["lead"] + parts["side"]).upper()) & set("-SW")
        values.append((d + m / 60 + s / 3600) * (-1 if below else 1))
    return np.array(values)


def _last_rows(listing: Listing, names: list[str], points: np.ndarray) -> dict[str, int]:
    """Find each station's last row. A list may repeat a station for each sensor or period."""
    last = {name: row for row, name in enumerate(names)}
    shift = np.abs(points - points[[last[name] for name in names]]).max(1)
    if shift.max() > _MAX_SHIFT * np.ptp(points, axis=0).max():
        row = int(shift.argmax())
        raise ValueError(
            f"{listing.name}, rows {listing.body.lines[row]} and "
            f"{listing.body.lines[last[names[row]]]}: station {names[row]!r} is listed twice, at "
            "different places. Keep one row."
        )
    if shift.any():
        moved = dict.fromkeys(itertools.compress(names, shift))
        listing.diagnostics.note(
            f"{listing.name}: {listed(moved)} moved a little; took the last place."
        )
    return last
