"""Timestamps: their spellings, their zones, and the rows that they leave out."""

import numpy as np
import pandas as pd
import pytest

from tests.jobs.support import dgff, read
from tests.tables.support import (
    DAYS,
    HOURS,
    TRUTH,
    WIDE,
    assert_reads,
    grid,
    melted,
    said,
    understand,
    write,
    write_filled,
)

ABSENT = [5, 6, 7, 30, 41, 42]
SPELLINGS = [
    *((DAYS, code) for code in ("%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%m-%d-%y")),
    *((DAYS, code) for code in ("%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%a, %d %b %Y", "%Y%m%d")),
    *((DAYS, code) for code in ("%Y年%m月%d日", "%d%b%Y", "%y-%m-%d", "%Y-%m-%d 00:00:00")),
    *((HOURS, code) for code in ("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.000", "%d/%m/%Y %H:%M")),
    *((HOURS, code) for code in ("%m/%d/%Y %I:%M %p", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%S")),
    *((HOURS, code) for code in ("%Y-%m-%d %H:%M+05:30", "%Y-%m-%d %H:%M UTC", "%Y-%m-%d %H")),
    *((pd.date_range("2001", periods=60, freq="MS"), c) for c in ("%Y-%m", "%b %Y", "%d/%m/%Y")),
    (pd.date_range("2001", periods=60, freq="ME"), "%Y-%m-%d"),
    (pd.date_range("2001", periods=60, freq="MS"), "%Y%m"),
    (pd.date_range("2001", periods=60, freq="W-MON"), "%G-W%V"),
    (pd.date_range("1901", periods=60, freq="YS"), "%Y"),
    (pd.date_range("2001", periods=60, freq="min"), "%H:%M"),
]


def at(times, table=WIDE):
    return table.set_axis(pd.Index(times, name="time"))


def with_holes(table=WIDE):
    holed = table.copy()
    holed.iloc[ABSENT] = np.nan
    return holed


@pytest.mark.parametrize(("times", "code"), SPELLINGS, ids=[code for _, code in SPELLINGS])
def test_absent_times_leave_room_and_a_long_table_gets_them_in_its_spelling(times, code):
    table = at(times.strftime(code))
    write("in.csv", table.drop(table.index[ABSENT]).to_csv())
    assert_reads(understand(), with_holes())

    whole = table.stack(future_stack=True).rename_axis(["time", "station"]).rename("value")
    write("in.csv", whole.drop(table.index[ABSENT]).dropna().to_csv())
    write_filled(understand())
    result = pd.read_csv("out.csv", index_col=[0, 1], dtype={"time": str})
    assert list(result.index) == list(whole.index)
    np.testing.assert_array_equal(result.value, TRUTH.to_numpy().ravel())


@pytest.mark.parametrize(
    "times",
    [
        [f"{t.day}/{t.month}/{t.year} {t.hour}:00".removesuffix(" 0:00") for t in HOURS],
        [f"{t - pd.Timedelta('1h'):%Y-%m-%d} {t.hour or 24:02}:00" for t in HOURS + HOURS.freq],
        [f"{t:%d.%m.%Y %H:%M} - {t + HOURS.freq:%d.%m.%Y %H:%M}" for t in HOURS],
        [f"{t.day}. {['Januar', 'Februar', 'März'][t.month - 1]} {t.year}" for t in DAYS],
        DAYS.strftime("%d-%b-%y").str.upper(),
        pd.period_range("2001", periods=60, freq="Q").astype(str),
        HOURS + pd.to_timedelta(np.random.default_rng(0).integers(-40, 40, 60), "s"),
        HOURS.as_unit("s").astype("int64"),
        HOURS.as_unit("ms").astype("int64"),
        (45000 + np.arange(60) / 24).round(5),
    ],
)
def test_rarer_spellings(times):
    table = at(times)
    write("in.csv", table.drop(table.index[ABSENT])[::-1].to_csv())
    assert_reads(understand(), with_holes())


CHANGES = [
    ("Europe/Berlin", "2025-03-29"),
    ("Europe/Berlin", "2025-10-25"),
    ("America/Chicago", "2025-03-08"),
    ("America/Chicago", "2025-11-01"),
    ("Europe/Lisbon", "2025-10-25"),
]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("code", ["%Y-%m-%d %H:%M%z", "%Y-%m-%d %H:%M %Z", "%Y-%m-%d %H:%M"])
@pytest.mark.parametrize("layout", ["wide", "newest first", "long", "transposed"])
def test_a_clock_change_is_neither_a_gap_nor_a_repeat(layout, code, zone, day):
    table = at(pd.date_range(day, periods=60, freq="h", tz=zone).strftime(code))
    forms = {"wide": table, "newest first": table[::-1], "transposed": table.T}
    write("in.csv", forms.get(layout, table.stack(future_stack=True)).to_csv())
    assert_reads(understand())


def test_a_header_of_day_numbers_is_times():
    write("in.csv", at(45000 + np.arange(60)).drop(45000 + np.array(ABSENT)).T.to_csv())
    assert_reads(understand(), with_holes())


def test_days_stay_regular_across_a_clock_change():
    at(pd.date_range("2025-03-01", periods=60, tz="Europe/Paris")).to_parquet("in.parquet")
    job = understand("in.parquet")
    assert_reads(job)
    assert "every 1 day" in said(job)


def test_the_zone_can_be_named():
    local = pd.date_range("2025-04-05", periods=60, freq="h", tz="America/Santiago").tz_localize(
        None
    )
    write("in.csv", melted(at(local)).to_csv(index=False))
    assert_reads(understand(timezone="America/Santiago"))
    with pytest.raises(ValueError, match="Mars/Olympus is unknown"):
        understand(timezone="Mars/Olympus")


def test_the_order_of_day_and_month_is_said_and_can_be_named():
    write("in.csv", at(HOURS.strftime("%d/%m/%Y %H:%M")).to_csv())
    assert "day first" in said(understand())
    assert len(grid(understand(date_order="mdy", temporal=True))) > 60


def test_stations_whose_clocks_differ_by_seconds_share_their_rows():
    long = melted(at(HOURS)).dropna()
    long["time"] += pd.to_timedelta(np.random.default_rng(0).integers(0, 50, len(long)), "s")
    write("in.csv", long.to_csv(index=False))
    assert_reads(understand())


def test_uneven_times_are_ordered_and_spaced_as_they_are():
    days = np.arange(20, 80) ** 2
    write("in.csv", at(DAYS[0] + pd.to_timedelta(days[::-1], "D")).to_csv())
    assert_reads(understand(temporal=False), WIDE[::-1], temporal=False)
    job = understand()
    rows = np.flatnonzero(job.table.has_row)
    assert job.temporal and np.array_equal(grid(job)[rows], WIDE[::-1], equal_nan=True)
    np.testing.assert_allclose(
        np.diff(rows), np.diff(days) / np.median(np.diff(days)) * 5, atol=0.5
    )


@pytest.mark.parametrize(
    "times",
    [
        HOURS.strftime("%Y-%m-%d"),
        HOURS.strftime("%H:%M"),
        (np.arange(60) + 50) % 60,
        [f"run {i}" for i in range(60)],
    ],
)
def test_times_that_give_no_order_are_not_used_unasked_and_never_refused(times):
    write("in.csv", at(times).to_csv())
    assert_reads(understand(), WIDE, temporal=False)
    assert understand(temporal=True).temporal


@pytest.mark.parametrize("stray", ["9999-12-31", "2025-13-45", "2025-01-20"])
def test_one_stray_time_costs_little(stray):
    write("in.csv", WIDE.to_csv().replace("2025-01-21", stray))
    job = understand()
    assert job.temporal and len(grid(job)) < 400
    assert np.nansum(grid(job)) == pytest.approx(WIDE.sum().sum())


def test_no_temporal_turns_time_off():
    write("in.csv", WIDE.drop(DAYS[ABSENT]).to_csv())
    assert_reads(understand(temporal=False), WIDE.drop(DAYS[ABSENT]), temporal=False)


@pytest.mark.usefixtures("no_learning")
def test_weekends_that_a_long_table_never_has_are_not_added():
    long = melted(at(pd.bdate_range("2025-01-01", periods=60)))
    write("in.csv", long.dropna().to_csv(index=False))
    dgff("recover in.csv --coordinates stations.csv -o out.csv")
    assert pd.read_csv("out.csv").shape == long.shape
    dgff("recover in.csv --coordinates stations.csv -o out.csv --no-add-rows")
    assert read() == read("in.csv")


def test_a_model_that_used_time_unasked_does_so_only_at_its_own_step():
    write("in.csv", WIDE.to_csv())
    dgff("fit in.csv --coordinates stations.csv -o model")
    assert ", temporal" in dgff("recover in.csv --model model -o out.csv")
    write("in.csv", at(HOURS).to_csv())
    assert "1 day apart, and these are 1 hour" in dgff("recover in.csv --model model -o hours.csv")
    write("in.csv", WIDE[::-1].to_csv(index=False))
    assert ", temporal" not in dgff("recover in.csv --model model -o out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")[::-1], pd.read_csv("hours.csv", index_col=0))
