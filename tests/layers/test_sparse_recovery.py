import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from tests.support import randn, random_graph, random_mask, relative, weather

FRAME = dg.LiDGFF(random_graph())
Y, MASK = randn(2, 3, 12), random_mask(2, 3, 12)


def test_nan_and_mask_hide_alike_whatever_lies_beneath():
    layer = dg.SparseRecovery(FRAME)
    expected = layer(Y, MASK)
    assert torch.equal(layer(Y.masked_fill(~MASK, torch.nan)), expected)
    assert torch.equal(layer(Y.masked_fill(~MASK, torch.inf), MASK.float()), expected)
    assert torch.equal(layer(Y.numpy(), MASK.numpy()), expected)
    assert torch.equal(layer.solve(Y, MASK).signal, expected)
    assert layer(Y[0, 0], MASK).shape == layer(Y, MASK[0, 0]).shape == Y.shape


def test_each_signal_has_its_own_eps_and_stopping_time():
    graph, y, mask, eps = weather(6, 0.05)
    eps = eps * torch.tensor([0, 0.1, 1, 1, 3, 1000])
    frame = dg.LiDGFF(graph)
    together = dg.solve_l1(frame, y, mask, eps)
    assert together.iterations.unique().numel() > 3 and not together.signal[-1].any()
    for i in range(5):
        alone = dg.solve_l1(frame, y[i], mask[i], eps[i])
        assert relative(alone.signal, together.signal[i]) < 1e-4


def test_zero_and_wholly_missing_signals_give_zeros():
    y = torch.stack([torch.zeros(12), torch.full((12,), torch.nan), torch.ones(12)])
    for form in ({}, {"eps": 0.1}, {"penalty": 0.1}):
        solution = dg.solve_l1(FRAME, y, **form)
        assert solution.converged.all() and solution.signal[2].all()
        assert not solution.signal[:2].any() and not solution.coefficients[:2].any()


@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1e8, 1e30])
@pytest.mark.parametrize("form", ["eps", "penalty"])
def test_scale_free(scale, form):
    plain = dg.solve_l1(FRAME, Y.float(), MASK, **{form: 0.3}).signal
    scaled = dg.solve_l1(FRAME, scale * Y.float(), MASK, **{form: 0.3 * scale}).signal
    assert relative(scaled / scale, plain).max() < 1e-4


@pytest.mark.parametrize("mask", [MASK, None])
def test_a_warm_start_saves_steps(mask, monkeypatch):
    monkeypatch.setenv("DGFF_KERNEL", "0")  # its steps are of another kind, and have their own test
    layer = dg.SparseRecovery(FRAME, eps=0.1, tol=1e-8)
    cold = layer.solve(Y, mask)
    assert layer.solve(Y, mask, init=cold).iterations.max() == 0
    near = layer.solve(Y * (1 + 1e-5), mask, init=cold)
    assert near.iterations.sum() < 0.7 * cold.iterations.sum()
    assert_close(
        layer.solve(Y, mask, init=cold.coefficients).signal, cold.signal, atol=1e-5, rtol=0
    )


def test_one_warning_names_the_remedy_and_the_rest_of_the_batch_is_unharmed(monkeypatch):
    monkeypatch.setenv("DGFF_KERNEL", "0")  # it would solve them all within 200 steps
    graph, y, mask, eps = weather(6, 0.05)
    frame, eps = dg.LiDGFF(graph), eps * torch.tensor([0, 0, 1, 1, 1, 1])
    with pytest.warns(dg.ConvergenceWarning, match="2 of 6.*max_iter") as caught:
        solution = dg.solve_l1(frame, y, mask, eps, max_iter=200)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert solution.converged.tolist() == [False] * 2 + [True] * 4
    assert_close(solution.signal[2:], dg.solve_l1(frame, y[2:], mask[2:], eps[2:]).signal)


def test_float32_goes_on_in_float64_and_says_when_it_cannot_hold_the_result():
    assert dg.solve_l1(FRAME, Y.float(), MASK, tol=5e-6).converged.all()
    with pytest.warns(dg.ConvergenceWarning, match="pass float64"):
        assert not dg.solve_l1(FRAME, Y.float(), MASK, tol=1e-10).converged.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y.masked_fill(~MASK, torch.inf)}, "infinite reading at index"),
        ({"y": Y[..., :5]}, "must have length 12"),
        ({"y": Y[0].T}, "Transpose"),
        ({"mask": MASK * 0.5}, "boolean.*0.5"),
        ({"mask": MASK[..., :5]}, "does not broadcast"),
        ({"eps": -1}, "eps must be finite and non-negative.*-1"),
        ({"eps": torch.ones(5)}, r"eps has batch shape \(5,\)"),
        ({"eps": 1, "penalty": 1}, "not both"),
        ({"penalty": 0}, "penalty must be finite and positive"),
        ({"weights": torch.ones(12)}, "must have length 23"),
        ({"weights": -torch.ones(23)}, "non-negative"),
        ({"weights": torch.zeros(23)}, "all zero"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"method": "fast"}, "'auto', 'compiled', 'paper'"),
        ({"init": torch.zeros(4, 23)}, "init has batch shape"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        dg.solve_l1(FRAME, **{"y": Y, **arguments})


def test_a_layer_refuses_bad_settings_at_once():
    with pytest.raises(ValueError, match="eps"):
        dg.SparseRecovery(FRAME, eps=-0.1)
    with pytest.raises(TypeError, match=r"dg\.LiDGFF\(graph\)"):
        dg.SparseRecovery(random_graph())
