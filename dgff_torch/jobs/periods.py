"""Convert seasonal periods between durations, such as "1d", and numbers of rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..tables.times.stamps import DAY
from ..tables.times.timeline import DURATION_UNITS, Step

_YEAR = round(365.25 * DAY)
_UNITS = {"y": _YEAR, **DURATION_UNITS}
_LENGTH = rf"([0-9]{{1,12}}(?:\.[0-9]*)?|\.[0-9]+) ?({'|'.join(_UNITS)})?"


def parse(texts: Sequence[str]) -> list[tuple[float, str | None]]:
    """Parse each period into a length and a unit, which is None for rows. "none" gives none."""
    if [text.lower() for text in texts] == ["none"]:
        return []
    lengths = []
    for text in texts:
        if not (found := re.fullmatch(_LENGTH, text.strip().lower())):
            raise ValueError(
                f"--period {text} is no length. Give rows, as in 24; a duration in "
                f"{', '.join(_UNITS)}, as in 1d; or none, by itself."
            )
        lengths.append((float(found[1]), found[2]))
    return lengths


def in_rows(texts: Sequence[str], step: Step | None) -> tuple[float, ...]:
    """Convert the periods to numbers of rows, for a table with this step."""
    periods, duration = [], _duration(step)
    for text, (length, unit) in zip(texts, parse(texts), strict=False):
        if unit is not None:
            if duration is None:
                raise ValueError(
                    f"--period {text} needs regular timestamps, and the table has none. Give the "
                    "period in rows."
                )
            length *= _UNITS[unit] / duration
        if length < 2:
            raise ValueError(f"--period {text} is {length:.3g} rows, but a season needs 2 or more.")
        periods.append(length)
    return tuple(dict.fromkeys(periods))


def spelled(rows: float, step: Step | None) -> str:
    """Format a period in rows, followed by its duration if that is a round one."""
    text, duration = f"{rows:.5g} rows", _duration(step)
    for unit, size in _UNITS.items() if duration else ():
        count = rows * (duration or 0) / size
        if count > 0.5 and abs(count - round(count)) < 0.005:
            return f"{text} ({round(count)}{unit})"
    return text


def _duration(step: Step | None) -> float | None:
    """Return the time between rows in microseconds, or None without regular timestamps."""
    if step is None or step.unit == "count":
        return None
    return step.size * _YEAR / 12 if step.unit == "month" else step.size
