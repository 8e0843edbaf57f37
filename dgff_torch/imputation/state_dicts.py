"""Give an imputer the parts that a state dict holds, and check that a loaded one is consistent.

A fit decides which parts an imputer has, so a new one must build them before it can load them.
"""

from __future__ import annotations

from typing import Any, TypeVar

from torch import Tensor

from ..graphs.graph import Graph
from ..storage.storable import Storable, from_bytes
from .error_distribution import ErrorDistribution
from .kriging import Kriging
from .meters import INCREMENT_SETTINGS, Meters
from .model import ImputerState
from .outliers import OutlierDetector
from .priors.gaussian import ShrinkageGaussian
from .priors.legacy_ar import LegacyAR3
from .priors.low_rank import LowRank
from .priors.neighbour_regression import NeighbourRegression
from .priors.ou_bridge import OUBridge
from .priors.prior import Prior
from .priors.sparse_prior import Sparse
from .quantities import Quantities
from .spacetime.power_spectra import Spectra
from .spacetime.spacetime_prior import Spacetime
from .target_transforms import BoxCoxTransform, CircularTransform, ColumnwiseTransform

Part = TypeVar("Part", bound=Storable)


def make_room(imputer: ImputerState, state: dict[str, Any], prefix: str) -> None:
    """Give an imputer the parts that a state dict is about to fill.

    Parts of the right kind stay, so that an optimiser keeps hold of their parameters.
    """
    if prefix + "node_means" not in state:
        return
    names = {key.removeprefix(prefix) for key in state if key.startswith(prefix)}
    for key in (prefix + name for name in names):
        if getattr(state[key], "is_mps", False):  # a copy from MPS cannot also widen to float64
            state[key] = state[key].cpu()
    text, size = state.pop(prefix + "habits", None), len(state[prefix + "node_means"])
    imputer.habits = None if text is None else from_bytes(text)
    if imputer.guesses_time:
        imputer.temporal = bool(names & {"bridge.rate", "fitted_prior.spectra.basis"})
    if imputer.learns_graph:
        index, weight, places = (
            state.get(f"{prefix}harmonic.graph.{k}")
            for k in ("edge_index", "raw_weights", "coordinates")
        )
        assert index is not None and weight is not None
        if not (own := imputer.node_means).is_meta:
            index, weight = index.to(own.device), weight.to(own.device)
        nodes = (imputer.habits or {}).get("nodes")
        imputer.adopt(Graph.from_edges(index, weight, size, coordinates=places, node_names=nodes))

    like, temporal = imputer.node_means, imputer.temporal
    imputer.bridge = OUBridge(size, like) if temporal and "bridge.rate" in names else None
    imputer.screen = OutlierDetector(size, like, temporal) if "screen.threshold" in names else None
    if isinstance(imputer.bounds, list):
        stored = state.get(prefix + "scale.limits")
        if stored is None or tuple(stored.reshape(2, -1)[:, 0].tolist()) != imputer.given_limits():
            raise ValueError(
                f"This Imputer has bounds={imputer.given_limits()}, but the stored one was fitted "
                "with others or none. Leave out bounds to take it as it is, or fit again."
            )
    if "scale.centres" in names:
        imputer.scale = ColumnwiseTransform(size, like)
    elif "scale.turn" in names:
        imputer.circular = float(state[prefix + "scale.turn"])
        imputer.scale = CircularTransform(size, imputer.circular, like)
    elif imputer.circular is None:  # else the CircularTransform stays, and its missing keys raise
        imputer.scale = BoxCoxTransform(size, like) if "scale.limits" in names else None
    imputer.fitted_prior = _prior(imputer, names)
    _make_room_for_later_stages(imputer, state, prefix, names)


