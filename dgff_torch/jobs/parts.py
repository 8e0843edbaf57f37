"""Write a job's output. All ranks format its batches, and the first stores and joins the parts."""

from __future__ import annotations

import functools
import io
import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from .._files import atomic
from ..tables import output
from ..tables.files.writers import TextWriter, open_writer
from ..tables.grid import Grid
from ..tables.missing_rows import MissingRows
from ..tables.table import IndexedBatch
from . import threads
from .job import Job
from .ranks import Ranks, Request
from .workspace import Workspace


class Parts:
    """Deals the batches of the output round the ranks.

    Attributes:
        missing_rows: The rows that the output gains.
        writers: The writer for "filled", and perhaps those for "std" and "flags".
    """

    def __init__(self, job: Job, ranks: Ranks) -> None:
        self.table, self.ranks, self.missing_rows = job.table, ranks, MissingRows(job.table)
        paths = {"filled": job.options.output, "std": job.options.std, "flags": job.options.flags}
        rows = len(job.table.offsets) + len(self.missing_rows.offsets)
        self.writers = {kind: open_writer(p, job.table, rows) for kind, p in paths.items() if p}
        self._count = 0

    def write(
        self, results: dict[str, Grid], folder: Workspace, batches: Iterable[IndexedBatch]
    ) -> None:
        """On the first rank, store a part for each batch and each writer."""
        table, ranks = self.table, self.ranks
        # The other ranks have not loaded the readings, so send them what that revealed about their
        # format.
        ranks.broadcast(
            (table.gaps_are_empty, table.number_format.unusual, table.number_format.all_digits)
        )

        def numbers(indexed: IndexedBatch) -> dict[str, np.ndarray]:
            return {kind: table.lookup(indexed, grid) for kind, grid in results.items()}

        def assigned() -> Iterator[tuple[int, IndexedBatch | Future[Any]]]:
            for index, indexed in enumerate(batches):
                rank = index % ranks.count
                yield index, ranks.submit(rank, numbers(indexed)) if rank else indexed

        def store(task: tuple[int, IndexedBatch | Future[Any]]) -> None:
            index, work = task
            parts = work.result() if isinstance(work, Future) else self._format(work, numbers(work))
            for kind, data in parts.items():
                folder.part(index, kind).write_bytes(data)

        self._count = len(list(threads.each(store, assigned(), threads.available() * ranks.count)))
        ranks.broadcast()
        for grid in results.values():
            grid.close()

    def assist(self) -> None:
        """On a later rank, format its share of the batches with the numbers that it is sent."""
        table, ranks = self.table, self.ranks
        table.gaps_are_empty, table.number_format.unusual, table.number_format.all_digits = (
            ranks.broadcast()
        )
        own = itertools.islice(self.missing_rows.merged(), ranks.rank, None, ranks.count)

        def answer(task: tuple[Request, IndexedBatch]) -> None:
            ranks.answer(task[0], functools.partial(self._format, task[1]))

        list(threads.each(answer, zip(ranks.requests(), own, strict=True)))

    def join(self, folder: Workspace) -> None:
        """Join the parts into the output files. The filled table appears last."""
        for kind, writer in reversed(self.writers.items()):
            with atomic(writer.path, folder.folder if kind == "filled" else None) as file:
                writer.join(file, [folder.part(index, kind) for index in range(self._count)])

    def _format(self, indexed: IndexedBatch, numbers: dict[str, np.ndarray]) -> dict[str, bytes]:
        as_text = isinstance(self.writers["filled"], TextWriter)
        outputs = {"filled": output.filled(self.table, indexed, numbers["filled"], as_text)}
        if "std" in numbers:
            outputs["std"] = output.deviations(outputs["filled"], numbers["std"])
        if "flags" in self.writers:
            outputs["flags"] = output.flags(outputs["filled"])
        files = {kind: io.BytesIO() for kind in self.writers}
        for kind, writer in self.writers.items():
            writer.write_part(files[kind], outputs[kind])
        return {kind: file.getvalue() for kind, file in files.items()}
