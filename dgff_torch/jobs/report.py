"""What a recovery job tells its user: the closing summary and the plot."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import plot
from .._files import atomic
from ..graphs.graph import Graph
from ..imputation.imputer import Imputer
from . import models
from .tables.readers import Chunk


def of_chunk(chunk: Chunk, filled: np.ndarray, failed: Tensor) -> dict[str, Any]:
    """Count what happened in one chunk."""
    gaps, left = np.isnan(chunk.values), np.isnan(filled)
    return {
        "rows": len(filled),
        "filled": int((gaps & ~left).sum()),
        "blank": int(gaps.all(1).sum()),
        "left": int(left.sum()),
        "left in": np.flatnonzero(left.any(0)).tolist(),
        "failed": _ranges(np.array(chunk.row_numbers)[failed.cpu().numpy()].tolist()),
    }


def summary(chunks: list[dict[str, Any]], names: list[str]) -> tuple[str, bool]:
    """The lines to print, and whether all went well."""
    rows, filled, blank, left = (
        sum(c[k] for c in chunks) for k in ("rows", "filled", "blank", "left")
    )
    failed = [span for chunk in chunks for span in chunk["failed"]]
    lines = [f"Cells filled: {filled:,} in {rows:,} rows"]
    if blank:
        lines.append(f"Rows with no reading at all: {blank:,}")
    if left:
        columns = sorted({column for chunk in chunks for column in chunk["left in"]})
        lines.append(
            f"Cells left empty, because their connected component has no reading: {left:,}, "
            f"at {', '.join(names[column] for column in columns)}"
        )
    lines.append(f"Rows that did not converge: {sum(b - a + 1 for a, b in failed):,}")
    if failed:
        listed = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in failed)
        lines[-1] += f" (rows {listed}). Raise --max-iter or --tol, or allow some --noise."
    return "\n".join(lines), not (left or failed)


def save_plot(path: Path, graph: Graph, model: models.Model, y: Tensor) -> None:
    """Show the row with the most gaps before and after, and the node with the most over time."""
    from matplotlib.figure import Figure

    filled, std, _ = models.fill(model, y, isinstance(model, Imputer))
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
    name = graph.node_names[node] if graph.node_names else str(node)
    ax.set(xlabel="signal", ylabel="value")
    ax.set_title(f"Node {name}", parse_math=False)
    ax.legend()
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def _ranges(numbers: list[int]) -> list[tuple[int, int]]:
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    return [(run[0][1], run[-1][1]) for run in (list(pairs) for _, pairs in runs)]
