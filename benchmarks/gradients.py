"""Forward plus backward on workload A, beside cvxpylayers."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import dgff_torch as dg

from . import peers
from .common import errors, in_new_process, seeded, table, timed
from .workloads import workload


def _passes(layer: Callable[[Tensor], Tensor], y: Tensor) -> tuple[float, float, Tensor]:
    """Seconds per signal for each pass, and the gradient of a random projection."""
    y = y.clone().requires_grad_()
    probe = torch.randn(256, y.shape[1], generator=seeded(3))[: len(y)].to(y)
    output, forward = timed(lambda: layer(y), 7)
    gradient, backward = timed(lambda: torch.autograd.grad(output, y, probe, retain_graph=True), 7)
    return forward / len(y), backward / len(y), gradient[0].cpu()


def _ours(device: str, options: dict[str, Any]) -> tuple[float, float, Any]:
    warnings.simplefilter("ignore")
    work = workload("A")
    layer, (y, mask) = work.layer(device, **options), work.inputs(device)
    *seconds, gradient = _passes(lambda y: layer(y, mask), y)
    return seconds[0], seconds[1], gradient.numpy()


def _theirs(tol: float) -> tuple[float, float, Any]:
    warnings.simplefilter("ignore")
    work = workload("A")
    *seconds, gradient = _passes(peers.cvxpylayer(work, tol), work.y[:16])
    return seconds[0], seconds[1], gradient.numpy()


def run(device: str) -> None:
    work = workload("A")
    exact = _passes(
        lambda y: dg.SparseRecovery(work.frame, work.eps, tol=1e-9)(y, work.mask), work.y
    )
    results = {
        "dgff-torch": in_new_process(_ours, device, {}),
        "cvxpylayers tol 0.0001": in_new_process(_theirs, 1e-4),
    }
    for steps in (100, 10_000):  # a tolerance that no step reaches
        options = {"tol": 1e-30, "max_iter": steps}
        results[f"dgff-torch, {steps} steps"] = in_new_process(_ours, device, options)
    base = sum(results["dgff-torch"][0][:2])
    rows = [
        (
            name,
            len(gradient),
            f"{1e3 * forward:.3g}",
            f"{1e3 * backward:.3g}",
            f"{(forward + backward) / base:.1f}",
            f"{(errors(gradient, exact[2]) < 0.01).double().mean():.1%}",
            f"{peak:.2f}",
        )
        for name, ((forward, backward, gradient), peak) in results.items()
    ]
    header = ("Layer", "Signals", "Forward, ms", "Backward, ms", "Time over ours")
    table("Gradients on A, per signal", (*header, "Gradients within 1%", "Peak GB"), rows)
