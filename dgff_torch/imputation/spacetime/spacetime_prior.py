"""The space-time prior: a Gaussian process over rows and nodes, with a learned correction.

For standardised tables, the estimate of a missing cell is

    x = (1 - share) x_row + share x_joint + trust * correction.

x_row is the conditional mean given the cell's own row (`priors/gaussian.py`). x_joint is the
conditional mean given the whole table, when each principal component is an independent stationary
process (`power_spectra.py`, `precision.py`). The correction comes from `residual_mlp.py`. In a row
without any reading, `share` is taken as 1.
"""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._autodiff import is_concrete
from ..._memory import entries_at_once
from ..._tensors import cast
from ...linalg.conditioning import condition
from ...storage import kinds
from ...storage.storable import from_bytes
from ..priors.gaussian import ShrinkageGaussian
from ..priors.ou_bridge import interpolate_linear
from ..priors.prior import Estimate, Prior
from .features import FeatureExtractor, LinearEstimate, linear_estimate
from .power_spectra import Spectra
from .precision import MEAN_ERROR, Precision
from .residual_mlp import ResidualMLP

# The number of cells whose features a CPU holds at a time.
_BATCH = 2**14
# About how many numbers the features of one cell take.
_FEATURES_PER_CELL = 64
# The fewest rows of a table to which the residual network is applied.
_MIN_ROWS = 32


class Spacetime(Prior, stored_as="Spacetime"):
    """A stationary Gaussian over rows and nodes, blended with the row-wise one, and corrected.

    It stores no phase: a season's pattern comes from the other seasons of the table being filled.
    """

    stores: ClassVar = {
        # The prior on single rows, which also standardises the readings.
        "rows": kinds.Child(ShrinkageGaussian),
        # The principal components and their power spectral densities.
        "spectra": kinds.Child(Spectra),
        # The residual network, if one lowered the validation error.
        "corrector": kinds.Child(ResidualMLP) | kinds.NOTHING,
        # The weight of the joint estimate in its blend with the row-wise estimate.
        "share": kinds.Floats(""),
        # The weight of the residual network's correction.
        "trust": kinds.Floats(""),
        # The factors that calibrate standard deviations: in rows with a reading, and without one.
        "stretch": kinds.Floats("2"),
    }

    has_history = True
    corrector: ResidualMLP | None
    share: Tensor
    trust: Tensor
    stretch: Tensor

    def __init__(self, rows: ShrinkageGaussian, spectra: Spectra) -> None:
        super().__init__()
        self.rows, self.spectra = rows, spectra
        self.register_module("corrector", None)
        for name, shape in (("share", ()), ("trust", ()), ("stretch", (2,))):
            self.register_buffer(name, rows.scales.new_ones(shape))

    @property
    def num_nodes(self) -> int:
        return self.rows.num_nodes

    def forward(
        self,
        y: Tensor,
        observed: Tensor,
        variance: bool = False,
        denoise: bool = False,
        inexact: bool = False,
    ) -> Estimate:
        """Fill the gaps. With `inexact`, the solve stops early and has no gradient, as in a fit."""
        if y.shape[1] == 1:
            return self.rows(y, observed, variance, denoise)
        z, observed = self.rows.standardised(y, observed)
        matrices = self.rows.matrices(y)
        conditional = condition(*matrices, z.flatten(0, 1), observed.flatten(0, 1), variance)
        rowwise = (
            conditional.mean.view_as(z),
            None if conditional.variance is None else conditional.variance.view_as(z),
        )
        count = observed.sum(1, keepdim=True)
        levels = torch.where(
            count > 0, z.sum(1, True) / count.clamp_min(1), rowwise[0].mean(1, True)
        )
        precision = Precision.of(self.spectra, observed, z, levels.mT)
        start = precision.padded(interpolate_empty_rows(rowwise[0], observed))
        extension = (
            precision.solve_inexact(start, MEAN_ERROR)
            if inexact
            else precision.conditional_mean(start)
        )
        linear = linear_estimate(
            precision, extension, observed, rowwise, matrices, cast(self.share, z)
        )
        x, variances = self.apply_correction(linear, ~observed)
        if denoise:
            x = self.rows.denoised(x, matrices[1])
        return self.rows.unstandardised(x, variances)

    def can_correct(self, rows: int) -> bool:
        """Internal: whether a table is long enough to resemble those that train the network."""
        return rows >= max(_MIN_ROWS, 2 * min(self.spectra.periods or [0]))

    def apply_correction(self, linear: LinearEstimate, wanted: Tensor) -> Estimate:
        """Internal: correct the wanted cells, and add variances if `linear` has row variances."""
        x = linear.values
        mlp = self.corrector if self.can_correct(x.shape[1]) else None
        if mlp is None and linear.row_variance is None:
            return Estimate(x, None)
        extractor, log_factor = FeatureExtractor(linear, self.spectra), torch.zeros_like(x)
        if mlp is not None:
            # The network was never trained on a node that has no reading at all.
            wanted = (wanted & linear.observed.any(1, keepdim=True)).reshape(-1)
            everywhere = torch.arange(len(wanted), device=x.device)
            cells = everywhere[wanted] if is_concrete(wanted) else everywhere
            entries = entries_at_once(x.device, _BATCH * _FEATURES_PER_CELL)
            batches = cells.split(entries // _FEATURES_PER_CELL)
            outputs = zip(*(mlp(extractor.extract(part)) for part in batches), strict=True)
            correction, log_factor = (
                (x.new_zeros(len(wanted)).index_put((cells,), torch.cat(parts)) * wanted).view_as(x)
                for parts in outputs
            )
            x = x + cast(self.trust, x) * correction
        if linear.row_variance is None:
            return Estimate(x, None)
        factors = cast(self.stretch, x)
        std_factor = torch.where(linear.observed.any(-1, keepdim=True), factors[0], factors[1])
        return Estimate(x, extractor.variance() * (std_factor * log_factor.exp()).square())

    def _is_consistent(self) -> bool:
        size, periods = self.num_nodes, len(self.spectra.periods)
        compatible = self.corrector is None or self.corrector.accepts(size, periods)
        return compatible and len(self.spectra.basis) == size

    def _resize_for_state(self, state: dict[str, Any], prefix: str) -> None:
        if prefix + "spectra.layout" in state:
            periods, self.corrector = from_bytes(state[prefix + "spectra.layout"])[1], None
            if prefix + "corrector.first" in state:
                mlp = ResidualMLP(self.num_nodes, len(periods), self.share)
                self.corrector = mlp.requires_grad_(False)


def interpolate_empty_rows(rowwise: Tensor, observed: Tensor) -> Tensor:
    """Interpolate a row-wise estimate linearly in time across the rows that have no reading."""
    return interpolate_linear(rowwise, observed.any(-1, keepdim=True).expand_as(rowwise))
