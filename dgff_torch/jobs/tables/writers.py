"""Write results in the layout of the input: a part per chunk, joined at the end."""

from __future__ import annotations

import codecs
import json
import shutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from . import numbers
from .readers import Chunk, Table, file_kind


class Writer(ABC):
    """Writes numbers in place of a table's readings."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self.table = path, table
        self.header = table.header or table.names

    @abstractmethod
    def write_part(self, file: BinaryIO, chunk: Chunk, values: np.ndarray) -> None:
        """Write one chunk's rows."""

    def join(self, file: BinaryIO, parts: list[Path]) -> None:
        """Write the whole output."""
        for part in parts:
            with part.open("rb") as source:
                shutil.copyfileobj(source, file, 2**20)


class TextWriter(Writer):
    def __init__(self, path: Path, table: Table) -> None:
        super().__init__(path, table)
        self.separator, endings = table.separator, (table.path.suffix.lower(), path.suffix.lower())
        if endings[1] == ".tsv" and endings[0] != ".tsv":
            self.separator = "\t"
        self.decimal = "." if self.separator == "," else table.decimal

    def write_part(self, file: BinaryIO, chunk: Chunk, values: np.ndarray) -> None:
        table, rows = self.table, len(values)
        same = (values == chunk.values).ravel()
        written = chunk.text
        if written is None or self.decimal != table.decimal:
            written = numbers.render(chunk.values.astype(table.dtype).ravel(), self.decimal)
        new = numbers.render(numbers.rounded(values.ravel()[~same]), self.decimal)
        cells = pa.concat_arrays([written, new, *map(self._as_text, chunk.labels)])

        # Gather each row's cells from the kept readings, the new ones and the labels.
        source = np.empty((rows, len(self.header)), np.int64)
        readings = np.where(same, np.arange(len(same)), len(same) + np.cumsum(~same) - 1)
        source[:, table.readings] = readings.reshape(rows, -1)
        labels = len(same) + len(new) + np.arange(rows * len(table.labels))
        source[:, table.labels] = labels.reshape(-1, rows).T
        starts = np.arange(rows + 1, dtype=np.int32) * len(self.header)
        lines = pc.binary_join(
            pa.ListArray.from_arrays(starts, cells.take(source.ravel())), self.separator
        )
        file.write("".join((line or '""') + "\n" for line in lines.to_pylist()).encode())

    def join(self, file: BinaryIO, parts: list[Path]) -> None:
        names = self._as_text(pa.array(self.header)).to_pylist()
        file.write(codecs.BOM_UTF8 * self.table.marked + f"{self.separator.join(names)}\n".encode())
        super().join(file, parts)

    def _as_text(self, labels: pa.Array) -> pa.Array:
        """Quote where needed, and keep a spreadsheet from running a label as a formula."""
        try:
            text = labels.cast(pa.string()).fill_null("")
        except pa.ArrowException:
            raise ValueError(
                f"Cannot write {self.path}: a column of {labels.type} has no text form. "
                "End the output's name in .parquet."
            ) from None
        formula = pc.match_substring_regex(text, r"^\s*[=+\-@\t\r]")
        formula = pc.and_not(formula, pc.match_substring_regex(text, numbers.NUMBER))
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        return pc.if_else(pc.match_substring_regex(text, r'[,;|"\t\r\n]'), quoted, text)


class ParquetWriter(Writer):
    def write_part(self, file: BinaryIO, chunk: Chunk, values: np.ndarray) -> None:
        table, columns = self.table, dict(zip(self.table.labels, chunk.labels, strict=True))
        for i, column in zip(table.readings, values.T, strict=True):
            single = (
                table.schema.types[i] == pa.float32() if table.schema else table.dtype == np.float32
            )
            columns[i] = pa.array(
                column.astype(np.float32 if single else np.float64), from_pandas=True
            )
        part = pa.table([columns[i] for i in range(len(columns))], self.header)
        if table.schema is not None and (pandas := table.schema.pandas_metadata):
            # That is where pandas keeps its index. The readings have become floats.
            readings = set(table.names)
            for column in (c for c in pandas["columns"] if c["field_name"] in readings):
                kind = "float32" if part[column["field_name"]].type == pa.float32() else "float64"
                column.update(pandas_type=kind, numpy_type=kind, metadata=None)
            part = part.replace_schema_metadata({"pandas": json.dumps(pandas)})
        with pa.ipc.new_stream(file, part.schema) as stream:
            stream.write(part)

    def join(self, file: BinaryIO, parts: list[Path]) -> None:
        def read(part: Path) -> pa.Table:
            return pa.ipc.open_stream(part.read_bytes()).read_all()

        with pq.ParquetWriter(file, read(parts[0]).schema, use_dictionary=False) as writer:
            for part in parts:
                writer.write_table(read(part))


class ArrayWriter(Writer):
    def write_part(self, file: BinaryIO, chunk: Chunk, values: np.ndarray) -> None:
        file.write(values.astype(self.table.dtype).tobytes())

    def join(self, file: BinaryIO, parts: list[Path]) -> None:
        shape = (self.table.rows, len(self.table.readings))
        header = {"descr": np.dtype(self.table.dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        super().join(file, parts)


def open_writer(path: Path, table: Table) -> Writer:
    """Choose the format by the name's ending."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".gz", ".zip", ".npz", ".json"):
        raise ValueError(f"Cannot write {path}: end its name in .csv, .tsv, .parquet or .npy.")
    kind = file_kind(path)
    if kind == "text":
        return TextWriter(path, table)
    return ParquetWriter(path, table) if kind == "parquet" else ArrayWriter(path, table)
