"""Gaussian solves on a device have the accuracy of float64, whatever they compute in."""

from unittest import mock

import pytest
import torch

import dgff_torch as dg
from dgff_torch.linalg import conditioning, wiener
from dgff_torch.linalg.conditioning import from_covariance, from_precision
from tests.devices.support import CPU, on_devices
from tests.support import randn, random_graph, random_mask

N = 60


def definite(size, condition, dtype=torch.float64):
    vectors = torch.linalg.qr(randn(size, size, dtype=dtype)).Q
    return (vectors * condition ** -torch.linspace(0, 1, size).double()) @ vectors.mH


@pytest.mark.parametrize(
    ("frame", "method", "std"),
    [
        ("LiDGFF", "direct", True),
        ("LiDGFF", "direct", False),
        ("MagGFB", "cg", False),
        ("truncated", "cg", False),
    ],
)
@on_devices()
def test_means_deviations_and_gradients(device, frame, method, std):
    graph = random_graph(N, directed=frame == "MagGFB", dtype=torch.float32)
    frame = dg.GFB(graph, num_vectors=8) if frame == "truncated" else getattr(dg, frame)(graph)
    variances, noise = 1 / (1 + frame.frequencies), torch.tensor(0.2)
    parameters = map(torch.nn.Parameter, (variances, noise))
    layer = dg.GaussianRecovery(frame, *parameters, method=method)

    def results(where, dtype):
        y = randn(3, N).to(dtype).to(where).requires_grad_()
        found = layer.to(where)(y, random_mask(3, N).to(where), std)
        found = found if std else [found]
        loss = sum(x.square().sum() for x in found)
        return [*found, *torch.autograd.grad(loss, [y, *layer.parameters()])]

    expected = [x.detach() for x in results(CPU, device.widest)]
    with mock.patch.object(wiener, "_MIN_REFINED_FLOPS", 0):
        found = results(device.torch, device.widest)
    device.assert_close(found[:-2], expected[:-2], 1e-6 if method == "cg" else 1e-11)
    device.assert_close(found[-2:], expected[-2:], 1e-5)  # the parameters are float32


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@on_devices("tf32")
def test_blocks_that_float32_cannot_solve_get_float64(device, dtype):
    matrices = torch.stack([definite(40, 10.0**k, dtype) for k in (1, 5, 8, 12, 2, 2)])
    matrices[-1] *= 1e-120
    sides = randn(6, 40, dtype=dtype) * torch.tensor([[1e100, 1, 1, 1, 0, 1]], dtype=dtype).T
    x = conditioning.solve_spd(matrices.to(device.torch), sides.to(device.torch)).cpu()
    misfit = ((matrices @ x[..., None])[..., 0] - sides).norm(dim=-1)
    assert (misfit <= 1e-14 * matrices.norm(dim=(1, 2)) * x.norm(dim=-1)).all()


@on_devices("cuda")
def test_refined_solves_have_second_derivatives(device):
    def derivatives(solve, where):
        root, side = (x.to(where).requires_grad_() for x in (randn(2, 32, 64), randn(2, 32)))
        loss = solve(root @ root.mT, side).pow(3).sum()
        first = torch.autograd.grad(loss, [root, side], create_graph=True)
        return *first, *torch.autograd.grad(sum(x.square().sum() for x in first), [root, side])

    expected = derivatives(torch.linalg.solve, CPU)
    device.assert_close(derivatives(conditioning.solve_spd, device.torch), expected, 1e-10)


@on_devices("cuda")
def test_moments_take_whole_batches(device):
    matrix, observed = definite(12, 100.0), random_mask(30, 12)
    observed[0], observed[1] = True, False
    given = matrix, randn(30, 12) * observed, observed
    for solve in (from_covariance, from_precision):
        found = solve(*(x.to(device.torch) for x in given), variance=True, total=True)
        device.assert_close(found, solve(*given, variance=True, total=True), 1e-12)
    assert not device.stand_in or "aten::cholesky_inverse" not in device.stand_in.operators
