import pickle

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data

import dgff_torch as dg
from tests.support import randn, random_graph, random_mask


def sample(n, seed=0, directed=False):
    data = random_graph(n, seed, directed).to_pyg()
    data.x, data.missing = randn(n, 3, seed=seed), ~random_mask(n, 3, seed=seed)
    return data


def test_recover_features_is_sparse_recovery_per_channel():
    data = sample(12)
    original = data.x.clone()
    layer = dg.SparseRecovery(dg.LiDGFF(dg.Graph.from_pyg(data)))
    expected = torch.where(data.missing, layer(data.x.T, ~data.missing.T).T, data.x)
    assert_close(dg.pyg.RecoverFeatures(data.missing)(data).x, expected)
    assert torch.equal(data.x, original)
    data.x = data.x.masked_fill(data.missing, torch.nan)
    assert_close(pickle.loads(pickle.dumps(dg.pyg.RecoverFeatures()))(data).x, expected)


@pytest.mark.parametrize("frame", [dg.GFB, dg.LiDGFF, dg.MagGFB])
def test_a_batch_equals_its_graphs_one_by_one(frame):
    graphs = [sample(9), sample(1), sample(14, 1, directed=True), sample(5, 2)]
    batch, transform = Batch.from_data_list(graphs), dg.pyg.RecoverFeatures("missing")
    assert_close(transform(batch).x, torch.cat([transform(data).x for data in graphs]))
    conv = dg.pyg.FrameConv(3, 5, frame=frame, directed=frame is dg.MagGFB).double()
    expected = torch.cat([conv(data) for data in graphs])
    assert_close(conv(batch), expected)
    assert_close(conv(batch.x, batch.edge_index, batch.edge_weight, batch.batch), expected)


def test_a_graph_is_decomposed_once_even_if_first_seen_in_inference_mode(monkeypatch):
    graphs, calls, eigh = [sample(8, 31), sample(11, 32)], [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    conv = dg.pyg.FrameConv(3, 2).double()
    with torch.inference_mode():
        conv(Batch.from_data_list(graphs))
    conv(Batch.from_data_list(graphs[::-1])).square().sum().backward()
    assert len(calls) == 2 and all(p.grad.any() for p in conv.parameters())


def test_frame_conv_is_differentiable_in_features_and_edge_weights():
    data, conv = sample(6), dg.pyg.FrameConv(3, 2).double()
    inputs = (data.x.requires_grad_(), data.edge_weight.clone().requires_grad_())
    assert torch.autograd.gradcheck(lambda x, w: conv(x, data.edge_index, w), inputs)


def test_bad_input():
    with pytest.raises(TypeError, match="node features"):
        dg.pyg.RecoverFeatures()(Data(edge_index=torch.tensor([[0], [1]])))
    with pytest.raises(ValueError, match="missing_mask has shape"):
        dg.pyg.RecoverFeatures(torch.ones(2, 2, dtype=torch.bool))(sample(5))
    with pytest.raises(ValueError, match="must have length 4"):
        dg.pyg.FrameConv(4, 2)(sample(5))
