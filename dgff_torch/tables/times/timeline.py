"""Find the sampling interval of a table's times, and lay them out on evenly spaced rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import zones
from .stamps import DAY, HOUR, MINUTE, SECOND, Timestamps

# Times are regular if at least this fraction of their intervals are near a multiple of the step.
_MIN_ON_GRID = 0.9
# "Near" means within this fraction of a step, which admits loggers whose clocks jitter.
_TOLERANCE = 0.15
# At least this fraction of the intervals must also be a single step.
_MIN_SINGLE_STEPS = 0.25
# A break is shortened to this many rows, or to the number of events if that is larger. Beyond that,
# it matters only that the two sides are far apart.
_LONGEST_BREAK = 256
# Breaks are shortened further until the axis has about this many rows per event at most.
_MAX_MISSING_RATIO = 8
# The usual interval of uneven times gets up to this number of rows, and fewer in a table that would
# then have more than about _FINE_ROWS.
_SUBDIVISIONS = 5
_FINE_ROWS = 10_000
_UNITS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}
#: The units in which a user gives a duration, in microseconds.
DURATION_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND}
#: Common sampling intervals. An estimated step that is close to one is rounded to it.
ROUND_STEPS = np.array(
    [n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 3, 5, 6, 10, 15, 20, 30)]
    + [n * HOUR for n in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)


class Step(NamedTuple):
    """The interval between rows, in microseconds, calendar months or millionths of a count.

    A model's step may also be "uneven", for the microseconds between the rows on which uneven times
    were placed, or "unknown", if it was fitted without times.
    """

    size: int
    unit: str

    def __str__(self) -> str:
        size, unit = self.size / SECOND, "second" if self.unit == "time" else ""
        if self.unit == "month":
            size, unit = self.size, "month"
        elif whole := [name for name in _UNITS if unit and self.size % _UNITS[name] == 0]:
            size, unit = self.size // _UNITS[whole[0]], whole[0]
        return f"{size:g} {unit}{'' if size == 1 else 's'}" if unit else f"{size:g}"


class Timeline:
    """Sorts events by time, and gives each a row of its own.

    Attributes:
        order: The events' indices in the order of time.
        slots: Each event's row on the axis.
        length: The number of rows.
        step: The interval between rows, if the times are regular.
        wanted: The number of steps from each event to the next, once `leave_room` has run.
        strides: The number of rows from each event to the next: `wanted`, with long breaks
            shortened.
    """

    def __init__(self, times: Timestamps, counts: bool, preferred: Step | None = None) -> None:
        """Find the step, trying `preferred` first. With `counts`, the times have no calendar."""
        self.order = np.argsort(times.local - times.offset, kind="stable")
        self.times = times = times.take(self.order)
        # Days follow the local clock, and are 23 or 25 hours long when it changes.
        scales = {"count" if counts else "time": times.local - times.offset, "local": times.local}
        if not counts and np.diff(times.local).min(initial=27 * DAY) >= 27 * DAY:
            months = times.local.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
            scales = {"month": months}
        fits = {scale: _fit(np.diff(at), scale, preferred) for scale, at in scales.items()}
        self.scale = max(fits, key=lambda scale: fits[scale][0])
        (score, size), self.points = fits[self.scale], scales[self.scale]
        self.interval = Step(size, "time" if self.scale == "local" else self.scale)
        self.step = self.interval if score >= _MIN_ON_GRID else None
        self.strides = self.wanted = np.ones(max(len(self.order) - 1, 0), np.int64)
        self._place()

    def subdivide(self, fitted: Step | None) -> None:
        """Give uneven times a few rows for each usual interval, or rows as far apart as a model's.

        After `leave_room`, the distances between their rows are then close to those in time.
        """
        self.scale, self.points, self.step = "time", self.times.local - self.times.offset, None
        parts = int(np.clip(_FINE_ROWS // len(self.order), 1, _SUBDIVISIONS))
        usual = np.median(np.diff(self.points)) if len(self.points) > 1 else 1
        self.interval = fitted or Step(max(int(usual / parts), 1), "uneven")

    def leave_room(self) -> None:
        """Give missing times their rows, so that the two sides of a break are not neighbours."""
        steps = np.round(np.diff(self.points) / self.interval.size)
        self.wanted = steps.clip(1, 2**60).astype(np.int64)
        longest = max(_LONGEST_BREAK, len(self.order))
        while np.minimum(self.wanted, longest).sum() > _MAX_MISSING_RATIO * len(self.order) + 1024:
            longest //= 2
        self.strides = np.minimum(self.wanted, longest)
        self._place()

    @property
    def shortened(self) -> np.ndarray:
        """The events, counted in the order of time, after which a break was shortened."""
        return np.flatnonzero(self.wanted > self.strides)

    def missing_times(self, zone: str | None) -> tuple[np.ndarray, Timestamps]:
        """Return the rows and the times that a regular table skips.

        Times of the day or of the week that the table never has, such as nights, are left out.
        """
        counts = np.where(self.wanted > self.strides, 0, self.strides - 1) * bool(self.step)
        after = np.repeat(np.arange(len(counts)), counts)
        before = np.repeat(counts.cumsum() - counts, counts)
        nth = np.arange(1, len(after) + 1, dtype=np.int64) - before
        last = self.times.take(after)
        local, offset = last.local + nth * self.interval.size, last.offset
        if self.scale == "month":
            local = self._months_later(last.local, nth * self.interval.size)
        if zone and self.scale == "time":
            offset = zones.offsets_at(local - last.offset, zone)
            local = local - last.offset + offset
        elif zone:
            offset = zones.offsets(local, zone)
        wanted = zones.exists(offset) & ~np.isin(local, self.times.local)
        for cycle in (DAY, 7 * DAY) if self.scale in ("time", "local") else ():
            if np.ptp(self.times.local) >= 2 * cycle > 2 * self.interval.size:  # nights, weekends
                phases = [
                    np.round(at % cycle / self.interval.size) for at in (local, self.times[0])
                ]
                wanted &= np.isin(*phases)
        rows = self.slots[self.order[after]] + nth
        return rows[wanted], Timestamps(local, offset, wanted).take(wanted)

    def _place(self) -> None:
        self.slots = np.empty(len(self.order), np.int64)
        self.slots[self.order] = np.concatenate([[0], self.strides.cumsum()])
        self.length = int(self.strides.sum()) + 1

    def _months_later(self, local: np.ndarray, months: np.ndarray) -> np.ndarray:
        """Add months. Keep the distance from the month's end if all times are on its last day.

        Otherwise keep the distance from its start.
        """

        def start(at: np.ndarray, later: np.ndarray | int) -> np.ndarray:
            month = at.astype("datetime64[us]").astype("datetime64[M]") + later
            return month.astype("datetime64[us]").astype(np.int64)

        ends = int((start(self.times.local, 1) - self.times.local <= DAY).all())
        return start(local, months + ends) + local - start(local, ends)


def _fit(intervals: np.ndarray, scale: str, preferred: Step | None) -> tuple[float, int]:
    """Return the fraction of intervals that are near multiples of the best step, and that step."""
    positive = intervals[intervals > 0]
    if not len(positive):
        return 0.0, 1

    def score(size: int, least_single: float) -> float:
        steps = np.round(intervals / size)
        miss = np.abs(intervals / size - steps)
        near = (miss <= _TOLERANCE) & (steps >= 1)
        # Of two time scales that fit, prefer the one that fits exactly.
        share = near.mean() + 1e-3 * (miss == 0).mean()
        return float(share) if (near & (steps == 1)).mean() >= least_single else 0.0

    unit = "time" if scale == "local" else scale
    if preferred and preferred.unit == unit and score(preferred.size, 0) >= _MIN_ON_GRID:
        return score(preferred.size, 0), preferred.size
    sizes = np.quantile(positive, [0.5, 0.25, 0.1], method="lower")
    if unit == "time":
        nearest = ROUND_STEPS[np.abs(np.log(ROUND_STEPS / sizes[:, None])).argmin(1)]
        sizes = np.where(np.abs(nearest / sizes - 1) < _TOLERANCE / 2, nearest, sizes)
    scores = [score(int(size), _MIN_SINGLE_STEPS) for size in sizes]
    best = int(np.argmax(scores)) if max(scores) >= _MIN_ON_GRID else 0
    return scores[best], int(sizes[best])


def merge_jitter(instants: np.ndarray, most_per_station: int) -> np.ndarray:
    """Number sorted, distinct times so that those of one round of readings share a number.

    Otherwise stations whose clocks differ by a few seconds would never share a row.
    """
    own = np.arange(len(instants))
    if most_per_station < 3 or len(instants) < 1.5 * most_per_station:
        return own
    intervals = np.diff(instants)
    step = np.median(np.sort(intervals)[1 - most_per_station :])
    rounds = np.concatenate([[0], np.cumsum(intervals > step / 2)])
    first = np.flatnonzero(np.diff(rounds, prepend=-1))
    widths = np.maximum.reduceat(instants, first) - instants[first]
    return rounds if widths.max() < step and len(first) >= most_per_station else own
