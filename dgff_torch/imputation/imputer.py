"""The recommended way to fill gaps: learn a prior from the table, and check it on that table."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._runtime import cast, double, eager, require_memory
from ..frames.frame import Frame
from ..frames.interpolated import LiDGFF
from ..frames.laplacian import GFB
from ..graphs.graph import Graph, require_graph
from ..layers.gaussian import deviation
from ..solvers.solution import warn
from .priors import learning, selection
from .priors.harmonic import Harmonic
from .priors.learned import Learned
from .priors.lowrank import LowRank
from .priors.prior import Estimate, Prior
from .priors.sparse import Sparse

# The values of `Imputer.prior`. Their positions are stored, so new ones go at the end.
_PRIORS = ("harmonic", "gaussian", "sparse")
_SLOW_FROM = 3000


class UnobservedWarning(UserWarning):
    """Some nodes stay NaN, because nothing is known about their connected component."""


class Imputer(nn.Module):
    """Fill the gaps in readings on a graph, in their own units and with nothing to tune.

    `fit` learns a prior from a table, which may itself have gaps. Without a fit, or when the table
    supports nothing better, the graph alone gives harmonic interpolation. The result is
    differentiable in the readings; `requires_grad_()` lets a fitted Gaussian prior train further.

    Args:
        graph: Any graph; directions are ignored. Or a frame, which stands for its graph and is
            the one that the sparse prior uses, in place of the `LiDGFF`.
        temporal: Treat rows as consecutive, evenly spaced times, and use the neighbouring ones.
        method: "auto" chooses the prior on held-out cells, "gaussian" rules out the sparse one,
            and "sparse" takes it.
        num_vectors: For large graphs: model only so many of the lowest frequencies.
        seed: Seeds the choice of held-out cells.

    Example:
        >>> Imputer(dg.graphs.path(3))(torch.tensor([1.0, torch.nan, 3.0]))
        tensor([1., 2., 3.])
    """

    _prior: Prior | None
    _choice: Tensor
    # The error on held-out cells, and the factor that calibrates standard deviations.
    _error: Tensor
    _calibration: Tensor
    # Each node's mean and variance in the fitted table; NaN where its component had no reading.
    _means: Tensor
    _variances: Tensor

    def __init__(
        self,
        graph: Graph | Frame,
        temporal: bool = False,
        *,
        method: str = "auto",
        num_vectors: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._frame: Frame | None = None
        if isinstance(graph, Frame):
            self._frame = copy.deepcopy(graph).requires_grad_(False)  # a fit will cast it
            basis: Any = getattr(graph, "basis", graph)
            num_vectors = basis.num_vectors
            graph = basis.graph
        graph = require_graph(graph, "Imputer")
        size, weight = graph.num_nodes, double(graph.edge_weight.detach())
        if num_vectors is not None and _checks.integer(num_vectors, "num_vectors", 1, size) == size:
            num_vectors = None
        self.temporal, self.num_vectors = bool(temporal), num_vectors and int(num_vectors)
        self.method = _checks.choice(method, "method", ("auto", "gaussian", "sparse"))
        self.seed = _checks.integer(seed, "seed", 0)
        if num_vectors and (temporal or method == "sparse"):
            raise ValueError(
                f"With only {num_vectors} of {size} vectors there is neither a temporal nor a "
                "sparse prior. Leave out that option, or num_vectors."
            )

        fixed = Graph.from_edges(
            graph.edge_index.to(weight.device),
            weight,
            size,
            coordinates=graph.coordinates,
            node_names=graph.node_names,
        )
        self._harmonic = Harmonic(fixed.symmetrized())
        self.register_module("_prior", None)
        self.register_buffer("_choice", self.graph.edge_index.new_zeros(()))
        self.register_buffer("_error", weight.new_tensor(math.nan))
        self.register_buffer("_calibration", weight.new_ones(()))
        for name in ("_means", "_variances"):
            self.register_buffer(name, weight.new_full((size,), math.nan))

    @property
    def graph(self) -> Graph:
        """The graph as given, symmetrised."""
        return self._harmonic.graph

    @property
    def prior(self) -> str:
        """The prior in use: "harmonic", "gaussian" or "sparse"."""
        return _PRIORS[int(self._choice)]

    @property
    def expected_error(self) -> float:
        """The RMSE on the cells that `fit` held out, in the readings' units; NaN before a fit."""
        return float(self._error)

    @eager
    def fit(self, x: Tensor, mask: Tensor | None = None, *, progress: bool = True) -> Imputer:
        """Learn from readings of shape (..., N), replacing any earlier fit. Returns this imputer.

        Args:
            x: The readings. NaN is missing. With `temporal`, time runs along dimension -2.
            mask: True where x is observed.
            progress: Show a progress bar once the fit has taken a few seconds.
        """
        from tqdm import tqdm

        with torch.inference_mode(False), torch.enable_grad():
            _, y, observed = self._tables(x, mask)
            y = y.detach().clone()
            if not observed.any():
                raise ValueError("Imputer.fit needs at least one reading, but the table has none.")
            self._require_room(y)
            self.to(y.device, y.dtype)
            bar = tqdm(desc="Fitting", total=learning.ROUNDS, delay=3, disable=not progress)
            with bar, torch.device(y.device):  # older optimisers use the default device
                self._fit(y, observed, bar.update)
        self._report(self._means.isnan(), "the fitted table", "they get no prior")
        return self

    @eager
    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        return_std: bool = False,
        *,
        denoise: bool = False,
    ) -> Any:
        """Fill the gaps of readings of shape (..., N).

        Nodes whose connected component has no reading, in their row or in the fitted table, stay
        NaN and are named in an `UnobservedWarning`.

        Args:
            x: The readings. NaN is missing. With `temporal`, time runs along dimension -2.
            mask: True where x is observed.
            return_std: Also return each filled value's standard deviation; zero where observed.
                The truth lies within 1.645 of them about nine times in ten.
            denoise: Take the estimated noise out of the observed values too.
        """
        x, y, observed = self._tables(x, mask)
        prior = self._prior or self._harmonic
        values, variance = prior(y, observed, return_std, denoise) if len(y.flatten()) else (y, y)
        if variance is not None:
            variance = variance * cast(self._calibration, y) ** 2
        estimate, means = Estimate(values, variance), cast(self._means, y)

        reached, unknown = self._harmonic.reached(observed), means.isnan()
        if prior.has_history and (strange := unknown & reached).any():
            estimate = _where(strange, self._harmonic(y, observed, return_std, denoise), estimate)
        if (adrift := ~reached & (unknown | (not prior.has_history))).any():
            estimate = _where(adrift, Estimate(means, cast(self._variances, y)), estimate)
            self._report((adrift & unknown).any(0).any(0), "some rows", "they stay NaN there")

        observed, filled = (
            observed.reshape(x.shape).to(x.device),
            cast(estimate.values, x).reshape(x.shape),
        )
        filled = filled if denoise else torch.where(observed, x, filled)
        if not return_std or estimate.variance is None:
            return filled
        std = cast(deviation(estimate.variance), x).reshape(x.shape)
        return filled, std.masked_fill(observed, 0).masked_fill(filled.isnan(), math.nan)

    def __repr__(self) -> str:
        summary = f"{self.graph.num_nodes} nodes, {self.prior} prior" + ", temporal" * self.temporal
        if not math.isnan(self.expected_error):
            summary += f", expected error {self.expected_error:.3g}"
        return f"Imputer({summary})"

    def _apply(self, fn: Any, recurse: bool = True) -> Imputer:
        def without_narrowing(x: Tensor) -> Tensor:  # a rounded covariance is no longer definite
            moved = fn(x)
            return x.to(moved.device) if moved.itemsize < x.itemsize and not moved.is_mps else moved

        return super()._apply(without_narrowing, recurse)

    def _tables(self, x: Any, mask: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The checked readings, and they and their mask as float64 (sequences, rows, N)."""
        x, observed = _checks.readings(x, mask, self.graph.num_nodes)
        if x.is_complex():
            raise TypeError("Imputer needs real readings. Fill x.real and x.imag separately.")
        split = -2 if self.temporal else 0
        shape = (math.prod(x.shape[:split]), math.prod(x.shape[split:-1]), x.shape[-1])
        y = double(x).reshape(shape)
        return x, y, observed.reshape(shape).to(y.device)

    def _require_room(self, y: Tensor) -> None:
        size = self.graph.num_nodes
        if self.num_vectors is None:
            remedy = "Model only the lowest frequencies, with num_vectors=200 or --num-vectors 200."
            require_memory(
                240 * size**2, y.device, f"Fitting a dense prior on {size:,} nodes", remedy
            )
            if size > _SLOW_FROM:
                warn(
                    f"Fitting a dense prior on {size:,} nodes may take hours. {remedy}", UserWarning
                )

    def _fit(self, y: Tensor, observed: Tensor, tick: Any) -> None:
        prior, holdout, best = selection.choose(
            y,
            observed,
            self._harmonic,
            self._build_frame,
            self.method,
            self.temporal,
            bool(self.num_vectors),
            self.seed,
            tick,
        )
        self._prior = prior
        self._choice = self._choice.new_tensor(
            0 if prior is None else 2 if isinstance(prior, Sparse) else 1
        )
        self._error = y.new_tensor(holdout.error(best.values))
        self._calibration = y.new_tensor(holdout.calibration(best))
        self._remember_levels(y, observed)

    def _remember_levels(self, y: Tensor, observed: Tensor) -> None:
        count = observed.sum((0, 1))
        means = y.sum((0, 1)) / count.clamp_min(1)
        pooled = y[observed].var() if count.sum() > 1 else math.inf
        variances = (((y - means) * observed).square().sum((0, 1)) + pooled) / count.clamp_min(1)
        known = self._harmonic.reached(count > 0)
        self._means = self._harmonic(means, count > 0).values.masked_fill(~known, math.nan)
        self._variances = variances

    def _build_frame(self) -> Frame:
        if self._frame is not None:
            return self._frame
        return LiDGFF(GFB(self.graph, num_vectors=self.num_vectors))

    def _report(self, nodes: Tensor, where: str, outcome: str) -> None:
        if nodes.any():
            warn(
                f"In {where}, the connected component of these nodes has no reading, so {outcome}: "
                f"{self.graph._name_nodes(nodes.nonzero()[:, 0])}. Link them to an observed node.",
                UnobservedWarning,
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The stored prior decides which submodule there must be to receive it.
        if (
            prefix + "_choice" in state
            and (choice := _PRIORS[state[prefix + "_choice"]]) != self.prior
        ):
            if choice == "harmonic":
                self._prior = None
            elif choice == "sparse":
                self._prior = Sparse(self._build_frame())
            elif self.num_vectors:
                self._prior = LowRank(self._build_frame(), self._harmonic)
            else:
                self._prior = Learned(self.graph, self.temporal).requires_grad_(False)
        super()._load_from_state_dict(state, prefix, *args)


def _where(cells: Tensor, inside: Estimate, outside: Estimate) -> Estimate:
    values = torch.where(cells, inside.values, outside.values)
    if inside.variance is None or outside.variance is None:
        return Estimate(values, None)
    return Estimate(values, torch.where(cells, inside.variance, outside.variance))
