"""The pictures of `--plot`: for `dgff recover`, a few stations over time beside the map, and for
`dgff predict`, a map of the predictions and of their standard deviations."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic
from ..graphs.graph import Graph
from ..imputation import windows
from ..imputation.imputer import Imputer
from ..imputation.places import Places
from ..imputation.priors.prior import Z_90
from ..plot import nodes
from ..plot.time_series import series
from ..tables.grid import Grid
from ..tables.readings import StackedReadings
from ..tables.table import Table
from . import models
from .job import Job

# The plot shows this many consecutive rows, at this many stations.
_ROWS = 150
_STATIONS = 4
# The rows are the best of at most this many evenly spaced candidates.
_MAX_CANDIDATES = 200


def save(path: Path, job: Job, model: models.Model) -> None:
    """Plot the first quantity, choosing rows and stations that have both gaps and readings."""
    from matplotlib.figure import Figure

    start, stations = _choose(job)
    y, first = job.readings.rows(0, start, start + _ROWS), start
    if job.temporal:
        y, first = windows.around(job.readings, 0, start, model)
    own = slice(start - first, start - first + _ROWS)
    found = job.runner.fill(model, y, job.temporal, isinstance(model, Imputer))
    names = job.readings.names
    if isinstance(job.readings, StackedReadings) and isinstance(model, Imputer):
        assert model.quantities is not None
        names, model = job.readings.single.names, model.quantities.alone()[0]
    y, filled = y[own, : len(names)], found.values[own, : len(names)]
    times, axis_name = _times(job.table, start, len(y))

    figure = Figure(figsize=(14, 7.5), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=[2, 3])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    if len(job.table.series) > 1:
        figure.suptitle(job.table.series[0], parse_math=False)
    gaps = y.isnan()
    row = int((gaps.sum(1).minimum((~gaps).sum(1)) + (~gaps).any(1)).argmax())
    finite, graph = filled[row][~filled[row].isnan()], models.graph_of(model)
    limits = (float(finite.min()), float(finite.max())) if len(finite) else None
    when = f"{axis_name} {_spelled(times[row])}".strip()
    for ax, x, title in zip(left.subplots(2), (y, filled), ("Readings", "Filled"), strict=True):
        nodes.signal(graph, x[row], ax=ax, title=f"{title}, {when}", limits=limits)
    nodes.mark(ax, graph, dict(zip(stations, "ABCD", strict=False)))

    axes = right.subplots(len(stations), sharex=True, squeeze=False)[:, 0]
    for ax, node, letter in zip(axes, stations, "ABCD", strict=False):
        values, band = filled[:, node].numpy(), None
        if isinstance(model, Imputer) and found.std is not None:
            reach = Z_90 * found.std[own, node].numpy()
            # Readings are drawn as they are, even outside the bounds.
            low, high = np.fmin(model.limits[0], values), np.fmax(model.limits[1], values)
            band = np.maximum(values - reach, low), np.minimum(values + reach, high)
        series(ax, times, y[:, node].numpy(), values, band)
        ax.axvline(times[row], color="0.6", lw=0.8, ls=":", zorder=0)
        ax.set_title(f"{letter}: {names[node]}", loc="left", parse_math=False)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
    axes[-1].set_xlabel(axis_name)
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def save_map(path: Path, job: Job, graph: Graph, at: Places, grids: list[Grid]) -> None:
    """Map the first quantity's predictions and their stds, at the last time with most readings."""
    from matplotlib.figure import Figure

    counts = np.concatenate([(~np.isnan(rows)).sum(1) for _, rows in job.grid.chunks(0)])
    row = len(counts) - 1 - int(counts[::-1].argmax())
    readings = job.readings.rows(0, row, row + 1)[0].numpy()
    values, std = (grid.read(0, row, row + 1)[0] for grid in grids)
    assert graph.coordinates is not None
    stations, points = graph.coordinates.cpu().numpy()[~np.isnan(readings)], at.coordinates.numpy()
    both = np.concatenate([readings, values])
    limits: dict[str, Any] = {"vmin": np.nanmin(both), "vmax": np.nanmax(both)}
    times, axis_name = _times(job.table, row, 1)
    when = f"{axis_name} {_spelled(times[0])}".strip()

    figure = Figure(figsize=(13, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    squares: dict[str, Any] = {"marker": "s", "s": np.clip(70_000 / len(points), 2, 110), "lw": 0}
    circles: dict[str, Any] = {"s": np.clip(5000 / len(stations), 4, 50), "edgecolors": "k"}
    shown = left.scatter(*points.T[:2], c=values, label="place", **squares, **limits)
    left.scatter(
        *stations.T[:2], c=readings[~np.isnan(readings)], label="station", **circles, **limits
    )
    figure.colorbar(shown, ax=left, shrink=0.8)
    shown = right.scatter(*points.T[:2], c=std, cmap="magma_r", vmin=0, **squares)
    right.scatter(*stations.T[:2], facecolors="none", **circles)
    figure.colorbar(shown, ax=right, shrink=0.8)
    labels = ("longitude", "latitude") if graph.geographic else ("x", "y")
    aspect = 1 / max(np.cos(np.radians(stations[:, 1].mean())), 0.2) if graph.geographic else 1
    for ax, title in ((left, f"Prediction, {when}"), (right, "Standard deviation")):
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1], aspect=aspect)
    left.legend(fontsize="small")
    if len(job.table.series) > 1:
        figure.suptitle(job.table.series[0], parse_math=False)
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def _choose(job: Job) -> tuple[int, list[int]]:
    """Return the first row to show, and the nodes."""
    readings = job.readings

    def scores(start: int) -> np.ndarray:
        gaps = np.isnan(job.grid.read(0, start, start + _ROWS))
        seen = (~gaps).sum(0)
        # Count only the gaps in rows that the output has, which leaves out nights and breaks.
        missing = (gaps & job.table.has_row[start : start + _ROWS, None]).sum(0)
        return np.minimum(missing, seen / 2) + 0.1 * (missing > 0) + 1e-4 * seen

    last = max(readings.length - _ROWS, 0)
    starts = np.linspace(0, last, min(2 * last // _ROWS + 2, _MAX_CANDIDATES)).astype(np.int64)
    start = max(starts.tolist(), key=lambda start: np.sort(scores(start))[-_STATIONS:].sum())
    best = np.argsort(-scores(start), kind="stable")[:_STATIONS]
    return start, [readings.nodes[column] for column in sorted(best)]


def _times(table: Table, start: int, count: int) -> tuple[np.ndarray, str]:
    """Return the x values of some rows and the axis label: dates and "", or else row numbers."""
    line = table.axis.line
    time_columns = table.schema.time_columns
    rows = np.arange(start, start + count)
    if line is None or time_columns is None or not time_columns.is_calendar:
        numbers = table.row_numbers[rows]
        return (numbers, "row") if (np.diff(numbers) == 1).all() else (rows + 1, "step")
    local = np.interp(rows, line.slots[line.order], line.times.local)
    return local.round().astype(np.int64).astype("datetime64[us]"), ""


def _spelled(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto")).replace("T", " ")
    return str(time)
