"""`dgff check` lists the faults that were planted, and little else."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.jobs.support import dgff, read

CHECK = "check in.csv -o out.csv"
NAMES = [*"abcdefg", "=h"]


def network(rows=200):
    """Hourly readings that all stations share, but for noise of deviation 0.1."""
    rng = np.random.default_rng(0)
    x = 3 * np.sin(np.arange(rows) / 5)[:, None] + rng.normal(size=(rows, 1))
    x = x + np.arange(8) + 0.1 * rng.normal(size=(rows, 8))
    times = pd.date_range("2025-01-01", periods=rows, freq="h", name="time")
    return pd.DataFrame(x.round(3), times, NAMES).mask(rng.random(x.shape) < 0.05)


def listed(kind):
    found = pd.read_csv("out.csv")
    found = found[found.kind == kind]
    return set(zip(pd.to_datetime(found.time), found.station, strict=True))


def test_a_model_of_clean_history_finds_spikes_shifts_and_stuck_sensors_in_any_chunks():
    clean = network()
    clean.to_csv("history.csv")
    dgff("fit history.csv -o model")
    x, times = clean.copy(), clean.index
    x.iloc[20, 1] += 1e3
    x.iloc[60:90, 3] = x.iloc[60:90, 3] * 0 + 2.5
    x.iloc[120:140, 5] -= 3
    x.to_csv("in.csv")
    text = dgff(f"{CHECK} --model model")
    assert listed("spike") == {(times[20], "b")}
    assert listed("stuck") == {(time, "d") for time in x.d[60:90].dropna().index}
    assert listed("shift") == {(time, "f") for time in x.f[120:140].dropna().index}
    assert text.index("  d: ") < text.index("  f: ") < text.index("  b: 1 spike")

    whole = pd.read_csv("out.csv")
    spike = whole.iloc[0]
    assert (spike.row, spike.reading) == (22, pytest.approx(x.b.iloc[20]))
    assert spike.expected == pytest.approx(clean.b.iloc[20], abs=0.4)
    assert spike.surprise == pytest.approx(1e3 / 0.1, rel=0.5)
    dgff(f"{CHECK} --model model --chunk-rows 33")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), whole, atol=0.1)


@pytest.mark.parametrize("layout", ["long", "transposed"])
def test_other_layouts_and_several_quantities(layout):
    x = network(100)
    x.iloc[30, 7] = 50
    if layout == "long":
        long = x.melt(var_name="station", value_name="heat", ignore_index=False)
        long.assign(wind=network(100).melt().value.to_numpy()).to_csv("in.csv")
    else:
        x.T.rename_axis("station").to_csv("in.csv")
    dgff(f"{CHECK} --threshold 8")
    (found,) = pd.read_csv("out.csv").to_dict("records")
    assert (found["time"], found["station"], found["reading"]) == (str(x.index[30]), "'=h", 50)
    assert (found["row"], found.get("quantity")) == (
        (732, "heat") if layout == "long" else (9, None)
    )


@pytest.mark.parametrize("kind", ["sun", "rain"])
def test_nights_and_dry_spells_are_not_stuck_but_a_dead_sensor_is(kind):
    rng, hours = np.random.default_rng(0), np.arange(720)[:, None]
    if kind == "sun":
        x = np.sin(2 * np.pi * hours / 24) * rng.uniform(5, 10, (720, 1))
    else:
        x = np.repeat(rng.normal(-4, 6, (120, 1)), 6, 0) + rng.normal(size=(720, 8))
    x = (x.clip(0) * rng.uniform(0.8, 1.2, (720, 8))).round(1)
    pd.DataFrame(x, columns=NAMES).to_csv("in.csv", index=False)
    dgff("fit in.csv --temporal --fit-rows 300 -o model")
    dgff(f"{CHECK} --model model")
    assert "stuck" not in read()
    x[300:500, 2] = 0
    pd.DataFrame(x, columns=NAMES).to_csv("in.csv", index=False)
    dgff(f"{CHECK} --model model")
    stuck = pd.read_csv("out.csv").query("kind == 'stuck'")
    assert set(stuck.station) == {"c"}
    assert set(stuck.row) >= set(range(302, 502))


def test_heavy_tails_raise_the_threshold_and_many_spikes_do_not():
    x, rng = network(300), np.random.default_rng(1)
    (8 * pd.DataFrame(rng.normal(-1.5, 1, x.shape), x.index, NAMES).clip(0)).round(1).to_csv(
        "in.csv"
    )
    dgff(f"{CHECK} --no-temporal")
    assert len(pd.read_csv("out.csv")) < 0.01 * x.size
    spikes = (rng.random(x.shape) < 0.035) & x.notna()
    (x + 30 * spikes).to_csv("in.csv")
    dgff(f"{CHECK} --no-temporal")
    assert len(listed("spike")) == pytest.approx(spikes.sum().sum(), rel=0.1)


def test_a_frozen_feed_is_stuck_everywhere():
    x = network()
    x.iloc[100:130] = x.iloc[100].fillna(1.0).to_numpy()
    x.to_csv("in.csv")
    dgff(f"{CHECK} --no-temporal")
    assert len(listed("stuck")) == 30 * 8


def test_a_clean_table_gives_the_header_alone():
    network(100).to_csv("in.csv")
    assert "Suspect readings: 0 of" in dgff("check in.csv -o out.tsv")
    assert read("out.tsv") == "row\ttime\tstation\treading\texpected\tsurprise\tkind\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method l1", "needs the imputer"),
        ("--model l1", "holds l1 recovery"),
        ("--threshold 0", "--threshold must be finite and above 0"),
        ("-o out.xlsx", "End its name in .csv or .tsv"),
    ],
)
def test_refusals(flags, message):
    dgff("fit in.csv --graph edges.csv --method l1 -o l1")
    assert message in dgff(f"{CHECK} {flags}", 1)
    assert not list(Path().glob("out.*"))
