"""What a job tells its user: how it read the files, and the closing summary."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import click
import numpy as np
import torch

from .._labels import listed
from ..imputation.imputer import Imputer
from ..imputation.request import shortfall_notes
from ..imputation.spacetime.spacetime_prior import Spacetime
from ..solvers.l1 import TOL
from ..tables.diagnostics import Diagnostics
from ..tables.gap_limits import GapCounts
from ..tables.readings import StackedReadings
from . import models, periods
from .devices import for_float64
from .job import Job
from .runner import norms

# The l1 solver's tolerance is relative to the norm of a row. Warn if the error that it allows
# exceeds this fraction of the row's variation.
_MAX_RELATIVE_TOLERANCE = 0.1


def tell(diagnostics: Diagnostics) -> None:
    """Say how the files were understood, what else was assumed, and what looks wrong."""
    click.echo("\n".join(diagnostics.understood))
    for kind, lines in (("Note", diagnostics.notes), ("Warning", diagnostics.warnings)):
        for line in lines:
            click.echo(f"{kind}: {line}", err=True)


def method(job: Job, model: models.Model, series: int) -> str:
    """Describe one series' model and its held-out error, or those of each stacked quantity."""
    names = job.table.series
    if isinstance(model, Imputer):
        for line in shortfall_notes(model, job.readings):
            job.diagnostics.note(f"{names[series]}: {line}" if job.readings.count > 1 else line)
    if not (isinstance(job.readings, StackedReadings) and isinstance(model, Imputer)):
        which = f" for {names[series]}" if len(names) > 1 else ""
        return _method(job, model, which, "", _held_out_error(job, model, series))
    assert model.quantities is not None
    weights, errors = model.quantities.weights.tolist(), model.quantities.errors.tolist()
    helped = ", helped by the other quantities"
    return "\n".join(
        _method(job, part, f" for {names[k]}", helped * (weights[k] > 0), errors[k])
        for k, part in model.quantities.alone().items()
    )


def _method(job: Job, model: models.Model, which: str, remark: str, error: float) -> str:
    found = "too few readings to tell" if math.isnan(error) else f"RMSE {error:.4g}"
    when = " (when the model was fitted)" if isinstance(job.loaded, Imputer) else ""
    return (
        f"Method{which}: {models.describe(model, job.temporal)}{remark}\n"
        + "".join(f"{line}\n" for line in _learned(job, model))
        + f"Error on held-out cells: {found}{when}"
    )


def _held_out_error(job: Job, model: models.Model, series: int) -> float:
    """Return the imputer's own estimate, or l1's RMSE on a tenth of the first 64 rows' cells."""
    if isinstance(model, Imputer):
        return model.expected_error
    y = job.readings.rows(series, 0, 64)
    _warn_of_offset(job, y, model.tol)
    draw = torch.rand(y.shape, generator=torch.Generator().manual_seed(job.options.seed))
    held = (draw < 0.1) & ~y.isnan()
    residuals = job.runner.fill(model, y.masked_fill(held, torch.nan)).values - y
    return float(residuals[held].square().nanmean().sqrt())


def _warn_of_offset(job: Job, y: torch.Tensor, tol: float) -> None:
    """Warn if the readings' offset is so large that l1's tolerance hides their variation."""
    size, variation = norms(y)
    ratio = float((size / variation)[variation > 0].median())
    if ratio * min(tol, TOL) > _MAX_RELATIVE_TOLERANCE:  # a loose --tol is no fault of the readings
        job.diagnostics.warn(
            f"The readings are about {ratio:.0e} times as large as their variation, and l1's "
            "tolerance is relative to their size, so fills may be far off. Subtract their offset, "
            "lower --tol, or use the imputer (--method auto)."
        )


