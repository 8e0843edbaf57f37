"""The job `dgff predict`, which predicts a table's readings at places that have no sensor.

The output has a row for each time and a column for each place. With several quantities it has a
block of such rows for each, and a column that names the quantity.
"""

from __future__ import annotations

import codecs
import copy
import math
import warnings
from pathlib import Path
from typing import BinaryIO

import click
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from .._files import atomic
from ..imputation import places, tabular
from ..imputation.imputer import Imputer
from ..tables import cells
from ..tables.files.writers import quoted
from ..tables.grid import Grid
from ..tables.table import Table
from ..tables.table_source import rows_per_batch
from ..tables.time_keys import TimeKeys, time_keys
from . import out_of_memory, picture, report
from .devices import CPU, for_float64
from .job import Job
from .options import Options
from .ranks import Ranks
from .workspace import Workspace

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": ","}
_PARQUET = (".parquet", ".pq")


def predict(options: Options, ranks: Ranks) -> bool:
    """Run `dgff predict`, on the first rank. Return whether every value is known."""
    paths = [path for path in (options.output, options.std) if path]
    for path in paths:
        if path.suffix.lower() not in (*_SEPARATORS, *_PARQUET):
            raise ValueError(f"Cannot write {path}: end its name in .csv, .tsv or .parquet.")
    if options.coordinates is None and options.model is None:
        raise ValueError("dgff predict must know where the stations are. Pass --coordinates.")
    if not ranks.leads:
        return True
    job, workspace = Job(options, ranks.device), Workspace(options)
    if options.method == "l1" or not isinstance(job.loaded, Imputer | None):
        raise ValueError("dgff predict needs the imputer, and l1 recovery knows no places.")
    with workspace.claimed():
        lines, complete = _run(job, workspace, paths)
    report.tell(job.diagnostics)
    written = ", ".join(str(path) for path in (*paths, options.plot) if path)
    click.echo("\n".join([*lines, f"Wrote {written}"]))
    return complete


def _run(job: Job, workspace: Workspace, paths: list[Path]) -> tuple[list[str], bool]:
    options, table = job.options, job.table
    job.load(workspace.grid("readings", table.shape))
    # Read the places before the fit, so that a fault in their list costs no time.
    like = job.loaded or Imputer(job.graph, covariates=job.covariates)
    assert isinstance(like, Imputer)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: job.diagnostics.warn(str(message))
        warnings.simplefilter("always", UserWarning)
        at = places.read(like, options.at, None, options.reading, job.diagnostics)
    shape = (*table.shape[:2], len(at.names))
    grids = [workspace.grid(name, shape) for name in ("values", "std")]
    lines, device, keys = [], for_float64(job.device), time_keys(table)
    for grid in grids:
        grid.clear()
    for series in range(shape[0]):
        if all(np.isnan(rows).all() for _, rows in job.grid.chunks(series)):
            continue
        model = job.loaded or job.fit(series, workspace.model(series))
        assert isinstance(model, Imputer)
        placed = model if device == CPU else copy.deepcopy(model).to(device)
        remedy = f"Out of memory for {len(at.names):,} places. Split their list."
        with torch.no_grad(), out_of_memory.explained(remedy):
            tabular.predict_series(placed, job.readings, series, job.temporal, at, grids)
        lines += [report.method(job, model, series), _error_line(model)]
    if options.plot is not None:
        picture.save_map(options.plot, job, like.graph, at, grids)
    for path, grid in reversed(list(zip(paths, grids, strict=False))):
        with atomic(path) as file:
            _write(file, path.suffix.lower(), table, keys, at.names, grid)
    left = sum(int(np.isnan(x).sum()) for s in range(shape[0]) for _, x in grids[0].chunks(s))
    lines.append(f"Predicted {len(keys.slots):,} times at {len(at.names):,} places")
    if left:
        lines.append(f"Cells left empty, because no station has a reading for them: {left:,}")
    return [line for line in lines if line], not left


def _error_line(model: Imputer) -> str:
    error = math.nan if model.kriging is None else float(model.kriging.error)
    return "" if math.isnan(error) else f"At stations that were left out in turn: RMSE {error:.4g}"


def _write(
    file: BinaryIO, suffix: str, table: Table, keys: TimeKeys, names: list[str], grid: Grid
) -> None:
    several, width = len(table.series) > 1, len(names)
    header = [*keys.header, *["quantity"] * several, *names]
    separator, parquet = _SEPARATORS.get(suffix, ""), None
    if separator:
        file.write(codecs.BOM_UTF8 * table.source.marked)
        file.write(f"{separator.join(quoted(pa.array(header), separator).to_pylist())}\n".encode())
    size = rows_per_batch(width)
    for series, name in enumerate(table.series):
        for start in range(0, len(keys.slots), size):
            slots = keys.slots[start : start + size].astype(np.int64) + series * grid.shape[1]
            values = grid[slots * width + np.arange(width)[:, None]]
            labels = [column.slice(start, size) for column in keys.batch.columns]
            labels += [pa.array([name] * len(slots))] * several
            if not separator:
                numbers = [pa.array(column, from_pandas=True) for column in values]
                part = pa.table([*labels, *numbers], header)
                parquet = parquet or pq.ParquetWriter(file, part.schema)
                parquet.write_table(part)
                continue
            # Float32 keeps seven digits, which is enough unless the readings have a large offset.
            values = values if table.number_format.all_digits else values.astype(np.float32)
            text = [quoted(cells.to_string(x).fill_null(""), separator) for x in labels]
            text += [pa.array(x, from_pandas=True).cast(pa.string()).fill_null("") for x in values]
            rows = pc.binary_join_element_wise(*text, separator).to_pylist()
            file.write("".join(f"{row}\n" for row in rows).encode())
    if parquet is not None:
        parquet.close()
