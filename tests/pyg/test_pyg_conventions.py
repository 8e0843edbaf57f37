"""FrameConv and the transforms follow PyG's conventions for layers, inputs and tools."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks
from torch_geometric.nn import to_hetero
from torch_geometric.transforms import ToSparseTensor

import dgff_torch as dg
from tests.pyg.support import Model, by_definition, layer, sample
from tests.support import randn

DATA = sample(7, directed=True)
ON_ITS_GRAPH = DATA.x, DATA.edge_index, DATA.edge_weight


def test_reset_parameters_starts_as_the_constructor_does():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        fresh = dg.pyg.FrameConv(3, 2)
        torch.manual_seed(0)
        linear, used = nn.Linear(12, 2), layer().float()
        torch.manual_seed(0)
        used.reset_parameters()
    assert_close(used.state_dict(), fresh.state_dict())
    assert_close((used.weight, used.bias), (linear.weight, linear.bias))


def test_lazy_channels_come_from_the_first_input_or_a_state_dict(tmp_path):
    lazy = dg.pyg.FrameConv(-1, 2).double()
    other, optimiser = copy.deepcopy(lazy), torch.optim.SGD(lazy.parameters(), 0.1)
    other.load_state_dict(lazy.state_dict())
    with pytest.raises(ValueError, match="uninitialized parameter"):
        dg.save(lazy, tmp_path / "lazy")
    with torch.inference_mode():
        before = lazy(DATA)
    lazy(DATA).sum().backward()
    optimiser.step()
    assert lazy.in_channels == 3 and lazy.weight.grad.any() and not lazy(DATA).equal(before)
    other.load_state_dict(lazy.state_dict())
    assert_close(other(DATA), by_definition(lazy, DATA))


@pytest.mark.parametrize("frame", [dg.GFB, dg.LiDGFF, lambda graph: dg.GFB(graph)])
def test_several_sets_of_features_on_the_same_graphs(frame):
    conv, batch = layer(frame=frame), Batch.from_data_list([sample(4), sample(6)])
    x, graphs = randn(2, 2, 10, 3), (batch.edge_index, batch.edge_weight, batch.batch)
    expected = torch.stack([conv(one, *graphs) for one in x.flatten(0, 1)])
    assert_close(conv(x, *graphs), expected.unflatten(0, (2, 2)), atol=2e-3, rtol=0)


def forms():
    column = Data(x=DATA.x, edge_index=DATA.edge_index, edge_attr=DATA.edge_weight[:, None])
    yield from (column, Data(**DATA.to_dict() | {"x": DATA.x.to_sparse_csr()}))
    yield from (ToSparseTensor()(DATA), ToSparseTensor(layout=torch.sparse_coo)(DATA))
    yield from (ToSparseTensor()(column), ToSparseTensor("edge_attr")(column))


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")  # from PyG's ToSparseTensor
def test_every_form_of_a_graph_is_the_same_graph():
    conv = layer(frame=partial(dg.MagGFB, q=0.2), directed=True)
    expected, fill = by_definition(conv, DATA), dg.pyg.RecoverFeatures(DATA.missing, directed=True)
    for data in forms():
        assert_close(dg.Graph.from_pyg(data).adjacency(), dg.Graph.from_pyg(DATA).adjacency())
        assert_close(conv(data), expected)
        assert_close(fill(data).x, fill(DATA).x)
    sparse = ToSparseTensor()(DATA)
    assert_close(conv(DATA.x.to_sparse(), sparse.adj_t), expected)
    assert_close(conv(DATA.x, DATA.edge_index, DATA.edge_weight[:, None]), expected)
    assert_close(conv(Batch.from_data_list([sparse, sparse])), expected.repeat(2, 1))


def test_to_hetero_with_edges_within_and_between_node_types():
    within, between = ("stop", "bus", "stop"), ("stop", "near", "shop")
    x = {"stop": DATA.x, "shop": randn(2, 3)}
    edges = {within: DATA.edge_index, between: torch.tensor([[0, 3, 4], [0, 0, 1]])}
    model = to_hetero(Model(dg.pyg.FrameConv(-1, 2)), (list(x), list(edges))).double()
    found, (bus, near) = model(x, edges), model.conv.values()
    assert_close(found["stop"], bus(DATA.x, DATA.edge_index))
    union = torch.cat(list(x.values())), edges[between] + torch.tensor([[0], [7]])
    assert_close(found["shop"], near(*union)[7:])
    with pytest.raises(ValueError, match="same channels"):
        near((DATA.x, randn(2, 4)), edges[between])


def test_a_batch_of_bipartite_graphs():
    conv, x, edges = layer(), (randn(3, 3), randn(2, 3, seed=1)), torch.tensor([[0, 2], [1, 1]])
    both = torch.cat([edges, edges + torch.tensor([[3], [2]])], 1)
    batch = torch.arange(6) // 3, torch.arange(4) // 2
    found = conv([part.repeat(2, 1) for part in x], both, randn(2).exp().repeat(2), batch)
    assert_close(found, conv(x, edges, randn(2).exp()).repeat(2, 1))


def test_an_explainer_s_mask_scales_the_weights():
    conv, mask = layer(), randn(DATA.num_edges)
    plain = conv(*ON_ITS_GRAPH)
    expected = conv(DATA.x, DATA.edge_index, DATA.edge_weight * mask.sigmoid())
    set_masks(conv, mask, DATA.edge_index)
    assert_close(conv(*ON_ITS_GRAPH), expected)
    clear_masks(conv)
    assert_close(conv(*ON_ITS_GRAPH), plain)


def test_an_explained_layer_can_be_stored_and_explained_again(tmp_path):
    task = {"mode": "regression", "task_level": "node", "return_type": "raw"}
    conv = layer().float()
    for _ in range(2):
        explain = Explainer(Model(conv), GNNExplainer(2), "model", task, edge_mask_type="object")
        assert explain(DATA.x.float(), DATA.edge_index, index=0).edge_mask.any()
        dg.save(conv, tmp_path / "conv")
        conv = pickle.loads(pickle.dumps(dg.load(tmp_path / "conv")))
    assert_close(conv.state_dict(), layer().float().state_dict())


def test_no_nodes_give_no_rows():
    assert layer()(DATA.x[:0], DATA.edge_index[:, :0]).shape == (0, 2)


def test_repr_tells_settings_apart_and_names_no_address():
    assert repr(dg.pyg.FrameConv(3, 2, 5, dg.LiDGFF, bias=False)) == (
        "FrameConv(3, 2, num_filters=5, frame=LiDGFF, bias=False, directed=False)"
    )
    masks = [None, "missing", DATA.missing, DATA.missing.flip(0)]
    layers = [dg.Imputer, partial(dg.LiDGFF, alpha=0.3), partial(dg.LiDGFF, alpha=0.4)]
    layers += [lambda g: dg.SparseRecovery(dg.GFB(g), 0.1), lambda g: dg.SparseRecovery(dg.GFB(g))]
    texts = [repr(dg.pyg.RecoverFeatures(mask)) for mask in masks]
    texts += [repr(dg.pyg.RecoverFeatures(layer=each)) for each in layers]
    texts += [repr(dg.pyg.AddFrame(dg.MagGFB, directed)) for directed in (False, True)]
    assert len(set(texts)) == len(texts) and not any(" at 0x" in text for text in texts)
