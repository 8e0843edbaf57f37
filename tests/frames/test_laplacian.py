import networkx as nx
import pytest
import torch
from hypothesis import given
from torch.testing import assert_close

import dgff_torch as dg
from tests.support import AWKWARD, SEEDS, also_seeds, randn, random_adjacency, random_graph

GRAPHS = {**AWKWARD, "generic": random_graph, "directed": lambda: random_graph(directed=True)}


def bases(graph):
    return [dg.MagGFB(graph, 0.1)] + ([] if graph.is_directed else [dg.GFB(graph)])


@pytest.mark.parametrize("name", GRAPHS)
def test_bases_diagonalise_their_laplacian(name):
    graph = GRAPHS[name]()
    for basis in bases(graph):
        u = basis.matrix
        matrix = graph.magnetic_laplacian(0.1) if u.is_complex() else graph.laplacian()
        assert_close(u.mH @ u, torch.eye(len(u), dtype=u.dtype))
        assert_close((u * basis.frequencies) @ u.mH, matrix)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_eigensolvers_choices_change_nothing(name, monkeypatch):
    graph, eigh = GRAPHS[name](), torch.linalg.eigh
    expected = [dg.LiDGFF(basis).matrix for basis in bases(graph)]

    def scrambled(matrix):
        """Other signs and phases, and another basis inside each repeated eigenvalue."""
        values, vectors = eigh(matrix)
        together = (values[..., None] - values[..., None, :]).abs() < 1e-12
        turn = torch.linalg.qr(randn(*matrix.shape, dtype=matrix.dtype) * together).Q
        return values, vectors @ turn * (-1) ** torch.arange(values.shape[-1])

    monkeypatch.setattr(torch.linalg, "eigh", scrambled)
    for basis, matrix in zip(bases(graph), expected, strict=True):
        assert_close(dg.LiDGFF(basis).matrix, matrix)


@pytest.mark.parametrize("directed", [False, True])
@also_seeds(3)
@given(seed=SEEDS)
def test_renumbering_only_renumbers(seed, directed):
    w, order = random_adjacency(seed=seed, directed=directed), randn(12, seed=seed).argsort()
    for one, other in zip(bases(dg.Graph(w)), bases(dg.Graph(w[order][:, order])), strict=True):
        assert_close(dg.LiDGFF(other).matrix, dg.LiDGFF(one).matrix[order])


def test_renumbering_unweighted_graphs_whose_vectors_have_no_skew():
    cancelling = 0
    for g in nx.graph_atlas_g()[53:]:
        w = torch.tensor(nx.to_numpy_array(g))
        values, vectors = torch.linalg.eigh(w.sum(1).diag() - w)
        if (vectors.pow(3).sum(0).abs() > 1e-9).all() or values.diff().min() < 1e-6:
            continue
        symmetries = nx.isomorphism.GraphMatcher(g, g).isomorphisms_iter()
        if all(i == j for symmetry in symmetries for i, j in symmetry.items()):
            cancelling += 1
            assert_close(dg.GFB(dg.Graph(w.flip(0, 1))).matrix, dg.GFB(dg.Graph(w)).matrix.flip(0))
    assert cancelling > 5


def test_casting_a_frame_leaves_its_graph_alone():
    graph = random_graph()
    dg.GFB(graph).float()
    assert graph.edge_weight.dtype == torch.float64
