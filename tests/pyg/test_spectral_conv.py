"""SpectralConv against its definition in dense matrices, and wherever PyG puts a layer."""

import copy
import itertools
import math

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from torch import func
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.nn import GPSConv, to_hetero
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import k_hop_subgraph

import dgff_torch as dg
from dgff_torch.pyg import SpectralConv, component_basis
from dgff_torch.pyg.spectrum_cache import cache
from tests.pyg.support import Model, awkward_batch, normalized_adjacency, sample
from tests.support import AWKWARD, SEEDS, randn, seeded

DATA = sample(7, directed=True)
GRAPH = DATA.edge_index, DATA.edge_weight
each_shape = pytest.mark.parametrize("channels", [(3, 2), (3, 4)], ids=["narrows", "widens"])
each_direction = pytest.mark.parametrize("directed", [False, True])


def layer(*arguments, **options):
    """A layer in float64 with parameters of no special form."""
    conv = SpectralConv(*(arguments or (3, 2)), **options).double()
    for seed, parameter in enumerate(conv.parameters()):
        parameter.data = randn(*parameter.shape, seed=seed) / 3
    return conv


def by_definition(conv, x, index, weight=None):
    exponent, power = (
        (-4 * conv.tempering).sigmoid() if conv.directed else 1,
        torch.linalg.matrix_power,
    )
    a = normalized_adjacency(index, weight, len(x), None, exponent)
    values, vectors = torch.linalg.eigh(a)
    k = torch.arange(conv.order + 1)[:, None]
    gains = conv.response @ (torch.cos(k * values.detach().clamp(-1, 1).acos()) / (1 + k / 2))
    bands = [vectors * gain @ vectors.T @ x for gain in gains]
    if conv.directed:
        h = normalized_adjacency(index, weight, len(x), conv.q, exponent)
        for k in range(1, min(conv.order, 2) + 1):
            bands += [power(h, k).real @ x, power(h, k).imag @ x]
    out = torch.cat(bands, 1) @ conv.weight[:, : len(bands) * x.shape[1]].T + conv.bias
    if not (count := conv.num_vectors):
        return out
    a, projected = normalized_adjacency(index, weight, len(x)), x @ conv.weight[:, -x.shape[1] :].T
    for nodes in map(list, nx.connected_components(nx.Graph((a != 0).numpy()))):
        f, u = torch.linalg.eigh(torch.eye(len(nodes)) - a[nodes][:, nodes])
        t = f[:count, None] / (f[count] if len(f) > count else 2)
        gains = torch.exp(-conv.log_rates.exp() * t) * torch.cos(math.pi / 2 * t) ** 2
        out[nodes] += u[:, :count] @ (gains * (u[:, :count].T @ projected[nodes]))
    return out


