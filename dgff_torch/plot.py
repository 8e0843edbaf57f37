"""Pictures of signals, frequencies and filters. Each function takes `ax=` and returns it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from . import _checks
from ._columns import by_name
from .frames.frame import Frame, require_frame
from .graphs.graph import Graph, require_graph
from .graphs.layout import layout
from .layers.arguments import Response
from .layers.filtering import gains_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["frequencies", "response", "signal", "spectrum", "vectors"]


@by_name(gaps=True)
def signal(
    graph: Graph,
    x: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str = "value",
    cmap: str = "viridis",
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
) -> Axes:
    """Draw a signal on its graph. Arrows show one-way edges, and crosses missing nodes.

    Args:
        graph: Drawn at its coordinates, or laid out if it has none.
        x: One signal, shape (N,), or None for the bare graph. A complex one shows its real part.
        mask: True where x is observed.
        ax: Where to draw; a new figure if None.
        title: The title of the axes.
        label: The label of the colour bar.
        cmap: A matplotlib colour map.
        limits: The values at the two ends of the colour map.
        colorbar: Whether to add a colour bar.
    """
    graph = require_graph(graph, "plot.signal")
    shown = torch.zeros(graph.num_nodes, device="cpu") if x is None else x
    values, observed = (_array(t) for t in _checks.readings(shown, mask, graph.num_nodes))
    _require_one(values, "plot.signal")
    fresh = ax is None
    ax = _axes(
        ax, title, *(("x", "y") if graph.coordinates is not None else ("layout x", "layout y"))
    )
    points = _positions(graph)
    _draw_edges(ax, graph, points)

    across, up = points.T
    size = float(np.clip(5000 / graph.num_nodes, 4, 110))
    colours: dict[str, Any] = {"color": "C0"}
    if x is not None:
        low, high = limits or (None, None)
        colours = {"c": values[observed], "cmap": cmap, "vmin": low, "vmax": high}
    outline = 0.4 if size > 10 else 0
    dots = ax.scatter(
        across[observed], up[observed], s=size, edgecolors="0.3", lw=outline, zorder=3, **colours
    )
    if not observed.all():
        ax.scatter(
            across[~observed],
            up[~observed],
            s=0.6 * size,
            marker="x",
            c="0.1",
            lw=1,
            label="missing",
        )
        ax.legend(loc="best", fontsize="small", handletextpad=0.2)
    if x is not None and colorbar:
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.85)
    ax.set_aspect("equal", adjustable="datalim")
    if fresh:  # give the figure the shape of the graph
        width, height = np.ptp(points, axis=0) + 1e-12
        ax.figure.set_size_inches(7, float(np.clip(0.9 + 5.2 * height / width, 2.2, 6)))  # type: ignore[union-attr]
    return ax


def frequencies(
    frames: Frame | Sequence[Frame] | Mapping[str, Frame],
    *,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Draw the frequencies of frames side by side, a row of ticks for each.

    Args:
        frames: One frame, several, or a mapping from labels to frames.
        ax: Where to draw; a new figure if None.
        title: The title of the axes.
    """
    if isinstance(frames, Mapping):
        named = list(frames.items())
    else:
        listed = frames if isinstance(frames, Sequence) else [frames]
        named = [(type(frame).__name__, frame) for frame in listed]
    rows = [_array(require_frame(frame, "plot.frequencies").frequencies) for _, frame in named]
    ax = _axes(ax, title, "graph frequency", "frame (vectors)")
    ax.eventplot(rows, linelengths=0.7, linewidths=1, colors=[f"C{i}" for i in range(len(rows))])
    ax.set_yticks(range(len(rows)) if len(rows) > 1 else [1])
    ax.set_yticklabels([f"{name} ({frame.num_vectors})" for name, frame in named])
    ax.yaxis.set_inverted(True)
    return ax


