"""Convert a DataFrame or an array to a `TableSource`, and the results back to a DataFrame."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .numbers import NumberFormat
from .output import Output
from .table import Table
from .table_source import InMemorySource, RowBatch
from .time_keys import TimeKeys


def array_source(values: np.ndarray, name: str) -> InMemorySource:
    """Wrap an array of shape (T, N), whose columns are identified by position."""
    batch = RowBatch(
        list(map(pa.array, np.ascontiguousarray(values.T))), np.arange(len(values)) + 1
    )
    source = InMemorySource(name, "an array", list(map(str, range(values.shape[1]))), batch)
    source.named, source.bare = False, True
    return source


def frame_source(table: Any, name: str) -> InMemorySource:
    """Wrap a pandas or Polars DataFrame or Series.

    The levels of a pandas index become the first columns, unless it is an unnamed `RangeIndex`.
    """
    frame, levels = _as_frame(table), []
    if isinstance(frame, pd.DataFrame):
        levels = _levels(frame)
        names = ["index" if level.name is None else str(level.name) for level in levels]
        names += _column_names(frame.columns)
        columns = list(map(_to_arrow, [*levels, *(column for _, column in frame.items())]))
    else:
        names, columns = frame.columns, [_whole(column.to_arrow()) for column in frame]
    batch = RowBatch(columns, np.arange(len(frame)) + 1)
    source = InMemorySource(name, f"a {type(table).__name__}", names, batch)
    source.index = tuple(range(len(levels)))
    return source


def rebuilt(original: Any, table: Table, own: list[Output], new: list[Output], std: bool) -> Any:
    """Return a copy of the original DataFrame or Series with its gaps filled.

    Args:
        original: The user's table.
        table: The same table, as it was understood.
        own: The results for its own rows.
        new: The results for the rows that it lacked, which are appended.
        std: Replace every cell of the value columns, and make those floating-point.
    """
    frame, columns = _as_frame(original), table.schema.values
    places = np.concatenate([output.batch.lines - 1 for output in own])
    added = RowBatch.joined(output.batch for output in new) if new else None
    total = len(frame) + (added.rows if added else 0)
    places = np.concatenate([places, np.arange(len(frame), total)])
    values, changed = np.full((total, len(columns)), np.nan), np.full((total, len(columns)), std)
    values[places] = np.concatenate([output.values for output in own + new])
    changed[places] = ~np.concatenate([output.kept for output in own + new])
    build = _with_pandas if isinstance(frame, pd.DataFrame) else _with_polars
    result = build(frame, table, added, values, changed, std)
    if frame is original:
        return result
    is_pandas = isinstance(result, pd.DataFrame)
    return result.iloc[:, 0].rename(original.name) if is_pandas else result.to_series()


def by_time(
    original: Any, table: Table, keys: TimeKeys, names: list[str], values: np.ndarray
) -> Any:
    """A DataFrame of the original's library, with a row for each time and these columns.

    The times are in the index or in columns, as they were in the original.
    """
    frame = _as_frame(original)
    if not isinstance(frame, pd.DataFrame):
        import polars as pl

        numbers = [pa.array(column, from_pandas=True) for column in values.T]
        return pl.DataFrame(pa.table([*keys.batch.columns, *numbers], [*keys.header, *names]))
    if table.schema.layout == "transposed":
        skipped = len(table.source.index)
        return pd.DataFrame(
            values, frame.columns[[i - skipped for i in table.schema.values]], names
        )
    rows, levels = frame.iloc[keys.batch.lines - 1], len(table.source.index)
    index = rows.index
    if table.schema.layout != "wide" or table.schema.by:
        others = [k for k in range(levels) if k not in keys.sources]
        index = index.droplevel(others) if len(others) < levels else pd.RangeIndex(len(rows))
    times = rows.iloc[:, [i - levels for i in keys.sources if i >= levels]].reset_index(drop=True)
    return pd.concat([times, pd.DataFrame(values, columns=names)], axis=1).set_axis(index)


def _as_frame(table: Any) -> Any:
    return table if hasattr(type(table), "columns") else table.to_frame()


def _levels(frame: pd.DataFrame) -> list[pd.Index]:
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return []
    return [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]


def _column_names(columns: pd.Index) -> list[str]:
    """Join the levels of the column labels, without constant ones such as a pivot's "value"."""
    levels = [columns.get_level_values(k) for k in range(columns.nlevels)]
    levels = [level for level in levels if level.nunique() > 1] or levels[-1:]
    return [" ".join(map(str, names)) for names in zip(*levels, strict=True)]


