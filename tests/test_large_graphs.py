"""Every fast path beside the plain one."""

import pygsp
import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.solvers.eigen import canonical as eigen
from dgff_torch.solvers.eigen import lanczos
from dgff_torch.solvers.l1 import stages
from dgff_torch.solvers.linear import matmul
from dgff_torch.solvers.operators import Mixing
from tests.frames.catalogue import N, build
from tests.support import (
    AWKWARD,
    randn,
    random_graph,
    random_mask,
    reference_l1,
    relative,
    seeded,
    weather,
)


@pytest.mark.parametrize("form", [{}, {"eps": 0.3}, {"penalty": 0.1}], ids=str)
@pytest.mark.parametrize("share", [1.0, 0.7])
@pytest.mark.parametrize("name", ["LiDGFF", "LrLiDGFF", "MagDGFF", "ADGFF path", "ADGFF ring"])
def test_structured_and_spectral_solves_equal_the_dense_one(name, share, form, monkeypatch):
    monkeypatch.setattr("dgff_torch.solvers.operators._CALL_BOUND", 0)
    frame, y, mask = build(name), randn(3, N), random_mask(3, N, share=share)
    fast, plain = (dg.solve_l1(f, y, mask, tol=1e-10, **form) for f in (frame, frame.matrix))
    assert_close(fast.coefficients, plain.coefficients, atol=1e-6, rtol=0)
    assert_close(fast.signal, plain.signal, atol=1e-6, rtol=0)


@pytest.mark.parametrize("weights", [None, torch.sqrt])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pivots_finish_early_at_the_point_that_steps_alone_reach(dtype, weights, monkeypatch):
    graph, y, mask, _ = weather(6, 0.0)
    frame, mask = (
        dg.LiDGFF(graph),
        mask & random_mask(6, 144, seed=1, share=torch.linspace(0.3, 1, 6)[:, None]),
    )
    fast = dg.solve_l1(frame, y.to(dtype), mask, weights=weights)
    monkeypatch.setattr(stages, "_PIVOT_UP_TO", 0)
    plain = dg.solve_l1(frame, y, mask, weights=weights, tol=1e-9)
    assert fast.iterations.max() < 400 < plain.iterations.max()
    assert relative(fast.signal, plain.signal).max() < 1e-4


def test_pivots_do_not_break_a_symmetric_tie():
    """Both halves of a mirrored graph cost the same, so a half without readings must not copy."""
    half = dg.graphs.sensor(40).double().adjacency()
    frame = dg.GFB(dg.Graph(torch.kron(torch.eye(2), half) + 0.3 * torch.eye(80).roll(40, 0)))
    y = torch.cat([randn(4, 40), torch.full((4, 40), torch.nan)], 1)
    y[:, 5:15] = torch.nan
    assert dg.SparseRecovery(frame)(y)[:, 40:].abs().max() < 1e-6


@pytest.mark.parametrize(
    "form", [{"eps": 0.6}, {"penalty": 0.05}, {"eps": 0.6, "weights": torch.exp}]
)
@pytest.mark.parametrize("make", [dg.LiDGFF, dg.LrLiDGFF, dg.MagDGFF])
def test_sweeps_reach_the_point_of_plain_steps_in_fewer(make, form, monkeypatch):
    places = torch.rand(250, 2, generator=seeded(0), dtype=torch.float64)
    graph = dg.graphs.knn(places, direct_along=0 if make is dg.MagDGFF else None)
    frame = make(dg.MagGFB(graph, normalized=True) if make is dg.MagDGFF else dg.GFB(graph, True))
    y, mask = (5 * places[:, 0]).cos() + 0.05 * randn(4, 250), random_mask(4, 250)
    monkeypatch.setattr("dgff_torch.solvers.operators._CALL_BOUND", 0)
    plain, exact = (dg.solve_l1(frame, y, mask, tol=tol, **form) for tol in (1e-4, 1e-9))
    monkeypatch.setattr(stages, "_SWEEP_FROM", 0)
    with torch.device("meta"):
        fast = dg.solve_l1(frame, y.float(), mask, **form)
    assert fast.converged.all() and fast.iterations.sum() < plain.iterations.sum()
    assert relative(fast.signal, exact.signal).max() < 1e-3


