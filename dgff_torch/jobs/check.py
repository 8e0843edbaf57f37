"""The job `dgff check`, which lists anomalous readings: spikes, shifts and stuck sensors.

A first pass computes each reading's z-score, with `Imputer.surprise`. A second pass classifies the
readings with |z| above the threshold, and predicts each from the readings that are not anomalous.
`stuck.py` finds the stuck sensors between the two passes.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable

import click
import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._warnings import UnobservedWarning, shows_progress
from ..imputation import windows
from ..imputation.imputer import Imputer
from . import report, stuck, threads
from .anomalies import SHIFT, SPIKE, STUCK, Anomalies, require_writable
from .job import Job
from .options import Options
from .ranks import Ranks
from .workspace import Workspace

_Pair = tuple[np.ndarray, np.ndarray]

# By default, a chunk has at most this many cells and this many rows.
_CHUNK_CELLS = 1_000_000
_CHUNK_ROWS = 8000
# The default threshold is max(_TAIL_FACTOR * q, _MIN_THRESHOLD), where q is the `_TAIL_QUANTILE`
# quantile of |z|.
_TAIL_FACTOR = 3.0
_TAIL_QUANTILE = 0.975
_MIN_THRESHOLD = 5.0


def check(options: Options, ranks: Ranks) -> bool:
    """Run `dgff check`, on the first rank."""
    require_writable(options.output)
    if options.method == "l1":
        raise ValueError("dgff check needs the imputer, since l1 has no deviations. Drop --method.")
    if ranks.leads:
        job, workspace = Job(options, ranks.device), Workspace(options)
        if job.loaded is not None and not isinstance(job.loaded, Imputer):
            raise ValueError(
                f"{options.model} holds l1 recovery, which has no deviations to judge "
                "readings by. Fit it again without --method l1."
            )
        with workspace.claimed():
            lines = _run(job, workspace)
        report.tell(job.diagnostics)
        click.echo("\n".join([*lines, f"Wrote {options.output}"]))
    return True


def _run(job: Job, workspace: Workspace) -> list[str]:
    """Write the list, and return the summary."""
    job.load(workspace.grid("readings", job.table.shape))
    anomalies, lines = Anomalies(job.table, workspace), []
    for series in range(job.table.shape[0]):
        if all(np.isnan(rows).all() for _, rows in job.grid.chunks(series)):
            continue
        model = job.loaded or job.fit(series, workspace.model(series))
        assert isinstance(model, Imputer)
        with warnings.catch_warnings():  # they concern fills, and this job writes none
            warnings.simplefilter("ignore", UnobservedWarning)
            threshold = _judge(job, model, series, anomalies)
        lines += [report.method(job, model, series), *anomalies.summary(series, threshold)]
    anomalies.write(job.options.output)
    return lines


def _judge(job: Job, model: Imputer, series: int, anomalies: Anomalies) -> float:
    """Record the anomalies of one series, and return the threshold."""
    readings, options, runner = job.readings, job.options, job.runner
    size = options.chunk_rows or max(min(_CHUNK_CELLS // len(readings.names), _CHUNK_ROWS), 32)

    def sweep(compute: Callable[..., _Pair | None], record: Callable[..., None]) -> None:
        """Compute on each window, while other threads read the next one and record the last."""

        def write(done: tuple[int, slice, _Pair | None]) -> int:
            start, own, found = done
            if found is not None:
                record(series, start, *(x[own][:, readings.nodes] for x in found))
            return own.stop - own.start

        upcoming = threads.prefetch(windows.each(readings, series, model, job.temporal, size))
        computed = ((start, own, compute(y, start - own.start, own)) for start, y, own in upcoming)
        with (
            contextlib.closing(upcoming),
            contextlib.closing(threads.map_async(write, computed)) as done,
        ):
            for rows in done:
                bar.update(rows)

    def scores(y: Tensor, *_: object) -> _Pair:
        z, outliers = runner.judge(model, y, job.temporal)
        return z.numpy(), outliers.numpy()

    def fill_independently(y: Tensor) -> _Pair:
        values, std, _ = runner.fill(model, y, False, True)
        assert std is not None
        return values.numpy(), std.numpy()

    def classify(y: Tensor, first: int, own: slice) -> _Pair | None:
        z = np.full(y.shape, np.nan)
        z[:, readings.nodes] = anomalies.scores.read(series, first, first + len(y))
        kinds = np.where(np.abs(z) > threshold, SPIKE, 0)
        if job.temporal:
            kinds[(kinds > 0) & _is_shift(z, threshold)] = SHIFT
        kinds[stuck.labels(runs, y, first) >= 0] = STUCK
        if not kinds[own].any():
            return None
        inliers = y.masked_fill(torch.from_numpy(kinds > 0), torch.nan)
        return kinds, runner.fill(model, inliers, job.temporal).values.numpy()

    with tqdm(
        desc="Checking",
        total=2 * readings.length,
        unit=" rows",
        delay=1,
        disable=options.quiet or not shows_progress(),
    ) as bar:
        sweep(scores, anomalies.score)
        # With heavy-tailed readings, a fixed threshold would list every large event.
        usual = max(_TAIL_FACTOR * anomalies.quantile(series, _TAIL_QUANTILE), _MIN_THRESHOLD)
        threshold = options.threshold or round(usual, 1)
        runs = stuck.find(readings, series, size, fill_independently)
        sweep(classify, anomalies.add)
    return threshold


def _is_shift(z: np.ndarray, threshold: float) -> np.ndarray:
    """Flag readings with two or more neighbours in time that are far off on the same side.

    The neighbours are the two readings before and the two after. "Far" is |z| > threshold / 2.
    """
    sides = np.pad(np.sign(z) * (np.abs(z) > threshold / 2), ((2, 2), (0, 0)))
    return np.sum([sides[k : k + len(z)] == np.sign(z) for k in (0, 1, 3, 4)], 0) >= 2
