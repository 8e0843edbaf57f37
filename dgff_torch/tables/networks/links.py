"""Read the pairs of nodes that an edge list, a square matrix or a Matrix Market file links."""

from __future__ import annotations

import io
import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._names import clean, loose, match, natural
from .. import limits
from ..files import decoding
from ..hints import Hints
from ..table import Table
from .listing import Listing

WEIGHT_NAMES = r".*(weight|similarit|strength|affinit|correl|proximit|gewicht|poids).*|w"
LENGTH_NAMES = (
    r".*(dist|cost|length|travel|duration|entfernung|kosten|longueur).*|len|d"
    r"|(.*[ _])?(km|mi|miles|met(er|re)s|minutes|seconds|time)"
)
_SOURCE, _TARGET = "source|src|from", "target|dst|to"


@dataclass
class Links:
    """Pairs of nodes, shape (2, E), each with a number whose meaning is still open."""

    ends: np.ndarray
    values: np.ndarray | None
    size: int
    names: list[str] | None
    #: How the file was understood, and what it says of the numbers: "weights", "distances" or "".
    form: str
    meaning: str = ""
    #: Whether the file is a square matrix; and whether the numbers stand under some other header.
    is_matrix: bool = False
    is_unexplained: bool = False


def read_list(listing: Listing, table: Table) -> Links:
    """Two columns of nodes, and perhaps one of numbers."""
    wanted, asked = {loose(name) for name in table.names}, listing.asked()
    if len(asked) not in (0, 2, 3):
        raise ValueError("For an edge list, --graph-columns takes FROM,TO or FROM,TO,NUMBER.")
    pair = asked[:2] or _end_columns(listing, wanted)
    nodes = wanted | {loose(name) for i in pair for name in listing.names(i)}
    if listing.may_lack_header and any(loose(listing.header[i]) in nodes for i in pair):
        listing.lower_header()
    if not listing.rows:
        raise ValueError(f"{listing.source} is empty but for its header.")
    _drop_repeats(listing)
    for i in pair:
        listing.require_filled(i)
    names = sorted({clean(name) for i in pair for name in listing.names(i)}, key=natural)
    number = {name: i for i, name in enumerate(names)}
    ends = [
        np.array([number[clean(name)] for name in listing.names(i)])[listing.columns[i].encoded[0]]
        for i in pair
    ]
    form = f"edges from {listing.title(pair[0])} to {listing.title(pair[1])}"
    links = Links(np.stack(ends), None, len(names), names, form)
    column = asked[2] if len(asked) == 3 else None if asked else _number_column(listing, pair)
    if column is not None and listing.hints.edge_values != "none":
        links.values = listing.numbers([column])[0]
        links.form += f" with {listing.title(column)}"
        links.meaning = "weights" * listing.columns[column].is_called(WEIGHT_NAMES) or (
            "distances" * listing.columns[column].is_called(LENGTH_NAMES)
        )
        links.is_unexplained = listing.named and not (links.meaning or asked)
        if not links.is_unexplained or listing.hints.edge_values:
            listing.require_within(links.values, column, 0, np.inf)
        elif not (links.values >= 0).all():
            links.values, links.form = None, form
    return links


def _end_columns(listing: Listing, wanted: set[str]) -> list[int]:
    if (sources := listing.called(_SOURCE)) and (targets := listing.called(_TARGET)):
        return [sources[0], targets[0]]
    if len(listing.columns) < 2:
        raise ValueError(f"{listing.source} has one column. An edge list needs two of nodes.")
    keys = [i for i, c in enumerate(listing.columns[:20]) if c.is_whole or not c.is_numeric]
    if not listing.rows or len(listing.columns) == 2:
        keys = [0, 1]
    cells = {i: set(map(loose, listing.names(i))) for i in keys}

    def merit(pair: tuple[int, int]) -> tuple[float, bool, float]:
        """The ends are nodes of the table; or at least both columns hold the same things."""
        first, second = (cells[i] for i in pair)
        if not listing.rows:
            return 0, False, 0
        known = min(listing.share_in(i, wanted) for i in pair)
        plain = not any(
            listing.columns[i].is_counter
            or listing.columns[i].is_called(f"{WEIGHT_NAMES}|{LENGTH_NAMES}")
            for i in pair
        )
        covered = len((first | second) & wanted) / len(wanted)
        return round(known * covered, 1), plain, round(len(first & second) / len(first | second))

    pairs = list(itertools.combinations(keys, 2))
    best = max(pairs, key=merit, default=None)
    if best is None or (
        len(listing.columns) > 2 and not cells[best[0]] & cells[best[1]] and not merit(best)[0]
    ):
        raise ValueError(
            f"{listing.source}: no two columns hold the table's nodes. Name them with "
            "--graph-columns FROM,TO; or, if this file lists stations, pass it to --coordinates."
        )
    return list(best)


def _number_column(listing: Listing, pair: list[int]) -> int | None:
    numeric = [
        i
        for i, column in enumerate(listing.columns)
        if i not in pair and column.is_numeric and not column.gaps.all()
    ]
    for words in ("weights?", WEIGHT_NAMES, LENGTH_NAMES):
        named = [i for i in listing.called(words) if i not in pair]
        if named := [i for i in named if i in numeric or words == "weights?"]:
            return named[0]
    numeric = [i for i in numeric if i > min(pair) and not listing.columns[i].is_counter]
    return next((i for i in numeric if not listing.columns[i].is_called(".*id|.*code")), None)


