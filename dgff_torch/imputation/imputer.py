"""The recommended way to fill gaps: learn a prior from the table, and check it on that table."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._columns import by_name
from .._names import is_labelled, listed
from .._runtime import cast, double, require_memory
from .._transforms import beneath, eager, found, full_precision, may_hold
from ..frames.frame import Frame, graph_of
from ..frames.interpolated import LiDGFF
from ..frames.laplacian import GFB
from ..graphs.graph import Graph, require_graph
from ..graphs.similarity import from_signals
from ..solvers.prox import deviation
from ..solvers.solution import warn
from ..storage import kinds
from ..storage.storable import Storable, as_bytes, from_bytes
from . import containers
from .priors import learning, selection
from .priors.bridge import Bridge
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


class Imputer(Storable, stored_as="Imputer"):
    """Fill the gaps in readings on a graph, in their own units and with nothing to tune.

    `fit` learns a prior from a table, which may itself have gaps. Without a fit, or when the table
    supports nothing better, the graph alone gives harmonic interpolation. The result is
    differentiable in the readings; `requires_grad_()` lets a fitted Gaussian prior train further.

    Args:
        graph: Any graph; directions are ignored. Or a frame, which stands for its graph and is
            the one that the sparse prior uses, in place of the `LiDGFF`. Or None, and each fit
            links the nodes whose readings move most alike.
        temporal: Treat rows as consecutive, evenly spaced times: use the neighbouring ones, and
            bridge those without a reading. "auto" does so if `fit` is given regular timestamps.
        method: "auto" chooses the prior on held-out cells, "gaussian" rules out the sparse one,
            and "sparse" takes it.
        num_vectors: For large graphs: model only so many of the lowest frequencies.
        seed: Seeds the choice of held-out cells.

    Example:
        >>> Imputer(dg.graphs.path(3))(torch.tensor([1.0, torch.nan, 3.0]))
        tensor([1., 2., 3.])
    """

    stores: ClassVar = {
        **dict.fromkeys(("temporal", "learns_graph", "guesses_time"), kinds.FLAG),
        "method": kinds.Choice("auto", "gaussian", "sparse"),
        "num_vectors": kinds.Integer() | kinds.NOTHING,
        "seed": kinds.Integer(0),
        "habits": kinds.HABITS,
        "given_frame": kinds.Child(Frame) | kinds.NOTHING,
        "harmonic": kinds.Child(Harmonic),
        "fitted_prior": kinds.Child(Learned, LowRank, Sparse) | kinds.NOTHING,
        "bridge": kinds.Child(Bridge) | kinds.NOTHING,
        "prior_code": kinds.Indices("", below="P"),
        **dict.fromkeys(("held_out_error", "calibration"), kinds.Floats("")),
        **dict.fromkeys(("node_means", "node_variances"), kinds.Floats("N")),
    }

    fitted_prior: Prior | None
    # None without `temporal`, and in imputers that were stored in format 1.
    bridge: Bridge | None
    prior_code: Tensor
    # The error on held-out cells, and the factor that calibrates standard deviations.
    held_out_error: Tensor
    calibration: Tensor
    # Each node's mean and variance in the fitted table; NaN where its component had no reading.
    node_means: Tensor
    node_variances: Tensor

    def __init__(
        self,
        graph: Graph | Frame | None = None,
        temporal: bool | str = False,
        *,
        method: str = "auto",
        num_vectors: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.given_frame: Frame | None = None
        if isinstance(graph, Frame):
            self.given_frame = copy.deepcopy(graph).requires_grad_(False)  # a fit will cast it
            num_vectors, graph = getattr(graph, "basis", graph).num_vectors, graph_of(graph)
        graph = None if graph is None else require_graph(graph, "Imputer")
        size = None if graph is None else graph.num_nodes
        if num_vectors is not None and _checks.integer(num_vectors, "num_vectors", 1, size) == size:
            num_vectors = None
        self.learns_graph, self.guesses_time = graph is None, isinstance(temporal, str)
        if isinstance(temporal, str):
            _checks.choice(temporal, "temporal, if not True or False,", ("auto",))
        self.temporal = bool(temporal) and not self.guesses_time
        self.num_vectors = num_vectors and int(num_vectors)
        self.method = _checks.choice(method, "method", ("auto", "gaussian", "sparse"))
        self.seed = _checks.integer(seed, "seed", 0)
        if num_vectors and (self.temporal or method == "sparse"):
            raise ValueError(
                f"With only {num_vectors} of {size or 'the'} vectors there is neither a temporal "
                "nor a sparse prior. Leave out that option, or num_vectors."
            )
        # What it remembers of a fitted table: see `tables/habits.py`.
        self.habits: dict[str, Any] | None = None
        self._adopt(Graph([[0.0]]) if graph is None else graph)

    @property
    def graph(self) -> Graph:
        """The graph as given or learned, symmetrised."""
        fault = "This Imputer has no graph yet. Call fit first, or give it one."
        if self.learns_graph and found(self.node_means.isnan().all(), fault):
            raise ValueError(fault)
        return self.harmonic.graph

    @property
    def prior(self) -> str:
        """The prior in use: "harmonic", "gaussian" or "sparse"."""
        return _PRIORS[int(self.prior_code)]

    @property
    def expected_error(self) -> float:
        """The RMSE on the cells that `fit` held out, in the readings' units; NaN before a fit.

        Rows without any reading count in their share of the table's gaps.
        """
        return float(self.held_out_error)

    def fit(self, x: Any, mask: Any = None, *, progress: bool = True, **reading: Any) -> Imputer:
        """Learn from readings, replacing any earlier fit. Returns this imputer.

        Args:
            x: The readings, shape (..., N). NaN is missing. With `temporal`, time runs along
                dimension -2. Or a DataFrame in any layout, which is read as `dg.fill` reads it.
            mask: True where x is observed. With a mask, a DataFrame holds readings alone.
            progress: Show a progress bar once the fit has taken a few seconds.
            reading: [What settles how a table is read](tables.md#flags).
        """
        several = not self.learns_graph and self.harmonic.graph.num_nodes > 1
        self.habits = None
        by_position = several and (
            containers.is_one_signal(x) or containers.has_repeated_columns(x)
        )
        if is_labelled(x) and mask is None and not by_position:
            from . import tabular

            return tabular.fit(self, x, progress, reading)
        if reading:
            x = containers.unmarked(x, containers.only_markers(reading))
        if self.guesses_time:
            self.temporal = False
        if self.learns_graph and is_labelled(x):
            names = list(map(str, getattr(x, "columns", ())))
            mask = mask[x.columns] if names and is_labelled(mask) else mask
            x, mask = (v if v is None else _checks.as_tensor(v, "The table") for v in (x, mask))
            return self.fit_rows(x, mask, None, names, progress)
        return self.fit_rows(x, mask, None, None, progress)

    def fill(self, table: Any, return_std: bool = False, **reading: Any) -> Any:
        """Fill a table as `dg.fill` does, and return it in the form that it came in.

        Its stations are matched by name, and the marks of gaps that `fit` was told still count.

        Args:
            table: A pandas or Polars DataFrame in any layout, a Series, an array or a tensor.
            return_std: Also return each filled value's standard deviation, in the same form.
            reading: [What settles how a table is read](tables.md#flags).

        Example:
            >>> Imputer(dg.graphs.path(3)).fill([[1.0, None, 3.0]])
            array([[1., 2., 3.]])
        """
        if self.graph.num_nodes > 1 and containers.is_one_signal(table):
            again = functools.partial(self.fill, return_std=return_std, **reading)
            return containers.as_row(again, table)
        if is_labelled(table):
            from . import tabular

            return tabular.fill(self, table, return_std, reading)
        markers = [*containers.only_markers(reading), *(self.habits or {}).get("missing", ())]
        x = containers.unmarked(table, markers)
        return containers.like(table, self(x, return_std=return_std))

    @full_precision
    @by_name(answers=True, gaps=True)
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
        NaN and are named in an `UnobservedWarning`. Rows are taken as they stand; `fill` is the
        method that reads timestamps.

        Args:
            x: The readings. NaN is missing. With `temporal`, time runs along dimension -2.
            mask: True where x is observed.
            return_std: Also return each filled value's standard deviation; zero where observed.
                The truth lies within 1.645 of them about nine times in ten.
            denoise: Take the estimated noise out of the observed values too.
        """
        x, y, observed = self._tables(x, mask, self.graph.num_nodes)
        estimate, informed = self._estimate(y, observed, return_std, denoise)
        if self.bridge is not None and y.shape[1] > 1 and may_hold(~informed):
            levels = cast(self.node_means, y), cast(self.node_variances, y)
            estimate = self.bridge(estimate, informed, *levels)
        self._report(estimate.values.isnan().any(0).any(0), "some rows", "they stay NaN there")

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
        if self.learns_graph and self.node_means.isnan().all():
            return "Imputer(no graph yet)"
        summary = f"{self.graph.num_nodes} nodes, {self.prior} prior" + ", temporal" * self.temporal
        if not math.isnan(self.expected_error):
            summary += f", expected error {self.expected_error:.3g}"
        return f"Imputer({summary})"

    def _apply(self, fn: Any, recurse: bool = True) -> Imputer:
        def without_narrowing(x: Tensor) -> Tensor:  # a rounded covariance is no longer definite
            moved = fn(x)
            return x.to(moved.device) if moved.itemsize < x.itemsize and not moved.is_mps else moved

        return super()._apply(without_narrowing, recurse)

    def _adopt(self, graph: Graph) -> None:
        """Start afresh on a graph."""
        size, weight = graph.num_nodes, double(graph.edge_weight.detach())
        fixed = Graph.from_edges(
            graph.edge_index.to(weight.device),
            weight,
            size,
            coordinates=graph.coordinates,
            node_names=graph.node_names,
        )
        self.harmonic = Harmonic(fixed.symmetrized())
        self.register_module("fitted_prior", None)
        self.register_module("bridge", Bridge(size, weight) if self.temporal else None)
        self.register_buffer("prior_code", fixed.edge_index.new_zeros(()))
        self.register_buffer("held_out_error", weight.new_tensor(math.nan))
        self.register_buffer("calibration", weight.new_ones(()))
        for name in ("node_means", "node_variances"):
            self.register_buffer(name, weight.new_full((size,), math.nan))

    def _estimate(
        self, y: Tensor, observed: Tensor, variance: bool = False, denoise: bool = False
    ) -> tuple[Estimate, Tensor]:
        """The prior's estimate, and which cells the readings of their own row inform."""
        prior = self.fitted_prior or self.harmonic
        values, spread = prior(y, observed, variance, denoise) if y.numel() else (y, y)
        if spread is not None:
            spread = spread * cast(self.calibration, y) ** 2
        estimate, means = Estimate(values, spread), cast(self.node_means, y)

        reached, unknown = self.harmonic.reached(observed), means.isnan()
        if prior.has_history and may_hold(strange := unknown & reached):
            estimate = _where(strange, self.harmonic(y, observed, variance, denoise), estimate)
        if may_hold(adrift := ~reached & (unknown | (not prior.has_history))):
            estimate = _where(adrift, Estimate(means, cast(self.node_variances, y)), estimate)
        return estimate, ~adrift & observed.any(-1, keepdim=True)

    def _tables(self, x: Any, mask: Any, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """The checked readings, and they and their mask as float64 (sequences, rows, N)."""
        x, observed = _checks.readings(x, mask, size)
        if x.is_complex():
            raise TypeError("Imputer needs real readings. Fill x.real and x.imag separately.")
        split = -2 if self.temporal else 0
        shape = (math.prod(x.shape[:split]), math.prod(x.shape[split:-1]), x.shape[-1])
        y = double(x).reshape(shape)
        return x, y, observed.reshape(shape).to(y.device)

    def _require_room(self, y: Tensor) -> None:
        size = y.shape[-1]
        if self.num_vectors is None:
            remedy = "Model only the lowest frequencies, with num_vectors=200 or --num-vectors 200."
            require_memory(
                240 * size**2, y.device, f"Fitting a dense prior on {size:,} nodes", remedy
            )
            if size > _SLOW_FROM:
                warn(
                    f"Fitting a dense prior on {size:,} nodes may take hours. {remedy}", UserWarning
                )

    @eager
    @by_name(gaps=True)
    def fit_rows(
        self, x: Any, mask: Any, wanted: Tensor | None, names: list[str] | None, progress: bool
    ) -> Imputer:
        """Internal: fit to signals. Only `wanted` rows count towards the expected error."""
        from tqdm import tqdm

        with torch.inference_mode(False), torch.enable_grad():
            x = _checks.as_floating(x, "The signal")
            size = x.shape[-1] if self.learns_graph and x.ndim else self.harmonic.graph.num_nodes
            _, y, observed = self._tables(x, mask, size)
            y = y.detach().clone()
            if not observed.any():
                raise ValueError("Imputer.fit needs at least one reading, but the table has none.")
            if self.learns_graph:
                self._adopt(from_signals(y, observed))
                self.harmonic.graph.node_names = names or None
            self._require_room(y)
            self.to(y.device, y.dtype)
            bar = tqdm(desc="Fitting", total=learning.ROUNDS, delay=3, disable=not progress)
            # Older optimisers use the default device. Setting one slows every call of torch.
            usual = torch.empty(0).device == y.device
            with bar, contextlib.nullcontext() if usual else torch.device(y.device):
                self._fit_prior(y, observed, bar.update)
                self._fit_empty_rows(y, observed, wanted)
        self._report(self.node_means.isnan(), "the fitted table", "they get no prior")
        return self

    def _fit_prior(self, y: Tensor, observed: Tensor, tick: Any) -> None:
        prior, holdout, best = selection.choose(
            y,
            observed,
            self.harmonic,
            self._build_frame,
            self.method,
            self.temporal,
            bool(self.num_vectors),
            self.seed,
            tick,
        )
        self.fitted_prior = prior
        self.prior_code = self.prior_code.new_tensor(
            0 if prior is None else 2 if isinstance(prior, Sparse) else 1
        )
        self.held_out_error = y.new_tensor(holdout.error(best.values))
        self.calibration = y.new_tensor(holdout.calibration(best))
        self._remember_levels(y, observed)

    def _fit_empty_rows(self, y: Tensor, observed: Tensor, wanted: Tensor | None) -> None:
        """Fit the bridge, and let rows without a reading count in the expected error."""

        def fill(y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
            estimate, informed = self._estimate(y, observed)
            return estimate.values, informed

        self.bridge = Bridge(y.shape[-1], y) if self.temporal else None
        error = float(self.node_variances.mean().sqrt())  # that of the nodes' means
        if self.bridge is not None:
            generator = torch.Generator().manual_seed(self.seed)
            error = self.bridge.fit(y, observed, self.node_means, fill, generator)
        gaps = (~observed & observed.any(0).any(0)).sum(-1)
        gaps = gaps if wanted is None else gaps * wanted.view_as(gaps).to(gaps)
        share = float((gaps * ~observed.any(-1)).sum() / gaps.sum().clamp_min(1))
        if share:
            among_others = (1 - share) * self.expected_error**2 if share < 1 else 0
            self.held_out_error.fill_(math.sqrt(among_others + share * error**2))

    def _remember_levels(self, y: Tensor, observed: Tensor) -> None:
        count = observed.sum((0, 1))
        means = y.sum((0, 1)) / count.clamp_min(1)
        pooled = y[observed].var() if count.sum() > 1 else math.inf
        variances = (((y - means) * observed).square().sum((0, 1)) + pooled) / count.clamp_min(1)
        known = self.harmonic.reached(count > 0)
        self.node_means = self.harmonic(means, count > 0).values.masked_fill(~known, math.nan)
        self.node_variances = variances

    def _build_frame(self) -> Frame:
        if self.given_frame is not None:
            return self.given_frame
        graph = self.harmonic.graph
        return LiDGFF(
            GFB(graph, num_vectors=self.num_vectors and min(self.num_vectors, graph.num_nodes))
        )

    def _report(self, nodes: Tensor, where: str, outcome: str) -> None:
        fault = f"In {where}, the connected component of some nodes has no reading, so {outcome}"
        if found(nodes, f"{fault}. Link them to an observed node.", UnobservedWarning.__name__):
            anywhere = (nodes * torch.arange(1, len(nodes) + 1, device=nodes.device)).detach()
            names, numbers = (
                self.graph.node_names,
                sorted({*beneath(anywhere).flatten().tolist()} - {0}),
            )
            which = listed((names[i - 1] if names else i - 1 for i in numbers), 20)
            warn(f"{fault}: {which}. Link them to an observed node.", UnobservedWarning)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.habits is not None:
            destination[prefix + "habits"] = as_bytes(self.habits)

    def _make_room(self, state: dict[str, Any], prefix: str) -> None:
        # What is stored decides which submodules there must be to receive it.
        if prefix + "node_means" in state:
            text, size = state.pop(prefix + "habits", None), len(state[prefix + "node_means"])
            self.habits = None if text is None else from_bytes(text)
            bridged = prefix + "bridge.rate" in state
            self.temporal = bridged if self.guesses_time else self.temporal
            if self.learns_graph:
                index, weight = (
                    state[f"{prefix}harmonic.graph.{k}"] for k in ("edge_index", "raw_weights")
                )
                names = (self.habits or {}).get("nodes")
                self._adopt(Graph.from_edges(index, weight, size, node_names=names))
            self.bridge = Bridge(size, self.node_means) if bridged and self.temporal else None
        if (
            prefix + "prior_code" in state
            and (choice := _PRIORS[state[prefix + "prior_code"]]) != self.prior
        ):
            if choice == "harmonic":
                self.fitted_prior = None
            elif choice == "sparse":
                self.fitted_prior = Sparse(self._build_frame())
            elif self.num_vectors:
                self.fitted_prior = LowRank(self._build_frame(), self.harmonic)
            else:
                self.fitted_prior = Learned(self.harmonic.graph, self.temporal).requires_grad_(
                    False
                )

    def _sizes(self) -> kinds.Sizes:
        return {"N": self.harmonic.num_nodes, "P": len(_PRIORS)}

    def _is_consistent(self) -> bool:
        size, names = self.harmonic.num_nodes, (self.habits or {}).get("nodes")
        sizes = {part.num_nodes for part in (self.given_frame, self.fitted_prior) if part}
        sizes |= {size if names is None else len(names)}
        sizes |= {size if self.bridge is None else len(self.bridge.drift)}
        return sizes <= {size} and (self.fitted_prior is None) == (self.prior == "harmonic")


def _where(cells: Tensor, inside: Estimate, outside: Estimate) -> Estimate:
    values = torch.where(cells, inside.values, outside.values)
    if inside.variance is None or outside.variance is None:
        return Estimate(values, None)
    return Estimate(values, torch.where(cells, inside.variance, outside.variance))
