"""What a model remembers of the table that it was fitted to, so that later ones are read alike."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from .._options import option
from .read_options import ReadOptions
from .readings import Readings
from .table import Table
from .table_source import TableSource
from .times.timeline import Step


@dataclass
class FittedSchema:
    """The fitted table's schema.

    It is stored as a dictionary of plain values in the module's `habits` attribute, so that
    `dg.save` can write it. That name and the names of these fields are part of the file format.
    """

    #: The nodes' names.
    nodes: list[str] | None = None
    #: The node of each of the fitted table's stations, by name, in the table's order.
    columns: list[str] | None = None
    #: The user's markers of gaps.
    missing: list[str] = field(default_factory=list)
    #: The header of the value column, if the table was long.
    value: str | None = None
    #: The interval between rows, as the size and the unit of a `Step`.
    step: list[Any] | None = None
    #: Whether the use of time was inferred from the timestamps, rather than asked for.
    time_guessed: bool = False

    @classmethod
    def of(cls, module: object) -> FittedSchema:
        """Return the schema that a module stores, or an empty one."""
        return cls(**(getattr(module, "habits", None) or {}))

    @classmethod
    def learned(cls, readings: Readings, time_guessed: bool) -> FittedSchema:
        """Record the schema of the table that a model has just been fitted to."""
        table, names = readings.table, readings.names
        value = (
            table.source.header[table.schema.values[0]] if table.schema.layout == "long" else None
        )
        line = table.axis.line
        step = (
            list(line.interval) if line and (line.step or line.interval.unit == "uneven") else None
        )
        columns = [names[node] for node in readings.nodes]
        return cls(names, columns, list(table.options.missing), value, step, time_guessed)

    def attach(self, module: object) -> None:
        vars(module)["habits"] = asdict(self)

    @property
    def interval(self) -> Step | None:
        return Step(*self.step) if self.step else None

    def completed(self, options: ReadOptions, source: TableSource) -> ReadOptions:
        """Return the options with the fitted table's gap markers and value column added."""
        missing, value = tuple(dict.fromkeys([*options.missing, *self.missing])), options.value
        if not value and self.value in source.header and self.value not in (self.nodes or ()):
            value = (str(self.value),)
        return replace(options, missing=missing, value=value)

    def wants_temporal(self, temporal: bool) -> bool | None:
        """Return a model's `temporal` setting, or None if each table's timestamps should decide."""
        return None if temporal and self.time_guessed else temporal

    def check_interval(self, table: Table, asked: bool) -> bool:
        """Return whether to fill a table as a time series, and warn if its interval differs.

        A table with another interval than the fitted one is filled in time only if that was `asked`
        for.
        """
        own, fitted = table.axis.step, self.interval
        if not (table.axis.temporal and own and fitted) or own == fitted:
            return table.axis.temporal
        remedy = f"Fit it to such rows, or pass {option('temporal', False)}"
        outcome = remedy if asked else "Each is filled alone"
        table.diagnostics.warn(
            f"The model was fitted to rows {fitted} apart, and these are {own} apart. {outcome}."
        )
        return asked
