"""The Gaussian prior that is learned from history."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor, nn

from ..._runtime import cast
from ...graphs.graph import Graph
from ...solvers.linear.conditioning import condition
from ...solvers.prox import divide, dot
from ...storage import kinds
from .covariance import GraphCovariance
from .prior import Estimate, Prior
from .temporal import Dynamics

#: Rows are Student-t with this many degrees of freedom: Gaussian, each with a scale of its own.
FREEDOM = 6


class Learned(Prior, stored_as="Learned"):
    """Node means and scales, and a blend of a graph covariance with the sample covariance.

    A node of scale zero is a constant: it is filled with its mean and informs no other.
    """

    stores: ClassVar = {
        "model": kinds.Child(GraphCovariance),
        "dynamics": kinds.Child(Dynamics) | kinds.NOTHING,
        **dict.fromkeys(("means", "scales", "doubt"), kinds.Floats("N")),
        "sample": kinds.Floats("N N"),
        "sample_share": kinds.Floats(""),
    }

    has_history = True
    # Only a prior that was stored in format 1 has any.
    dynamics: Dynamics | None
    scales: Tensor
    sample: Tensor
    sample_share: Tensor
    # The variance of the mean of each node that was never observed, in its own units.
    doubt: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        size, like = graph.num_nodes, graph.edge_weight.detach()
        self.model = GraphCovariance(graph)
        self.means = nn.Parameter(like.new_zeros(size))
        self.register_buffer("scales", like.new_ones(size))
        self.register_buffer("sample", like.new_ones(size).diag())
        self.register_buffer("sample_share", like.new_tensor(0.5))
        self.register_buffer("doubt", like.new_zeros(size))
        self.register_module("dynamics", None)

    def standardised(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """Readings in units of their nodes' scales about their means, and which of them count."""
        scales = cast(self.scales, y)
        observed = observed & (scales > 0)
        return divide(y - cast(self.means, y), scales) * observed, observed

    def restored(self, z: Tensor, variance: Tensor | None) -> Estimate:
        """Undo `standardised`."""
        scales = cast(self.scales, z)
        if variance is not None:
            variance = variance * scales**2 + cast(self.doubt, z)
        return Estimate(cast(self.means, z) + scales * z, variance)

    def forward(
        self, y: Tensor, observed: Tensor, variance: bool = False, denoise: bool = False
    ) -> Estimate:
        z, observed = self.standardised(y, observed)
        structured = cast(self.model(), y)
        covariance, precision = blend(structured, cast(self.sample, y), cast(self.sample_share, y))
        found = condition(covariance, precision, z.flatten(0, 1), observed.flatten(0, 1), variance)
        x, spread = found.mean.view_as(z), None
        if found.variance is not None:
            spread = found.variance.view_as(z) * row_scale(structured, x, observed)
        if self.dynamics is not None and z.shape[1] > 1:
            ratio = None if found.variance is None else found.variance.view_as(z)
            x, ratio = self.dynamics(x, observed, ratio)
            spread = None if spread is None or ratio is None else spread * ratio
        return self.restored(self.denoised(x, precision) if denoise else x, spread)

    def matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of standardised rows, and its inverse."""
        return blend(*(cast(x, like) for x in (self.model(), self.sample, self.sample_share)))

    def denoised(self, x: Tensor, precision: Tensor) -> Tensor:
        """Complete standardised rows, less the noise that they most likely hold."""
        noise = torch.minimum(cast(self.model.white_noise(), x), 1 / precision.diagonal())
        return x - noise * (x @ precision)

    @property
    def num_nodes(self) -> int:
        return self.model.frame.num_nodes

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.num_nodes}

    def _is_consistent(self) -> bool:
        return self.dynamics is None or len(self.dynamics.analysis) == self.num_nodes


def blend(structured: Tensor, sample: Tensor, share: Tensor | float) -> tuple[Tensor, Tensor]:
    """The covariance that gives the sample's this share, and its inverse."""
    covariance = structured + share * (sample - structured)
    return covariance, torch.cholesky_inverse(torch.linalg.cholesky(covariance))


def row_scale(structured: Tensor, filled: Tensor, observed: Tensor) -> Tensor:
    """How much rougher than usual each row is.

    The graph covariance judges, because the sample covariance flatters the rows it was made from.
    """
    precision = torch.cholesky_inverse(torch.linalg.cholesky(structured))
    return (FREEDOM + dot(filled @ precision, filled)) / (FREEDOM + observed.sum(-1, keepdim=True))
