"""A batch through FrameConv is its graphs one by one, in values and in derivatives."""

from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode
from torch_geometric.data import Batch

import dgff_torch as dg
from dgff_torch.linalg import eigh
from dgff_torch.pyg import batched_filter
from tests.pyg.support import awkward_batch, by_definition, featured, layer, sample, with_gaps
from tests.support import AWKWARD, randn

FRAMES = {
    "GFB": {"frame": dg.GFB},
    "normalised": {"frame": partial(dg.GFB, normalized=True)},
    "MagGFB": {"frame": partial(dg.MagGFB, q=0.2, normalized=True), "directed": True},
    "LiDGFF": {"frame": partial(dg.LiDGFF, alpha=0.4)},
    "MagDGFF": {"frame": dg.MagDGFF, "directed": True},
    "own": {"frame": lambda graph: dg.GFB(graph, num_vectors=1)},
}
BASES = ["GFB", "normalised", "MagGFB"]
L1 = {"atol": 2e-3, "rtol": 0}  # two solves, each to a gap of 1e-4
PAIR = Batch.from_data_list([sample(5), sample(4, 1, directed=True)])


@pytest.fixture
def sparsely(monkeypatch):
    """Treat graphs of more than four nodes as large."""
    monkeypatch.setattr(batched_filter, "_MAX_SPECTRAL_NODES", 4)
    monkeypatch.setattr(batched_filter, "_DENSE_ADVANTAGE", 0)
    monkeypatch.setattr(batched_filter, "_MAX_GATHERED_ENTRIES", 100)


def on(conv, data):
    return lambda x, weight=data.edge_weight: conv(x, data.edge_index, weight, data.batch)


@pytest.mark.parametrize("name", FRAMES)
def test_a_batch_equals_its_graphs_one_by_one(name):
    conv, batch = layer(**FRAMES[name]), awkward_batch()
    assert_close(conv(batch), by_definition(conv, batch), **(L1 if "DGFF" in name else {}))


@pytest.mark.parametrize("frame", [dg.GFB, dg.LiDGFF])
def test_gaps_are_filled_on_each_graph_s_own_frame(frame):
    graphs = [with_gaps(featured(AWKWARD["star"]())), sample(6), with_gaps(sample(9, 1))]
    conv, batch = layer(frame=frame), Batch.from_data_list(graphs)
    assert_close(conv(batch), by_definition(conv, batch), **L1)


@pytest.mark.parametrize("name", BASES)
def test_large_graphs_need_no_decomposition(name, sparsely):
    conv, batch = layer(**FRAMES[name]), awkward_batch()
    assert_close(conv(batch), by_definition(conv, batch))
    assert gradcheck(
        partial(on(conv, PAIR), PAIR.x), PAIR.edge_weight.clone().requires_grad_(), fast_mode=True
    )


def test_a_padded_bucket_has_the_canonical_vectors():
    graphs = [make() for make in AWKWARD.values()] + [dg.graphs.grid(3, 3).double()]

    def padded(x):
        return torch.nn.functional.pad(x, (0, 9 - len(x)) * x.ndim)

    valid = torch.stack([padded(torch.ones(g.num_nodes, dtype=torch.bool)) for g in graphs])
    values, vectors = eigh.decompose_batch(
        torch.stack([padded(g.laplacian()) for g in graphs]), valid
    )
    assert_close(values, torch.stack([padded(dg.GFB(g).frequencies) for g in graphs]))
    assert_close(vectors, torch.stack([padded(dg.GFB(g).matrix) for g in graphs]))


def test_one_large_graph_does_not_pad_the_small_ones(decomposed):
    layer()(Batch.from_data_list([sample(6, 1), sample(120), sample(8, 2), sample(7, 3)]))
    assert sorted(decomposed) == [(3, 8, 8), (120, 120)]


@pytest.mark.parametrize("frame", [dg.GFB, dg.LiDGFF, dg.LrLiDGFF])
def test_a_graph_is_decomposed_once_even_if_first_seen_in_inference_mode(frame, decomposed):
    graphs, conv = [sample(8, 31), sample(11, 32), sample(5, 33)], layer(frame=frame)
    with torch.inference_mode():
        conv(graphs[0]), conv(Batch.from_data_list(graphs))
    assert sum(shape[0] if len(shape) == 3 else 1 for shape in decomposed) == 3
    decomposed.clear()
    found = [conv(Batch.from_data_list(graphs[:0:-1])), conv(graphs[0])]
    torch.cat(found).square().sum().backward()
    assert not decomposed and all(p.grad.any() for p in conv.parameters())
    assert_close(found[0], by_definition(conv, Batch.from_data_list(graphs[:0:-1])), **L1)