def _learned(job: Job, model: models.Model) -> Iterator[str]:
    """Yield where an imputer ran and what it assumes, with the flags that overrule that."""
    if not isinstance(model, Imputer):
        return
    if for_float64(job.device) != job.device:
        yield f"Device: the CPU, since the imputer needs float64 and {job.device} has none"
    if model.periods and job.temporal:
        lengths = (periods.spelled(rows, job.table.axis.step) for rows in model.periods)
        yield f"Seasons: {', '.join(lengths)} (see --period)"
    stations, has_names = job.readings.names, model.graph.num_nodes == len(job.readings.names)
    if model.meters is not None and has_names:
        cumulative = listed(stations[i] for i in model.meters.columns.tolist())
        yield f"Cumulative series, which are filled so that they never fall: {cumulative}"
    if model.kriging is not None and (count := len(model.kriging.unobserved)):
        how = "along the graph" if model.kriging.prefers_graph else "by kriging"
        yield (
            f"Stations without any reading: {count:,}, filled {how}. Kriging's RMSE at stations "
            f"that were left out in turn is {float(model.kriging.error):.4g} (see --covariates)"
        )
    if model.quantities is not None:
        yield (
            f"The columns hold different quantities: {len(model.quantities.weights)} groups of "
            "them each have their own scale and bounds"
        )
        return
    low, high = model.limits
    limits = {"at least": low, "at most": high}
    ends = [f"{words} {limit:g}" for words, limit in limits.items() if math.isfinite(limit)]
    if ends:
        yield f"Fills are {' and '.join(ends)} (see --bounds)"
    if model.power != 1:
        yield f"Transform: the readings are modelled to the power {model.power:.2g}"


def of_chunk(readings: np.ndarray, shown: np.ndarray, failed: np.ndarray) -> dict[str, Any]:
    """Count what happened in the cells of one chunk that the output shows."""
    gaps, rows = np.isnan(readings), shown.any(1)
    return {
        "rows": int(rows.sum()),
        "blank": int((gaps.all(1) & rows).sum()),
        "failed": _ranges(sorted(failed.tolist())),
    }


def joined(reports: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge the reports of a chunk's parts: counts are added, and lists are concatenated."""
    first, *rest = reports
    return {key: sum((other[key] for other in rest), value) for key, value in first.items()}


def summary(
    job: Job, model: models.Model, chunks: list[dict[str, Any]], added: int, counts: GapCounts
) -> tuple[str, bool]:
    """Return the closing summary, and whether every gap was filled by a solve that converged."""
    rows, blank = (sum(chunk[key] for chunk in chunks) for key in ("rows", "blank"))
    failed = [span for chunk in chunks for span in chunk["failed"]]
    # Cells that hold a sentinel are gaps to the model, but stay as they were written.
    left = (counts.left - job.withheld).clip(0)
    filled = (counts.filled + counts.left - job.withheld - left).clip(0).sum()
    lines = [f"Cells filled: {filled:,} in {rows:,} rows"]
    if filled:
        lines.append(f"Longest gap filled: {counts.longest} (see --max-gap)")
    if counts.barred:
        lines.append(f"Cells left empty as asked: {counts.barred:,}")
    if added:
        lines.append(
            f"Rows added for times and stations that had none: {added:,} (see --no-add-rows)"
        )
    if blank:
        lines.append(f"Rows with no reading at all: {blank:,}")
        if isinstance(model, Imputer) and not _uses_time(job, model):
            lines[-1] += ". They are not filled from the rows around them"
            lines[-1] += (
                "." if job.options.temporal is not None else ": for that, fit with --temporal."
            )
    if left.any():
        lines.append(
            f"Cells left empty, because no linked station has a reading: {left.sum():,}, at "
            f"{listed((job.table.names[i] for i in np.flatnonzero(left)), 20)}"
        )
    lines.append(f"Rows that did not converge: {sum(b - a + 1 for a, b in failed):,}")
    if failed:
        spans = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in failed)
        lines[-1] += f" (rows {spans}). Raise --max-iter or --tol, or allow some --noise."
    return "\n".join(lines), not (left.any() or failed)


def _uses_time(job: Job, model: Imputer) -> bool:
    """Whether rows without a reading are filled from others. An imputer of format 1 may not."""
    return job.temporal and (model.bridge is not None or isinstance(model.fitted_prior, Spacetime))


def _ranges(numbers: list[int]) -> list[tuple[int, int]]:
    """Group sorted integers into runs, each given by its first and its last."""
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    return [(run[0][1], run[-1][1]) for run in (list(pairs) for _, pairs in runs)]
