"""Fill a grid in chunks: one thread reads ahead, one or several solve, and others write.

The first rank reads and stores every chunk. It sends some to the other ranks to be solved.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from tqdm import tqdm

from .._warnings import shows_progress
from ..imputation import windows
from ..tables.grid import Grid
from . import report, threads
from .devices import CPU
from .job import Job
from .models import Model
from .ranks import Ranks
from .runner import Filled
from .workspace import Workspace

# By default, a chunk has at most this many cells and this many rows.
_CHUNK_CELLS = 300_000
_CHUNK_ROWS = 4096
# A GPU is faster with few, large calls, so it solves this many chunks as one batch. The chunks have
# the same size as on the CPU, so that a job can resume on either device.
_JOINED_ON_GPU = 8
# Storing copies the cells, so a large chunk is stored in parts of this many cells.
_STORED_CELLS = 2**19
# A CPU solves several chunks at a time if the graph has at most `_SMALL_GRAPH` nodes, and the job
# has at least `_MANY_CHUNKS` chunks.
_SMALL_GRAPH = 500
_MANY_CHUNKS = 8


class _Batch(NamedTuple):
    """Rows that are solved in one call: a window of a time series, or else some whole chunks."""

    series: int
    #: The rows, with their margins.
    y: Tensor
    #: The index in the grid of the first row of `y`.
    first: int
    #: The batch's own rows in the grid, without the margins.
    rows: range
    #: The rows of each unfinished chunk, by the chunk's index.
    chunks: dict[int, range]
    #: The fields of its `Filled`, if another rank is solving it.
    remote: Future[Any] | None


class Chunks:
    """Directs the filling on the first rank. A chunk is the unit that is marked as finished."""

    def __init__(self, job: Job, fitted: list[Model], workspace: Workspace, ranks: Ranks) -> None:
        self.job, self.fitted, self.workspace, self.ranks = job, fitted, workspace, ranks
        readings, asked = job.readings, job.options.chunk_rows
        usual = max(min(_CHUNK_CELLS // len(readings.names), _CHUNK_ROWS), 32)
        self.size = asked or (max(readings.length, 1) if job.temporal else usual)
        self.joined = 1 if asked or job.device == CPU else _JOINED_ON_GPU
        #: The number of chunks, once `fill` has returned.
        self.count = 0

    def fill(
        self,
        results: dict[str, Grid],
        shown: np.ndarray,
        watermark: threads.Watermark | None = None,
    ) -> None:
        """Fill the chunks that are not finished yet.

        Args:
            results: The grids to write: "filled", and perhaps "std".
            shown: Flags the cells that the output has.
            watermark: Is advanced to the number of finished cells. That needs the chunks to finish
                in order, as they do for a single rank on a GPU.
        """
        job, (all_series, length, width) = self.job, self.job.table.shape
        series = job.readings.count

        def solve(batch: _Batch) -> tuple[_Batch, Filled | None]:
            if not batch.chunks or batch.remote:
                return batch, None
            model = self.fitted[batch.series]
            return batch, job.runner.fill(model, batch.y, job.temporal, "std" in results)

        def finish(batch: _Batch, found: Filled, index: int, rows: range) -> None:
            parts = _cut(rows, max(_STORED_CELLS // len(job.readings.names), 1))
            reports = [self._store(batch, found, part, results, shown) for part in parts]
            self.workspace.finish(index, report.joined(reports))

        def write(solved: tuple[_Batch, Filled | None]) -> int:
            batch, found = solved
            found = Filled(*batch.remote.result()) if batch.remote else found
            for index, rows in batch.chunks.items():
                job.runner.beside(finish, batch, found, index, rows)
            if watermark is not None:
                # Series that are filled together are all finished with their last rows.
                is_last = batch.series == series - 1 and batch.rows.stop == length
                finished = all_series - 1 if is_last else batch.series
                watermark.advance((finished * length + batch.rows.stop) * width)
            return len(batch.rows)

        count, silent = (
            self.ranks.broadcast(self._solvers()),
            job.options.quiet or not shows_progress(),
        )
        # Keep enough batches in flight that each other rank has its next ones waiting.
        under_way = count * (2 * self.ranks.count - 1)
        bar = tqdm(desc="Filling", total=series * length, unit=" rows", delay=1, disable=silent)
        with (
            bar,
            threads.dividing(count),
            # Closing waits for the threads, so solved chunks are stored however the job ends.
            contextlib.closing(threads.prefetch(self._batches(count))) as read,
            contextlib.closing(threads.each(solve, read, count)) as solved,
            contextlib.closing(threads.map_async(write, solved, under_way)) as written,
        ):
            for rows in written:
                bar.update(rows)
        self.ranks.broadcast()

    def _solvers(self) -> int:
        """Choose the number of solver threads: several only for many small chunks on the CPU.

        Heavier work keeps torch's own threads busy, and needs more memory for each chunk.
        """
        job, series, length = self.job, self.job.readings.count, self.job.readings.length
        light = job.device == CPU and not job.temporal and len(job.readings.names) <= _SMALL_GRAPH
        many = series * -(-length // self.size) >= _MANY_CHUNKS
        return threads.available() if light and many else 1

    def _batches(self, solvers: int) -> Iterator[_Batch]:
        """Yield the batches, and deal them round the ranks, one for each solver thread.

        The first rank takes its turn last.
        """
        job, ranks = self.job, self.ranks
        turns = itertools.cycle(rank for rank in range(ranks.count)[::-1] for _ in range(solvers))
        for series, model in enumerate(self.fitted):
            series_windows = windows.each(
                job.readings, series, model, job.temporal, self.size * self.joined
            )
            for start, y, own in series_windows:
                rows = range(start, start + own.stop - own.start)
                parts = _cut(rows, self.size)
                chunks = {
                    index: part
                    for index, part in enumerate(parts, self.count)
                    if not self.workspace.is_finished(index)
                }
                self.count += len(parts)
                rank = next(turns) if chunks else 0
                remote = ranks.submit(rank, series, y) if rank else None
                yield _Batch(series, y, start - own.start, rows, chunks, remote)

    def _store(
        self, batch: _Batch, found: Filled, rows: range, results: dict[str, Grid], shown: np.ndarray
    ) -> dict[str, Any]:
        """Put some rows into the grids, and return their report."""
        own = slice(rows.start - batch.first, rows.stop - batch.first)

        def by_series(x: Tensor) -> dict[int, np.ndarray]:
            return self.job.readings.by_series(batch.series, x[own])

        failed = self.job.table.row_numbers[rows.start : rows.stop][found.failed[own].numpy()]
        readings, reports = by_series(batch.y), []
        for series, std in ({} if found.std is None else by_series(found.std)).items():
            results["std"].write(series, rows.start, std)
        for series, filled in by_series(found.values).items():
            results["filled"].write(series, rows.start, filled)
            cells = np.broadcast_to(
                shown[series % len(shown), rows.start : rows.stop], filled.shape
            )
            reports.append(report.of_chunk(readings[series], cells, failed))
        return report.joined(reports)


def assist(job: Job, fitted: list[Model], return_std: bool, ranks: Ranks) -> None:
    """On a later rank, solve the batches that the first rank sends."""

    def solve(series: int, y: Tensor) -> tuple[Tensor | None, ...]:
        return tuple(job.runner.fill(fitted[series], y, job.temporal, return_std))

    count = ranks.broadcast()
    count = count if job.device == CPU else 1
    with threads.dividing(count):
        list(threads.each(functools.partial(ranks.answer, function=solve), ranks.requests(), count))


def _cut(rows: range, size: int) -> list[range]:
    return [rows[k : k + size] for k in range(0, len(rows), size)]
