"""Cells as stretches of one text, which can be read and replaced without taking it apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NEWLINE = ord("\n")


class Spans(Sequence[pa.Array]):
    """Lines of cells that need neither unquoting nor trimming. A column is cut out when asked for.

    Attributes:
        starts, ends: Where each cell lies in `data`, shape (rows, columns).
    """

    def __init__(self, data: bytes, separator: str, ends: np.ndarray) -> None:
        self.data, self.separator, self.ends = data, separator, ends
        self.starts = np.zeros_like(ends)
        np.add(ends.ravel()[:-1], 1, out=self.starts.ravel()[1:])
        self._columns: dict[int, pa.Array] = {}

    @staticmethod
    def of(text: str, separator: str, width: int) -> Spans | None:
        """Find the cells of lines that each have `width` such cells. None if they do not."""
        if '"' in text or separator not in (",", ";", "\t", "|"):
            return None
        data = (text + "\n").encode(errors="replace")
        codes = np.frombuffer(data, np.uint8)
        breaks = codes == _NEWLINE
        ends = np.flatnonzero(breaks | (codes == ord(separator))).astype(np.int32)
        if (
            len(ends) != width * np.count_nonzero(breaks)
            or not breaks[ends[width - 1 :: width]].all()
        ):
            return None
        spans = Spans(data, separator, ends.reshape(-1, width))
        if not text.isascii() or any(blank in text for blank in " \t\v\f" if blank != separator):
            edges = codes.take(np.stack([spans.starts, spans.ends - 1]))
            if (((edges <= ord(" ")) | (edges > 127)) & (spans.ends > spans.starts)).any():
                return None
        return spans

    def __len__(self) -> int:
        return self.ends.shape[1]

    def __getitem__(self, column: Any) -> Any:
        if isinstance(column, slice):
            return [self[i] for i in range(len(self))[column]]
        if column not in self._columns:
            self._columns[column] = cut(self.data, self.starts[:, column], self.ends[:, column])
        return self._columns[column]

    def cells(self, columns: list[int], index: np.ndarray) -> pa.Array:
        """The cells at an ascending index into ascending columns, counted row by row."""
        return cut(self.data, *(bound.ravel().take(index) for bound in self._bounds(columns)))

    def empty(self, columns: list[int]) -> np.ndarray:
        """Which cells of some columns are empty, shape (rows, columns)."""
        return np.equal(*self._bounds(columns))

    def may_hold(self, mark: str) -> bool:
        """False if no cell has this character."""
        return mark != self.separator and mark.encode() in self.data

    def replaced(self, columns: list[int], index: np.ndarray, new: pa.Array) -> pa.Buffer:
        """The text, with new cells in place of those that `cells` would give."""
        starts, ends = (bound.ravel().take(index) for bound in self._bounds(columns))
        # The text falls into stretches that stay and cells that go, in turn. The new cells follow.
        offsets = np.zeros(2 * len(index) + 2, np.int32)
        offsets[1:-1:2], offsets[2::2], offsets[-1] = starts, ends, len(self.data)
        old = _strings(offsets, self.data)
        order = np.arange(len(old), dtype=np.int32)
        order[1::2] = np.arange(len(old), len(old) + len(new), dtype=np.int32)
        offsets, data = layout(pc.take(pa.concat_arrays([old, new]), order))
        return pa.py_buffer(data[offsets[0] : offsets[-1]])

    def _bounds(self, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        run = columns == list(range(columns[0], columns[-1] + 1))
        index: Any = slice(columns[0], columns[-1] + 1) if run else columns
        return self.starts[:, index], self.ends[:, index]


def cut(data: bytes | np.ndarray, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
    """Stretches of UTF-8, which must come in order and not overlap, as an array of text."""
    # Arrow's cells lie end to end, so what is between ours becomes cells too, to be left out.
    offsets = np.empty((*starts.shape, 2), np.int32)
    offsets[..., 0], offsets[..., 1] = starts, ends
    if not starts.size:
        return pa.array([], pa.string())
    order = np.arange(0, offsets.size, 2, dtype=np.int32)
    return pc.take(_strings(offsets, data), order, boundscheck=False)


def _strings(offsets: np.ndarray, data: bytes | np.ndarray) -> pa.Array:
    return pa.StringArray.from_buffers(offsets.size - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def layout(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the bytes of an array of strings."""
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    return bounds, np.frombuffer(data or b"", np.uint8)
