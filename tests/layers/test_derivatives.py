"""Derivatives in what a layer learns: right by every route, or refused by every route."""

import copy

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.optim import swa_utils
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import dgff_torch as dg
from tests.support import AWKWARD, randn, random_adjacency, random_graph, random_mask

N, TOL = 8, 1e-12
X, MASK = randn(2, N), random_mask(2, N)
GRAPH, RING = random_graph(N), AWKWARD["ring"]()
CHECK = {"eps": 1e-5, "fast_mode": True}


@pytest.fixture(autouse=True)
def seeded_directions():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def number(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def learning(graph):
    return dg.Graph(graph.adjacency(), learnable=True)


def positive():
    return dg.filters.learnable(2, positive=True).double()


def tilted():
    return dg.LiDGFF(GRAPH, 0.4, 0.6, learnable=True)


def as_function(layer, *others):
    """The layer as a function of its signal and parameters, and those."""
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(x, *parameters):
        return func.functional_call(layer, dict(zip(names, parameters, strict=True)), (x, *others))

    return call, [x.detach().clone().requires_grad_() for x in (X, *values)]


TO_ANY_ORDER = {
    "ball": lambda: dg.SparseRecovery(tilted(), number(0.3), positive(), tol=TOL),
    "penalty": lambda: dg.SparseRecovery(tilted(), penalty=number(0.2), tol=TOL),
    "exact": lambda: dg.SparseRecovery(tilted(), tol=TOL),
    "complex": lambda: dg.SparseRecovery(
        dg.MagDGFF(dg.MagGFB(random_graph(N, directed=True), 0.1), learnable=True),
        number(0.3),
        tol=TOL,
    ),
    "gaussian": lambda: dg.GaussianRecovery(tilted(), positive(), number(0.3)),
    "gaussian cg": lambda: dg.GaussianRecovery(tilted(), positive(), number(0.3), TOL, method="cg"),
    "unrolled": lambda: dg.UnrolledRecovery(tilted(), 3, number(0.3), positive()),
    "chebyshev": lambda: dg.ChebyshevFilter(
        learning(GRAPH), dg.filters.heat(number(0.5)), 3, normalized=True
    ),
}


@pytest.mark.parametrize("name", TO_ANY_ORDER)
def test_second_derivatives_in_signal_and_parameters(name):
    call, inputs = as_function(TO_ANY_ORDER[name](), *[MASK] * (name != "chebyshev"))
    assert gradcheck(call, inputs, check_forward_ad=True, **CHECK)
    assert gradgradcheck(call, inputs, check_fwd_over_rev=True, **CHECK)


def test_a_third_derivative():
    layer = dg.SparseRecovery(dg.LiDGFF(GRAPH), 0.8, tol=TOL)
    slope = func.grad(lambda x: layer(x, MASK).sin().sum())
    assert gradgradcheck(slope, X.clone().requires_grad_(), **CHECK)


def test_standard_deviations_under_func():
    layer = TO_ANY_ORDER["gaussian"]()
    call, inputs = as_function(layer, MASK, True)
    assert gradgradcheck(call, inputs, **CHECK)
    assert_close(torch.vmap(lambda x, m: layer(x, m, True))(X, MASK), layer(X, MASK, True))


DECOMPOSING = {
    "repeated": lambda: dg.SpectralFilter(dg.GFB(learning(RING)), dg.filters.heat(number(0.5))),
    "truncated": lambda: dg.SpectralFilter(dg.GFB(learning(GRAPH), num_vectors=4), positive()),
    "sparse": lambda: dg.SparseRecovery(dg.LiDGFF(learning(GRAPH)), 0.3, tol=TOL),
    "magnetic": lambda: dg.GaussianRecovery(
        dg.MagDGFF(dg.MagGFB(random_graph(N, directed=True), 0.1, learnable=True, num_vectors=5)),
        noise=0.3,
    ),
}


@pytest.mark.parametrize("name", DECOMPOSING)
def test_through_a_decomposition_once_and_mixed_but_not_twice(name):
    layer = DECOMPOSING[name]()
    call, inputs = as_function(layer)
    assert gradcheck(call, inputs, check_forward_ad=True, check_batched_grad=True, **CHECK)

    x, weights, *others = inputs

    def loss(weights, x=x, *rest):
        return call(x, weights, *(rest or others)).sin().sum()

    # A gradient penalty, or a step in the response, differentiated in the weights; and the reverse.
    inner = tuple(range(1, 2 + len(others)))
    assert gradcheck(lambda w: func.grad(loss, inner)(w, x, *others), weights, **CHECK)
    assert gradcheck(lambda *rest: func.grad(loss)(weights.detach(), *rest), (x, *others), **CHECK)

    at, ones = weights.detach(), torch.ones_like(weights)
    for route in (
        lambda: functional.hessian(loss, at),
        lambda: functional.hvp(loss, at, ones),
        lambda: functional.jacobian(loss, weights, create_graph=True).square().sum().backward(),
        lambda: func.hessian(loss)(at),
        lambda: func.jacrev(func.jacfwd(loss))(at),
        lambda: func.jacfwd(func.jacfwd(loss))(at),
    ):
        with pytest.raises(RuntimeError, match="Second derivatives in the edge weights"):
            route()
    assert_close(layer(X), DECOMPOSING[name]()(X))  # no transform has left anything behind


def test_a_graph_and_q_that_are_made_inside_the_function():
    w = random_adjacency(N, directed=True)
    index, given = w.nonzero().T, (w[w > 0], torch.tensor(0.1, dtype=torch.float64))

    def call(weight, q):
        basis = dg.MagGFB(dg.Graph.from_edges(index, weight, N), q)
        return dg.SpectralFilter(basis, dg.filters.heat(0.5))(X)

    moves = tuple(x.cos() for x in given)
    above, below = (call(*(x + h * x.cos() for x in given)) for h in (1e-6, -1e-6))
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(call(*map(forward_ad.make_dual, given, moves))).tangent
    for found in (dual, func.jvp(call, given, moves)[1], functional.jvp(call, given, moves)[1]):
        assert_close(found, (above - below) / 2e-6)


@pytest.mark.parametrize("name", ["repeated", "sparse"])
def test_per_sample_gradients_and_checkpoints(name):
    call, (x, *parameters) = as_function(DECOMPOSING[name]())

    def loss(parameters, x):
        return call(x, *parameters).sin().sum()

    each = torch.vmap(func.grad(loss), (None, 0))(parameters, x)
    for k in range(len(x)):
        with torch.autograd.graph.save_on_cpu():
            again = checkpoint(loss, parameters, x[k], use_reentrant=False)
            assert_close([g[k] for g in each], list(torch.autograd.grad(again, parameters)))


AVERAGES = {
    "equal": {},
    "foreach": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    "exponential": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
}


@pytest.mark.parametrize("name", AVERAGES)
def test_averaged_buffers_give_the_layer_of_the_averaged_weights(name):
    layer = dg.SpectralFilter(dg.LiDGFF(learning(random_graph(30))), dg.filters.heat(0.5), TOL)
    fresh, x = copy.deepcopy(layer), randn(2, 30)
    average = swa_utils.AveragedModel(layer, use_buffers=True, **AVERAGES[name])
    for seed in range(3):
        (weights,) = layer.parameters()
        weights.data += randn(len(weights), seed=seed) / 3
        layer(x)
        average.update_parameters(layer)
    fresh.load_state_dict(dict(average.module.named_parameters()), strict=False)
    assert_close(average(x), fresh(x))
    assert not torch.allclose(average(x), layer(x), atol=1e-3)


def test_a_complex_tie_that_persists_under_every_change_of_the_signal():
    """With these nodes hidden, a ring's waves have a whole face of minimisers."""
    layer, x = dg.SparseRecovery(dg.DFB(8).double(), 0.2, tol=1e-11), randn(12, N)[[0, 5]]
    mask = torch.tensor([1, 0, 1, 0, 1, 0, 1, 1]).bool()
    assert layer.solve(x, mask).coefficients.all()  # all 8 are tight, as on such a face
    x.requires_grad_()
    assert gradcheck(lambda x: layer(x, mask), x, check_forward_ad=True, **CHECK)
    assert gradgradcheck(lambda x: layer(x, mask), x, **CHECK)
