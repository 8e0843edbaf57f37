"""Time zones, and daylight saving time in timestamps that have no UTC offset.

When the clocks change, an hour of local time is skipped or repeated. Zones are looked up through
pandas, because Arrow before release 24 finds none on Windows, not even UTC.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._options import option
from .stamps import HOUR, MINUTE, Timestamps

# One zone for each common rule of daylight saving time. Only differences between times matter, so
# Paris serves for Berlin, and New York for Los Angeles.
_RULES = (
    "Europe/Paris",
    "America/New_York",
    "Europe/London",
    "Europe/Athens",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_NO_TIME = np.iinfo(np.int64).min
# What pandas and the libraries beneath it raise for a zone or a time that they do not know.
_UNKNOWN = (LookupError, OSError, ValueError, TypeError, OverflowError, NotImplementedError)


def offsets(local: np.ndarray, zone: str, second: bool = False) -> np.ndarray:
    """Return the UTC offset of each local time. In a repeated hour, `second` picks the later.

    A local time that the clocks skip gets a huge offset, for which `exists` is False.
    """
    naive = pd.DatetimeIndex(local.astype("datetime64[us]"))
    try:
        placed = naive.tz_localize(zone, np.full(len(local), not second), "NaT").asi8
    except _UNKNOWN:
        raise ValueError(
            f"{option('timezone', str(zone))} is unknown, or the times lie outside its calendar. "
            "Give a name such as Europe/Paris or UTC."
        ) from None
    return np.where(placed == _NO_TIME, 1000 * HOUR, local - np.maximum(placed, -(2**62)))


def exists(offset: np.ndarray) -> np.ndarray:
    return offset < 1000 * HOUR


def offsets_at(instants: np.ndarray, zone: str) -> np.ndarray:
    """Return a zone's UTC offset at times that are given in UTC."""
    utc = pd.DatetimeIndex(instants.astype("datetime64[us]"), tz="UTC")
    try:
        return utc.tz_convert(zone).tz_localize(None).asi8 - instants
    except _UNKNOWN:
        raise ValueError(
            f"The table's time zone {zone} is unknown, or its times lie outside the calendar. "
            "Convert the times to UTC, or upgrade the tzdata package."
        ) from None


def as_text(column: pa.Array) -> pa.Array:
    """Format timestamps with a zone as Arrow does: the local time, then Z or the offset."""
    naive = column.cast(pa.timestamp(column.type.unit))
    if column.type.tz == "UTC":
        return pc.binary_join_element_wise(naive.cast(pa.string()), "Z", "")
    instants = naive.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).fill_null(0).to_numpy()
    minutes = offsets_at(instants, column.type.tz) // MINUTE
    local = pc.add(naive, pa.array(60 * minutes, pa.duration("s")))
    distinct, codes = np.unique(minutes, return_inverse=True)
    spelled = [f"{'+' if m >= 0 else '-'}{abs(m) // 60:02}{abs(m) % 60:02}" for m in distinct]
    ends = pa.array(spelled, pa.string()).take(codes)
    return pc.binary_join_element_wise(local.cast(pa.string()), ends, "")


def guess(local: np.ndarray, counts: np.ndarray) -> str | None:
    """Find a zone that explains a skipped or repeated hour. `counts` has the rows of each time."""
    local, where = np.unique(local, return_inverse=True)
    counts, steps = np.bincount(where, counts), np.diff(local)
    if len(local) < 3 or (step := np.median(steps)) > HOUR:
        return None
    doubled = counts > 1.5 * np.median(counts)
    if not doubled.any() and not (steps == step + HOUR).any():
        return None
    for zone in _RULES:
        try:
            first, second = offsets(local, zone), offsets(local, zone, True)
        except ValueError:
            offsets_at(np.zeros(1, np.int64), zone)  # raises if the zone itself is what is unknown
            return None
        skips = (np.diff(first) == HOUR) & (steps == step + HOUR)
        if exists(first).all() and (skips.any() or doubled[first != second].any()):
            return zone
    return None


def localise(
    times: Timestamps, codes: np.ndarray, owners: np.ndarray | None, zone: str
) -> tuple[Timestamps, np.ndarray]:
    """Give local times their offsets. In a repeated hour, the order of the file decides.

    Args:
        times: The distinct times.
        codes: Each row's index into `times`.
        owners: Each row's station, if several rows share a time by design.
        zone: The name of the time zone.

    Returns:
        The times, with the second occurrences of repeated hours appended, and the new codes.
    """
    local = np.where(times.valid, times.local, 0)
    first, second = offsets(local, zone), offsets(local, zone, True)
    if (skipped := times.valid & ~exists(first)).any():
        example = np.datetime64(int(local[skipped][0]), "us").astype("datetime64[m]")
        raise ValueError(
            f"The clocks of {option('timezone', str(zone))} skip {example}, which the table has."
        )
    twice = np.flatnonzero(first != second)
    rows = np.flatnonzero(np.isin(codes, twice))
    if local[codes[0]] > local[codes[-1]]:  # the newest row comes first
        rows = rows[::-1]
    keys = pd.DataFrame({"time": codes[rows], "owner": 0 if owners is None else owners[rows]})
    later, codes = rows[keys.duplicated().to_numpy()], codes.copy()
    codes[later] = len(local) + np.searchsorted(twice, codes[later])
    every = np.concatenate([np.arange(len(local)), twice])
    return times.take(every)._replace(offset=np.concatenate([first, second[twice]])), codes