@pytest.mark.parametrize("name", BASES)
def test_the_derivative_in_the_weights_is_exact_at_repeated_eigenvalues(name):
    batch = Batch.from_data_list([featured(AWKWARD[k]()) for k in ("star", "ring")] + [sample(4)])
    weight = batch.edge_weight.clone()
    weight[-1] = 1e-3
    function = partial(on(layer(**FRAMES[name]), batch), batch.x)
    assert gradcheck(function, weight.requires_grad_(), check_forward_ad=True, fast_mode=True)


def test_an_edge_of_no_weight_has_its_derivative_in_both_modes():
    function, weight = partial(on(layer(), PAIR), PAIR.x), PAIR.edge_weight.clone()
    weight[0], step = 0, torch.eye(len(weight))[0].double()
    expected = (function(weight + 1e-7 * step) - function(weight)) / 1e-7
    assert_close(torch.func.jvp(function, (weight,), (step,))[1], expected, atol=1e-5, rtol=0)
    assert_close(torch.func.jacrev(function)(weight)[..., 0], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["LiDGFF", "MagDGFF"])
def test_a_frame_s_derivatives_are_those_of_each_graph_alone(name):
    conv, batch = layer(**FRAMES[name]), with_gaps(PAIR) if name == "LiDGFF" else PAIR
    alone = layer(**FRAMES[name] | {"frame": lambda graph: conv.frame(graph)})
    given = batch.x.clone().requires_grad_(), batch.edge_weight.clone().requires_grad_()
    found, expected = (
        torch.autograd.grad(on(each, batch)(*given), given, randn(9, 2)) for each in (conv, alone)
    )
    assert_close(found, expected, **L1)