def _make_room_for_later_stages(
    imputer: ImputerState, state: dict[str, Any], prefix: str, names: set[str]
) -> None:
    """The parts that came with format 3. All of their shapes are taken from the state dict."""
    like = imputer.node_means

    def empty_like(key: str) -> Tensor:
        x = state[prefix + key]
        return like.new_zeros(x.shape, dtype=like.dtype if x.is_floating_point() else x.dtype)

    def part(kind: type[Part], name: str) -> Part | None:
        if not any(key.startswith(f"{name}.") for key in names):
            return None
        module = kind.__new__(kind)
        module.start_empty()
        for field, stored in module.stored_fields().items():
            if stored.is_tensor:
                module.register_buffer(field, empty_like(f"{name}.{field}"))
        return module

    text = state.pop(prefix + "covariate_names", None)
    if "covariates" in names:
        imputer.covariates = empty_like("covariates")
        imputer.covariate_names = None if text is None else from_bytes(text)
    elif "kriging.means" in names:
        imputer.covariates = imputer.covariate_names = None
    elif imputer.covariates is not None:
        state[prefix + "covariates"] = imputer.covariates.clone()
    imputer.errors, imputer.kriging = part(ErrorDistribution, "errors"), part(Kriging, "kriging")
    if imputer.kriging is not None:
        imputer.kriging.register_module("errors", part(ErrorDistribution, "kriging.errors"))
    imputer.quantities, imputer.meters = part(Quantities, "quantities"), part(Meters, "meters")
    if imputer.quantities is not None:
        for group in range(len(imputer.quantities.weights)):
            if f"quantities.alone_{group}.node_means" in names:
                imputer.quantities.add(group, imputer.for_columns(None).to(like.device))
    if imputer.meters is not None:
        imputer.meters.increments = imputer.for_columns(None, **INCREMENT_SETTINGS).to(like.device)
    if (
        imputer.estimate != "auto"
        and "scale.limits" in names
        and imputer.errors is None
        and not state[prefix + "node_means"].isnan().all()
    ):
        raise ValueError(
            f"The stored Imputer predates estimate={imputer.estimate!r}. Leave that out, or fit "
            "again."
        )


def is_consistent(imputer: ImputerState) -> bool:
    """Whether all parts are for the same nodes, and agree with the settings."""
    size, names = imputer.harmonic.num_nodes, (imputer.habits or {}).get("nodes")
    parts = imputer.given_frame, imputer.fitted_prior, imputer.scale
    sizes = {part.num_nodes for part in parts if part}
    sizes |= {size if names is None else len(names)}
    sizes |= {size if imputer.bridge is None else len(imputer.bridge.drift)}
    sizes |= {size if imputer.screen is None else len(imputer.screen.sketch.means)}
    paired = not isinstance(imputer.bounds, list) or len(imputer.bounds) == 2
    sizes |= {size if imputer.kriging is None else len(imputer.kriging.means)}
    sizes |= {size if imputer.quantities is None else len(imputer.quantities.groups)}
    groups = 1 if imputer.quantities is None else len(imputer.quantities.weights)
    paired &= imputer.errors is None or len(imputer.errors.lows) == groups
    paired &= imputer.meters is None or bool((imputer.meters.columns < size).all())
    fitted = imputer.fitted_prior is not None
    return paired and sizes <= {size} and fitted == (imputer.prior != "harmonic")


def _prior(imputer: ImputerState, names: set[str]) -> Prior | None:
    """The kind of prior whose keys are among `names`: the imputer's own, if it is of that kind."""
    own = imputer.fitted_prior
    parts = {name.split(".")[1] for name in names if name.startswith("fitted_prior.")}
    if not parts:
        return None
    if "recovery" in parts:
        return own if isinstance(own, Sparse) else Sparse(imputer.sparse_frame())
    if "neighbours" in parts:
        return (
            own if isinstance(own, NeighbourRegression) else NeighbourRegression(imputer.harmonic)
        )
    if "detail" in parts:
        return (
            own if isinstance(own, LowRank) else LowRank(imputer.sparse_frame(), imputer.harmonic)
        )

    rows = own.rows if isinstance(own, Spacetime) else own
    if not isinstance(rows, ShrinkageGaussian):
        rows = ShrinkageGaussian(imputer.harmonic.graph).requires_grad_(False)
    size, like = rows.num_nodes, rows.scales
    rows.dynamics = LegacyAR3(size, like) if imputer.temporal and "dynamics" in parts else None
    if imputer.temporal and "spectra" in parts:
        return own if isinstance(own, Spacetime) else Spacetime(rows, Spectra(size, 1, [], like))
    return rows
