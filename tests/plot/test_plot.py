import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import dgff_torch as dg
from dgff_torch.graphs.layout import layout
from tests.support import AWKWARD, randn, random_graph

GRAPH = random_graph(learnable=True)
BANK = dg.filters.learnable(num_filters=2)
FRAME, X = dg.LiDGFF(GRAPH, learnable=True), randn(12).requires_grad_()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("frame", [FRAME, dg.MagGFB(random_graph(directed=True), learnable=True)])
@pytest.mark.parametrize(
    "draw",
    [
        lambda frame, **k: dg.plot.signal(GRAPH, frame.matrix[:, 1], **k),
        lambda frame, **k: dg.plot.frequencies(frame, **k),
        lambda frame, **k: dg.plot.frequencies({"a": frame, "b": FRAME}, **k),
        lambda frame, **k: dg.plot.spectrum(frame, X, **k),
        lambda frame, **k: dg.plot.vectors(frame, **k),
        lambda frame, **k: dg.plot.response(frame, BANK, **k),
    ],
)
def test_every_plot_takes_and_returns_labelled_axes(draw, frame):
    ax = plt.subplots()[1]
    assert draw(frame, ax=ax, title="T") is ax
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_title() == "T" and ax.has_data()
    with torch.device("meta"):
        assert draw(frame) is not ax


def test_a_signal_shows_its_values_gaps_and_directions():
    ax = dg.plot.signal(dg.graphs.path(3, directed=True), torch.tensor([1, torch.nan, 5]))
    _, arrows, dots, crosses = ax.collections
    assert dots.get_array().tolist() == [1, 5] and crosses.get_offsets().tolist() == [[1, 0]]
    assert arrows.X.tolist() == [0, 1] and (arrows.U > 0).all()
    with pytest.raises(ValueError, match="one signal"):
        dg.plot.signal(GRAPH, randn(2, 12))


@pytest.mark.parametrize("make", [*AWKWARD.values(), lambda: dg.graphs.sensor(600)])
def test_a_layout_parts_all_nodes(make):
    graph = make()
    assert len(np.unique(layout(graph), axis=0)) == graph.num_nodes


def test_a_ring_is_laid_out_as_a_circle():
    points = layout(dg.graphs.ring(20))
    radii = np.linalg.norm(points - points.mean(0), axis=1)
    assert radii.std() < 0.02 * radii.mean()
