"""The two jobs: fit a model, and fill a table chunk by chunk."""

from __future__ import annotations

import math
import warnings
from typing import Any

import click
import numpy as np
import torch
from tqdm import tqdm

from .. import storage
from .._files import atomic
from ..imputation.imputer import Imputer, UnobservedWarning
from . import models, report
from .models import Model
from .options import Options
from .ranks import Ranks
from .source import Source, precision, read_graph
from .tables.text import Hints
from .tables.writers import Writer, open_writer
from .workspace import Workspace

# Rows on each side of a chunk that the temporal imputer sees too.
_MARGIN = 256


class Job:
    """The inputs, read and checked against each other."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        self.options, self.ranks = options, ranks
        self.hints = Hints(options.encoding, options.decimal, options.missing, options.label)
        self.loaded = None if options.model is None else self.load(options.model)
        self.graph = (
            models.graph_of(self.loaded) if self.loaded else read_graph(options, self.hints)
        )
        names = getattr(self.loaded, "_node_names", self.graph.node_names)
        size, columns = self.graph.num_nodes, getattr(self.loaded, "_column_names", None)
        self.source = Source(options, size, names, self.hints, ranks.device, columns)
        self.graph.node_names = self.source.names

    def load(self, path: Any) -> Model:
        model = models.configure(storage.load(path), self.options)
        return model.to(self.ranks.device, precision(self.ranks.device))

    def fit(self, path: Any) -> Model:
        """Make the model and store it, with its nodes' names and the order of their columns."""
        graph = self.graph.to(self.ranks.device, precision(self.ranks.device))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: self.say(str(message))
            warnings.simplefilter("always", UnobservedWarning)
            model = models.configure(
                models.build(self.options, graph, self.source.sample), self.options
            )
        names = self.source.names
        vars(model).update(_node_names=names, _column_names=[names[i] for i in self.source.nodes])
        storage.save(model, path)
        return model

    def error_line(self, model: Model) -> str:
        error = models.held_out_error(model, self.source.head(64), self.options.seed)
        found = "too few readings to tell" if math.isnan(error) else f"RMSE {error:.4g}"
        when = " (when the model was fitted)" * (isinstance(self.loaded, Imputer))
        return f"Method: {models.describe(model)}\nError on held-out cells: {found}{when}"

    def say(self, *notes: str) -> None:
        for note in filter(None, notes if self.ranks.leads else ()):
            click.echo(f"Note: {note}", err=True)


def fit(options: Options) -> None:
    """Run `dgff fit`."""
    with Ranks(options.device) as ranks, ranks.together():
        if ranks.leads:
            job = Job(options, ranks)
            model = job.fit(options.output)
            job.say(*job.hints.notes)
            click.echo(f"{job.error_line(model)}\nWrote {options.output}")


def recover(options: Options) -> bool:
    """Run `dgff recover`. Return whether every gap was filled by a solve that converged."""
    workspace, complete, keep = Workspace(options), True, True
    try:
        with Ranks(options.device) as ranks:
            with ranks.together():
                job = Job(options, ranks)
                paths = {"filled": options.output, "std": options.std}
                writers = {
                    k: open_writer(path, job.source.table) for k, path in paths.items() if path
                }
                if ranks.leads:
                    job.say(workspace.claim())
                    if job.loaded is None and not workspace.model.exists():
                        job.fit(workspace.model)
            with ranks.together():
                model = job.loaded or job.load(workspace.model)
                _fill_chunks(job, model, writers, workspace)
        if ranks.leads:
            complete = _conclude(job, model, writers, workspace)
        keep = False
    except ValueError:  # bad input, whose correction makes the chunks useless
        keep = False
        raise
    finally:
        workspace.release(remove=not keep)
    return complete


def _fill_chunks(job: Job, model: Model, writers: dict[str, Writer], workspace: Workspace) -> None:
    """Do this rank's share of the chunks that are not finished yet."""
    source, ranks = job.source, job.ranks
    margin = _MARGIN if isinstance(model, Imputer) and model.temporal else 0
    silent = job.options.quiet or not ranks.leads
    with tqdm(
        desc="Filling", total=source.table.rows, unit=" rows", delay=1, disable=silent
    ) as bar:
        for index, (before, block, after) in enumerate(source.windows(margin)):
            if index % ranks.count == ranks.rank and not workspace.is_finished(index):
                chunk, above = source.table.parse(block), source.read(before)
                y = torch.cat([above, source.tensor(chunk), source.read(after)])
                own = slice(len(above), len(above) + len(block))
                filled, std, failed = models.fill(model, y, "std" in writers)
                results = {"filled": source.columns(filled[own])}
                np.copyto(results["filled"], chunk.values, where=~np.isnan(chunk.values))
                if std is not None:
                    results["std"] = source.columns(std[own])
                for kind, writer in writers.items():
                    with atomic(workspace.part(index, kind)) as file:
                        writer.write_part(file, chunk, results[kind])
                workspace.finish(index, report.of_chunk(chunk, results["filled"], failed[own]))
            bar.update(len(block))


def _conclude(job: Job, model: Model, writers: dict[str, Writer], workspace: Workspace) -> bool:
    """Join the parts in input order, and report."""
    reports, options = workspace.reports(), job.options
    workspace.require_unchanged()
    if sum(chunk["rows"] for chunk in reports) != job.source.table.rows:
        raise ValueError(f"Chunks are missing from {workspace.folder}. All ranks must share it.")
    error_line = job.error_line(model)
    if options.plot is not None:
        report.save_plot(options.plot, job.graph, model, job.source.head(200))
    for kind, writer in reversed(writers.items()):
        scratch = workspace.folder if kind == "filled" else None
        with atomic(writer.path, scratch) as file:
            writer.join(file, [workspace.part(index, kind) for index in range(len(reports))])

    summary, complete = report.summary(reports, job.source.table.names)
    written = ", ".join(str(path) for path in (options.output, options.std, options.plot) if path)
    job.say(*job.hints.notes)
    click.echo(f"{error_line}\n{summary}\nWrote {written}")
    return complete
