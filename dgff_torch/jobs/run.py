"""The jobs `dgff fit`, which saves a model, and `dgff recover`, which fills a table in chunks."""

from __future__ import annotations

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from ..tables.files.writers import require_writable
from ..tables.gap_limits import GapCounts
from ..tables.grid import Grid
from ..tables.table import IndexedBatch, Table
from . import chunks, picture, report, threads
from .devices import CPU
from .job import Job
from .models import Model
from .options import Options
from .parts import Parts
from .ranks import Ranks, restarts_are_left
from .workspace import Workspace, fingerprint


def fit(options: Options, ranks: Ranks) -> bool:
    """Run `dgff fit`, on the first rank."""
    if ranks.leads:
        job, workspace = Job(options, ranks.device, fitting=True), Workspace(options)
        with workspace.claimed():
            job.load(workspace.grid("readings", job.table.shape))
            lines = report.method(job, job.fit(0, options.output), 0)
        report.tell(job.diagnostics)
        click.echo(f"{lines}\nWrote {options.output}")
    return True


def recover(options: Options, ranks: Ranks) -> bool:
    """Run `dgff recover`. Return whether every gap was filled by a solve that converged.

    The first rank loads the readings into a grid on disk, and fits the models. It then shares out
    the grid's chunks to be solved, and after that the output's batches to be formatted.
    """
    for path in filter(None, (options.output, options.std, options.flags)):
        require_writable(path)
    threads.keep_freed_memory()
    workspace, job = Workspace(options), Job(options, ranks.device)
    options.limits.require_usable(job.table)
    parts, identity = Parts(job, ranks), fingerprint(options)
    _require_same_job(options, identity, ranks)
    if not ranks.leads:
        chunks.assist(job, _received_models(job, ranks), "std" in parts.writers, ranks)
        parts.assist()
        return True

    with workspace.claimed(identity):
        results = {
            kind: workspace.grid(kind, job.table.shape) for kind in parts.writers if kind != "flags"
        }
        fitted = _prepare(job, workspace, results, ranks)
        filling, batches = chunks.Chunks(job, fitted, workspace, ranks), parts.missing_rows.merged()
        shown = parts.missing_rows.shown()
        fill = functools.partial(filling.fill, results, shown)
        write = functools.partial(parts.write, results, workspace)
        # A GPU leaves the CPU free to write the output meanwhile. That needs the chunks to finish
        # in order, so it is done only with a single rank, and if no fill is to be taken back.
        overlaps = job.device != CPU and ranks.count == 1 and not options.limits.are_set
        if overlaps:
            _side_by_side(fill, write, job.table, batches)
        else:
            fill()
        counts = options.limits.apply(job.table, job.grid, list(results.values()), shown)
        if not overlaps:
            write(batches)
        complete = _conclude(job, fitted, parts, workspace, filling.count, counts)
        # torchrun takes an incomplete output for a failure, and its restart should solve nothing.
        workspace.keep = not complete and restarts_are_left()
    return complete


def _require_same_job(options: Options, identity: dict[str, str], ranks: Ranks) -> None:
    """Refuse ranks whose release, input files or options differ from those of the first."""
    for rank, theirs in ranks.gather(identity).items():
        if name := next((name for name in identity if theirs.get(name) != identity[name]), None):
            own = getattr(options, name, None)
            what = own if own in options.inputs else f"--{name.replace('_', '-')}"
            raise ValueError(
                f"Rank {rank} has another {what} than rank 0. Give all ranks the same release, "
                "files and options."
            )


def _prepare(job: Job, workspace: Workspace, results: dict[str, Grid], ranks: Ranks) -> list[Model]:
    """Load the readings, fit each model that an earlier run has not left, and send them out."""
    job.load(workspace.grid("readings", job.table.shape))
    job.stack_quantities()
    if not workspace.reports():
        for grid in results.values():
            grid.reserve()
    paths = [workspace.model(series) for series in range(job.readings.count)]
    if job.loaded is None:
        ranks.broadcast(len(paths))
    for series, path in enumerate(paths):
        if job.loaded is None and not path.exists():
            job.fit(series, path)
        if job.loaded is None and ranks.count > 1:
            ranks.broadcast(path.read_bytes())
    return list(map(job.model, paths))


def _received_models(job: Job, ranks: Ranks) -> list[Model]:
    """On a later rank, return the model of --model, or those that the first rank sends."""
    if job.loaded is not None:
        return [job.loaded]
    models = []
    for _ in range(ranks.broadcast()):
        stored = ranks.broadcast()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model").write_bytes(stored)
            models.append(job.model(Path(folder, "model")))
    return models


def _side_by_side(
    fill: Callable[[threads.Watermark], None],
    write: Callable[[Iterable[IndexedBatch]], None],
    table: Table,
    batches: Iterable[IndexedBatch],
) -> None:
    """Fill, while another thread writes each batch of the output as soon as its cells are done."""
    filled = threads.Watermark()
    ready = itertools.takewhile(lambda x: filled.passes(table.places(x).max(initial=0)), batches)
    with ThreadPoolExecutor(1) as pool:
        try:
            written = pool.submit(write, ready)
            fill(filled)
            written.result()
        finally:
            filled.abandon()


def _conclude(
    job: Job,
    fitted: list[Model],
    parts: Parts,
    workspace: Workspace,
    num_chunks: int,
    counts: GapCounts,
) -> bool:
    """Join the parts in input order, and report."""
    reports, options = workspace.reports(), job.options
    workspace.require_unchanged()
    if len(reports) != num_chunks:
        raise ValueError(f"Files were deleted from {workspace.folder}. Run the job again.")
    lines = [report.method(job, model, series) for series, model in enumerate(fitted)]
    if options.plot is not None:
        picture.save(options.plot, job, fitted[0])
    parts.join(workspace)

    summary, complete = report.summary(
        job, fitted[0], reports, len(parts.missing_rows.offsets), counts
    )
    paths = options.output, options.std, options.flags, options.plot
    written = ", ".join(str(path) for path in paths if path)
    report.tell(job.diagnostics)
    click.echo("\n".join([*lines, summary, f"Wrote {written}"]))
    return complete