@by_name(gaps=True)
def spectrum(
    frame: Frame,
    x: Tensor,
    mask: Tensor | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Draw the size of each coefficient of `frame(x, mask)` at its frequency.

    Args:
        frame: A basis or frame.
        x: One signal, shape (N,).
        mask: True where x is observed.
        ax: Where to draw; a new figure if None.
        title: The title of the axes.
    """
    with torch.no_grad():
        sizes = _array(require_frame(frame, "plot.spectrum")(x, mask).abs())
    _require_one(sizes, "plot.spectrum")
    ax, at = _axes(ax, title, "graph frequency", "|coefficient|"), _array(frame.frequencies)
    (dots,) = ax.plot(at, sizes, "o", markersize=3, label=type(frame).__name__)
    ax.vlines(at, 0, sizes, colors=dots.get_color(), linewidths=1)
    ax.legend()
    return ax


def vectors(
    frame: Frame,
    indices: Sequence[int] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Draw frame vectors as the rows of a heat map, lowest frequency first.

    To see vector k on its graph, use `signal(graph, frame.matrix[:, k])`.

    Args:
        frame: A basis or frame. A complex one shows its real part.
        indices: Which vectors to draw; by default the first 32.
        ax: Where to draw; a new figure if None.
        title: The title of the axes; by default the frame's class.
    """
    count = require_frame(frame, "plot.vectors").num_vectors
    wanted = range(min(count, 32)) if indices is None else indices
    chosen = [_checks.integer(k, "An index", -count, count - 1) for k in wanted]
    at = frame.frequencies.detach()
    units = at.new_zeros(len(chosen), count)
    units[list(range(len(chosen))), chosen] = 1
    rows = frame.synthesize(units)
    label, values = "real part" if rows.is_complex() else "value", _array(rows)
    ax = _axes(ax, title or type(frame).__name__, "node", "graph frequency")
    top = np.abs(values).max()
    image = ax.imshow(values, "RdBu_r", aspect="auto", vmin=-top, vmax=top, interpolation="nearest")
    ticks = range(0, len(chosen), -(-len(chosen) // 16))
    ax.set_yticks(ticks, [f"{at[chosen[i]]:.3g}" for i in ticks])
    ax.locator_params("x", integer=True)
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax


def response(
    frame: Frame, response: Response, *, ax: Axes | None = None, title: str | None = None
) -> Axes:
    """Draw a filter's gain, or each gain of a bank, at the frequencies of a frame.

    Args:
        frame: A basis or frame.
        response: As for `SpectralFilter`. A complex gain shows its size.
        ax: Where to draw; a new figure if None.
        title: The title of the axes.
    """
    at = require_frame(frame, "plot.response").frequencies
    gains = gains_at(response, at).reshape(-1, len(at))
    ax = _axes(ax, title, "graph frequency", "|gain|" if gains.is_complex() else "gain")
    ax.plot(_array(at), _array(gains.abs() if gains.is_complex() else gains).T, ".-", markersize=3)
    return ax


def _array(x: Tensor) -> np.ndarray:
    x = x.detach().cpu()
    return (x if x.dtype == torch.bool else x.real.double()).numpy(force=True)


def _require_one(values: np.ndarray, caller: str) -> None:
    if values.ndim != 1:
        raise ValueError(f"{caller} draws one signal, but got shape {values.shape}. Pass x[i].")


def _axes(ax: Axes | None, title: str | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if title is not None:
        ax.set_title(title)
    return ax


def _positions(graph: Graph) -> np.ndarray:
    points = layout(graph) if graph.coordinates is None else _array(graph.coordinates)
    if points.shape[1] == 3:  # an oblique view, so that depth stays visible
        points = points[:, :2] + points[:, 2:] * [0.25, 0.15]
    return points


def _draw_edges(ax: Axes, graph: Graph, points: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    source, target = graph.edge_index.cpu().numpy()
    mutual = np.isin(source * graph.num_nodes + target, target * graph.num_nodes + source)
    once = ~mutual | (source < target)
    lines = np.stack([points[source[once]], points[target[once]]], 1)
    ax.add_collection(LineCollection(list(lines), colors="0.75", linewidths=0.7, zorder=1))
    if not mutual.all():
        start, end = points[source[~mutual]], points[target[~mutual]]
        arrows = (*start.T, *(0.65 * (end - start)).T)  # heads stay clear of the nodes
        style: dict[str, Any] = {"width": 0.002, "headwidth": 8, "headlength": 10, "color": "0.5"}
        ax.quiver(*arrows, angles="xy", scale_units="xy", scale=1, headaxislength=9, **style)
