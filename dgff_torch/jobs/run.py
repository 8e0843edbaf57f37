"""The two jobs: fit a model, and fill a table chunk by chunk."""

from __future__ import annotations

import functools
import tempfile
from pathlib import Path

import click
import numpy as np
from torch import Tensor
from tqdm import tqdm

from .._files import atomic
from ..imputation import windows
from ..tables import output
from ..tables.absent import Absent
from ..tables.files.writers import TextWriter, Writer, open_writer, require_writable
from ..tables.grid import Grid
from ..tables.table import Piece
from . import models, picture, report, threads
from .job import Job
from .models import Model
from .options import Options
from .ranks import Ranks
from .workspace import Workspace

_CHUNK_CELLS, _CHUNK_ROWS = 300_000, 4096
# Up to so many nodes, and from so many chunks, several chunks are filled at a time.
_SMALL_GRAPH, _MANY_CHUNKS = 500, 8


def fit(options: Options) -> None:
    """Run `dgff fit`."""
    with Ranks(options.device) as ranks, ranks.together():
        if ranks.leads:
            job, folder = Job(options, ranks.device, fitting=True), options.output.resolve().parent
            with tempfile.TemporaryDirectory(".dgff", ".", folder) as scratch:
                job.load(Path(scratch, "readings"), first=True)
                job.place()
                model = job.fit(0, options.output)
                lines = report.method(job, model, 0)
            report.tell(job.hints)
            click.echo(f"{lines}\nWrote {options.output}")


def recover(options: Options) -> bool:
    """Run `dgff recover`. Return whether every gap was filled by a solve that converged.

    The first rank lays the readings out in a grid on disk, and fits. The ranks then share the
    grid's chunks, and after that the pieces of the output, which the first joins.
    """
    for path in filter(None, (options.output, options.std)):
        require_writable(path)
    threads.keep_freed_memory()
    workspace, complete, keep = Workspace(options), True, True
    try:
        with Ranks(options.device) as ranks:
            with ranks.together():
                job = Job(options, ranks.device)
                absent, paths = Absent(job.table), {"filled": options.output, "std": options.std}
                rows = len(job.table.offsets) + len(absent.offsets)
                writers = {k: open_writer(p, job.table, rows) for k, p in paths.items() if p}
                results = {k: Grid(job.table.shape, workspace.grid(k)) for k in writers}
                if ranks.leads:
                    _prepare(job, workspace, results)
            with ranks.together():
                if not ranks.leads:
                    job.load(workspace.grid("readings"), first=False)
                    job.place()
                fitted = [job.model(workspace.model(s)) for s in range(job.table.shape[0])]
                _fill_chunks(job, fitted, absent, results, workspace, ranks)
            with ranks.together():
                pieces = _write_parts(job, absent, results, writers, workspace, ranks)
        if ranks.leads:
            complete = _conclude(job, fitted, absent, writers, workspace, pieces)
        keep = False
    except ValueError:  # bad input, whose correction makes the chunks useless
        keep = False
        raise
    finally:
        workspace.release(remove=not keep)
    return complete


def _prepare(job: Job, workspace: Workspace, results: dict[str, Grid]) -> None:
    """Load the readings, and fit each model that an earlier run has not left."""
    if news := workspace.claim():
        click.echo(f"Note: {news}", err=True)
    job.load(workspace.grid("readings"), first=True)
    job.place()
    if not workspace.reports():
        for grid in results.values():
            grid.reserve()
    for series in range(job.table.shape[0]):
        if job.loaded is None and not workspace.model(series).exists():
            job.fit(series, workspace.model(series))


