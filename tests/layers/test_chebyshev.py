"""Polynomial filtering beside exact filtering."""

import pygsp
import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from tests.frames.catalogue import N
from tests.support import (
    AWKWARD,
    randn,
    random_graph,
)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("make", [random_graph, *AWKWARD.values()])
def test_chebyshev_filtering_converges_to_exact_filtering(make, normalized):
    graph = make()
    x, response = randn(2, 3, graph.num_nodes), dg.filters.heat(torch.tensor([0.3, 1.0]))
    exact = dg.SpectralFilter(dg.GFB(graph, normalized), response)(x)
    layer = dg.ChebyshevFilter(graph, response, normalized=normalized)
    with torch.device("meta"):
        assert_close(layer(x), exact)
    assert_close(layer(x.requires_grad_()), exact)
    assert layer(x[:0]).shape == (0, 3, 2, graph.num_nodes)


def test_chebyshev_filtering_agrees_with_pygsp():
    theirs = pygsp.graphs.Sensor(100, seed=0)
    theirs.estimate_lmax()
    x = randn(100)
    expected = pygsp.filters.Heat(theirs, 5).filter(x.numpy(), method="chebyshev", order=20)
    layer = dg.ChebyshevFilter(dg.Graph.from_pygsp(theirs), dg.filters.heat(5 / theirs.lmax), 20)
    assert_close(layer(x), torch.tensor(expected))


@pytest.mark.parametrize("normalized", [False, True])
def test_chebyshev_gradients(normalized):
    response = dg.filters.learnable(3, 2, positive=True).double()
    layer = dg.ChebyshevFilter(random_graph(N, learnable=True), response, 6, normalized)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(x, *new):
        return torch.func.functional_call(layer, dict(zip(names, new, strict=True)), x)

    assert torch.autograd.gradcheck(call, (randn(2, N).requires_grad_(), *values))
    with pytest.raises(ValueError, match="Fill the gaps first"):
        layer(torch.full((N,), torch.nan))
