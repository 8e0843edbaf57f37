"""Gradients beside finite differences."""

import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from tests.solvers.support import TIGHT, check, check_parameters
from tests.support import (
    randn,
    random_adjacency,
    random_graph,
    random_mask,
    relative,
    weather,
)

N = 7
Y, MASK = randn(2, N), random_mask(2, N, share=0.75)
FORMS = {"exact": {}, "noisy": {"eps": 0.3}, "penalised": {"penalty": 0.1}}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_solve_l1_in_every_argument(dtype, form):
    def solve(matrix, y, weights, *level):
        terms = dict(zip(FORMS[form], level, strict=True))
        solution = dg.solve_l1(matrix, y, MASK, weights=weights, tol=TIGHT, **terms)
        return solution.signal, solution.coefficients

    levels = [torch.tensor([1.0, 1.5]).double() * value for value in FORMS[form].values()]
    matrix, y = randn(N, 11, dtype=dtype, seed=1), randn(2, N, dtype=dtype)
    check(solve, matrix, y, 1 + randn(11).abs(), *levels)


@pytest.mark.parametrize("mask", [MASK, None], ids=["gaps", "whole"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("directed", [False, True])
def test_recovery_in_the_signal_and_every_learnable_part(directed, form, mask):
    graph = random_graph(N, directed=directed, learnable=True)
    basis = dg.MagGFB(graph, 0.1, learnable=True) if directed else dg.GFB(graph, normalized=True)
    weights = dg.filters.learnable(3, positive=True).double()
    weights.coefficients.data = torch.tensor([0, 0.5, 0.6, 1]).double()
    levels = {k: torch.nn.Parameter(torch.tensor(v).double()) for k, v in FORMS[form].items()}
    frame = dg.LiDGFF(basis, 0.6, 0.4, learnable=True)
    layer = dg.SparseRecovery(frame, weights=weights, tol=TIGHT, **levels)
    check(lambda y: layer(y, mask), Y)
    check_parameters(layer, Y, mask)


@pytest.mark.parametrize("make", [dg.LiDGFF, dg.MagDGFF, dg.LrLiDGFF, dg.RGFF, dg.OptDGFF])
def test_analysis_and_dgs_filtering_where_minimisers_tie(make):
    frame = make(random_graph(12, directed=make is dg.MagDGFF, learnable=True))
    layer, x = dg.SpectralFilter(frame, dg.filters.learnable(3, 2).double(), TIGHT), randn(4, 12)
    check(lambda x: frame(x, tol=TIGHT), x)
    check_parameters(layer, x)


def test_stiefel_vectors():
    for basis in (dg.GFB(random_graph(N)), dg.MagGFB(random_graph(N, directed=True), 0.1)):
        frame = dg.OptDGFF(basis, learnable=True)
        check_parameters(dg.SpectralFilter(frame, dg.filters.heat(0.3), TIGHT), Y)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("make", [dg.LiDGFF, dg.MagDGFF])
def test_unrolled_steps(make, form):
    frame = make(random_graph(N, directed=make is dg.MagDGFF, learnable=True), learnable=True)
    weights = torch.nn.Parameter(1 + randn(2 * N - 1).abs())
    layer = dg.UnrolledRecovery(frame, 12, weights=weights, **FORMS[form])
    check(lambda y: layer(y, MASK), Y)
    check_parameters(layer, Y, MASK)
    with torch.no_grad():
        long = dg.UnrolledRecovery(frame, 1500, weights=weights, **FORMS[form])(Y, MASK)
        exact = dg.solve_l1(frame, Y, MASK, weights=weights, **FORMS[form]).signal
    assert relative(long, exact).max() < 1e-2


def test_weights_from_another_network_get_their_gradient():
    w = random_adjacency(N)
    index = w.triu().nonzero().T

    def from_list(weight):
        graph = dg.Graph.from_edges(torch.cat([index, index.flip(0)], 1), weight.repeat(2))
        return dg.SparseRecovery(dg.LiDGFF(graph), eps=0.3, tol=TIGHT)(Y, MASK)

    def from_matrix(matrix):
        graph = dg.Graph(matrix * (w > 0).triu()).symmetrized()
        return dg.SpectralFilter(dg.GFB(graph), dg.filters.heat(0.3))(Y)

    check(from_list, w[tuple(index)])
    check(from_matrix, w)


@pytest.mark.usefixtures("both_ways")
def test_float32_defaults_give_the_float64_gradient_and_zero_where_hidden():
    graph, y, mask, eps = weather(256, 0.05)
    y, frame, gradients = y.clone(), dg.LiDGFF(graph), []
    y[:, 0] = torch.nan
    for dtype, tol in ((torch.float64, 1e-9), (torch.float32, 1e-4)):
        signal = y.to(dtype, copy=True).requires_grad_()
        (
            dg.SparseRecovery(frame, eps, tol=tol)(signal, mask) * randn(256, 144, seed=5)
        ).sum().backward()
        assert not signal.grad[~mask | y.isnan()].any()
        gradients.append(signal.grad)
    assert (relative(gradients[1], gradients[0]) < 0.01).double().mean() >= 0.95


@pytest.mark.parametrize("layer", [dg.SparseRecovery, dg.UnrolledRecovery])
@pytest.mark.parametrize("make", [dg.LiDGFF, dg.MagDGFF])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("both_ways")
def test_zero_and_missing_signals_have_finite_gradients(form, make, layer):
    module = layer(make(random_graph(N, learnable=True), learnable=True), **FORMS[form])
    y = torch.stack([0 * Y[0], torch.nan * Y[0], Y[0]]).float().requires_grad_()
    module(y).sum().backward()
    assert all(x.grad.isfinite().all() for x in (y, *module.parameters()))
    assert_close(y.grad[1], torch.zeros(N))


def test_backward_through_an_unfinished_solve_warns():
    y = Y.clone().requires_grad_()
    with pytest.warns(dg.ConvergenceWarning):
        loss = dg.SparseRecovery(dg.LiDGFF(random_graph(N)), max_iter=3)(y, MASK).sum()
    with pytest.warns(dg.ConvergenceWarning, match="Backward"):
        loss.backward()


def test_what_backward_keeps_does_not_grow_with_the_steps():
    def kept(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            dg.solve_l1(frame, Y.clone().requires_grad_(), MASK, tol=tol)
        return sum(sizes)

    frame = dg.LiDGFF(random_graph(N), learnable=True)
    assert kept(1e-1) == kept(1e-12) > 0