def _to_arrow(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    elif isinstance(column.dtype, pd.SparseDtype) or column.dtype == np.float16:
        column = pd.Series(np.asarray(column)).astype(object)
    try:
        return _whole(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):  # objects of several kinds
        return pa.array(list(map(str, column)), pa.string(), mask=np.asarray(pd.isna(column)))


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one chunk, without dictionary encoding."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_dictionary(column.type):
        return column.dictionary.take(column.indices)
    return column


def _with_pandas(
    frame: pd.DataFrame,
    table: Table,
    added: RowBatch | None,
    values: np.ndarray,
    changed: np.ndarray,
    std: bool,
) -> pd.DataFrame:
    """Build the result for pandas. `values` and `changed` have shape (rows, value columns)."""
    levels, position = _levels(frame), {i: k for k, i in enumerate(table.schema.values)}
    columns, index = [], frame.index
    for i, (_, column) in enumerate(frame.items(), len(levels)):
        column = column.reset_index(drop=True)
        if i in position:
            k = position[i]
            column = _refilled(column, values[:, k], changed[:, k], std, table.number_format)
        elif added:
            column = _extended(column, added.columns[i])
        columns.append(column)
    if added:
        index = _extended_index(frame.index, table, added)
    result = pd.concat(columns, axis=1).set_axis(index).set_axis(frame.columns, axis=1)
    result.attrs = dict(frame.attrs)
    return result


def _refilled(
    column: pd.Series,
    values: np.ndarray,
    changed: np.ndarray,
    std: bool,
    number_format: NumberFormat,
) -> pd.Series:
    """Put `values` into the `changed` rows of a column. Some may lie beyond its end."""
    dtype = column.dtype
    if std:
        return pd.Series(values).astype(dtype if pd.api.types.is_float_dtype(dtype) else float)
    fills, has_fill = values[changed], changed & ~np.isnan(values)
    if not len(fills):
        return column
    if pd.api.types.is_integer_dtype(dtype):
        bounds = np.iinfo(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
        fills = np.clip(np.round(fills), bounds.min, bounds.max)
    elif pd.api.types.is_float_dtype(dtype):
        whole = column.reindex(range(len(values))).to_numpy(float, na_value=np.nan)
        return pd.Series(np.where(changed, values, whole)).astype(dtype)
    cells = np.full(len(values), None, object)
    cells[: len(column)], cells[changed] = column.to_numpy(object), None
    fills = fills[~np.isnan(fills)]
    if pd.api.types.is_integer_dtype(dtype):
        cells[has_fill] = list(map(int, fills))
    elif dtype.kind != "O" or (
        pd.api.types.is_string_dtype(dtype) and not pd.api.types.is_object_dtype(dtype)
    ):
        cells[has_fill] = number_format.render(fills).to_pylist()
    else:
        cells[has_fill] = fills
    return _as(pd.Series(cells, dtype=object), dtype)


def _extended(column: pd.Series, more: pa.Array) -> pd.Series:
    """Append cells to a column, and widen its dtype if they need that."""
    new = _as(more.to_pandas(integer_object_nulls=True), column.dtype)
    if new.dtype != column.dtype:
        column = column.astype(new.dtype if column.dtype.kind in "iub" else object)
    return pd.concat([column, new], ignore_index=True)


def _as(column: pd.Series, dtype: Any) -> pd.Series:
    """Cast to `dtype`, or else to the nearest dtype that can hold the values and the gaps."""
    if isinstance(dtype, pd.CategoricalDtype):
        return column.astype(dtype if column.dropna().isin(dtype.categories).all() else object)
    if isinstance(dtype, np.dtype) and dtype.kind in "iub" and column.isna().any():
        dtype = pd.Series([], dtype=dtype).convert_dtypes().dtype
    with contextlib.suppress(TypeError, ValueError):
        return column.astype(dtype)
    return column


def _extended_index(index: pd.Index, table: Table, added: RowBatch) -> pd.Index:
    """Append the new rows' keys to the index. An integer index that holds no key counts on."""
    time_columns = table.schema.time_columns
    keys = {
        *table.schema.station,
        *table.schema.by,
        *(time_columns.columns if time_columns else ()),
    }
    if index.nlevels == 1 and index.dtype.kind in "iu" and not keys & set(table.source.index):
        start = int(index.max()) + 1
        return index.append(pd.RangeIndex(start, start + added.rows, name=index.name))
    levels = [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
    levels = [_extended(level, added.columns[k]) for k, level in enumerate(levels)]
    if isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_arrays(levels, names=index.names)
    return pd.Index(levels[0], name=index.name)


def _with_polars(
    frame: Any,
    table: Table,
    added: RowBatch | None,
    values: np.ndarray,
    changed: np.ndarray,
    std: bool,
) -> Any:
    """Build the result for Polars. `values` and `changed` have shape (rows, value columns)."""
    import polars as pl

    if added:
        more = pl.DataFrame(pa.table(added.columns, frame.columns))
        frame = pl.concat([frame, more.cast(frame.schema)])
    columns = []
    for k, i in enumerate(table.schema.values):
        old, new = frame.to_series(i), pl.Series(values[:, k]).fill_nan(None)
        if std or old.dtype == pl.Null:
            columns.append(new.cast(old.dtype if old.dtype.is_float() else float).alias(old.name))
            continue
        if old.dtype.is_integer():
            bounds = np.iinfo(str(old.dtype).lower())
            new = new.round().clip(bounds.min, bounds.max)
        new = new.cast(old.dtype if old.dtype.is_numeric() else str)
        old = old.cast(new.dtype)
        columns.append(new.zip_with(pl.Series(changed[:, k]), old).alias(old.name))
    return frame.with_columns(columns)
