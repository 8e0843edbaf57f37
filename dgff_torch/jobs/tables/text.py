"""Delimited text as people save it: its encoding, separator, title and records."""

from __future__ import annotations

import codecs
import contextlib
import csv
import itertools
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman")
_SEPARATORS = ("\t", ";", ",", "|")
_SAMPLE_RECORDS, _SAMPLE_CHARACTERS = 1000, 300_000

#: The number of a record's first line, counted from 1, and its text.
Record = tuple[int, str]


@dataclass
class Hints:
    """What the user said about the files, and what we tell them that we assumed."""

    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def clean(name: object) -> str:
    """The form in which names are compared."""
    return unicodedata.normalize("NFC", str(name)).strip()


class TextFile:
    """A table whose header is found by the names that `known` accepts."""

    def __init__(self, path: Path, known: Callable[[str], bool], hints: Hints) -> None:
        self.path = path
        readings = []
        possible = encodings(path, hints.encoding)
        for self.encoding, self.separator in itertools.product(possible, _SEPARATORS):
            sample = self._sample()
            widths = Counter(len(cells) for _, cells in sample)
            width = max(widths, key=lambda w: (widths[w], w), default=0)
            matches = [sum(map(known, map(clean, cells))) for _, cells in sample[:30]]
            score = (max(matches, default=0), width > 1 and widths[width] > len(sample) / 2)
            readings.append((score, self.encoding, self.separator, sample, width, matches))
        _, self.encoding, self.separator, sample, width, matches = max(readings, key=lambda r: r[0])
        if width < 2 and len(sample and sample[0][1]) < 2:
            self.separator = ","
        if not any(any(map(str.strip, cells)) for _, cells in sample):
            raise ValueError(f"{path} is empty. Expected a header row, then a row per record.")
        if self.encoding in _CODE_PAGES and hints.encoding is None:
            hints.notes.append(f"{path} is not UTF-8; read it as {self.encoding} (see --encoding).")

        rows = zip(sample, matches, strict=False)
        titles = (_is_title(cells, found, width) for (_, cells), found in rows)
        start = next((i for i, title in enumerate(titles) if not title), 0)
        if not any(matches[: start + 1]):  # a title as wide as the table; numbers prove nothing
            words = (
                [clean(c) for c in cells if not c.strip().isdecimal()] for _, cells in sample[:30]
            )
            start = next((i for i, row in enumerate(words) if sum(map(known, row)) > 1), start)
        self.header_line, header = sample[start]
        if start:
            hints.notes.append(
                f"{path}: skipped what stands above the header in row {self.header_line}."
            )
        self.header = [cell.strip() for cell in header]
        self.sample = [cells for _, cells in sample[start + 1 :]]
        while len(self.header) > 1 and not self.header[-1]:  # a separator ends every line
            last = len(self.header) - 1
            if any(len(cells) > last and cells[last].strip() for cells in self.sample):
                break
            self.header.pop()

    def records(self) -> Iterator[Record]:
        """The records below the header, unparsed, so that skipping them is cheap."""
        return itertools.dropwhile(lambda record: record[0] <= self.header_line, self._records())

    def parse(self, records: list[Record]) -> list[list[str]]:
        """Split records into as many cells as the header has."""
        width, rows = len(self.header), []
        for line, text in records:
            cells = self._split(line, text)
            if len(cells) < width or any(map(str.strip, cells[width:])):
                raise ValueError(
                    f"{self.path}, row {line}: {len(cells)} cells, but the header has {width}. "
                    f"Give each row a cell per column, and quote text with {self.separator!r}."
                )
            rows.append(cells[:width])
        return rows

    def is_blank(self, text: str) -> bool:
        """Whether a record has only empty cells."""
        return not text.strip(self.separator + ' "\t\r\n')

    def _records(self) -> Iterator[Record]:
        with self.path.open(encoding=self.encoding, newline="") as file:
            numbered = enumerate(file, 1)
            for line, text in numbered:
                if '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next lines
                    text = self._completed(line, text, (more for _, more in numbered))
                if not text.isspace() or self.separator in text:
                    yield line, text.rstrip("\x1a")

    def _completed(self, line: int, text: str, rest: Iterator[str]) -> str:
        taken = [text]

        def lines() -> Iterator[str]:
            yield text
            for more in rest:
                taken.append(more)
                yield more
            raise csv.Error("it is never closed")

        self._split(line, lines())
        return "".join(taken)

    def _split(self, line: int, text: str | Iterator[str]) -> list[str]:
        if isinstance(text, str):
            if '"' not in text:
                return text.rstrip("\r\n").split(self.separator)
            text = iter([text])
        try:
            return next(csv.reader(text, delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"{self.path}, row {line}: a quote is broken ({error}).") from None

    def _sample(self) -> list[tuple[int, list[str]]]:
        sample, length = [], 0
        # An error may be this separator's fault. If not, it comes again when the rows are read.
        with contextlib.suppress(ValueError):
            for line, text in itertools.islice(self._records(), _SAMPLE_RECORDS):
                sample.append((line, self._split(line, text)))
                length += len(text)
                if length > _SAMPLE_CHARACTERS and len(sample) > 4:
                    break
        return sample


def _is_title(cells: list[str], matches: int, width: int) -> bool:
    filled = sum(bool(cell.strip()) for cell in cells)
    if matches > 1 or (matches and filled >= width - 1):
        return False
    return len(cells) != width or filled <= width / 2


def encodings(path: Path, given: str | None) -> list[str]:
    """The encodings in which the whole file can be read, the likeliest first."""
    with path.open("rb") as file:
        start = file.read(4096)
    certain = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if certain is None and b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4 or min(even, odd) > len(start) / 20:
            raise ValueError(
                f"{path} is not a text table. Save a spreadsheet as CSV, unpack an archive, and "
                "end the names of Parquet and NumPy files in .parquet and .npy."
            )
        certain = "utf-16-be" if even > odd else "utf-16-le"
    if _decodes(path, certain or "utf-8"):
        return [certain or "utf-8"]
    foreign = [char for char in start.decode("utf-8", "replace") if not char.isascii()]
    if not (certain or given) and 2 * foreign.count("\ufffd") < len(foreign):
        certain = "UTF-8"  # with a stray byte; a code page would garble all the rest
    possible = (
        [] if certain else [e for e in ([given] if given else _CODE_PAGES) if _decodes(path, e)]
    )
    if not possible:
        raise ValueError(
            f"{path} is not valid {certain or given}. Save it as UTF-8, or see --encoding."
        )
    return possible


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as file:
            while file.read(2**20):
                pass
    except UnicodeError:
        return False
    return True
