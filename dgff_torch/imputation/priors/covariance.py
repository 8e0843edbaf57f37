"""A covariance made of the toolkit's learnable parts, and its fit by likelihood."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..._transforms import full_precision
from ...filters.polynomial import Polynomial
from ...frames.interpolated import LiDGFF
from ...frames.laplacian import GFB
from ...graphs.graph import Graph
from ...storage import kinds
from ...storage.storable import Storable


class GraphCovariance(Storable, stored_as="GraphCovariance"):
    """G (F diag(v(f)) F^T + D) G, with F the LiDGFF of a graph whose weights are learned.

    G holds the nodes' gains and D their own noise. `mixing` is the logit of the share of the
    variance that the LiDGFF's intermediate vectors carry.
    """

    stores: ClassVar = {
        "frame": kinds.Child(LiDGFF),
        "response": kinds.Child(Polynomial),
        "given_weights": kinds.Floats("W"),
        **dict.fromkeys(("log_gains", "log_noise"), kinds.Floats("N")),
        **dict.fromkeys(("knee", "mixing"), kinds.Floats("")),
    }

    given_weights: Tensor
    knee: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        size, weight = graph.num_nodes, graph.edge_weight.detach()
        learnable = Graph.from_edges(graph.edge_index, weight, size, learnable=True)
        self.frame = LiDGFF(GFB(learnable), learnable=True)
        self.register_buffer("given_weights", learnable.raw_weights.detach().clone())

        # Variance falls as a power of the frequency, so the response is a function of its log.
        frequencies = self.frame.basis.frequencies.detach()
        positive = frequencies[frequencies > 0]
        knee = (
            torch.maximum(positive[0] / 2, positive[-1] / 1e4)
            if len(positive)
            else weight.new_ones(())
        )
        self.register_buffer("knee", knee)
        with torch.device(weight.device):
            self.response = Polynomial(6, None, True, None).to(weight)
        with torch.no_grad():
            start = self.response.coefficients
            start.copy_(torch.linspace(0, -7, 7, dtype=weight.dtype, device=weight.device))
            start.sub_(self._variances(frequencies).mean().log())
        self.log_gains = nn.Parameter(weight.new_zeros(size))
        self.log_noise = nn.Parameter(weight.new_full((size,), -4.0))
        self.mixing = nn.Parameter(weight.new_tensor(-1.0))

    @full_precision
    def forward(self, interpolated: bool = True) -> Tensor:
        """The covariance, on the LiDGFF or on its basis alone."""
        frame = self.frame if interpolated else self.frame.basis
        matrix, variances = frame.matrix, self._variances(frame.frequencies)
        if interpolated:
            between = torch.arange(len(variances), device=matrix.device) % 2
            variances = variances * torch.sigmoid(self.mixing * (2 * between - 1))
        gains = self.log_gains.exp()
        return (
            ((matrix * variances) @ matrix.mT + self.log_noise.exp().diag())
            * gains
            * gains[:, None]
        )

    def white_noise(self) -> Tensor:
        """The part of each node's variance that it shares with no other."""
        floor = self._variances(self.frame.basis.frequencies).min() * torch.sigmoid(-self.mixing)
        return (self.log_noise.exp() + floor) * (2 * self.log_gains).exp()

    def loss(self, moments: Tensor, count: int, interpolated: bool) -> Tensor:
        """Twice the negative log posterior per row, given the second moments of `count` rows."""
        fit = _Misfit.apply(self(interpolated), moments)
        spreads = (
            (self.frame.basis.graph.raw_weights - self.given_weights, 1.0),
            (self.log_noise, 1.0),
            (self.log_gains, 4.0),
        )
        prior = sum(strength * (x - x.mean()).square().sum() for x, strength in spreads)
        return fit + (prior + self.frame.tilt.square().sum()) / count

    def _variances(self, frequencies: Tensor) -> Tensor:
        return self.response(torch.log1p(frequencies / self.knee))

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.frame.num_nodes, "W": self.frame.basis.graph.raw_weights.numel()}


class _Misfit(torch.autograd.Function):
    """log det C + trace(C^-1 S). Its gradient in closed form is three times cheaper."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, moments: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(covariance)
        precision = torch.cholesky_inverse(factor)
        ctx.save_for_backward(precision, moments)
        return 2 * factor.diagonal().log().sum() + (precision * moments).sum()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        precision, moments = ctx.saved_tensors
        return grad * (precision - precision @ moments @ precision), None
