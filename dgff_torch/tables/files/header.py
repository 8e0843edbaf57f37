"""Find the header among titles, comments and units, or find that there is none."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import NamedTuple

from ..._options import option
from .. import cells
from ..cells import CellKind
from ..table_source import NodePredicate

#: The number of a row's first line, counted from 1, and its trimmed cells.
Row = tuple[int, list[str]]

# At most this many cells of a row are examined.
_SAMPLE_CELLS = 200
# At most this many rows of the body are examined.
_SAMPLE_ROWS = 20


class Head(NamedTuple):
    """The header's names and its line. Without a header: None, and the first row's line."""

    names: list[str] | None
    line: int
    width: int


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("#") and cells.kind(row[0]) is not CellKind.GAP


def has_datum(row: list[str]) -> bool:
    return any(map(cells.is_datum, row[:_SAMPLE_CELLS]))


def usual_width(rows: list[Row]) -> int:
    """The number of cells in the rows that hold most of the data."""
    plain = [row for _, row in rows if any(row) and not is_comment(row)]
    widths = Counter(map(len, [row for row in plain if has_datum(row)] or plain))
    return max(widths, key=lambda width: (width * widths[width], width), default=0)


def locate(
    rows: list[Row], is_node: NodePredicate, forced: int | None, row_names: bool = False
) -> Head:
    """Find the header in a source's first rows, at least one of which is not empty.

    Args:
        rows: The first rows.
        is_node: Tells the names of nodes.
        forced: The header's line if the user gave it, or 0 for no header.
        row_names: Allow a header that lacks its first cell, as R and pandas write it.
    """
    width = usual_width(rows)
    plain = [(line, row) for line, row in rows if any(row) and not is_comment(row)]
    if forced or not plain:
        line, row = next(((n, row) for n, row in rows if n == forced), rows[-1])
        if forced and line != forced:
            raise ValueError(
                f"{option('header', forced)} is not among the first rows that hold something."
            )
        return Head(_uncommented(row) or [""], line, len(_uncommented(row)) or 1)
    # Some rows of data may end in separators that the others leave out.
    full = [
        (line, row[:width])
        for line, row in plain
        if len(row) == width or (len(row) > width and has_datum(row) and not any(row[width:]))
    ]
    kinds = _column_kinds([row for _, row in full[max(len(full) // 2, 1) :][:_SAMPLE_ROWS]], width)
    data = next(((line, row) for line, row in full if _conforms(row, kinds)), None)
    if forced == 0:
        return Head(None, (data or full[0])[0], width)

    # Rank the rows above the data. The header names nodes, has distinct cells, is not a comment,
    # and stands in the last paragraph, below any titles.
    candidates, previous, section = [], 0, 0
    above = [(line, row) for line, row in rows if any(row) and (not data or line < data[0])]
    for k, (line, row) in enumerate(above):
        section, previous = section + (line > previous + 1), line
        comment, row = is_comment(row), _uncommented(row)
        row = ["", *row] if row_names and len(row) == width - 1 > 1 else row
        if _could_head(row, width) and (not comment or k >= len(above) - 2):
            distinct: int = len(set(row[1:])) == len(row[1:]) or len(set(row)) > 0.6 * len(row) > 2
            distinct += distinct and all(row[1:width])  # a row of group titles has blanks
            rank = (_named(row, kinds, is_node), distinct, not comment, section * bool(data), -line)
            candidates.append((rank, Head(row, line, len(row))))
    if data and _are_ids(data[1], [row for line, row in full if line > data[0]], is_node):
        rank = (_named(data[1], kinds, is_node), False, False, 0, 0)
        candidates.append((rank, Head(data[1], data[0], width)))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1]
    if data and above and _heads_loosely(last := above[-1][1], [row for _, row in full]):
        return Head(last, above[-1][0], len(last))
    return Head(None, data[0], width) if data else Head(plain[0][1], plain[0][0], len(plain[0][1]))


def _uncommented(row: list[str]) -> list[str]:
    if not is_comment(row):
        return row
    return [row[0].lstrip("# ") or "#", *row[1:]]


def _could_head(row: list[str], width: int) -> bool:
    """Whether a row is wide and full enough to be the header, unlike a title.

    A header may lack its first cell, or end in a separator.
    """
    filled = sum(map(bool, row))
    if len(row) != width and len(row) - (not row[-1]) not in (width, width - 1 * (len(row) > 2)):
        return False
    return (filled > width / 2 or (filled > 0 and not row[0])) and not row[0].endswith((":", "="))


def _heads_loosely(row: list[str], body: list[list[str]]) -> bool:
    """Whether a row is the header although it has more or fewer separators than those below it.

    It must name every column that holds something, and each only once.
    """
    used = max(k + 1 for other in body for k, cell in enumerate(other) if cell)
    names = list(filter(None, row))
    return (
        1 < used <= len(row)
        and all(row[1:used])
        and len(set(names)) == len(names)
        and not is_comment(row)
    )


def _column_kinds(body: list[list[str]], width: int) -> list[CellKind]:
    """Return the most common kind of cell in each column, not counting gaps."""
    kinds = []
    for column in range(min(width, _SAMPLE_CELLS)):
        counts = Counter(cells.kind(row[column]) for row in body)
        del counts[CellKind.GAP]
        kinds.append(counts.most_common(1)[0][0] if counts else CellKind.GAP)
    return kinds


def _conforms(row: list[str], kinds: list[CellKind]) -> bool:
    """Whether a row is like those further down: no word or date where they have numbers."""
    pairs = [(cells.kind(cell), usual) for cell, usual in zip(row, kinds, strict=False)]
    if (CellKind.TIME, CellKind.TIME) in pairs and (CellKind.TIME, CellKind.NUMBER) not in pairs:
        return True
    clash = any(
        (usual is CellKind.TIME and own is not usual)
        or (usual in (CellKind.NUMBER, CellKind.GAP) and own in (CellKind.TEXT, CellKind.TIME))
        for own, usual in pairs
    )
    return not clash and any(own is CellKind.NUMBER for own, _ in pairs)


def _named(row: list[str], kinds: list[CellKind], is_node: NodePredicate) -> int:
    """Count the columns of data that a row names as nodes. Return 0 if that is under half."""
    above = [cell for cell, usual in zip(row, kinds, strict=False) if usual is not CellKind.TEXT]
    count = sum(map(is_node, set(above)))
    return count if count >= len(above) / 2 else 0


def _are_ids(row: list[str], body: list[list[str]], is_node: NodePredicate) -> bool:
    """Whether a row of numbers is a header of numeric ids, rather than the first row of data."""
    kinds = [cells.kind(cell) for cell in row[:_SAMPLE_CELLS]]
    names = [cell for cell in row if re.match(cells.NUMBER, cell[:64])]
    if CellKind.TIME in kinds or CellKind.GAP in kinds[1:-1] or len(set(names)) < len(names):
        return False
    if names and all(map(is_node, names)) and all(row[1:]) | (len(names) > 2):
        return True
    if not names or not all(re.fullmatch("[0-9]{1,30}", name) for name in names):
        return False
    numbers = [int(name) for name in names]
    below = [c for other in body[:_SAMPLE_ROWS] for c in other[:_SAMPLE_CELLS] if cells.is_datum(c)]
    counted = numbers == list(range(numbers[0], numbers[0] + len(numbers))) and numbers[0] < 2
    fractions = sum(not cell.lstrip("-").isdecimal() for cell in below) > len(below) / 2
    longer = min(map(len, names)) > max(map(len, below), default=0) + 1
    years = numbers[0] > 1700 and len({b - a for a, b in itertools.pairwise(numbers)}) == 1
    padded = any(name != str(int(name)) for name in names)
    if len(names) < 3:
        return counted or longer or padded
    ascending = len(names) > 5 and numbers == sorted(numbers)
    return counted or years or fractions or longer or padded or ascending
