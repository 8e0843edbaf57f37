"""A job's options, checked against each other and against the file system."""

from __future__ import annotations

import os
import sys
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from .. import _checks
from ..tables.gap_limits import GapLimits
from ..tables.read_options import GRAPH_OPTIONS, ReadOptions
from . import periods

_QUANTITY_OPTIONS = ("period", "bounds", "circular")


@dataclass
class Options:
    """The command line's arguments. Those that say how to read the files are in `reading`."""

    signals: Path
    output: Path
    graph: Path | None = None
    coordinates: Path | None = None
    model: Path | None = None
    at: Path | None = None
    std: Path | None = None
    flags: Path | None = None
    plot: Path | None = None
    status: Path | None = None
    method: str | None = None
    frame: str | None = None
    noise: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    directed: bool = False
    temporal: bool | None = None
    neighbours: int | None = None
    period: tuple[str, ...] = ()
    bounds: tuple[float, float] | None = None
    circular: float | None = None
    estimate: str | None = None
    max_gap: str | None = None
    extrapolate: bool = True
    num_vectors: int | None = None
    fit_rows: int | None = None
    chunk_rows: int | None = None
    threshold: float | None = None
    seed: int = 0
    reading: ReadOptions = field(default_factory=ReadOptions)
    device: str = "cpu"
    quiet: bool = False
    #: False on the later ranks, which write nothing and need not see the output's folder.
    writes: bool = True

    def __post_init__(self) -> None:
        graphs = [path for path in (self.graph, self.coordinates, self.model) if path]
        if len(graphs) > 1:
            raise ValueError("Pass at most one of --graph, --coordinates and --model.")
        about_graph = ("neighbours", "directed", *GRAPH_OPTIONS)
        if not graphs and (option := self.given(*about_graph)):
            raise ValueError(f"{option} describes --graph or --coordinates, and neither is given.")
        if self.model is not None:
            settled = self.given("frame", "directed", "neighbours", "num_vectors", "fit_rows")
            settled = settled or self.given(*_QUANTITY_OPTIONS, "covariates")
            if settled:
                raise ValueError(f"--model has settled {settled} already. Pass that to dgff fit.")
        elif self.method is None:
            self.method = "l1" if self.given("frame", "noise") else "auto"
        if self.noise is not None:
            _checks.number(self.noise, "--noise")
        if self.threshold is not None:
            _checks.number(self.threshold, "--threshold", strict=True)
        if self.method is not None:
            self.require_fitting(self.method == "l1")
        self._check_quantity()
        GapLimits.checked(self.max_gap, self.extrapolate)
        self.reading = self.reading.checked()
        self._check_paths()

    @classmethod
    def from_arguments(cls, **arguments: Any) -> Options:
        """Build the options from the command line's arguments, which arrive as one flat list."""
        names = [each.name for each in fields(ReadOptions)]
        reading = {name: arguments.pop(name) for name in names if name in arguments}
        columns = (reading.get("graph_columns") or "").split(",")
        reading["graph_columns"] = tuple(filter(None, columns))
        return cls(**arguments, reading=ReadOptions(**reading))

    @property
    def inputs(self) -> list[Path]:
        paths = self.signals, self.graph, self.coordinates, self.model, self.at
        return [path for path in paths if path]

    @property
    def limits(self) -> GapLimits:
        return GapLimits.checked(self.max_gap, self.extrapolate)

    def by_name(self) -> dict[str, Any]:
        """Return every option under its own name, with those of `reading` among the others."""
        values: dict[str, Any] = {}
        for name, value in asdict(self).items():
            values |= value if name == "reading" else {name: value}
        return values

    def given(self, *names: str) -> str:
        """Return the flag of the first of these options that was given, or an empty string."""
        every = self.by_name()
        values = {name: every[name] for name in names}
        found = [name for name, x in values.items() if x not in (None, ()) and x is not False]
        return "--" + found[0].replace("_", "-") if found else ""

    def require_fitting(self, l1: bool) -> None:
        """Refuse the imputer's options if `l1`, and otherwise those of l1 recovery."""
        if l1 and (
            option := self.given("temporal", "std", "estimate", "covariates", *_QUANTITY_OPTIONS)
        ):
            raise ValueError(f"{option} needs the imputer (--method auto), not l1 recovery.")
        if not l1 and (option := self.given("frame", "noise", "tol", "max_iter")):
            raise ValueError(f"{option} applies to --method l1. The imputer tunes itself.")

    def _check_quantity(self) -> None:
        """Check --period, --bounds and --circular. A period implies --temporal."""
        if periods.parse(self.period):
            if self.temporal is False:
                raise ValueError("--period needs time, which --no-temporal rules out. Drop either.")
            self.temporal = True
        if self.bounds is not None and not self.bounds[0] < self.bounds[1]:
            low, high = self.bounds
            raise ValueError(
                f"--bounds needs LOW below HIGH, as in 0 inf, but got {low:g} {high:g}."
            )
        if self.circular is not None:
            _checks.number(self.circular, "--circular", strict=True)
            if self.bounds is not None:
                raise ValueError("Angles have no bounds. Pass either --circular or --bounds.")

    def _check_paths(self) -> None:
        """Check that the inputs exist, and that the outputs are writable and distinct from them."""
        for path in self.inputs:
            if not path.is_file():
                raise ValueError(
                    f"{path} {'is not a file' if path.exists() else 'does not exist'}."
                )
        taken = self.inputs
        for path in filter(
            None, (self.output, self.std, self.flags, self.plot, self.status) if self.writes else ()
        ):
            for other in taken:
                both = path.exists() and other.exists()
                if path.samefile(other) if both else _spelling(path) == _spelling(other):
                    raise ValueError(
                        f"Writing {path} would overwrite {other}. Choose another name."
                    )
            taken.append(path)
            folder = path.resolve().parent
            if not folder.is_dir():
                raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
            if path.exists() and not path.is_file():
                raise ValueError(f"Cannot write {path}: it is a folder or a device, not a file.")
            if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
                raise ValueError(f"Cannot write {path}: permission denied.")
        if self.plot and self.plot.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
            raise ValueError(f"Cannot write {self.plot}: end its name in .png, .svg, .pdf or .jpg.")


def _spelling(path: Path) -> str:
    """Normalise a path that may not exist yet. Windows and macOS ignore letter case."""
    name = str(path.resolve())
    return name.casefold() if sys.platform in ("win32", "darwin") else name
