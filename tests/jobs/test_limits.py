"""What may be filled: `max_gap`, `extrapolate` and `--flags`."""

import datetime as dt
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import dgff_torch as dg
from dgff_torch.tables import grid
from tests.jobs.support import dgff
from tests.support import SEEDS, randn, random_mask

HOURS = pd.date_range("2025", periods=30, freq="h", name="time")
HARMONIC = dg.Imputer(dg.graphs.path(3))


def hourly(seed=0):
    seen = random_mask(30, 3, seed=seed, share=0.5)
    seen[:, 1] = True
    return pd.DataFrame(randn(30, 3).numpy(), HOURS).where(seen.numpy())


def barred(column, most, extrapolate):
    runs = [(gap, len(list(run))) for gap, run in itertools.groupby(column.isna())]
    ends = () if extrapolate else (0, len(runs) - 1)
    return [gap and (n > most or k in ends) for k, (gap, n) in enumerate(runs) for _ in range(n)]


@given(SEEDS)
def test_exactly_the_long_gaps_and_the_ends_stay_empty_in_any_chunks(seed):
    table, most, extrapolate = hourly(seed), seed % 4, bool(seed % 3)
    expected = HARMONIC.fill(table).mask(table.apply(barred, args=(most, extrapolate)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "_CHUNK_CELLS", 3 * (1 + seed % 7))
        for limit in (most, f"{60 * most}min", dt.timedelta(hours=most)):
            found = HARMONIC.fill(table, max_gap=limit, extrapolate=extrapolate)
            pd.testing.assert_frame_equal(found, expected)
    found = HARMONIC.fill(table.to_numpy(), max_gap=most, extrapolate=extrapolate)
    np.testing.assert_allclose(found, expected)


def test_times_without_rows_count_towards_a_gap():
    table = pd.DataFrame(randn(30, 3).numpy(), HOURS)
    table.iloc[[9, 20], 0] = np.nan
    filled = HARMONIC.fill(table.drop(HOURS[10:14]), max_gap=4)
    assert filled.index[filled[0].isna()].tolist() == [HOURS[9]]


def test_bad_limits():
    for limit in (-1, 1.5, "soon", True):
        with pytest.raises(ValueError, match="number of times, as in 3"):
            dg.fill(hourly(), max_gap=limit)
    for table in (hourly().reset_index(drop=True), hourly().to_numpy()):
        with pytest.raises(ValueError, match="is a duration"):
            dg.fill(table, max_gap="6h")


def test_the_job_flags_each_cell_and_counts_what_it_left():
    table = hourly().set_axis(list("abc"), axis=1)
    table.to_csv("in.csv")
    said = dgff("recover in.csv --max-gap 2h --no-extrapolate -o out.csv --flags f.csv --std s.csv")
    out, flags, std = (pd.read_csv(f"{n}.csv", index_col=0).to_numpy() for n in ("out", "f", "s"))
    empty, gaps = table.apply(barred, args=(2, False)).to_numpy(), table.isna().to_numpy()
    assert (np.isnan(out) == empty).all() and (np.isnan(std) == empty).all()
    assert (flags == gaps.astype(int) + empty).all()
    assert f"Cells filled: {(gaps & ~empty).sum()} " in said
    assert f"left empty as asked: {empty.sum()}" in said and "Longest gap filled: 2 times" in said
