"""The options with which a user overrules the guesses about a table or a graph's file."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .. import _checks
from .._options import option

#: The values that each option with a fixed set of them may take.
CHOICES = {
    "layout": ("wide", "long", "transposed"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "thousands": (".", ","),
    "axes": ("latlon", "lonlat", "xy"),
    "edge_values": ("weights", "distances", "none"),
}
#: The options that only the command line takes, since a DataFrame has no use for them.
FILE_OPTIONS = ("encoding", "separator", "sheet", "header")
#: The options that describe the graph's file.
GRAPH_OPTIONS = ("graph_columns", "axes", "edge_values", "sum_repeats", "covariates")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """Each field overrules one guess. None or an empty tuple leaves the guess to the reader.

    A field's name is also that of its Python keyword and of its command-line flag.
    """

    missing: tuple[str, ...] = ()
    label: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header: int | None = None
    aside: tuple[int, ...] = ()
    layout: str | None = None
    time: tuple[str, ...] = ()
    station: tuple[str, ...] = ()
    value: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    date_order: str | None = None
    timezone: str | None = None
    add_rows: bool | None = None
    graph_columns: tuple[str, ...] = ()
    axes: str | None = None
    edge_values: str | None = None
    sum_repeats: bool = False
    covariates: tuple[str, ...] = ()

    def checked(self) -> ReadOptions:
        """Refuse invalid values, and return the options with the separator as one character."""
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                _checks.choice(getattr(self, name), name, choices)
        if self.thousands and self.thousands == self.decimal:
            raise ValueError(
                f"{option('decimal')} and {option('thousands')} name the same mark. Drop one of "
                "them."
            )
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"{option('encoding', self.encoding)} is unknown. Try cp1252."
            ) from None
        if self.separator is None:
            return self
        mark = _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
        if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
            raise ValueError(
                f"{option('separator')} takes one character, tab or space, not {mark!r}."
            )
        return replace(self, separator=mark)

    def for_graph(self) -> ReadOptions:
        """Return only the options that apply to the graph's file."""
        names = ("encoding", "decimal", *GRAPH_OPTIONS)
        return ReadOptions(**{name: getattr(self, name) for name in names})
