"""Habits of published files that must not change the fills."""

import numpy as np
import pandas as pd
import pytest

import dgff_torch as dg
from tests.jobs.support import dgff, write
from tests.support import randn

ROWS = [f"2025-01-0{day},{day}.5,{'' if day == 2 else day + 1},{day + 2}" for day in range(1, 6)]
HEADER = "date,a,b,c"


def recovered(lines, flags=""):
    write("in.csv", "\n".join(lines) + "\n")
    said = dgff(f"recover in.csv -o out.csv {flags}")
    return pd.read_csv("out.csv", dtype=str), said


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER + ",d (closed)", ROWS[0] + ",", *ROWS[1:]],
        [HEADER, *(row + ",,," for row in ROWS)],
        [HEADER, "10d,14n,14n,14n", *ROWS],
        [HEADER + ",Station number,POC", *(row + ",066062,1" for row in ROWS)],
        [HEADER, *(row.replace(",,", ",MM,") for row in ROWS)],
        [HEADER, *(row.replace("3.5", "3.5*") for row in ROWS)],
    ],
    ids=["longer header", "shorter header", "formats", "codes", "MM", "estimate"],
)
def test_the_fill_is_that_of_the_plain_table(lines):
    expected = recovered([HEADER, *ROWS])[0].set_index("date").b["2025-01-02"]
    filled, said = recovered(lines)
    assert filled.set_index("date").b["2025-01-02"] == expected
    assert "far outside" not in said and ("flag an estimate" in said) == ("*" in lines[3])


def test_aligned_columns_may_have_units_under_some():
    rows = [f"  2001  {m:2}   {m}.5   {'---' if m == 3 else f'{m}.2'}   {m}.0" for m in range(1, 8)]
    filled, _ = recovered(["  yyyy  mm  high  mean   low", "            degC  degC  degC", *rows])
    assert len(filled) == 7 and 3 <= float(filled["mean"][2]) <= 3.5


def test_a_code_is_found_among_columns_of_different_sizes():
    table = pd.DataFrame(
        (randn(60, 1) + 0.1 * randn(60, 3, seed=1)).numpy() * [1, 300, 80] + [3, 1200, 250]
    ).round(1)
    table.iloc[[3, 9, 30], :] = -200
    table.iloc[4, 1] = np.nan
    filled, said = recovered(table.set_axis(list("abc"), axis=1).to_csv(index=False).splitlines())
    assert "9 cells hold -200" in said and "inform no fill" in said and "Cells filled: 1 " in said
    assert abs(float(filled.b[4]) - (1200 + 300 * (table.iloc[4, 0] - 3))) < 150


def test_a_column_of_codes_gives_no_negative_count():
    said = recovered([HEADER + ",d", *(row + ",-999" for row in ROWS)])[1]
    assert "Cells filled: 1 in" in said and "left empty" not in said


def test_a_station_in_two_spellings_is_one_station():
    rows = [
        f"2025-01-0{day},{name},{day + k}"
        for day in range(1, 6)
        for k, name in enumerate(["Quay", "Easton" if day < 4 else "EASTON"])
    ]
    filled, said = recovered(["date,station,value", *rows])
    assert len(filled) == 10 and "'Easton' and 'EASTON'. They were taken for one" in said


def test_months_in_the_header_are_times():
    months = [202011, 202012, 202101, 202102, 202103]
    lines = ["town," + ",".join(map(str, months)), "Ash,1,2,,4,5", "Elm,2,3,4,5,6"]
    assert "is transposed: 2 stations in 'town'; 5 times (every 1 month)" in recovered(lines)[1]


def test_hours_with_fractions_are_times():
    rows = [f"2019,{100 + k // 48},{k % 48 / 2:g},{'' if k == 50 else k}" for k in range(96)]
    filled, said = recovered(["Year,DoY,Hour,T", *rows])
    assert "every 30 minutes" in said and float(filled["T"][50]) == pytest.approx(50, abs=0.01)


def test_a_gap_between_uneven_times_lies_near_the_line():
    days = (5 + 35 * randn(60).sigmoid()).long().cumsum(0).numpy()
    level = pd.Series(np.sin(days / 400), pd.Timestamp("2000") + pd.to_timedelta(days, unit="D"))
    np.testing.assert_allclose(dg.fill(level.mask(np.arange(60) % 9 == 4)), level, atol=0.02)


def test_what_is_not_used_is_said():
    walks = pd.DataFrame(
        randn(200, 1, seed=1).numpy() + randn(200, 4).cumsum(0).numpy() * 3, columns=list("abcd")
    )
    walks.iloc[5, 0] = np.nan
    assert (
        "--temporal will fill them better" in recovered(walks.to_csv(index=False).splitlines())[1]
    )
    assert "--add-rows applies only to a long table" in recovered([HEADER, *ROWS], "--add-rows")[1]


def test_instruments_beside_constant_codes_are_the_stations():
    rows = [
        f"2025-01-0{day},1205,{poc},{day + poc / 7:.2f},88101,57"
        for poc in (1, 3)
        for day in range(1, 8)
    ]
    assert (
        "2 stations in 'POC'" in recovered(["Date,Site ID,POC,PM,Parameter code,County", *rows])[1]
    )


def test_a_model_keeps_the_spacing_of_the_rows_that_it_was_fitted_to():
    days = 10 * np.arange(60) + np.resize([0, 2, -2, 1], 60)
    x = randn(60, 3).cumsum(0).numpy()
    x[30, 1] = np.nan
    table = pd.DataFrame(x, pd.Timestamp("2000") + pd.to_timedelta(days, unit="D"))
    by_rows = dg.Imputer(dg.graphs.path(3), True).fit(x)
    np.testing.assert_allclose(by_rows.fill(table), by_rows.fill(x))

    by_times = dg.Imputer(dg.graphs.path(3), "auto").fit(table)
    size, unit = by_times.habits["step"]
    rows = np.concatenate([[0], np.round(np.diff(days[24:36]) * 86_400e6 / size).cumsum()]).astype(
        int
    )
    spaced = np.full((rows[-1] + 1, 3), np.nan)
    spaced[rows] = x[24:36]
    assert unit == "uneven"
    np.testing.assert_allclose(by_times.fill(table[24:36]), by_times.fill(spaced)[rows])
