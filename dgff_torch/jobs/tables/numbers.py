"""Cells to numbers and back, a whole array at a time."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .text import Hints

_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_DIGITS = 10
NUMBER = r"^[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?$"
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def gap_words(hints: Hints) -> list[str]:
    """The cells that mean a gap, in lower case."""
    return [*_GAPS, *(word.strip().lower() for word in hints.missing)]


def decimal_mark(path: Path, cells: Iterable[str], separator: str, hints: Hints) -> str:
    """Tell from some number cells whether a file writes 1.5 or 1,5."""
    if hints.decimal is not None:
        return hints.decimal
    found = [cell for cell in map(str.strip, cells) if re.match(NUMBER, cell)]
    found = [cell for cell in found if cell not in hints.missing]
    commas, points = ([cell for cell in found if mark in cell] for mark in ",.")
    if len(points) >= len(commas) and (points or separator != ";"):
        both_ways = separator == ";" and all(
            _THOUSANDS.fullmatch(p.replace(".", ",")) for p in points
        )
        return _either(path, points[0], ".", hints) if both_ways else "."
    if commas and all(map(_THOUSANDS.fullmatch, commas)):
        if separator != ";":
            raise ValueError(
                f"{path}: the comma in {commas[0]!r} could mark decimals or thousands. "
                "Pass --decimal , for decimals, or save the numbers without thousands separators."
            )
        return _either(path, commas[0], ",", hints)
    return ","


def _either(path: Path, example: str, mark: str, hints: Hints) -> str:
    hints.notes.append(f"{path}: read the {mark!r} in {example} as a decimal mark.")
    return mark


def parse(cells: pa.Array, decimal: str, hints: Hints, place: Callable[[int], str]) -> np.ndarray:
    """Convert trimmed text to float64, with NaN for gaps. `place` names a cell by its index."""
    gaps = pc.is_in(pc.ascii_lower(cells), pa.array(gap_words(hints)))
    plain = pc.if_else(gaps, None, cells)
    if decimal == ",":
        plain = pc.replace_substring(pc.replace_substring(plain, ".", ",,"), ",", ".")
    try:
        values = plain.cast(pa.float64())
    except pa.ArrowInvalid:
        plain = pc.replace_substring(plain, "\N{MINUS SIGN}", "-")
        bad = pc.index(pc.match_substring_regex(plain, NUMBER.replace(",", "")), False).as_py()
        if bad >= 0:
            raise ValueError(f"{place(bad)}: {_why_not(cells[bad].as_py(), decimal)}") from None
        values = plain.cast(pa.float64())
    return checked(values.to_numpy(zero_copy_only=False), hints, place)


def checked(values: np.ndarray, hints: Hints, place: Callable[[int], str]) -> np.ndarray:
    """Blank the numbers that stand for gaps, and refuse infinite ones."""
    exact = values.astype(np.float64)
    for word in hints.missing:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            exact[values == float(word.replace(",", "."))] = np.nan
    if np.isinf(exact).any():
        where = place(int(np.isinf(exact).argmax()))
        raise ValueError(f"{where}: the value is infinite. If it marks a gap, pass --missing inf.")
    return exact


def _why_not(text: str, decimal: str) -> str:
    shown = repr(text if len(text) < 40 else text[:37] + "...")
    if re.fullmatch(r"[+-]?[0-9][0-9.,' \xa0\u202f]*", text):
        return (
            f"{shown} is not a number with the decimal mark {decimal!r}. "
            "Use one decimal mark throughout (see --decimal), and no thousands separators."
        )
    return f"{shown} is not a number. Correct it or, if it marks a gap, pass it to --missing."


def render(values: np.ndarray, decimal: str) -> pa.Array:
    """The shortest text that reads back as each number; NaN becomes an empty cell."""
    text = pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")
    return text if decimal == "." else pc.replace_substring(text, ".", decimal)


def rounded(values: np.ndarray) -> np.ndarray:
    """Keep ten significant digits: more would only show rounding errors."""
    with np.errstate(all="ignore"):
        scale = 10 ** (_DIGITS - np.ceil(np.log10(np.abs(values))))
        return np.where((scale >= 1) & (scale < 1e22), np.round(values * scale) / scale, values)