@settings(max_examples=40)
@given(seed=SEEDS)
def test_any_edge_list_gives_the_definition(seed):
    """With loops, repeats, one-way edges, isolated nodes, and weights of either sign or zero."""
    size, count, order, vectors, inputs, outputs = torch.randint(1, 9, (6,), generator=seeded(seed))
    index = torch.randint(size, (2, 2 * count - 2), generator=seeded(seed + 1))
    weight = None if seed % 3 == 0 else randn(index.shape[1], seed=seed).round(decimals=0) / 2
    conv = layer(inputs, outputs, order, num_vectors=vectors // 2, directed=seed % 2)
    x = randn(size, inputs, seed=seed)
    expected = by_definition(conv, x, index, weight)
    assert_close(conv(x, index, weight), expected)
    with torch.no_grad():
        assert_close(conv(x, index, weight), expected)


@each_shape
@each_direction
def test_a_graph_does_not_depend_on_its_batch(channels, directed):
    conv, batch = layer(*channels, num_vectors=3, directed=directed), awkward_batch()
    alone = [by_definition(conv, g.x, g.edge_index, g.edge_weight) for g in batch.to_data_list()]
    cache.clear()
    for _ in range(2):  # decomposed, and then from the cache
        assert_close(conv(batch.x, batch.edge_index, batch.edge_weight), torch.cat(alone))
        conv(DATA)


@pytest.mark.parametrize(
    "graph",
    [
        nx.star_graph(450),
        nx.grid_2d_graph(22, 22, True),
        nx.balanced_tree(3, 5),
        nx.path_graph(500),
    ],
    ids=["star", "torus", "tree", "path"],
)
def test_the_sparse_eigensolver_finds_every_copy_of_an_eigenvalue(graph, monkeypatch):
    monkeypatch.setattr(component_basis, "_DENSE_UP_TO", 100)
    index, x = dg.Graph.from_networkx(graph).edge_index, randn(len(graph), 3)
    conv = layer(3, 2, 1, num_vectors=15)
    assert_close(conv(x, index), by_definition(conv, x, index), atol=1e-6, rtol=0)


@each_shape
@each_direction
def test_derivatives_in_everything_to_second_order(channels, directed):
    conv = layer(*channels, 3, directed=directed)
    names, parameters = zip(*conv.named_parameters(), strict=True)

    def call(x, weight, *own):
        return func.functional_call(conv, dict(zip(names, own, strict=True)), (x, GRAPH[0], weight))

    signed = DATA.edge_weight * (-1) ** torch.arange(DATA.num_edges)
    inputs = DATA.x.clone().requires_grad_(), signed.requires_grad_(), *parameters
    assert gradcheck(call, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("count", [1, 3, 4, 20])
def test_the_global_filter_s_derivative_in_the_weights(count):
    """The ring's eigenvalues are repeated. Its cut is not, unless the gains are smooth there."""
    ring = dg.graphs.ring(4 if count < 4 else 10).to_pyg()
    small = dg.graphs.path(2).to_pyg()
    parts = [DATA, small] + [ring] * (count in (3, 20))
    index = Batch.from_data_list(
        [Data(edge_index=part.edge_index, num_nodes=part.num_nodes) for part in parts]
    ).edge_index
    weight = torch.cat([part.edge_weight.double() for part in parts]).requires_grad_()
    conv, x = layer(num_vectors=count), randn(int(index.max()) + 1, 3).requires_grad_()

    def call(x, weight):
        return conv(x, index, weight)

    assert gradcheck(call, (x, weight), check_forward_ad=True, fast_mode=True)
    expected = torch.autograd.grad(call(x, weight).sin().sum(), weight)[0]
    assert_close(func.grad(lambda w: call(x, w).sin().sum())(weight), expected)
    with pytest.raises(RuntimeError, match="Second derivatives"):
        torch.autograd.functional.vhp(lambda w: call(x, w).sin().sum(), weight, weight)


@pytest.mark.parametrize("num_vectors", [0, 2])
def test_each_sample_may_have_its_own_weights(num_vectors):
    conv, x = layer(num_vectors=num_vectors, directed=True), randn(2, 1, 7, 3)
    weights = randn(3, DATA.num_edges)
    expected = [conv(one, GRAPH[0], w) for one, w in itertools.product(x[:, 0], weights)]
    assert_close(conv(x, GRAPH[0], weights), torch.stack(expected).unflatten(0, (2, 3)))
    assert_close(conv(x[0, 0], GRAPH[0], weights), torch.stack(expected[:3]))
    assert_close(conv(x, GRAPH[0], weights[0])[:, 0], torch.stack(expected[::3]))
    mapped = torch.vmap(lambda w: conv(x[0, 0], GRAPH[0], w))
    if num_vectors:
        with pytest.raises(ValueError, match="Pass them as"):
            mapped(weights)
    else:
        assert_close(mapped(weights), torch.stack(expected[:3]))


@pytest.mark.parametrize("order", [1, 8, 60])
def test_the_filters_start_as_the_identity_the_adjacency_and_pagerank(order):
    conv, a = SpectralConv(1, 3, order), normalized_adjacency(*GRAPH, 7)
    conv.weight.data, x = torch.eye(3), DATA.x[:, :1]
    pagerank = x
    for _ in range(order):
        pagerank = 0.1 * x + 0.9 * a @ pagerank
    expected = torch.cat([x, a @ x, 3 * pagerank], 1)
    assert_close(conv(x.float(), *GRAPH), expected.float())


def test_only_a_directed_layer_sees_the_edges_reversed():
    for directed in (False, True):
        conv = layer(directed=directed)
        change = conv(DATA.x, GRAPH[0].flip(0), GRAPH[1]) - conv(DATA.x, *GRAPH)
        assert (change.abs().max() > 1e-2) == directed


@each_direction
def test_switching_the_signs_at_some_nodes_switches_the_output(directed):
    conv, side = layer(num_vectors=3, directed=directed, bias=False), randn(7).sign()
    switched = conv(side[:, None] * DATA.x, GRAPH[0], GRAPH[1] * side[GRAPH[0]].prod(0))
    assert_close(switched, side[:, None] * conv(DATA))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_unit_of_the_weights_does_not_matter(scale):
    conv = layer(num_vectors=3, directed=True).float()
    found = conv(DATA.x.float(), GRAPH[0], scale * GRAPH[1].float())
    assert_close(found, conv(DATA.x.float(), *GRAPH))


def test_a_sampled_neighbourhood_gives_the_whole_graph_s_answer():
    index, x, conv = dg.graphs.grid(12).edge_index, randn(144, 3), layer(3, 2, 2)
    nodes, part, centre, _ = k_hop_subgraph(40, 3, index, relabel_nodes=True)
    assert_close(conv(x[nodes], part)[centre[0]], conv(x, index)[40])


def test_edges_and_weights_that_change_in_place_are_noticed():
    conv, (index, weight) = layer(num_vectors=2), (x.clone() for x in GRAPH)
    with torch.inference_mode():
        conv(DATA.x, index, weight)
    conv(DATA.x, index, weight).sum().backward()
    for tensor in (weight, index[1]):
        tensor.numpy()[0] += 3  # which torch's version counter does not see
        assert_close(conv(DATA.x, index, weight), by_definition(conv, DATA.x, index, weight))


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")  # from PyG's ToSparseTensor
def test_every_form_of_a_graph_and_no_edge_attr():
    conv = layer(directed=True)
    expected, sparse = conv(DATA.x, *GRAPH), ToSparseTensor()(DATA)
    for arguments in (
        [DATA],
        [sparse],
        [DATA.x, sparse.adj_t],
        [DATA.x, GRAPH[0].int(), GRAPH[1][:, None]],
    ):
        assert_close(conv(*arguments), expected)
    typed = Data(x=DATA.x, edge_index=GRAPH[0], edge_attr=torch.arange(DATA.num_edges) % 3)
    assert_close(conv(typed), conv(DATA.x, GRAPH[0]))
    assert conv(DATA.x[:0], GRAPH[0][:, :0]).shape == (0, 2)


def test_inside_pyg_s_containers():
    batch = Batch.from_data_list([sample(5), DATA])
    gps = GPSConv(3, layer(3, 3, num_vectors=2), heads=1, norm=None).double().eval()
    assert_close(gps(batch.x, batch.edge_index, batch.batch)[5:], gps(DATA.x, GRAPH[0]))

    model = Model(SpectralConv(-1, 2))
    within, between = ("stop", "bus", "stop"), ("stop", "near", "shop")
    x = {"stop": DATA.x, "shop": randn(2, 3)}
    edges = {within: GRAPH[0], between: torch.tensor([[0, 3, 4], [0, 0, 1]])}
    model = to_hetero(model, (list(x), list(edges))).double()
    found, (bus, near) = model(x, edges), (m for m in model.modules() if type(m) is SpectralConv)
    assert_close(found["stop"], by_definition(bus, DATA.x, GRAPH[0]))
    union = torch.cat(list(x.values())), edges[between] + torch.tensor([[0], [7]])
    assert_close(found["shop"], by_definition(near, *union)[7:])


def test_an_explainer_reaches_the_edges():
    task = {"mode": "regression", "task_level": "node", "return_type": "raw"}
    explain = Explainer(
        Model(layer(num_vectors=2).float()), GNNExplainer(2), "model", task, edge_mask_type="object"
    )
    assert explain(DATA.x.float(), GRAPH[0], index=0).edge_mask.all()


def test_a_lazy_layer_and_reset_parameters_start_as_the_constructor_does():
    options = {"num_vectors": 2, "directed": True}
    lazy, used = SpectralConv(-1, 2, **options), layer(**options).float()
    loaded, states = copy.deepcopy(lazy), []
    with torch.random.fork_rng():
        for start in (
            lambda: lazy(DATA),
            used.reset_parameters,
            lambda: SpectralConv(3, 2, **options),
        ):
            torch.manual_seed(0)
            states.append(start())
    loaded.load_state_dict(lazy.state_dict())
    for conv in (lazy, used, loaded):
        assert_close(conv.state_dict(), states[-1].state_dict())
    assert repr(lazy) == "SpectralConv(3, 2, order=8, num_vectors=2, directed=True, bias=True)"


@pytest.mark.parametrize("name", AWKWARD)
def test_gradients_are_finite_on_awkward_graphs(name):
    graph, conv = AWKWARD[name](), layer(num_vectors=2, directed=True)
    weight = graph.edge_weight.clone().requires_grad_()
    conv(randn(graph.num_nodes, 3), graph.edge_index, weight).square().sum().backward()
    assert all(x.grad.isfinite().all() for x in (weight, *conv.parameters()))


def test_half_precision_and_autocast_round_only_the_result():
    conv, x = layer(num_vectors=2, directed=True).float(), DATA.x.bfloat16()
    expected = conv(x.float(), *GRAPH)
    with torch.autocast("cpu"):
        lowered = conv(x.float(), *GRAPH)
    for found in (lowered, conv(x, *GRAPH)):
        assert found.dtype == torch.bfloat16
        assert_close(
            found.float(), expected, rtol=0, atol=2**-7 * float(expected.abs().max().detach())
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DATA.x * torch.nan, GRAPH[0]), "RecoverFeatures"),
        ((DATA.x, GRAPH[0], GRAPH[1] / 0), "not finite"),
        ((DATA.x, GRAPH[0], randn(DATA.num_edges, 4)), "one weight per edge"),
        ((randn(2, 7, 3), GRAPH[0], randn(3, DATA.num_edges)), "do not broadcast"),
        ((DATA.x, GRAPH[0] + 1, randn(3, DATA.num_edges)), "does not exist"),
        ((DATA.x, GRAPH[0] - 1), "does not exist"),
        ((DATA.x, GRAPH[0].T), "Transpose it"),
        ((DATA.x[:, :2], GRAPH[0]), "one entry per channel"),
        ((DATA.x,), "edges are missing"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        layer()(*arguments)
