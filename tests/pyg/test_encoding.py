"""AddSpectralEncoding against dense eigenvectors."""

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from torch.testing import assert_close
from torch_geometric.data import Batch, Data, HeteroData

import dgff_torch as dg
from dgff_torch.pyg import AddSpectralEncoding, component_basis
from tests.pyg.support import awkward_batch, normalized_adjacency, sample
from tests.support import SEEDS, seeded

each_direction = pytest.mark.parametrize("directed", [False, True])


def assert_lowest_eigenvectors(data, encoding, count, directed):
    a = normalized_adjacency(
        data.edge_index, data.edge_weight, data.num_nodes, 0.1 if directed else None
    )
    vectors = torch.complex(*encoding.chunk(2, 1)) if directed else encoding
    assert vectors.shape == (data.num_nodes, count)
    for nodes in map(list, nx.connected_components(nx.Graph((a != 0).numpy()))):
        laplacian = torch.eye(len(nodes)) - a[nodes][:, nodes]
        values = torch.linalg.eigvalsh(laplacian)[1 : count + 1]
        u, padding = vectors[nodes].tensor_split([len(values)], 1)
        assert_close(laplacian @ u, u * values)
        assert_close(u.mH @ u, len(nodes) * torch.eye(len(values), dtype=u.dtype))
        assert not padding.any()


@each_direction
def test_each_component_gets_its_own_lowest_vectors(directed):
    batch, encode = awkward_batch(), AddSpectralEncoding(4, directed)
    encoded = encode(batch)
    assert_lowest_eigenvectors(batch, encoded.spectral_pe, 4, directed)
    assert "spectral_pe" not in batch and "spectral_pe" not in batch[0]
    alone = [encode(graph).spectral_pe for graph in batch.to_data_list()]
    for graphs in (encoded.to_data_list(), encode(batch.to_data_list())):
        assert_close([graph.spectral_pe for graph in graphs], alone)


@each_direction
def test_the_sparse_eigensolver_gives_the_same_vectors(directed, monkeypatch):
    data, encode = sample(220, directed=True), AddSpectralEncoding(3, directed)
    dense = encode(data).spectral_pe
    monkeypatch.setattr(component_basis, "_DENSE_UP_TO", 100)
    assert_close(encode(data).spectral_pe, dense)


@each_direction
@pytest.mark.parametrize("graph", [nx.star_graph(450), nx.cycle_graph(450), nx.hypercube_graph(9)])
def test_large_symmetric_graphs(graph, directed):
    data = Data(
        x=torch.ones(len(graph), 1).double(), edge_index=dg.Graph.from_networkx(graph).edge_index
    )
    assert_lowest_eigenvectors(
        data, AddSpectralEncoding(12, directed)(data).spectral_pe, 12, directed
    )


@each_direction
@settings(max_examples=15)
@given(seed=SEEDS)
def test_the_numbering_of_the_nodes_does_not_matter(directed, seed):
    data, encode = sample(11, seed, directed=True), AddSpectralEncoding(5, directed)
    new = torch.randperm(11, generator=seeded(seed))
    renumbered = Data(x=data.x, edge_index=new[data.edge_index], edge_weight=data.edge_weight)
    assert_close(encode(renumbered).spectral_pe[new], encode(data).spectral_pe)


def test_without_a_name_it_is_appended_to_the_features():
    data, append = sample(5), AddSpectralEncoding(2, attr_name=None)
    encoding = AddSpectralEncoding(2, attr_name="pe")(data).pe
    assert_close(append(data).x, torch.cat([data.x, encoding], 1))
    bare = Data(edge_index=data.edge_index, edge_weight=data.edge_weight, num_nodes=5)
    assert_close(append(bare).x, encoding.float())
    assert_close(append(Batch.from_data_list([bare, bare]))[1].x, encoding.float())


def test_no_nodes_no_edges_and_other_inputs():
    encode, none = AddSpectralEncoding(3), torch.empty(2, 0, dtype=torch.long)
    for size in (0, 1, 4):
        assert_close(
            encode(Data(edge_index=none, num_nodes=size)).spectral_pe, torch.zeros(size, 3)
        )
    with pytest.raises(ValueError, match="does not exist"):  # it must not reach the next graph
        encode([Data(edge_index=torch.tensor([[0], [2]]), num_nodes=2), sample(3)])
    with pytest.raises(TypeError, match="to_homogeneous"):
        encode(HeteroData())
    assert repr(encode) == "AddSpectralEncoding(3, directed=False, attr_name='spectral_pe')"
