"""A job's inputs, read and checked against each other."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import torch

from ..graphs.graph import Graph
from ..imputation.imputer import Imputer
from ..imputation.request import stacked_if_useful
from ..storage import files as storage
from ..tables.diagnostics import Diagnostics
from ..tables.files.opening import open_source
from ..tables.fitted_schema import FittedSchema
from ..tables.graph_io.graph_source import GraphSource, node_predicate
from ..tables.grid import Grid
from ..tables.loading import TableLoader, require_one_series
from . import models, out_of_memory, threads
from .devices import CPU, for_float64
from .models import Model
from .options import Options
from .runner import Runner


class Job:
    """A job's table, graph and model.

    Creating a job infers the table's schema, which every rank needs. `load` then parses the
    readings and builds the graph, which only the first rank needs.

    Attributes:
        diagnostics: The messages for the user.
        loaded: The model of --model, if that is given.
        runner: Runs the models on the device. The models themselves stay on the host.
        temporal: Whether the rows are filled as a time series.
        withheld: Each station's number of sentinels, such as -999, which are not used or filled.
    """

    def __init__(self, options: Options, device: torch.device, fitting: bool = False) -> None:
        self.options, self.device, self.fitting = options, device, fitting
        self.diagnostics, self.runner = Diagnostics(), Runner(device)
        self.loaded: Model | None = None
        self.graph_source: GraphSource | None = None
        self._fitted = FittedSchema()
        is_node, temporal = node_predicate([]), options.temporal
        if options.model is not None:
            self.loaded = self.model(options.model)
            self._fitted = FittedSchema.of(self.loaded)
            is_node = node_predicate(*self._nodes_of(self.loaded))
            if temporal is None:
                temporal = self._fitted.wants_temporal(getattr(self.loaded, "temporal", False))
        elif path := options.graph or options.coordinates:
            has_places = options.graph is None
            self.graph_source = GraphSource(path, has_places, options.reading, self.diagnostics)
            is_node = self.graph_source.is_node
        if options.method == "l1":  # it cannot use time
            temporal = bool(temporal)
        one_series = fitting or options.model is not None
        source = open_source(options.signals, is_node, options.reading, self.diagnostics)
        self._loader = TableLoader(
            source,
            is_node,
            options.reading,
            self.diagnostics,
            temporal,
            None if self.loaded is None else self._fitted,
            one_series,
        )
        self.table = self._loader.table
        self.temporal = self._fitted.check_interval(self.table, asked=temporal is not None)
        if one_series:
            require_one_series(self.table, "let dgff recover fit and fill each")

    def load(self, grid: Grid) -> None:
        """Parse the readings into a grid on disk, and match the stations to the graph's nodes."""
        options, loader = self.options, self._loader
        self.grid = grid
        grid.clear()
        self.withheld = loader.load(grid, threads.each)
        self.graph: Graph | None = None
        self.covariates: Any = None
        if self.loaded is not None:
            self.readings = loader.on_nodes(*self._nodes_of(self.loaded))
        elif self.graph_source is not None:
            keep_surplus = self.fitting or options.method == "l1"
            self.graph, self.readings = loader.on_graph(
                self.graph_source, options.neighbours, options.directed, keep_surplus
            )
            self.covariates = self.graph_source.covariates
        else:
            self.readings = loader.on_own_nodes()
            if len(self.readings.names) > 1:
                self.diagnostics.understood.append(
                    "No graph was given, so each station is linked to those that move most like it."
                )
        size = len(self.readings.names)
        if unobserved := size - len(self.readings.nodes):
            self.diagnostics.note(
                f"{unobserved} of the graph's {size} nodes have no column: unobserved."
            )

    def stack_quantities(self) -> None:
        """Put the table's quantities side by side, if one imputer can then use them all."""
        options = self.options
        if options.method != "l1":
            settings = {"circular": options.circular, "fit_rows": options.fit_rows}
            self.readings = stacked_if_useful(self.readings, settings)

    def _nodes_of(self, model: Model) -> tuple[list[str] | None, int]:
        """Return the names of a stored model's nodes, if it has any, and their number."""
        graph = models.graph_of(model)
        return self._fitted.nodes or graph.node_names, graph.num_nodes

    def model(self, path: Path) -> Model:
        """Return the model of --model, or else load the one at this path."""
        if self.loaded is not None:
            return self.loaded
        return models.configure(storage.load(path), self.options).double()

    def fit(self, series: int, path: Path) -> Model:
        """Fit a model to one series, and save it with the table's schema."""
        device = for_float64(self.device)
        with warnings.catch_warnings(), out_of_memory.explained(self._too_large_to_fit(device)):
            warnings.showwarning = lambda message, *_, **__: self.diagnostics.warn(str(message))
            warnings.simplefilter("always", UserWarning)
            model = models.build(
                self.options, self.graph, self.covariates, self.readings, series, device
            ).cpu()
        guessed = isinstance(model, Imputer) and model.temporal and self.options.temporal is None
        FittedSchema.learned(self.readings, guessed).attach(model)
        storage.save(models.configure(model, self.options), path)
        return model

    def _too_large_to_fit(self, device: torch.device) -> str:
        remedies = [] if device == CPU else ["--device cpu"]
        if self.options.method != "l1":
            remedies.append("a lower --fit-rows")
        remedies += ["a lower --num-vectors" if self.options.num_vectors else "--num-vectors 200"]
        return (
            f"Out of memory on {device} while making a model of {len(self.readings.names):,} "
            f"nodes. Free some memory, or pass {' or '.join(remedies)}."
        )