def _drop_repeats(listing: Listing) -> None:
    key = np.zeros(listing.rows, np.int64)
    for column in listing.columns:
        key = np.unique(key * column.distinct + column.encoded[0], return_inverse=True)[1]
    first = np.unique(key, return_index=True)[1]
    if len(first) < listing.rows and not listing.hints.sum_repeats:
        listing.hints.note(
            f"{listing.source}: {listing.rows - len(first):,} rows repeat another exactly, and "
            "count once. To add them up, pass --sum-repeats."
        )
        listing.keep(np.sort(first))


def read_matrix(listing: Listing, table: Table) -> Links | None:
    """A square of numbers, with labels along both sides, one side or none. None if it is not."""
    width, rows, header = len(listing.columns), listing.rows, listing.header
    if listing.hints.graph_columns or (listing.called(_SOURCE) and listing.called(_TARGET)):
        return None
    if not rows or not all(column.is_numeric for column in listing.columns[1:50]):
        return None
    side = listing.columns[0].text.to_pylist()
    top = header if listing.named else None
    if not listing.named and width == rows and not listing.columns[0].text[0].as_py():
        top, side = [column.text[0].as_py() for column in listing.columns], side[1:]
        if sorted(match(top[1:], side)) != list(range(rows - 1)):
            return None
        listing.keep(np.arange(1, rows))
    elif listing.may_lack_header and width == rows + 1 and min(match(header[1:], side)) < 0:
        if not all(map(_is_number, header)):
            return None
        listing.lower_header()
        top = None
    rows = listing.rows
    labelled = width == rows + 1
    if not labelled and not (width == rows and listing.columns[0].is_numeric):
        return None
    columns = list(range(labelled, width))
    names = side if labelled else top
    if labelled and top is not None:  # the columns may stand in an order of their own
        if sorted(order := match(side, top[1:])) != list(range(rows)):
            return None
        columns = [1 + k for k in order]
    matrix = listing.numbers(columns).T
    # A short edge list is square too.
    if width <= 4 and not (labelled and top) and not _is_like_a_matrix(matrix, table):
        return None
    if (negative := matrix < 0).any():
        k = int(negative.any(0).argmax())
        listing.require_within(np.nan_to_num(matrix[:, k]), columns[k], 0, np.inf)
    if names is not None and len(set(names)) < len(names):
        raise ValueError(f"{listing.source} has two rows or columns of one name. Keep one.")
    order = sorted(range(rows), key=lambda i: natural(names[i]) if names and table.is_named else 0)
    matrix = np.nan_to_num(matrix[np.ix_(order, order)])
    names = None if names is None else [clean(names[i]) for i in order]
    ends, diagonal = np.stack(matrix.nonzero()), matrix.diagonal()
    form = f"a {'labelled ' * (names is not None)}square matrix"
    meaning = "weights" if (diagonal > 0).all() else ""
    return Links(ends, matrix[tuple(ends)], rows, names, form, meaning, is_matrix=True)


def _is_number(cell: str) -> bool:
    return cell.replace(".", "").replace(",", "").isdecimal()


def _is_like_a_matrix(matrix: np.ndarray, table: Table) -> bool:
    plain = np.nan_to_num(matrix)
    return len(matrix) >= len(table.names) and len(set(plain.diagonal())) == 1


def is_market(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(64).lower().replace(b"\0", b"")
    return b"%%matrixmarket" in start or ".mtx" in [ending.lower() for ending in path.suffixes[-2:]]


def read_market(path: Path, hints: Hints) -> Links:
    """Read Matrix Market, once the size that it declares is seen to be sensible."""
    import scipy.io
    import scipy.sparse

    with decoding.open_text(path, decoding.encodings(path, hints.encoding)[0]) as file:
        text = file.read().strip() + "\n"
    try:
        if "\0" in text:
            raise ValueError("it holds a null byte")
        rows, columns, entries = scipy.io.mminfo(io.StringIO(text))[:3]
        if max(rows, columns) > limits.DECLARED_NODES or entries > len(text) + rows:
            raise ValueError(
                f"it declares {rows:,} by {columns:,} nodes and {entries:,} entries, in "
                f"{len(text):,} characters. The limit is {limits.DECLARED_NODES:,} nodes, and "
                "every entry must be there. Correct the line that gives the size"
            )
        if rows != columns or not rows:
            raise ValueError(f"it has {rows:,} rows and {columns:,} columns, and must be square")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.StringIO(text)))
        values = matrix.data.astype(np.float64, casting="same_kind")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("its entries must be finite and not negative")
    except (ValueError, TypeError, OverflowError, RuntimeError) as error:
        raise ValueError(f"{path} is not a Matrix Market adjacency: {error}.") from None
    ends = np.stack([matrix.row, matrix.col]).astype(np.int64)
    return Links(ends, values, rows, None, "a Matrix Market file", "weights")
