"""The job that lists suspect readings: spikes, shifts and stuck sensors."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import click
import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..imputation import tabular, windows
from ..imputation.imputer import Imputer, UnobservedWarning
from . import models, report, stuck
from .job import Job
from .options import Options
from .ranks import Ranks
from .suspects import SHIFT, SPIKE, STUCK, Suspects, require_writable

_CHUNK_CELLS, _CHUNK_ROWS = 1_000_000, 8000
# Unless told, the threshold is so many times the surprise that one reading in 40 passes.
_TAIL_FACTOR, _TAIL, _LEAST_THRESHOLD = 3.0, 0.975, 5.0


def check(options: Options) -> None:
    """Run `dgff check`."""
    require_writable(options.output)
    if options.method == "l1":
        raise ValueError("dgff check needs the imputer, since l1 has no deviations. Drop --method.")
    with Ranks(options.device) as ranks, ranks.together():
        if ranks.leads:
            job, folder = Job(options, ranks.device), options.output.resolve().parent
            if job.loaded is not None and not isinstance(job.loaded, Imputer):
                raise ValueError(
                    f"{options.model} holds l1 recovery, which has no deviations to judge "
                    "readings by. Fit it again without --method l1."
                )
            with tempfile.TemporaryDirectory(".dgff", ".", folder) as scratch:
                lines = _run(job, Path(scratch))
            report.tell(job.hints)
            click.echo("\n".join([*lines, f"Wrote {options.output}"]))


def _run(job: Job, scratch: Path) -> list[str]:
    """Write the list, and return the summary."""
    job.load(scratch / "readings", first=True)
    job.place()
    suspects, lines = Suspects(job.table, scratch), []
    for series in range(job.table.shape[0]):
        if all(np.isnan(rows).all() for _, rows in job.grid.pieces(series)):
            continue
        model = job.loaded or job.fit(series, scratch / "model")
        assert isinstance(model, Imputer)
        with warnings.catch_warnings():  # they are about fills, and none is written
            warnings.simplefilter("ignore", UnobservedWarning)
            threshold = _judge(job, model, series, suspects)
        lines += [report.method(job, model, series), *suspects.summary(series, threshold)]
    suspects.write(job.options.output)
    return lines


@torch.no_grad()
def _judge(job: Job, model: Imputer, series: int, suspects: Suspects) -> float:
    """Record the suspects of one series. Return the threshold."""
    readings, options = job.readings, job.options
    size = options.chunk_rows or max(min(_CHUNK_CELLS // len(readings.names), _CHUNK_ROWS), 32)

    def alone(y: Tensor) -> tuple[np.ndarray, np.ndarray]:
        values, std, _ = models.fill(model, job.moved(y), False, True)
        assert std is not None
        return values.cpu().numpy(), std.cpu().numpy()

    with tqdm(
        desc="Checking", total=2 * readings.length, unit=" rows", delay=1, disable=options.quiet
    ) as bar:
        for start, y, own in windows.each(readings, series, model, job.together, size):
            scores = tabular.judge_rows(model.surprise, job.moved(y), job.together)
            wild = readings.columns(_wild(model, job.moved(y), job.together)[own]) > 0
            suspects.score(series, start, readings.columns(scores[own]), wild)
            bar.update(own.stop - own.start)
        # Where rare events are the rule, a fixed threshold would list all of them.
        usual = max(_TAIL_FACTOR * suspects.quantile(series, _TAIL), _LEAST_THRESHOLD)
        threshold = options.threshold or round(usual, 1)
        runs = stuck.find(readings, series, size, alone)

        for start, y, own in windows.each(readings, series, model, job.together, size):
            first = start - own.start
            z = np.full(y.shape, np.nan)
            z[:, readings.nodes] = suspects.scores.read(series, first, first + len(y))
            kinds = np.where(np.abs(z) > threshold, SPIKE, 0)
            if job.together:
                kinds[(kinds > 0) & _lasting(z, threshold)] = SHIFT
            kinds[stuck.labels(runs, y, first) >= 0] = STUCK
            if kinds[own].any():
                sound = y.masked_fill(torch.from_numpy(kinds > 0), torch.nan)
                expected = models.fill(model, job.moved(sound), job.together).values[own]
                own_kinds = kinds[own][:, readings.nodes]
                suspects.add(series, start, own_kinds, readings.columns(expected))
            bar.update(own.stop - own.start)
    return threshold


def _wild(model: Imputer, y: Tensor, together: bool) -> Tensor:
    """The readings of rows (T, N) that the model sets aside."""
    if model.screen is None:
        return torch.zeros_like(y, dtype=torch.bool)
    tables = y[None] if together else y[:, None]
    return model.screen(tables, ~tables.isnan()).view_as(y)


def _lasting(z: np.ndarray, threshold: float) -> np.ndarray:
    """Whether at least two of a node's four adjacent readings are far off to the same side."""
    sides = np.pad(np.sign(z) * (np.abs(z) > threshold / 2), ((2, 2), (0, 0)))
    return np.sum([sides[k : k + len(z)] == np.sign(z) for k in (0, 1, 3, 4)], 0) >= 2
