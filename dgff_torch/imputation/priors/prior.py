"""What every prior offers the imputer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ...storage.storable import Storable

Z_90 = 1.6449  # a standard normal's 90% interval


class Estimate(NamedTuple):
    """Filled tables and, if asked for, the variance of each filled cell up to a common factor."""

    values: Tensor
    variance: Tensor | None


class Prior(Storable, ABC):
    """A way to fill float64 tables of shape (sequences, rows, N), which are zero in their gaps."""

    #: Whether it can fill a connected component in which a row has no reading.
    has_history = False

    @property
    @abstractmethod
    def num_nodes(self) -> int:
        """N."""

    @abstractmethod
    def forward(
        self, y: Tensor, observed: Tensor, variance: bool = False, denoise: bool = False
    ) -> Estimate:
        """Fill the gaps. The values at observed cells count only with `denoise`."""
