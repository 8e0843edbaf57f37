"""What every basis and frame promises."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from tests.frames.catalogue import FRAMES, NOT_UNIT, N, build
from tests.support import DEVICES, randn, relative

pytestmark = pytest.mark.parametrize("name", FRAMES)


@pytest.mark.parametrize("device", DEVICES)
def test_products_are_those_of_the_matrix_and_adjoint(name, device):
    frame = build(name).to(device, torch.float32)
    matrix = frame.matrix
    assert matrix.shape == (N, frame.num_vectors)
    for dtype in {matrix.dtype, torch.complex64}:
        a = randn(2, 3, frame.num_vectors, dtype=dtype).to(device)
        x = randn(2, 3, N, dtype=dtype, seed=1).to(device)
        assert_close(frame.synthesize(a), a @ matrix.to(dtype).T)
        assert_close(frame.adjoint(x), x @ matrix.to(dtype).conj())
        left, right = frame.synthesize(a) * x.conj(), a * frame.adjoint(x).conj()
        assert_close(left.sum(-1), right.sum(-1))


def test_columns_frequencies_and_bounds(name):
    frame = build(name)
    matrix, frequencies = frame.matrix.detach(), frame.frequencies
    if name not in NOT_UNIT:
        assert_close(matrix.norm(dim=0), torch.ones(frame.num_vectors, dtype=torch.float64))
    assert frequencies.shape == (frame.num_vectors,) and not frequencies.is_complex()
    assert (frequencies.diff() >= 0).all()
    squares = torch.linalg.svdvals(matrix) ** 2
    assert frame.bounds() == pytest.approx((squares[-1].item(), squares[0].item()))
    assert frame.operator(matrix).squared_norm >= squares[0] - 1e-12
    assert type(frame).__name__ in repr(frame)


@pytest.mark.parametrize("device", DEVICES)
def test_round_trip(name, device):
    frame, x = build(name).to(device, torch.float32), randn(2, 2, N).float().to(device)
    back = frame.synthesize(frame(x))
    assert back.device == x.device
    assert relative(back, x).max() < 1e-4


def test_state_dict_and_pickle(name):
    frame, other = build(name), build(name, seed=1)
    other.load_state_dict(frame.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(frame))):
        assert_close(twin.matrix, frame.matrix, rtol=0, atol=0)
        assert_close(twin.frequencies, frame.frequencies, rtol=0, atol=0)


@pytest.mark.parametrize("cast", [lambda f: f.float(), lambda f: f.to(torch.float32)])
def test_casts_keep_the_frame_and_results_follow_the_signal(name, cast):
    frame = build(name)
    before = frame.matrix.detach()
    single = cast(frame).matrix
    assert single.dtype == (torch.complex64 if before.is_complex() else torch.float32)
    assert frame.frequencies.dtype == torch.float32
    assert_close(single.to(before.dtype), before, atol=1e-5, rtol=0)
    for dtype in (torch.float64, torch.float32, torch.bfloat16):
        x = randn(N).to(dtype)
        assert dg.SparseRecovery(frame)(x).dtype == dtype
    assert frame.double().matrix.dtype == before.dtype


def test_empty_batch(name):
    frame, x = build(name), torch.zeros(0, N)
    assert frame(x).shape == frame.adjoint(x).shape == (0, frame.num_vectors)
    assert frame.synthesize(frame(x)).shape == (0, N)
    assert dg.SparseRecovery(frame).solve(x).converged.shape == (0,)


def test_editing_what_a_frame_returns_leaves_it_alone(name):
    frame = build(name).requires_grad_(False)
    frame.matrix.zero_()
    frame.frequencies.zero_()
    assert frame.matrix.any() and frame.frequencies.any()