def _chunks(job: Job) -> list[tuple[int, int, int]]:
    """Each chunk's series, first row and end. In time, a chunk is a window or part of one."""
    series, length, _ = job.table.shape
    usual = max(min(_CHUNK_CELLS // len(job.readings.names), _CHUNK_ROWS), 32)
    window = windows.length(job.readings) if job.together else max(length, 1)
    size = job.options.chunk_rows or (window if job.together else usual)
    return [
        (s, start, min(start + size, first + window, length))
        for s in range(series)
        for first in range(0, length, window)
        for start in range(first, min(first + window, length), size)
    ]


def _fill_chunks(
    job: Job,
    fitted: list[Model],
    absent: Absent,
    results: dict[str, Grid],
    workspace: Workspace,
    ranks: Ranks,
) -> None:
    """Do this rank's share of the chunks that are not finished yet."""
    readings, shown, numbers = job.readings, absent.shown(), job.table.row_numbers
    total, silent = job.table.shape[0] * readings.length, job.options.quiet or not ranks.leads

    @functools.lru_cache(1)
    def window(series: int, number: int) -> tuple[Tensor, int, models.Filled]:
        y, first = windows.around(
            readings, series, number * windows.length(readings), fitted[series]
        )
        return y, first, models.fill(fitted[series], job.moved(y), True, "std" in results)

    def fill(numbered: tuple[int, tuple[int, int, int]]) -> int:
        index, (series, start, stop) = numbered
        if index % ranks.count == ranks.rank and not workspace.is_finished(index):
            if job.together:
                y, first, found = window(series, start // windows.length(readings))
            else:
                y, first = readings.rows(series, start, stop), start
                found = models.fill(fitted[series], job.moved(y), False, "std" in results)
            own = slice(start - first, stop - first)
            filled = readings.columns(found.values[own])
            results["filled"].write(series, start, filled)
            if found.std is not None:
                results["std"].write(series, start, readings.columns(found.std[own]))
            failed = numbers[start:stop][found.failed[own].cpu().numpy()]
            cells = np.broadcast_to(shown[series % len(shown), start:stop], filled.shape)
            counts = report.of_chunk(readings.columns(y[own]), filled, cells, failed)
            workspace.finish(index, counts)
        return stop - start

    # Other work keeps torch's own threads busy, and would hold more memory per chunk.
    chunks, light = _chunks(job), not job.together and len(readings.names) <= _SMALL_GRAPH
    light = light and ranks.device.type == "cpu" and len(chunks) >= _MANY_CHUNKS
    count = threads.available() if light else 1
    count += count > 1  # one is always waiting, for the disk or the interpreter
    bar = tqdm(desc="Filling", total=total, unit=" rows", delay=1, disable=silent)
    with bar, threads.dividing(count):
        for rows in threads.each(fill, enumerate(chunks), count):
            bar.update(rows)


def _write_parts(
    job: Job,
    absent: Absent,
    results: dict[str, Grid],
    writers: dict[str, Writer],
    workspace: Workspace,
    ranks: Ranks,
) -> int:
    """Write this rank's share of the output's pieces. Return how many there are in all."""
    as_text = isinstance(writers["filled"], TextWriter)

    def write(numbered: tuple[int, Piece]) -> None:
        index, piece = numbered
        if index % ranks.count == ranks.rank:
            outputs = {"filled": output.filled(job.table, piece, results["filled"], as_text)}
            if "std" in results:
                outputs["std"] = output.deviations(
                    job.table, piece, outputs["filled"], results["std"]
                )
            for kind, writer in writers.items():
                with workspace.part(index, kind).open("wb") as file:
                    writer.write_part(file, outputs[kind])

    pieces = len(list(threads.each(write, enumerate(absent.merged()))))
    for grid in results.values():
        grid.close()
    return pieces


def _conclude(
    job: Job,
    fitted: list[Model],
    absent: Absent,
    writers: dict[str, Writer],
    workspace: Workspace,
    pieces: int,
) -> bool:
    """Join the parts in input order, and report."""
    reports, options = workspace.reports(), job.options
    workspace.require_unchanged()
    if len(reports) != len(_chunks(job)):
        raise ValueError(f"Chunks are missing from {workspace.folder}. All ranks must share it.")
    lines = [report.method(job, model, series) for series, model in enumerate(fitted)]
    if options.plot is not None:
        picture.save(options.plot, job, fitted[0])
    for kind, writer in reversed(writers.items()):
        scratch = workspace.folder if kind == "filled" else None
        with atomic(writer.path, scratch) as file:
            writer.join(file, [workspace.part(index, kind) for index in range(pieces)])

    summary, complete = report.summary(job, fitted[0], reports, len(absent.offsets))
    written = ", ".join(str(path) for path in (options.output, options.std, options.plot) if path)
    report.tell(job.hints)
    click.echo("\n".join([*lines, summary, f"Wrote {written}"]))
    return complete
