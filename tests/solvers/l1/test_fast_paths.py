"""Every fast path of the l1 solver beside the plain one."""

import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.solvers.l1 import stages
from tests.frames.catalogue import N, build
from tests.support import (
    randn,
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


def test_pivots_do_not_break_a_symmetric_tie(dtype):
    """Both halves of a mirrored graph cost the same, so a half without readings must not copy."""
    half = dg.graphs.sensor(40).double().adjacency()
    frame = dg.GFB(dg.Graph(torch.kron(torch.eye(2), half) + 0.3 * torch.eye(80).roll(40, 0)))
    y = torch.cat([randn(4, 40), torch.full((4, 40), torch.nan)], 1)
    y[:, 5:15] = torch.nan
    assert dg.SparseRecovery(frame)(y.to(dtype))[:, 40:].abs().max() < (
        1e-6 if dtype == torch.float64 else 1e-3
    )


@pytest.mark.parametrize(
    "form", [{"eps": 0.6}, {"penalty": 0.05}, {"eps": 0.6, "weights": torch.exp}]
)
@pytest.mark.parametrize("make", [dg.LiDGFF, dg.LrLiDGFF, dg.MagDGFF])
@pytest.mark.usefixtures("kernel_off")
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


def test_splitting_a_batch_changes_nothing(monkeypatch):
    graph, y, mask, eps = weather(12, 0.05)
    layer = dg.SparseRecovery(dg.LiDGFF(graph), eps)
    whole = layer(y, mask)
    monkeypatch.setattr(stages, "batches", lambda _, rows, size: rows.split(5) if len(rows) else ())
    assert_close(layer(y, mask), whole)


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
