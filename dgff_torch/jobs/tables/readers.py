"""Tables of readings, streamed in blocks of rows from text, Parquet or NumPy files."""

from __future__ import annotations

import itertools
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from . import numbers
from .text import Hints, Record, TextFile, clean

_LABEL_NAMES = re.compile(
    r"|time|date|date[ _]?time|time[ _]?stamp|day|hour|week|month|year|step|label|name|id"
    r"|row|index|sample|signal|unnamed: 0|__index_level_\d+__"
)


class Chunk(NamedTuple):
    """Some rows: their readings (rows, readings' columns), labels, and readings as written."""

    values: np.ndarray
    labels: list[pa.Array]
    text: pa.Array | None
    row_numbers: list[int]


class Table(ABC):
    """A file with a row per signal. Its columns are `readings`, one per node, and `labels`."""

    #: Each column's name; None for an array, whose columns go by position.
    header: list[str] | None
    readings: list[int]
    labels: list[int]
    rows: int
    separator, decimal = ",", "."
    #: Whether text output needs a byte-order mark, as a spreadsheet's files do.
    marked = False
    dtype: Any = np.float64
    schema: pa.Schema | None = None

    def __init__(self, path: Path, hints: Hints) -> None:
        self.path, self.hints = path, hints

    @abstractmethod
    def blocks(self, size: int) -> Iterator[Any]:
        """Consecutive pieces of about `size` rows, still unparsed. They can be sliced."""

    @abstractmethod
    def parse(self, block: Any) -> Chunk:
        """Read a block, or a slice of one."""

    @property
    def names(self) -> list[str]:
        """The names of the readings' columns."""
        return [self.header[i] if self.header else str(i) for i in self.readings]

    def _split_columns(self, known: Callable[[str], bool], is_text: Callable[[int], bool]) -> None:
        assert self.header is not None
        names, asked = [clean(name) for name in self.header], set(map(clean, self.hints.labels))
        if absent := asked - set(names):
            raise ValueError(f"{self.path} has no column {min(absent)!r}, which --label names.")
        for name, count in Counter(names).items():
            if count > 1:
                first, second = [i + 1 for i, other in enumerate(names) if other == name][:2]
                raise ValueError(
                    f"{self.path}: column {name!r} is repeated (columns {first} and {second}). "
                    "Keep one column per node."
                )
        self.labels = [
            i
            for i, name in enumerate(names)
            if name in asked
            or (not known(name) and (_LABEL_NAMES.fullmatch(name.lower()) or is_text(i)))
        ]
        self.readings = sorted(set(range(len(names))) - set(self.labels))
        if guessed := [repr(names[i]) for i in self.labels if i and names[i] not in asked]:
            self.hints.notes.append(f"{self.path}: kept as labels, unfilled: {', '.join(guessed)}.")
        if not self.readings:
            raise ValueError(f"{self.path}: no column is named after a node of the graph.")

    def _place(self, row_numbers: list[int]) -> Callable[[int], str]:
        def place(cell: int) -> str:
            row, column = divmod(cell, len(self.readings))
            return f"{self.path}, row {row_numbers[row]}, column {self.names[column]!r}"

        return place


class TextTable(Table):
    def __init__(self, path: Path, known: Callable[[str], bool], hints: Hints) -> None:
        super().__init__(path, hints)
        self.file = file = TextFile(path, known, hints)
        self.header, self.separator = file.header, file.separator
        self.marked = file.encoding != "utf-8"
        sample, gaps = (
            [row for row in file.sample if len(row) >= len(file.header)],
            numbers.gap_words(hints),
        )

        def is_text(column: int) -> bool:
            cells = [cell for row in sample if (cell := row[column].strip()).lower() not in gaps]
            return 2 * sum(not re.match(numbers.NUMBER, cell) for cell in cells) > len(cells)

        self._split_columns(known, is_text)
        cells = (row[i] for row in sample for i in self.readings)
        self.decimal = numbers.decimal_mark(path, cells, self.separator, hints)
        self.rows = sum(1 for _ in self._records())

    def _records(self) -> Iterator[Record]:
        # Without a label, a row of empty cells is a signal that is missing altogether.
        records = self.file.records()
        return (r for r in records if not self.file.is_blank(r[1])) if self.labels else records

    def blocks(self, size: int) -> Iterator[list[Record]]:
        records = self._records()
        while block := list(itertools.islice(records, size)):
            yield block

    def parse(self, block: list[Record]) -> Chunk:
        rows, lines = self.file.parse(block), [line for line, _ in block]
        cells = pc.utf8_trim_whitespace(pa.array(rows, pa.list_(pa.string())).flatten())
        grid = np.arange(len(cells)).reshape(len(rows), len(self.file.header))
        text = cells.take(grid[:, self.readings].ravel()) if self.labels else cells
        values = numbers.parse(text, self.decimal, self.hints, self._place(lines))
        labels = [cells.take(grid[:, i]) for i in self.labels]
        return Chunk(values.reshape(len(rows), len(self.readings)), labels, text, lines)