@pytest.mark.parametrize("large", [False, True])
def test_every_derivative_in_the_features(large, request):
    if large:
        request.getfixturevalue("sparsely")
    function, x = on(layer(), PAIR), PAIR.x.clone().requires_grad_()
    assert gradcheck(function, x, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(lambda x: function(x).square(), x, fast_mode=True)
    (expected,) = torch.autograd.grad(function(x).square().sum(), x)
    samples = torch.stack([x, 2 * x]).detach()
    found = torch.vmap(torch.func.grad(lambda x: function(x).square().sum()))(samples)
    assert_close(found[0], expected)
    found = checkpoint(function, x, use_reentrant=False)
    assert_close(torch.autograd.grad(found.square().sum(), x)[0], expected)


def test_vmap_over_gaps_and_over_weights():
    function = on(layer(frame=dg.LiDGFF), PAIR)
    x, w = torch.stack([PAIR.x, with_gaps(PAIR).x]), PAIR.edge_weight ** torch.tensor([[1], [2]])
    assert_close(torch.vmap(function)(x, w), torch.stack(list(map(function, x, w))), **L1)


@pytest.mark.parametrize("way", ["spectrum", "sparse", "frame"])
def test_second_derivatives_in_the_weights_are_refused(way, request):
    if way == "sparse":
        request.getfixturevalue("sparsely")
    function = on(layer(frame=dg.LiDGFF if way == "frame" else dg.GFB), sample(5))
    data = sample(5)

    def loss(weight):
        return function(data.x, weight).square().sum()

    def twice_forward(weight):
        return torch.func.jvp(
            lambda w: torch.func.jvp(loss, (w,), (weight,))[1], (weight,), (weight,)
        )

    for second in (partial(torch.autograd.functional.hessian, loss), twice_forward):
        with pytest.raises(RuntimeError, match="Second derivatives"):
            second(data.edge_weight)


def test_mixed_derivatives_in_features_and_weights():
    function = on(layer(), PAIR)

    def slope(weight):
        return torch.func.grad(lambda x: function(x, weight).square().sum())(PAIR.x)

    assert gradcheck(slope, PAIR.edge_weight.clone().requires_grad_(), fast_mode=True)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs torch 2.13")
def test_whole_graph_compilation_and_export():
    conv, batch = layer(), with_gaps(PAIR)
    x, weight = batch.x.requires_grad_(), batch.edge_weight.requires_grad_()
    given = x, batch.edge_index, weight, batch.batch

    def results(model):
        out = model(*given)
        return out, torch.autograd.grad(out, [x, weight, *model.parameters()], randn(9, 2))

    expected = results(conv)
    assert_close(results(torch.compile(conv, fullgraph=True, backend="aot_eager")), expected)
    assert_close(results(torch.export.export(conv, given).module()), expected)


def test_autocast_rounds_only_the_result():
    conv, data = layer(bias=False).float(), sample(9)
    data.x = data.x.float()
    with torch.autocast("cpu", torch.bfloat16):
        found = conv(data)
    assert_close(found, conv(data).bfloat16())


def test_bad_input():
    conv, data = layer(), sample(5)
    with pytest.raises(ValueError, match="must have length 4"):
        dg.pyg.FrameConv(4, 2)(data)
    with pytest.raises(ValueError, match="infinite"):
        conv(data.x / 0, data.edge_index)
    with pytest.raises(ValueError, match="no edge may join two graphs"):
        conv(data.x, data.edge_index, batch=torch.tensor([0, 0, 0, 1, 1]))
    with pytest.raises(ValueError, match="each of the 5 nodes"):
        conv(data.x, data.edge_index, batch=torch.tensor([0, 0]))
    with pytest.raises(ValueError, match="edges are missing"):
        conv(data.x)
    with pytest.raises(ValueError, match="undirected"):
        layer(directed=True)(sample(5, directed=True))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", [*BASES, "own"])
def test_a_narrowing_layer_projects_first(name, large, request):
    if large:
        request.getfixturevalue("sparsely")
    conv, batch = layer(11, 2, **FRAMES[name]), PAIR.clone()
    batch.x = randn(9, 11)
    assert_close(conv(batch), by_definition(conv, batch))
    assert_close(on(conv, batch)(torch.stack([0 * batch.x, batch.x]))[1], conv(batch))
    weight = batch.edge_weight.clone().requires_grad_()
    assert gradcheck(partial(on(conv, batch), batch.x), weight, fast_mode=True)


def test_a_narrowing_layer_does_not_transform_its_wide_side():
    conv, x, index = layer(400, 1), randn(100, 400), dg.graphs.path(100).edge_index
    with FlopCounterMode(display=False) as counter:
        conv(x, index)
    assert counter.get_total_flops() < 2 * 100**2 * 400 / 10


def test_a_frame_s_new_parameters_are_named_and_a_user_s_own_are_trained():
    with pytest.warns(UserWarning, match="will not learn the frame's q"):
        layer(frame=partial(dg.MagGFB, learnable=True), directed=True)(PAIR)
    q = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
    layer(frame=lambda graph: dg.MagGFB(graph, q), directed=True)(PAIR).sum().backward()
    assert q.grad != 0


@pytest.mark.parametrize("name", ["normalised", "MagGFB", "LiDGFF"])
def test_a_layer_made_with_partial_is_saved(name, tmp_path):
    conv = layer(**FRAMES[name])
    dg.save(conv, tmp_path / "conv")
    loaded = dg.load(tmp_path / "conv")
    assert repr(loaded) == repr(conv)
    assert_close(loaded(PAIR), conv(PAIR))
    with pytest.raises(TypeError, match="frame is a partial"):
        dg.save(layer(frame=partial(FRAMES["own"]["frame"])), tmp_path / "conv")


def test_types_of_edge_are_not_read_as_weights_in_silence():
    data, conv = sample(5), layer()
    types = torch.arange(data.num_edges) % 3
    with pytest.warns(UserWarning, match="edge_weight holds integers"):
        conv(data.x, data.edge_index, types)
    del data.edge_weight
    for data.edge_attr in (types, types[:, None] + 1, types.float()):
        for read in (conv, dg.pyg.RecoverFeatures(), dg.pyg.AddFrame(), dg.Graph.from_pyg):
            with pytest.warns(UserWarning) as said:
                read(data)
            assert "edge_attr looks like codes" in str(said[0].message)
    data.edge_weight = types + 0.5
    conv(data)  # a warning would fail the test
