"""What a recovery job tells its user: the closing summary and the plot."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

import click
import numpy as np
from torch import Tensor

from .. import plot
from .._files import atomic
from ..imputation.imputer import Imputer
from ..tables.hints import Hints
from . import models
from .job import Job


def tell(hints: Hints) -> None:
    """Say how the files were understood, what else was assumed, and what looks wrong."""
    click.echo("\n".join(hints.understood))
    for kind, lines in (("Note", hints.notes), ("Warning", hints.warnings)):
        for line in lines:
            click.echo(f"{kind}: {line}", err=True)


def method(job: Job, model: models.Model, series: int) -> str:
    """The lines on one series' model and its error."""
    error = models.held_out_error(
        model, job.moved(job.readings.rows(series, 0, 64)), job.options.seed
    )
    found = "too few readings to tell" if math.isnan(error) else f"RMSE {error:.4g}"
    when = " (when the model was fitted)" * isinstance(job.loaded, Imputer)
    which = f" for {job.table.series[series]}" * (len(job.table.series) > 1)
    return (
        f"Method{which}: {models.describe(model, job.together)}\n"
        f"Error on held-out cells: {found}{when}"
    )


def of_chunk(
    readings: np.ndarray, filled: np.ndarray, shown: np.ndarray, failed: np.ndarray
) -> dict[str, Any]:
    """Count what happened in the cells of one chunk that the output shows."""
    gaps, left, rows = np.isnan(readings), np.isnan(filled) & shown, shown.any(1)
    return {
        "rows": int(rows.sum()),
        "filled": int((gaps & shown & ~left).sum()),
        "blank": int((gaps.all(1) & rows).sum()),
        "left": int(left.sum()),
        "left in": np.flatnonzero(left.any(0)).tolist(),
        "failed": _ranges(sorted(failed.tolist())),
    }


def summary(
    job: Job, model: models.Model, chunks: list[dict[str, Any]], added: int
) -> tuple[str, bool]:
    """The lines to print, and whether all went well."""
    rows, filled, blank, left = (
        sum(c[k] for c in chunks) for k in ("rows", "filled", "blank", "left")
    )
    failed = [span for chunk in chunks for span in chunk["failed"]]
    lines = [f"Cells filled: {filled - job.withheld:,} in {rows:,} rows"]
    if added:
        lines.append(
            f"Rows added for times and stations that had none: {added:,} (see --no-add-rows)"
        )
    if blank:
        lines.append(f"Rows with no reading at all: {blank:,}")
        if isinstance(model, Imputer) and not (job.together and model.bridge):
            lines[-1] += ". They are not bridged in time, for which fit with --temporal."
    if left:
        columns = sorted({column for chunk in chunks for column in chunk["left in"]})
        lines.append(
            f"Cells left empty, because their connected component has no reading: {left:,}, "
            f"at {', '.join(job.table.names[column] for column in columns)}"
        )
    lines.append(f"Rows that did not converge: {sum(b - a + 1 for a, b in failed):,}")
    if failed:
        listed = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in failed)
        lines[-1] += f" (rows {listed}). Raise --max-iter or --tol, or allow some --noise."
    return "\n".join(lines), not (left or failed)


def save_plot(path: Path, names: list[str], model: models.Model, y: Tensor, together: bool) -> None:
    """Show the row with the most gaps before and after, and the node with the most over time."""
    from matplotlib.figure import Figure

    graph = models.graph_of(model)
    filled, std, _ = models.fill(model, y, together, isinstance(model, Imputer))
    y, filled, gaps = y.cpu(), filled.cpu(), y.isnan().cpu()
    row, node = (int((gaps.sum(d) * ~gaps.all(d)).argmax()) for d in (1, 0))
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc", height_ratios=[3, 2])
    known = filled[row][~filled[row].isnan()]
    limits = (float(known.min()), float(known.max())) if len(known) else None
    for key, x, title in (("a", y, "observed"), ("b", filled, "filled")):
        plot.signal(graph, x[row], ax=axes[key], title=f"Signal {row + 1}, {title}", limits=limits)

    ax, at, missing = axes["c"], np.arange(1, len(y) + 1), gaps[:, node].numpy()
    ax.plot(at, y[:, node], ".-", label="observed")
    spread = None if std is None else 1.645 * std.cpu()[missing, node]
    label = "filled" if std is None else "filled, with 90% interval"
    ax.errorbar(at[missing], filled[missing, node], spread, fmt="o", markersize=3, label=label)
    ax.set(xlabel="signal", ylabel="value")
    ax.set_title(f"Node {names[node]}", parse_math=False)
    ax.legend()
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def _ranges(numbers: list[int]) -> list[tuple[int, int]]:
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    return [(run[0][1], run[-1][1]) for run in (list(pairs) for _, pairs in runs)]
