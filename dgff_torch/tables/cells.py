"""Classify cells as gaps, numbers, times or text, and convert Arrow columns to text.

The patterns are valid both in Python's `re` and in Arrow's RE2.
"""

from __future__ import annotations

import enum
import functools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .times import zones
from .times.stamps import CLOCK, STAMP

#: The usual markers of a gap, in lower case.
GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat")
#: Less usual markers, which are also read as gaps, but are reported to the user.
LIKELY_GAPS = (
    *("-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "..", "...", "\\n", "n.a.", "-nan"),
    *("missing", "nodata", "no data", "#div/0!", "#value!", "#num!", "#null!", "#ref!"),
    *("mq", "***", "****", "*****", "******"),
)
#: Spaces and apostrophes, which can mark thousands but never decimals.
SPACERS = " '\xa0\u202f\u2009\u2019"
#: Digits with any decimal and thousands marks, perhaps after the < or > of a censored value, or
#: before the * or # of an estimate.
NUMBER = (
    rf"^(?:[<>≤≥]=? ?)?[+\-\u2212]?(?:[0-9]+(?:[.,{SPACERS}][0-9]{{3}})*[.,]?[0-9]*|[.,][0-9]+)"
    r"(?:[eE][+-]?[0-9]+)?(?: ?%|[*#]{1,3})?$"
).replace(r"\u2212", "\N{MINUS SIGN}")
#: The label of a row or column that sums up the others.
TOTAL = (
    r"(?i)^(?:[a-z]+ )?(?:(?:sub)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average"
    r"|avg|mittel|mittelwert|moyenne|median|min|minimum|max|maximum|std|stdev|count)(?:[ :.(].*)?$"
)
#: The usual sentinels: runs of nines and the like, and the limits of integer types.
SENTINEL = (
    r"-?(99+(\.9+)?|[6-8]{3,}(\.[6-8]+)?|99+[5-8]|[6-8]999+|3276[78]|65535|214748364[78])|-1000+"
)
# A longer cell is text, whatever it holds.
_MAX_DATUM_LENGTH = 64


class CellKind(enum.Enum):
    GAP = enum.auto()
    NUMBER = enum.auto()
    TIME = enum.auto()
    TEXT = enum.auto()


def kind(cell: str) -> CellKind:
    """Classify one trimmed cell. Digits alone are a number, though they may spell a date."""
    return CellKind.TEXT if len(cell) > _MAX_DATUM_LENGTH else _kind(cell)


@functools.lru_cache(4096)
def _kind(cell: str) -> CellKind:
    if cell.lower() in GAPS or cell.lower() in LIKELY_GAPS:
        return CellKind.GAP
    if re.match(NUMBER, cell) or cell.lower() == "inf":
        return CellKind.NUMBER
    return CellKind.TIME if re.match(STAMP, cell) or re.match(CLOCK, cell) else CellKind.TEXT


def is_datum(cell: str) -> bool:
    """Whether a cell is a number or a time."""
    return kind(cell) in (CellKind.NUMBER, CellKind.TIME)


def is_numeric(column: pa.DataType) -> bool:
    """Whether a column's type says that it holds numbers."""
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
    return any(test(column) for test in tests)


def as_text(column: pa.Array) -> pa.Array:
    """Convert any column to trimmed text, with "" for null. Distinct values stay distinct."""
    if pa.types.is_duration(column.type):  # in seconds
        column = pc.divide(column.cast(pa.duration("us"), safe=False).cast(pa.int64()), 1e6)
    try:
        text = to_string(column)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structs, bytes that are no text
        values = column.to_pylist()
        text = pa.array([x if x is None else str(x) for x in values], pa.string())
    return pc.utf8_trim_whitespace(text).fill_null("")


def to_string(column: pa.Array) -> pa.Array:
    """Cast to text, with the same result in every release of Arrow and on every system."""
    if pa.types.is_dictionary(column.type):
        return to_string(column.dictionary).take(column.indices)
    if pa.types.is_timestamp(column.type) and column.type.tz:
        return zones.as_text(column)
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    return column.cast(pa.string())


def as_strings(column: pa.Array) -> pa.Array:
    """Like `as_text`, but return a string column without nulls as it is, untrimmed."""
    return column if column.type == pa.string() and not column.null_count else as_text(column)


def flags(test: pa.Array) -> np.ndarray:
    """Convert an Arrow boolean array to NumPy, with False for null."""
    return test.fill_null(False).to_numpy(zero_copy_only=False, writable=True)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Flag the cells that contain a match of a regular expression."""
    return flags(pc.match_substring_regex(text, pattern))


def is_gap(text: pa.Array, markers: tuple[str, ...] = ()) -> np.ndarray:
    """Flag the cells that are gaps, by the built-in markers or by the user's `markers`."""
    words = [*GAPS, *LIKELY_GAPS, *(word.strip().lower() for word in markers)]
    lower = pc.ascii_lower if "".join(markers).isascii() else pc.utf8_lower  # the first is faster
    return flags(pc.is_in(lower(text), pa.array(words)))


def encoded(column: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Dictionary-encode a column: return each cell's code, and the distinct cells.

    The distinct cells are in the order of their first appearance.
    """
    found = pc.dictionary_encode(column, null_encoding="encode")
    return found.indices.to_numpy(), found.dictionary
