"""`dgff predict`, and `dgff recover` on several quantities and with `--estimate`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dgff_torch as dg
from tests.jobs.support import dgff, on_ranks
from tests.support import randn, random_mask


@pytest.fixture
def readings():
    """Ten stations, at which the temperature is linear in the longitude and the height."""
    lat, lon, height = (randn(13, seed=k).numpy() for k in range(3))
    listed = pd.DataFrame(
        {
            "id": [*"abcdefghij", "=k", "l, m", "n"],
            "lat": 48 + lat,
            "lon": 2 + lon,
            "height": height,
        }
    )
    listed[:10].to_csv("stations.csv", index=False)
    listed[10:].to_csv("places.csv", index=False)
    x = 10 + randn(60, 1).numpy() + 0.3 * lon - 2 * height + 0.02 * randn(60, 13, seed=4).numpy()
    truth = pd.DataFrame(x, pd.date_range("2025", periods=60, name="date"), listed.id.tolist())
    truth.iloc[:, :10].where(random_mask(60, 10, share=0.8).numpy()).to_csv("in.csv")
    return truth


def test_predict_writes_values_deviations_and_a_map_and_a_model_gives_the_same(readings):
    network = "in.csv --coordinates stations.csv --covariates height --no-temporal"
    said = dgff(f"predict {network} --at places.csv -o out.csv --std std.tsv --plot map.png")
    found = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert found.index.equals(readings.index) and "left out in turn" in said
    assert found.columns.tolist() == ["'=k", "l, m", "n"]
    np.testing.assert_allclose(found, readings.iloc[:, 10:], atol=0.4)
    assert (pd.read_csv("std.tsv", sep="\t", index_col=0) > 0).all(axis=None)
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    dgff(f"fit {network} -o model")
    dgff("predict in.csv --model model --at places.csv -o out.parquet")
    np.testing.assert_allclose(pd.read_parquet("out.parquet").iloc[:, 1:], found, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--graph edges.csv -o out.csv", "Pass --coordinates"),
        ("--coordinates stations.csv -o out.xlsx", r".csv, .tsv or .parquet"),
        ("--coordinates stations.csv --covariates depth -o out.csv", "no column 'depth'"),
        ("--coordinates stations.csv -o places.csv", "would overwrite"),
    ],
)
def test_predict_refuses_bad_input(readings, arguments, message):
    assert message in dgff(f"predict in.csv --at places.csv {arguments}", 1)
    assert not Path("out.csv").exists()


def test_quantities_are_filled_together_as_dg_fill_does_on_one_rank_or_two(readings):
    long = (readings + randn(60, 13, seed=5).numpy()).iloc[:, :10].reset_index()
    long = long.melt("date", var_name="station", value_name="t")
    long["dew"] = 3 * long.t - 100 + 0.01 * randn(600).numpy()
    long[["t", "dew"]] = long[["t", "dew"]].where(random_mask(600, 2, share=0.8).numpy())
    long.to_csv("in.csv", index=False)
    job = "recover in.csv --coordinates stations.csv --no-temporal"
    job += " --value t --value dew --chunk-rows 25"
    said = dgff(f"{job} -o out.csv --std std.csv --plot plot.png")
    assert said.count("helped by the other quantities") == 2
    assert f"Cells filled: {long.isna().sum().sum()} " in said
    expected = dg.fill(long, coordinates="stations.csv", temporal=False, value=["t", "dew"])
    np.testing.assert_allclose(
        pd.read_csv("out.csv")[["t", "dew"]], expected[["t", "dew"]], atol=1e-4
    )
    assert on_ranks(f"{job} -o two.csv").statuses == [0, 0]
    pd.testing.assert_frame_equal(pd.read_csv("two.csv"), pd.read_csv("out.csv"))


def test_the_summary_tells_of_low_sums_and_a_model_can_give_means():
    rain = (1.2 * (randn(900, 1) + randn(900, 4, seed=1))).exp()
    pd.DataFrame(rain.where(random_mask(900, 4), np.nan).numpy(), columns=list("abcd")).to_csv(
        "in.csv", index=False
    )
    assert "For totals, pass --estimate mean" in dgff("fit in.csv -o model")
    dgff("recover in.csv --model model -o median.csv")
    assert "For totals" not in dgff("recover in.csv --model model --estimate mean -o mean.csv")
    assert (pd.read_csv("mean.csv").sum() > 1.05 * pd.read_csv("median.csv").sum()).all()
