"""The interface of every file or DataFrame: a header, and batches of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._labels import clean, listed
from .._options import option
from .spans import Spans

#: Tells whether a cell is the name of a node. While a graph's file is read, it tells the table's
#: stations instead.
NodePredicate = Callable[[str], bool]

#: The approximate number of cells in a batch.
BATCH_CELLS = 500_000


class RowBatch(NamedTuple):
    """Some rows, stored by column, and the number by which a message names each row."""

    columns: Sequence[pa.Array]
    lines: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.lines)

    @property
    def spans(self) -> Spans | None:
        """The raw text of the rows, if the columns are still views into it."""
        return self.columns if isinstance(self.columns, Spans) else None

    def take(self, rows: np.ndarray) -> RowBatch:
        """Select rows by their indices or by a boolean mask."""
        if rows.dtype == bool and rows.all():
            return self
        index = pa.array(np.flatnonzero(rows) if rows.dtype == bool else rows)
        return RowBatch([column.take(index) for column in self.columns], self.lines[rows])

    @staticmethod
    def joined(batches: Iterable[RowBatch]) -> RowBatch:
        """Concatenate the rows of several batches."""
        parts = list(batches)
        columns = zip(*(part.columns for part in parts), strict=True)
        lines = np.concatenate([part.lines for part in parts])
        return RowBatch([pa.concat_arrays(column) for column in columns], lines)

    @staticmethod
    def of_text(rows: Sequence[Sequence[str]], lines: Sequence[int], width: int) -> RowBatch:
        """Build a batch from rows of text that each have `width` cells."""
        flat = pa.array(rows, pa.list_(pa.string())).flatten()
        flat = flat.take(np.arange(len(flat)).reshape(len(rows), width).T.ravel())
        columns = [flat.slice(i * len(rows), len(rows)) for i in range(width)]
        return RowBatch(columns, np.array(lines, np.int64))


class TableSource(ABC):
    """Rows under a header, which can be read any number of times."""

    #: What messages call the source, such as its path.
    name: str
    #: Its format in a few words, such as "Parquet".
    form: str
    #: Each column's name, or its index as text if the source is not `named`.
    header: list[str]
    named = True
    #: The line of the header, or of the first row if there is none. 0 if it was not guessed.
    header_line = 0
    #: Whether it is an array, which holds only readings, so that no schema need be inferred.
    bare = False
    #: Columns that label the rows, as a DataFrame's index does.
    index: tuple[int, ...] = ()
    #: Columns that the header names, but that most rows leave out and none was seen to fill.
    vacant: tuple[int, ...] = ()
    #: The decimal mark, if the format determines it.
    decimal: str | None = None
    # The remaining attributes describe what an output should preserve.
    separator = ","
    #: Whether a text output starts with a byte-order mark.
    marked = False
    #: The schema of a Parquet file.
    arrow_schema: pa.Schema | None = None
    #: The type that each column had in a workbook, before it became text.
    cell_types: Sequence[type] = ()

    @abstractmethod
    def batches(self) -> Iterator[RowBatch]:
        """Iterate over the rows below the header, in order. No batch is empty."""

    def find(self, name: str, option_name: str) -> int:
        """Find the column that an option names: by its header in any case, or its number from 1."""
        names = [clean(cell) for cell in self.header] if self.named else []
        for fold in (str, str.casefold):
            if fold(clean(name)) in (folded := [fold(cell) for cell in names]):
                return folded.index(fold(clean(name)))
        if name.isdecimal() and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        raise ValueError(
            f"{self.name} has no column {name!r}, which {option(option_name)} names. "
            f"Its columns are {listed(names) or f'1 to {len(self.header)}'}."
        )

    def title(self, column: int) -> str:
        """Describe a column for a message."""
        name = self.header[column]
        return repr(name[:60]) if self.named and name else str(column + 1)

    def titles(self, columns: Iterable[int]) -> str:
        return listed(map(self.title, columns))

    def place(self, line: int, column: int) -> str:
        """Describe a cell for a message."""
        return f"{self.name}, row {line}, column {self.title(column)}"


class InMemorySource(TableSource):
    """A source whose rows are all held in memory."""

    def __init__(self, name: str, form: str, header: list[str], body: RowBatch) -> None:
        self.name, self.form, self.header, self.body = name, form, header, body

    def batches(self) -> Iterator[RowBatch]:
        size = rows_per_batch(len(self.header))
        for start in range(0, self.body.rows, size):
            columns = [column.slice(start, size) for column in self.body.columns]
            yield RowBatch(columns, self.body.lines[start : start + size])


def rows_per_batch(width: int) -> int:
    return max(BATCH_CELLS // max(width, 1), 16)
