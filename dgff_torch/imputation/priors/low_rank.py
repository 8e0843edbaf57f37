"""The low-rank Gaussian prior (a graph Wiener filter) of large imputers stored in formats 1 and 2.

With F a truncated frame of K vectors, a row is y = means + F c + e, where c ~ N(0, diag(variances))
and e ~ N(0, noise^2 I). The estimate is

    x = m + detail * H(y - m),    m = means + F E[c | y_o],

where `GaussianRecovery` gives the conditional mean, and H is harmonic interpolation of the
residuals at the observed nodes. A new fit uses `neighbour_regression.py` instead.
"""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from ..._tensors import cast
from ...frames.frame import Frame
from ...layers.gaussian_recovery import GaussianRecovery
from ...storage import kinds
from .harmonic import Harmonic
from .prior import Estimate, Prior


class LowRank(Prior, stored_as="LowRank"):
    """Node means, a Gaussian part in a truncated frame, and a harmonic fill of the residuals."""

    stores: ClassVar = {
        # F, and the interpolation H.
        "frame": kinds.Child(Frame),
        "harmonic": kinds.Child(Harmonic),
        # Each node's mean, and each coefficient's variance.
        "means": kinds.Floats("N"),
        "variances": kinds.Floats("K"),
        # The standard deviation of e, which is also that of every fill.
        "noise": kinds.Floats(""),
        # The weight of the interpolated residuals: 0 if they are white noise.
        "detail": kinds.Floats(""),
    }

    has_history = True
    means: Tensor
    variances: Tensor
    noise: Tensor
    detail: Tensor

    def __init__(self, frame: Frame, harmonic: Harmonic) -> None:
        super().__init__()
        self.frame, self.harmonic, like = frame, harmonic, frame.frequencies.detach()
        self.register_buffer("means", like.new_zeros(frame.num_nodes))
        self.register_buffer("variances", torch.ones_like(like))
        for name in ("noise", "detail"):
            self.register_buffer(name, like.new_ones(()))

    def forward(
        self, y: Tensor, observed: Tensor, variance: bool = False, denoise: bool = False
    ) -> Estimate:
        smooth, remainder = self._parts(y, observed, denoise)
        variances = cast(self.noise, y).square().expand_as(y) if variance else None
        return Estimate(smooth + cast(self.detail, y) * remainder, variances)

    def _parts(self, y: Tensor, observed: Tensor, denoise: bool) -> tuple[Tensor, Tensor]:
        means = cast(self.means, y)
        layer = GaussianRecovery(self.frame, self.variances, self.noise, tol=1e-6)
        smooth = means + layer(y - means, observed)
        return smooth, self.harmonic((y - smooth) * observed, observed, denoise=denoise).values

    @property
    def num_nodes(self) -> int:
        return self.frame.num_nodes

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.num_nodes, "K": self.frame.num_vectors}

    def _is_consistent(self) -> bool:
        return self.harmonic.num_nodes == self.num_nodes
