"""Build the model that a job asks for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from ..frames import analytic, frame
from ..frames.frame import Frame
from ..frames.interpolated import LiDGFF, LrLiDGFF, MagDGFF
from ..frames.laplacian import GFB, MagGFB
from ..frames.optimized import OptDGFF, SfDGFF
from ..frames.redundant import RGFF
from ..frames.spread import SfGFB
from ..graphs.graph import Graph
from ..graphs.similarity import from_signals
from ..imputation.imputer import Imputer
from ..imputation.request import fitted
from ..layers.sparse_recovery import SparseRecovery
from ..tables.readings import Readings
from ..tables.times.timeline import Step
from . import periods
from .options import Options

Model = Imputer | SparseRecovery

# For each name of --frame: its basis, and the class that extends the basis to the frame, if any.
FRAMES: dict[str, tuple[str, Callable[[Frame], Frame] | None]] = {
    "GFB": ("GFB", None),
    "LiDGFF": ("GFB", LiDGFF),
    "LrLiDGFF": ("GFB", LrLiDGFF),
    "RGFF": ("GFB", RGFF),
    "OptDGFF": ("GFB", OptDGFF),
    "MagGFB": ("MagGFB", None),
    "MagDGFF": ("MagGFB", MagDGFF),
    "SfGFB": ("SfGFB", None),
    "SfDGFF": ("SfGFB", SfDGFF),
    "DFB": ("DFB", None),
    "DCB": ("DCB", None),
    "ADGFF": ("DFB or DCB", analytic.ADGFF),
}


def build(
    options: Options,
    graph: Graph | None,
    covariates: Any,
    readings: Readings,
    series: int,
    device: torch.device,
) -> Model:
    """Fit an imputer to a sample of one series, or make a frame for l1 recovery, in float64."""
    if graph is None and options.method == "l1":
        y = readings.sample(series, options.fit_rows)[0]
        graph = from_signals(y.nan_to_num(), ~y.isnan())
    graph = None if graph is None else graph.to(device, torch.float64)
    if graph is not None and options.method == "l1":
        return SparseRecovery(_frame(options, graph))
    settings = _settings(options, readings.table.axis.step)
    if covariates is not None:
        settings["covariates"] = covariates
    return fitted(graph, readings, series, not options.quiet, settings, options.fit_rows, device)


def configure(model: object, options: Options) -> Model:
    """Check a model against the options, and apply those that may differ from run to run."""
    if not isinstance(model, Model):
        raise ValueError(
            f"{options.model} holds a {type(model).__name__}, which fills no gaps. "
            "Expected an Imputer or SparseRecovery, as dgff fit writes."
        )
    l1 = isinstance(model, SparseRecovery)
    options.require_fitting(l1)
    if options.method is not None and l1 != (options.method == "l1"):
        raise ValueError(
            f"{options.model} was not fitted with --method {options.method}. Drop that."
        )
    if isinstance(model, SparseRecovery):
        if options.noise is not None:
            model.noise, model.penalty = options.noise, None
        model.tol, model.max_iter = options.tol or model.tol, options.max_iter or model.max_iter
    elif options.model and options.temporal and not model.temporal:
        raise ValueError(f"{options.model} was fitted without --temporal. Fit it again with that.")
    elif options.model and options.estimate:
        if options.estimate != "auto" and model.errors is None and model.circular is None:
            raise ValueError(f"{options.model} cannot give a {options.estimate}. Fit it again.")
        model.estimate = options.estimate
    return model


def graph_of(model: Model) -> Graph:
    return model.graph if isinstance(model, Imputer) else frame.graph_of(model.frame)


def describe(model: Model, temporal: bool) -> str:
    """Name a model's method, for the summary."""
    if isinstance(model, SparseRecovery):
        return f"l1 recovery on the {type(model.frame).__name__}"
    in_time = ", temporal" if temporal else ""
    corrector = ", with a learned corrector" if model.corrected else ""
    return f"imputer with a {model.prior} prior{in_time}{corrector}"


def _settings(options: Options, step: Step | None) -> dict[str, Any]:
    """Return the imputer's keywords. An option that was not given keeps the imputer's default."""
    settings: dict[str, Any] = {
        name: getattr(options, name) for name in ("method", "num_vectors", "seed")
    }
    if options.period:
        settings["period"] = periods.in_rows(options.period, step) or None
    if options.bounds is not None:
        settings["bounds"] = None if all(map(math.isinf, options.bounds)) else options.bounds
    if options.circular is not None:
        settings["circular"] = options.circular
    if options.estimate is not None:
        settings["estimate"] = options.estimate
    return settings


def _frame(options: Options, graph: Graph) -> Frame:
    """Build the frame of --frame, or the default one for this graph."""
    name = options.frame or ("MagDGFF" if graph.is_directed else "LiDGFF")
    kind, extend = FRAMES[name]
    basis: Frame
    if kind == "GFB" and graph.is_directed:
        raise ValueError(
            f"--frame {name} needs an undirected graph. Drop --directed, or use MagDGFF."
        )
    if kind in ("GFB", "MagGFB"):
        basis = (GFB if kind == "GFB" else MagGFB)(graph, num_vectors=options.num_vectors)
    elif options.num_vectors:
        raise ValueError(f"--num-vectors applies to the eigenvector frames, and {name} is none.")
    elif kind == "SfGFB":
        basis = SfGFB(graph, options.seed, progress=not options.quiet)
    else:
        basis = analytic.require_analytic(graph)
        if type(basis).__name__ not in kind:
            raise ValueError(
                f"--frame {name} does not suit this graph, whose basis is the {basis}."
            )
    return basis if extend is None else extend(basis)
