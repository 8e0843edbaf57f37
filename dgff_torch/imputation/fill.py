"""`dg.fill`, which fills the gaps of a table in one call."""

from __future__ import annotations

import functools
from typing import Any

from . import arrays


def fill(
    table: Any,
    graph: Any = None,
    *,
    coordinates: Any = None,
    temporal: bool | str = "auto",
    return_std: bool = False,
    neighbours: int | None = None,
    max_gap: Any = None,
    extrapolate: bool = True,
    **options: Any,
) -> Any:
    """Fit an `Imputer` to a table, and return the table with its gaps filled.

    Labels, index and dtypes come back as they went in, so fills in integer columns are rounded. A
    long table gets a row, below the others, for each pair of a time and a station that it lacks.
    Anything that looks wrong gives a warning. The `dgff_torch` logger tells how the table was read.

    Args:
        table: A pandas or Polars DataFrame (wide, long or transposed), a Series, or an array or
            tensor of shape (..., N). Times come from the index or from columns.
        graph: A `Graph` or frame, an adjacency matrix, a NetworkX graph, or a table or file of
            edges. With neither this nor `coordinates`, the columns' correlations give the graph.
        coordinates: A table or file that lists the stations, or an array of their positions in
            the order of the columns: in a plane, unless `axes="latlon"`.
        temporal: Whether to use neighbouring times. "auto" does so if there are timestamps.
        return_std: Also return each filled value's standard deviation, in a table of the same form.
        neighbours: The number of nearest neighbours that each station is linked to, if the graph
            comes from coordinates or distances. The default is 6.
        max_gap: The longest gap to fill at a station: a number of times, or a duration such as "6h"
            or a timedelta. A longer gap stays empty as a whole.
        extrapolate: Whether to fill before a station's first reading and after its last.
        options: The keywords of `Imputer`, `progress`, and those that say how to read the table,
            such as `layout`, `time`, `station`, `value` and `missing`. Beside a list of stations,
            `covariates` names columns of it, such as `["elevation"]`.

    Returns:
        The filled table, of the same type as `table`. An array or tensor keeps its shape (..., N).
        With `return_std`, a pair of it and the standard deviations, which are 0 at the readings.

    Raises:
        ValueError: If the table cannot be understood, or does not match the graph.
        TypeError: If an option is unknown.

    Example:
        >>> table = torch.arange(8.0)[:, None] + torch.arange(3.0)
        >>> table[0, 1] = torch.nan
        >>> fill(table, dg.graphs.path(3))[0].round(decimals=1)
        tensor([0., 1., 2.])
    """
    options.update(max_gap=max_gap, extrapolate=extrapolate)
    if arrays.is_one_signal(table) and (graph is not None or coordinates is not None):
        options.update(coordinates=coordinates, return_std=return_std, neighbours=neighbours)
        return arrays.as_row(functools.partial(fill, graph=graph, **options), table)
    from .request import Request  # it loads pandas and Arrow

    request = Request(graph, coordinates, temporal, neighbours, options)
    return request.fill(table, return_std)