class ParquetTable(Table):
    _ROW = "\0row"

    def __init__(self, path: Path, known: Callable[[str], bool], hints: Hints) -> None:
        super().__init__(path, hints)
        try:
            with pq.ParquetFile(path) as file:
                self.schema, self.rows = file.schema_arrow, file.metadata.num_rows
        except pa.ArrowInvalid as error:
            raise ValueError(f"{path} is empty, truncated or not Parquet ({error}).") from None
        self.header = names = self.schema.names
        types = self.schema.types
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        self._split_columns(known, lambda i: not _is_numeric(types[i]) or names[i] in index)
        if all(types[i] == pa.float32() for i in self.readings):
            self.dtype = np.float32

    def blocks(self, size: int) -> Iterator[pa.RecordBatch]:
        start = 1
        try:
            with pq.ParquetFile(self.path, buffer_size=2**16, pre_buffer=False) as file:
                for batch in file.iter_batches(size, use_threads=False):
                    yield batch.append_column(self._ROW, pa.array(np.arange(len(batch)) + start))
                    start += len(batch)
        except (OSError, pa.ArrowException) as error:
            raise ValueError(f"{self.path} is damaged at or after row {start} ({error}).") from None

    def parse(self, block: pa.RecordBatch) -> Chunk:
        rows, width = block[self._ROW].to_pylist(), len(self.readings)
        values, place = np.empty((len(rows), width)), self._place(rows)
        for j, column in enumerate(block.select(self.readings).columns):

            def within(row: int, j: int = j) -> str:
                return place(row * width + j)

            if _is_numeric(column.type):
                column = (
                    column if column.type == pa.float32() else column.cast(pa.float64(), safe=False)
                )
                values[:, j] = numbers.checked(column.to_numpy(False), self.hints, within)
            else:
                text = pc.utf8_trim_whitespace(column.cast(pa.string()))
                values[:, j] = numbers.parse(text, self.hints.decimal or ".", self.hints, within)
        return Chunk(values, block.select(self.labels).columns, None, rows)


class ArrayTable(Table):
    def __init__(self, path: Path, known: Callable[[str], bool], hints: Hints) -> None:
        super().__init__(path, hints)
        try:
            array = self._open()
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{path} is empty, truncated or not a NumPy array ({error})."
            ) from None
        if array.ndim != 2 or array.dtype.kind not in "fiu":
            raise ValueError(
                f"{path} holds {array.dtype} of shape {array.shape}. "
                "Expected real numbers, with a row per signal and a column per node."
            )
        self.header, self.labels, self.readings = None, [], list(range(array.shape[1]))
        self.rows, self.dtype = len(array), np.float32 if array.dtype == np.float32 else np.float64

    def _open(self) -> np.ndarray:
        # Mapped anew for each block, so that the pages of earlier ones are let go.
        return np.atleast_2d(np.lib.format.open_memmap(self.path, "r"))

    def blocks(self, size: int) -> Iterator[range]:
        return (range(self.rows)[start : start + size] for start in range(0, self.rows, size))

    def parse(self, block: range) -> Chunk:
        rows, values = (
            [i + 1 for i in block],
            np.array(self._open()[block.start : block.stop], order="C"),
        )
        return Chunk(numbers.checked(values, self.hints, self._place(rows)), [], None, rows)


def file_kind(path: Path) -> str:
    """ "parquet", "npy" or "text", by the name's ending."""
    return {".parquet": "parquet", ".pq": "parquet", ".npy": "npy"}.get(path.suffix.lower(), "text")


def open_table(path: Path, known: Callable[[str], bool], hints: Hints) -> Table:
    """Read a table's layout. `known` tells the names of nodes."""
    kinds: dict[str, Any] = {"parquet": ParquetTable, "npy": ArrayTable, "text": TextTable}
    table: Table = kinds[file_kind(path)](path, known, hints)
    if not table.rows:
        raise ValueError(f"{path} is empty but for its header. Expected a row per signal.")
    return table


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)
