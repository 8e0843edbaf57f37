"""The state of an imputer that the stages of a fit, a fill and a load read and write.

`Imputer` calls those stages, so they take this protocol and need not import it.
"""

from __future__ import annotations

from typing import Any, Protocol

from torch import Tensor

from ..frames.frame import Frame
from ..graphs.graph import Graph
from .error_distribution import ErrorDistribution
from .kriging import Kriging
from .meters import Meters
from .outliers import OutlierDetector
from .priors.harmonic import Harmonic
from .priors.ou_bridge import OUBridge
from .priors.prior import Prior
from .quantities import Quantities
from .settings import Bounds, Period
from .target_transforms import TargetTransform


class ImputerState(Protocol):
    """An imputer's settings and fitted parts. `Imputer.stores` describes each field."""

    # The settings.
    temporal: bool
    learns_graph: bool
    guesses_time: bool
    method: str
    num_vectors: int | None
    seed: int
    period: Period
    bounds: Bounds
    circular: float | None
    estimate: str
    given_frame: Frame | None
    covariates: Tensor | None
    covariate_names: list[str] | None

    # What a fit finds.
    habits: dict[str, Any] | None
    harmonic: Harmonic
    fitted_prior: Prior | None
    scale: TargetTransform | None
    screen: OutlierDetector | None
    bridge: OUBridge | None
    errors: ErrorDistribution | None
    kriging: Kriging | None
    quantities: Quantities | None
    meters: Meters | None
    prior_code: Tensor
    held_out_error: Tensor
    calibration: Tensor
    node_means: Tensor
    node_variances: Tensor

    @property
    def prior(self) -> str:
        """The name of the prior in use."""

    @property
    def expected_error(self) -> float:
        """`held_out_error` as a number."""

    def given_limits(self) -> tuple[float, float]:
        """The bounds that were given, with infinite open ends."""

    def sparse_frame(self) -> Frame:
        """The frame of the sparse and low-rank priors."""

    def adopt(self, graph: Graph) -> None:
        """Take a graph, and discard any fit."""

    def for_columns(self, columns: Tensor | None, **changes: Any) -> Any:
        """An unfitted imputer with these settings, on some nodes or, for None, without a graph."""

    def to(self, *arguments: Any) -> Any:
        """`Module.to`."""
