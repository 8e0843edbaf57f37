import networkx as nx
import numpy as np
import pygsp
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from torch.testing import assert_close

import dgff_torch as dg
from tests.support import AWKWARD, SEEDS, also_seeds, randn, random_adjacency, random_graph

W = random_adjacency(directed=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dg.Graph(W),
        lambda: dg.Graph(W.numpy()),
        lambda: dg.Graph(W.to_sparse()),
        lambda: dg.Graph(W.to_sparse_csr()),
        lambda: dg.Graph(sp.csr_matrix(W.numpy())),
        lambda: dg.Graph(sp.coo_array(W.numpy())),
        lambda: dg.Graph(W, learnable=True),
        lambda: dg.Graph.from_edges(W.nonzero().T, W[W > 0]),
        lambda: dg.Graph.from_pyg(dg.Graph(W).to_pyg()),
        lambda: dg.Graph.from_pygsp(pygsp.graphs.Graph(W.numpy())),
    ],
)
def test_every_constructor_gives_the_adjacency(build):
    graph = build()
    assert graph.is_directed
    assert_close(graph.adjacency(), W)
    assert_close(graph.adjacency(sparse=True).to_dense(), W)
    assert_close(graph.symmetrized().adjacency(), (W + W.T) / 2)
    assert not graph.symmetrized().is_directed


def test_networkx_keeps_order_direction_and_parallel_edges():
    g = nx.MultiGraph([("b", "a", {"weight": 2}), ("b", "a", {})])
    g.add_node("c")
    graph = dg.Graph.from_networkx(g)
    assert graph.node_names == ["b", "a", "c"]
    assert graph.adjacency().tolist() == [[0, 3, 0], [3, 0, 0], [0, 0, 0]]
    assert dg.Graph.from_networkx(nx.DiGraph([(0, 1)])).adjacency().tolist() == [[0, 1], [0, 0]]
    assert dg.Graph.from_networkx(nx.empty_graph(2)).adjacency().tolist() == [[0, 0], [0, 0]]


def test_duplicates_add_up_and_loops_drop():
    graph = dg.Graph.from_edges([[0, 0, 1], [1, 1, 1]], [1.0, 2.0, 9.0], num_nodes=3)
    assert graph.adjacency().tolist() == [[0, 3, 0], [0, 0, 0], [0, 0, 0]]


def test_precision_follows_the_input():
    assert dg.Graph(np.ones((2, 2))).laplacian().dtype == torch.float64
    assert dg.Graph(np.ones((2, 2), dtype=int)).laplacian().dtype == torch.float32
    assert dg.Graph(torch.ones(2, 2, dtype=torch.bool)).laplacian().dtype == torch.float32


def test_rounding_does_not_make_a_graph_directed():
    assert not dg.Graph(torch.tensor([[0, 1.0], [1.0000001, 0]])).is_directed
    assert dg.Graph(torch.tensor([[0, 1.0], [1.0001, 0]])).is_directed


@pytest.mark.parametrize("kind", ["combinatorial", "normalized"])
@pytest.mark.parametrize("build", [random_graph, dg.datasets.minnesota, *AWKWARD.values()])
def test_laplacians_agree_with_pygsp(build, kind):
    graph = build().double()
    theirs = pygsp.graphs.Graph(graph.adjacency().numpy(), lap_type=kind).L.toarray()
    normalized = kind == "normalized"
    for ours, expected in [
        (graph.laplacian(normalized), torch.from_numpy(theirs)),
        (graph.laplacian(normalized, sparse=True).to_dense(), torch.from_numpy(theirs)),
        (graph.magnetic_laplacian(0.2, normalized), torch.from_numpy(theirs + 0j)),
    ]:
        differs = ours != expected  # few of Minnesota's seven million entries
        assert ours.shape == expected.shape
        assert_close(ours[differs], expected[differs])


def test_magnetic_laplacian_follows_its_definition():
    mean = (W + W.T) / 2
    expected = mean.sum(1).diag() - mean * torch.exp(2j * torch.pi * 0.1 * (W - W.T))
    assert_close(dg.Graph(W).magnetic_laplacian(0.1), expected)


@also_seeds(3)
@given(seed=SEEDS)
def test_variations(seed):
    x, graph = randn(2, 3, 12, seed=seed), random_graph(seed=seed)
    assert_close(dg.total_variation(graph, x), ((x @ graph.laplacian()) * x).sum(-1))
    assert_close(dg.directed_variation(graph, x), dg.total_variation(graph, x))
    falls = (x[..., :, None] - x[..., None, :]).relu()
    assert_close(dg.directed_variation(dg.Graph(W), x), (W * falls**2).sum((-1, -2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dg.Graph(torch.ones(2, 3)), r"square.*\(2, 3\)"),
        (lambda: dg.Graph(sp.eye(2, 3)), "square"),
        (lambda: dg.Graph([[0, -1], [1, 0]]), "0 -> 1 has weight -1"),
        (lambda: dg.Graph([[0, 1], [torch.nan, 0]]), "1 -> 0 has weight nan"),
        (lambda: dg.Graph.from_edges([[0], [1]], [torch.inf]), "weight inf"),
        (lambda: dg.Graph.from_edges([[0], [5]], num_nodes=3), "0 -> 5 .* does not exist"),
        (lambda: dg.Graph.from_edges([[-1], [1]]), "does not exist"),
        (lambda: dg.Graph.from_edges([[0, 1], [1, 2], [2, 0]]), "Transpose"),
        (lambda: dg.Graph.from_edges([[0.5], [1.0]]), "integers"),
        (lambda: dg.Graph.from_edges([[0], [1]], [1.0, 2.0]), "one weight per edge"),
        (lambda: dg.Graph("roads.csv"), "tensor or an array"),
        (lambda: dg.GFB(dg.Graph([[0, 1], [0, 0]])), "0 -> 1.*MagGFB or SfGFB.*symmetrized"),
        (lambda: dg.GFB(W), "needs a dg.Graph"),
    ],
)
def test_bad_graphs_are_refused_with_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_shipped_data():
    graph, x = dg.datasets.us_weather()
    assert (graph.num_nodes, x.shape, int(x.isnan().sum())) == (144, (365, 144), 44)
    roads = dg.datasets.minnesota()
    assert (roads.edge_index.shape[1], int((roads.edge_weight == 2).sum())) == (2 * 3303, 2 * 4)
