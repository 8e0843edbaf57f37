"""Read delimited text, and detect its encoding, its separator and its header.

Each chunk of the text goes to the fastest of three readers that can handle it. Plain cells stay in
place as `Spans`. Arrow reads other chunks in which each line is a full row. Python's `csv` module,
or a splitter for spaces, reads the rest.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._options import option
from .. import cells, limits
from ..diagnostics import Diagnostics
from ..read_options import ReadOptions
from ..spans import Spans
from ..table_source import NodePredicate, RowBatch, TableSource
from . import decoding, header, splitting
from .header import Row

_SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
# The dialect is detected from a sample that ends at about this many lines or characters.
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 300_000
_BATCH_CHARACTERS = 3_000_000
# Beyond this many columns, Arrow's fixed cost per column and batch outweighs its speed.
_WIDEST_FOR_ARROW = 5000


class TextSource(TableSource):
    """A text file, which may be compressed, read in batches."""

    def __init__(
        self, path: Path, is_node: NodePredicate, options: ReadOptions, diagnostics: Diagnostics
    ) -> None:
        self.path, self.name = path, str(path)
        self.options, self.diagnostics = options, diagnostics
        possible = decoding.encodings(path, options.encoding)
        lines = self._sample(possible[0])
        if not any(line.strip(' \t,;|"') for line in lines):
            raise ValueError(f"{path} is empty. Expected a header row, then a row per record.")
        self.splitter = _choose_splitter(lines, is_node, options)
        samples = {name: _split(self.splitter, self._sample(name)) for name in possible}
        self.encoding = max(samples, key=lambda name: _count_names(samples[name], is_node))
        rows, self.separator = samples[self.encoding], self.splitter.separator
        if not any(any(row) for _, row in rows):  # the first row is broken: raise its error
            self._regular(list(self._rows(lines, 1)))
            raise ValueError(f"{path} is empty. Expected a header row, then a row per record.")

        head = header.locate(rows, is_node, options.header, self.separator in " \t")
        self.named, self.header_line = head.names is not None, head.line
        self.header = head.names or list(map(str, range(head.width)))
        below = [(line, row) for line, row in rows if line >= head.line + self.named]
        self._first_line = below[0][0] if below else max(len(lines), head.line) + 1
        self._written_width = header.usual_width(below) or head.width
        self._drop_trailing_separators([row for _, row in below])
        beyond = range(self._written_width, len(self.header))
        self.vacant = tuple(i for i in beyond if not any(any(row[i : i + 1]) for _, row in below))
        self.marked = self.encoding != "utf-8"
        self.form = f"{_SEPARATORS.get(self.separator, repr(self.separator))}-separated"
        self.form = self.form if len(self.header) > 1 else "text"
        if self.encoding in decoding.CODE_PAGES and options.encoding is None:
            diagnostics.note(
                f"{path} is not UTF-8; read it as {self.encoding} (see {option('encoding')})."
            )
        if any(any(row) for line, row in rows if line < head.line):
            diagnostics.note(
                f"{path}: skipped what stands above row {head.line} (see {option('header')})."
            )

    def batches(self) -> Iterator[RowBatch]:
        first = self._first_line
        for text in self._text_chunks():
            if batch := self._in_place(text, first) or self._by_arrow(text, first):
                first += batch.rows
            else:
                lines = text.split("\n")
                batch, first = self._regular(list(self._rows(lines, first))), first + len(lines)
            if batch.rows:
                yield batch

    def _sample(self, encoding: str) -> list[str]:
        """Read the first lines. Comments and blank lines do not count towards `_SAMPLE_LINES`."""
        lines, count, length = list[str](), 0, 0
        with decoding.open_text(self.path, encoding) as file:
            for line in itertools.islice(file, 100 * _SAMPLE_LINES):
                if len(line) > limits.COLUMNS and max(map(line.count, ",;\t|")) >= limits.COLUMNS:
                    raise ValueError(
                        f"{self.path}, row {len(lines) + 1}: the line is too long, with over "
                        f"{limits.COLUMNS:,} cells. If it has lost its breaks, export it again."
                    )
                lines.append(line.rstrip("\n\x1a"))
                count, length = count + (line[0] not in "#\n"), length + len(line)
                enough = length > _SAMPLE_CHARACTERS and count > 4
                if count >= _SAMPLE_LINES + (self.options.header or 0) or enough:
                    break
                if length > 2 * limits.LINE:
                    break
        return lines

    def _drop_trailing_separators(self, rows: list[list[str]]) -> None:
        """Drop the empty, unnamed columns that separators at the ends of the lines produce."""
        width = len(self.header)
        while width > 1 and not (self.named and self.header[width - 1]):
            if any(len(row) >= width and row[width - 1] for row in rows):
                break
            width -= 1
        self.header = self.header[:width]

    def _text_chunks(self) -> Iterator[str]:
        """Yield the body in chunks of whole records, each without its last line break."""
        size = max(_BATCH_CHARACTERS, min(200 * len(self.header), limits.LINE))
        with decoding.open_text(self.path, self.encoding) as file:
            for _ in itertools.islice(file, self._first_line - 1):
                pass
            while text := file.read(size):
                fragments = [text, file.readline()]
                quotes = sum(fragment.count('"') for fragment in fragments if '"' in fragment)
                # Read on while a quoted cell of several lines is open.
                while quotes % 2 and fragments[-1] and len(fragments) < 1000:
                    fragments.append(file.readline())
                    quotes += fragments[-1].count('"')
                text = "".join(fragments)
                text = text.removesuffix("\n") if fragments[-1] else text.rstrip("\n\x1a")
                if text or fragments[-1]:
                    yield text

    def _in_place(self, text: str, first: int) -> RowBatch | None:
        """Like `_by_arrow`, but faster. None if a cell is quoted or has blanks around it."""
        if not 1 < len(self.header) == self._written_width <= _WIDEST_FOR_ARROW:
            return None
        spans = Spans.of(text, self.separator, len(self.header))
        return None if spans is None else RowBatch(spans, np.arange(len(spans.ends)) + first)

    def _by_arrow(self, text: str, first: int) -> RowBatch | None:
        """Read a chunk with Arrow, or return None unless each line is a full row."""
        width, count = len(self.header), text.count("\n") + 1
        if self.separator == " " or not 1 < width <= self._written_width <= _WIDEST_FOR_ARROW:
            return None
        if '"' in text and (text.count('"') % 2 or f'{self.separator} "' in text or text[0] == " "):
            return None
        names, data = list(map(str, range(self._written_width))), text.encode(errors="replace")
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowException:
            return None
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        if not text.isascii() or any(
            blank in text for blank in " \t\v\f" if blank != self.separator
        ):
            columns = list(map(pc.utf8_trim_whitespace, columns))
        if len(table) != count or any(pc.any(pc.not_equal(c, "")).as_py() for c in columns[width:]):
            return None
        return RowBatch(columns[:width], np.arange(count) + first)

    def _rows(self, lines: list[str], first: int) -> Iterator[Row]:
        try:
            yield from self.splitter.rows(lines, first)
        except splitting.BrokenQuote as error:
            raise ValueError(f"{self.path}, {error}") from None

    def _regular(self, rows: list[Row]) -> RowBatch:
        """Leave out blank lines and remarks, and require a cell per column of all other rows."""
        width, kept = len(self.header), []
        for line, row in rows:
            if (
                self.separator == " "
                and len(row) > width
                and not header.has_datum(row[width - 1 :])
            ):
                row = [*row[: width - 1], " ".join(row[width - 1 :])]  # a name with spaces
            if len(row) >= width and not any(row[width:]):  # in one column a blank line is a gap
                kept.append((line, row[:width]))
            elif self._written_width <= len(row) < width and header.has_datum(row):
                kept.append((line, row + [""] * (width - len(row))))
            elif header.is_comment(row) or (any(row) and self._is_remark(line, row)):
                self.diagnostics.note(f"{self.path}: skipped remarks between or below the rows.")
            elif any(row):
                raise ValueError(
                    f"{self.path}, row {line}: {len(row)} cells, but the header has {width}. Give "
                    f"each row a cell per column, and quote text with {self.separator!r}; or see "
                    f"{option('header')} and {option('separator')}."
                )
        return RowBatch.of_text([row for _, row in kept], [line for line, _ in kept], width)

    def _is_remark(self, line: int, row: list[str]) -> bool:
        """Whether a short row has units or a footnote. A truncated one would hold some datum."""
        is_short = len(row) <= len(self.header) / 2 or " " in row[0]
        return not header.has_datum(row) and (is_short or line <= self.header_line + 2)


def _split(splitter: splitting.Separated, lines: list[str]) -> list[Row]:
    """Split a sample into rows, as far as its quotes are intact."""
    rows: list[Row] = []
    # A broken quote may be due to a wrong separator. If not, the error recurs when the rows are
    # read.
    try:
        rows.extend(splitter.rows(lines, 1))
    except splitting.BrokenQuote:
        if rows:
            rows.append((rows[-1][0] + 1, [""]))
    return rows


def _count_names(rows: list[Row], is_node: NodePredicate) -> int:
    """Count the non-ASCII cells that name nodes, which is evidence for an encoding."""
    return sum(map(is_node, {cell for _, row in rows for cell in row if not cell.isascii()}))


def _choose_splitter(
    lines: list[str], is_node: NodePredicate, options: ReadOptions
) -> splitting.Separated:
    """Choose the separator that gives rows of one width.

    Candidates are ranked by the nodes' names that they reveal, then by whether they give a header,
    and then by the fraction of cells that are numbers, times or gaps.
    """

    def make(separator: str) -> splitting.Separated:
        return splitting.for_spaces(lines) if separator == " " else splitting.Separated(separator)

    if options.separator:
        return make(options.separator)
    plain = [line.strip(" ") for line in lines if line.strip() and not line.startswith("#")]
    numbers = [line for line in plain[1:] if re.fullmatch(r"-?[0-9]+(,[0-9]+)?", line)]
    if not re.search(r"[,;|\t]", "".join(plain[:1])) and any("," in line for line in numbers):
        gaps = sum(cells.kind(line.strip('"')) is cells.CellKind.GAP for line in plain[1:])
        if len(numbers) + gaps == len(plain) - 1:  # one column, with decimal commas
            return splitting.Separated(";")

    best: tuple[tuple[float, ...], splitting.Separated] = (), splitting.Separated(",")
    for separator in (mark for mark in _SEPARATORS if any(mark in line for line in plain)):
        if separator == " " and best[0] and best[0][-1] > 0.6:
            break
        rows = _split(splitter := make(separator), lines)
        width = header.usual_width(rows)
        body = [row for _, row in rows if any(row) and not header.is_comment(row)]
        full = [row for row in body if len(row) == width]
        if width < 2 or width * len(full) <= sum(map(len, body)) / 2:
            continue
        headed = False
        with contextlib.suppress(ValueError):
            headed = (
                header.locate(rows, is_node, options.header, separator in " \t").names is not None
            )
        seen = [cell for row in full[-10:] for cell in row[:50]]
        data = sum(cells.kind(cell) is not cells.CellKind.TEXT for cell in seen) / len(seen)
        names = max(sum(is_node(c) for c in row[:50] if not cells.is_datum(c)) for row in full[:30])
        # Spaces stand inside cells too, so they must do clearly better.
        score = (names, headed and data > 0, data * (0.6 if separator == " " else 1))
        best = max(best, (score, splitter), key=lambda found: found[0])
    return best[1]
