"""Convert arrays and Series to readings, and return results in the container that they came in."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._labels import is_labelled
from .._tensors import to_float64


def is_one_signal(value: Any) -> bool:
    """Whether a Series, given for several nodes, has a value per node and not per time."""
    if not is_labelled(value) or hasattr(type(value), "columns"):
        return False
    index = getattr(value, "index", None)
    return index is None or not (index.nlevels > 1 or hasattr(index, "freq"))


def has_repeated_columns(table: Any) -> bool:
    labels = list(getattr(table, "columns", ()))
    return len(set(labels)) < len(labels)


def as_row(fill: Callable[[Any], Any], series: Any) -> Any:
    """Fill a Series as the one row of a table."""
    if not hasattr(series, "index"):  # Polars
        result = fill(series.to_numpy())
        return _each(lambda x: type(series)(series.name, x), result)
    result = fill(series.to_frame().T.reset_index(drop=True))
    return _each(lambda frame: frame.iloc[0].rename(series.name), result)


def only_markers(reading: dict[str, Any]) -> list[str]:
    """The markers of gaps among the reading options. An array takes no option but `missing`."""
    if others := set(reading) - {"missing"}:
        raise TypeError(f"{min(others)}= is no option for an array, or for a table with a mask.")
    markers = reading.get("missing")
    return [] if markers is None else list(map(str, np.ravel(markers)))


def unmarked(value: Any, markers: Sequence[str]) -> Tensor:
    """The values as a tensor, with NaN in place of the numbers that mark gaps."""
    if not isinstance(value, Tensor | np.ndarray | list | tuple):
        raise TypeError(
            "Expected a DataFrame or Series of pandas or Polars, an array or a tensor, but got a "
            f"{type(value).__name__}. Convert it; for a file, use dgff recover or pd.read_csv."
        )
    if isinstance(value, list | tuple):
        value = np.array(value, float)  # a list keeps its digits, and None is a gap
    given = _checks.as_tensor(value, "The table")
    is_integer = not (given.is_floating_point() or given.is_complex())
    x = to_float64(given) if is_integer else given
    for marker in markers:
        with contextlib.suppress(ValueError):  # a marker such as "n/a" matches no number
            x = x.masked_fill(x == float(marker), torch.nan)
    if not is_integer:
        return x
    # Choose the dtype without the markers, so that a large marker does not widen the readings.
    readings = x.nan_to_num(0).clamp(-(2**62), 2**62).long().to(given.device)
    dtype = _checks.as_exact(readings, "The table").dtype
    return x.to(dtype).to(given.device)


def like(value: Any, result: Any) -> Any:
    """Return the result as tensors if `value` is a tensor, and as NumPy arrays otherwise."""
    return result if isinstance(value, Tensor) else _each(lambda x: x.numpy(force=True), result)


def emptied(result: Any, cells: Tensor) -> Any:
    """A tensor, or a pair of them, with NaN in these cells."""
    return _each(lambda x: x.masked_fill(cells, torch.nan), result)


def labelled_like(table: Any, values: np.ndarray) -> Any:
    """Numbers under the labels of a DataFrame or Series of their shape."""
    is_frame = hasattr(type(table), "columns")
    if hasattr(table, "index"):
        labels = {"columns": table.columns} if is_frame else {"name": table.name}
        return type(table)(values, index=table.index, **labels)
    if is_frame:  # Polars
        return type(table)(values, table.columns, orient="row").fill_nan(None)
    return type(table)(table.name, values).fill_nan(None)


def _each(convert: Callable[[Any], Any], result: Any) -> Any:
    return tuple(map(convert, result)) if isinstance(result, tuple) else convert(result)
