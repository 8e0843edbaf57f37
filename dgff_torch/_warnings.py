"""Warnings that several parts raise, and a `warn` that points at the caller's own code."""

from __future__ import annotations

import inspect
import sys
import warnings


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its tolerance. Its best result is still returned."""


class UnobservedWarning(UserWarning):
    """Some nodes stay NaN, because nothing is known about their connected component."""


class EdgeTypeWarning(UserWarning):
    """Numbers that look like codes for types of edge are read as the edges' weights."""


def shows_progress() -> bool:
    """Whether a progress bar would go to a terminal or a notebook, and not to a log."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first stack frame outside this package, torch and contextlib."""
    frame, level = inspect.currentframe(), 1
    inner = ("dgff_torch", "torch", "contextlib")
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