@pytest.mark.parametrize("layers", [0, 1, 3])
@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_a_fused_sweep_is_its_formula(layers, phase):
    lower, upper = randn(layers, 8), phase * randn(layers, 8, seed=1)
    eye = torch.eye(9, dtype=upper.dtype)
    blocks = (eye[:, :-1] * lo + eye[:, 1:] * up for lo, up in zip(lower, upper, strict=True))
    c = torch.cat([eye, *blocks], 1)
    a, offset = phase * randn(4, c.shape[1], seed=2), phase * randn(4, 9, seed=3)
    found = Mixing(lower, upper, torch.arange(c.shape[1])).descend(a, offset, 0.3)
    assert_close(found, a - (offset + 0.3 * a @ c.T) @ c.conj())


@pytest.mark.parametrize("rows", [1, 7, 300])
def test_packed_products(rows):
    matrix, x = randn(1100, 1000).float(), randn(rows, 1100, seed=1).float()
    assert_close(matmul.repeated_product(matrix)(x), x @ matrix, atol=1e-3, rtol=0)


def test_splitting_a_batch_changes_nothing(monkeypatch):
    graph, y, mask, eps = weather(12, 0.05)
    layer = dg.SparseRecovery(dg.LiDGFF(graph), eps)
    whole = layer(y, mask)
    monkeypatch.setattr(stages, "batches", lambda _, rows, size: rows.split(5) if len(rows) else ())
    assert_close(layer(y, mask), whole)


def test_scipys_dense_decomposition_equals_torchs(monkeypatch):
    graph = random_graph(directed=True)
    expected = dg.MagGFB(graph, 0.1).matrix
    monkeypatch.setattr(eigen, "_SCIPY_FROM", 0)
    assert_close(dg.MagGFB(graph, 0.1).matrix, expected)


def several_components():
    parts = [dg.graphs.sensor(300).adjacency(), torch.zeros(2, 2), dg.graphs.ring(250).adjacency()]
    return dg.Graph(torch.block_diag(*parts).double())


@pytest.mark.parametrize("factorise", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda k: dg.GFB(dg.graphs.sensor(400).double(), True, k),
        lambda k: dg.MagGFB(dg.graphs.knn(randn(400, 2), direct_along=0), num_vectors=k),
        lambda k: dg.GFB(several_components(), num_vectors=k),
    ],
)
def test_the_sparse_eigensolver_finds_the_lowest_vectors(make, factorise, monkeypatch):
    whole = make(None)
    count = 12 + int((whole.frequencies[11:].diff() > 1e-6).nonzero()[0])
    monkeypatch.setattr(eigen, "_DENSE_UP_TO", 0)
    monkeypatch.setattr(lanczos, "_FACTORISE_UP_TO", 10**6 if factorise else -1)
    part, u = make(count), whole.matrix[:, :count]
    assert_close(part.frequencies, whole.frequencies[:count])
    assert_close(part.matrix @ part.matrix.mH, u @ u.mH)
    assert whole.frequencies[1] == 0 or torch.allclose(part.matrix, u, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_truncated_frame_reports_what_it_cannot_fit(dtype):
    frame = dg.LiDGFF(dg.GFB(dg.graphs.sensor(200).double(), num_vectors=10))
    smooth, mask = frame.synthesize(randn(19)), random_mask(200)
    y = torch.stack([smooth, smooth + 0.05 * randn(200), smooth + 0.002 * randn(200)]).to(dtype)
    with pytest.warns(dg.ConvergenceWarning, match="cannot fit 2.*eps.*penalty"):
        solution = dg.solve_l1(frame, y, mask)
    assert solution.converged.tolist() == [True, False, False]
    assert solution.infeasible.tolist() == [False, True, True]
    assert solution.iterations.max() < 2000 and relative(solution.signal, smooth).max() < 0.1
    for form in ({"eps": 0.7}, {"penalty": 0.01}):
        expected = frame.synthesize(reference_l1(frame.matrix, y[1].double(), mask, **form))
        assert relative(dg.solve_l1(frame, y, mask, **form).signal[1], expected) < 1e-3
    assert frame.bounds()[0] == 0
    assert (
        relative(
            frame.synthesize(frame(y)), y @ (frame.basis.matrix @ frame.basis.matrix.T).to(y)
        ).max()
        < 1e-3
    )


def test_a_long_path_needs_no_matrix():
    frame = dg.ADGFF(dg.DCB(200_000))
    a = torch.zeros(400_000).index_fill(0, torch.tensor([5, 70_001, 399_000]), 2.0)
    assert relative(frame(frame.synthesize(a)), a) < 1e-3
    with pytest.raises(ValueError, match="synthesize and adjoint"):
        _ = frame.matrix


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
