"""The recovery workloads: the LiDGFF, with 70% of the nodes observed."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import dgff_torch as dg

from .common import seeded, two_regions

PENALTY = 0.08  # leaves about the misfit that A's eps allows


@dataclass
class Workload:
    title: str
    frame: dg.Frame
    y: Tensor
    mask: Tensor
    eps: Tensor
    penalty: float | None = None

    @functools.cached_property
    def reference(self) -> dg.Solution:
        """Our float64 solve to a certified gap of 1e-9; the tests hold it against Clarabel."""
        return dg.solve_l1(self.frame, self.y, self.mask, self.eps, penalty=self.penalty, tol=1e-9)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        return self.frame.matrix.numpy()

    def layer(
        self,
        device: str,
        count: int | None = None,
        dtype: torch.dtype = torch.float32,
        **options: Any,
    ) -> dg.SparseRecovery:
        """Our layer for the first signals, on a copy of the frame."""
        frame = copy.deepcopy(self.frame)
        layer = dg.SparseRecovery(frame, self.eps[:count], penalty=self.penalty, **options)
        return layer.to(device, dtype)

    def inputs(
        self, device: str, count: int | None = None, dtype: torch.dtype = torch.float32
    ) -> tuple[Tensor, Tensor]:
        return self.y[:count].to(device, dtype), self.mask[:count].to(device)

    def accurate(self, errors: Tensor) -> bool:
        """The accuracy that our default settings promise."""
        worst = 1e-3 if self.penalty or self.eps.any() else 1e-2
        return bool(errors.median() <= 1e-3 and errors.quantile(0.99) <= worst)


@functools.cache
def workload(name: str, count: int = 256, seed: int = 11) -> Workload:
    """A, B or C; P for the penalised form of A; or M for A on a directed graph's MagDGFF.

    More signals repeat the days under new masks.
    """
    sigma = 0.0 if name == "B" else 0.05
    if name == "C":
        graph = dg.datasets.minnesota(torch.float64)
        x, title = two_regions(graph).expand(64, -1), "Minnesota, 64 masks"
    else:
        graph, x = dg.datasets.us_weather(torch.float64)
        x, title = x[torch.arange(count) % 256], "US weather, 256 days"
        x = x / x.nan_to_num().abs().amax(1, keepdim=True)
    mask = (torch.rand(x.shape, generator=seeded(seed)) < 0.7) & ~x.isnan()
    y = x.nan_to_num() + sigma * torch.randn(x.shape, generator=seeded(seed + 1))
    eps = 0.9 * sigma * mask.sum(1).double().sqrt()
    title = f"{name}: {title}, " + (f"sigma {sigma}" if sigma else "no noise")
    if name == "M":
        northward = dg.graphs.knn(graph.coordinates, 6, direct_along=1)
        return Workload(f"{title}, MagDGFF", dg.MagDGFF(northward), y, mask, eps)
    if name == "P":
        return Workload(f"{title}, penalty {PENALTY}", dg.LiDGFF(graph), y, mask, 0 * eps, PENALTY)
    return Workload(title, dg.LiDGFF(graph), y, mask, eps)
