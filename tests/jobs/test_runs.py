"""Whole jobs: methods, models, chunks, ranks and resumption."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import dgff_torch as dg
from dgff_torch.jobs.models import FRAMES
from tests.jobs.support import (
    dgff,
    kill_in_the_fourth_chunk,
    numbers,
    on_ranks,
    read,
    write,
    write_long_job,
)

RECOVER = "recover in.csv --graph edges.csv"


def test_fit_then_recover_is_the_librarys_imputer():
    _, y = write_long_job()
    dgff("fit in.csv --graph edges.csv --temporal -o model")
    text = dgff(
        "recover in.csv --model model -o out.csv --std std.csv --plot p.png --chunk-rows 70"
    )
    imputer = dg.Imputer(dg.graphs.ring(12), temporal=True).fit(y)
    filled, std = imputer(y, return_std=True)
    np.testing.assert_allclose(numbers(), filled, atol=1e-4)
    np.testing.assert_allclose(numbers("std.csv"), std, atol=1e-4)
    assert f"Cells filled: {np.isnan(y).sum():,} in 300 rows" in text
    assert f"RMSE {imputer.expected_error:.4g}" in text and imread("p.png").std() > 0


def test_a_long_table_is_fitted_on_a_sample():
    x, y = write_long_job(rows=1000)
    dgff(f"{RECOVER} -o out.csv --fit-rows 200 --temporal")
    assert np.sqrt(np.mean((numbers() - x)[np.isnan(y)] ** 2)) < 0.04


@pytest.mark.parametrize("name", [name for name in FRAMES if name != "DCB"])
def test_l1_on_any_frame_with_eps_from_each_rows_count(name):
    y = torch.tensor(write_long_job(rows=6)[1])
    dgff(f"{RECOVER} -o out.csv --method l1 --frame {name.lower()} --noise 0.1")
    frame = getattr(dg, name)(12 if name == "DFB" else dg.graphs.ring(12).double())
    expected = dg.solve_l1(frame, y, eps=0.09 * (~y.isnan()).sum(-1).sqrt()).signal
    np.testing.assert_allclose(numbers(), torch.where(y.isnan(), expected, y), atol=1e-3)


def test_a_model_saved_from_python():
    write("in.csv", "2,0,1\n5,1,\n")
    dg.save(dg.Imputer(dg.graphs.path(3)), "model")
    dgff("recover in.csv --model model -o out.csv")
    assert read() == "2,0,1\n5,1,3\n"
    dg.save(dg.graphs.path(3), "model")
    assert "holds a Graph" in dgff("recover in.csv --model model -o out.csv", status=1)


def test_rows_that_do_not_converge_are_listed_and_set_the_status():
    write("in.csv", "d,007,Zürich,Besançon\n1,,2,3\n1,2,3,4\n4,,1,\n5,,2,1\n")
    text = dgff(f"{RECOVER} -o out.csv --method l1 --max-iter 2", status=3)
    assert "did not converge: 3 (rows 2, 4-5)" in text and np.isfinite(numbers()).all()


@pytest.mark.parametrize("method", ["auto", "l1"])
def test_a_component_without_readings_stays_empty_and_sets_the_status(method):
    write("edges.csv", "source,target\na,b\nc,d\n")
    write("in.csv", "a,b,c\n1,1,\n")
    assert "no linked station has a reading: 1, at c" in dgff(
        f"{RECOVER} -o out.csv --method {method}", status=3
    )
    assert read() == "a,b,c\n1,1,\n"


def write_laid_out(layout):
    """The long job with timestamps, in another layout, and with its rows in no order."""
    y = pd.DataFrame(write_long_job()[1], pd.date_range("2025", periods=300, freq="h"))
    y = y.rename_axis(index="time", columns="station")
    table = y.T if layout == "transposed" else y.stack().dropna().rename("level")
    table.sample(frac=1, random_state=0).to_csv("in.csv")


@pytest.mark.parametrize("layout", ["long", "transposed"])
def test_a_killed_job_of_any_layout_resumes_on_two_ranks(layout):
    write_laid_out(layout)
    job = f"{RECOVER} --chunk-rows 40 --method gaussian"
    kill_in_the_fourth_chunk(f"{job} -o two.csv")
    result = on_ranks(f"{job} -o two.csv")
    assert not any(result.statuses) and "Resuming: 3 chunks" in result.stderr, result.stderr
    dgff(f"{job} -o one.csv")
    one, two = pd.read_csv("one.csv"), pd.read_csv("two.csv")
    pd.testing.assert_frame_equal(two, one, atol=1e-6)
    assert one.notna().all().all() and len(one) == (12 if layout == "transposed" else 3600)


def test_the_readmes_command_fills_the_us_weather(folder):
    root = Path(__file__).parents[2]
    shutil.copytree(root / "examples", folder / "examples")
    dgff(re.search(r"bin/dgff (recover .*)", (root / "README.md").read_text("utf-8"))[1])
    graph, x = dg.datasets.us_weather(torch.float64)
    stations = pd.read_csv("examples/stations.csv", index_col="ID")
    order = torch.cdist(graph.coordinates, torch.tensor(stations[["LONGITUDE", "LATITUDE"]].values))
    filled = pd.read_csv("filled.csv").pivot(index="DATE", columns="STATION", values="TMID")
    filled = torch.tensor(filled[stations.index[order.argmin(1).numpy()]].values)
    assert torch.equal(filled[~x.isnan()], x[~x.isnan()])
    assert (filled - dg.Imputer(graph)(x))[x.isnan()].abs().mean() < 3


@pytest.mark.parametrize(
    ("options", "change"), [("--temporal", None), ("--method l1", "input"), ("", "options")]
)
def test_a_killed_job_resumes_unless_something_changed(options, change, folder):
    write_long_job()
    job = f"{RECOVER} --chunk-rows 40 {options}"
    kill_in_the_fourth_chunk(f"{job} -o out.csv")
    assert not (folder / "out.csv").exists()
    if change == "input":
        write("in.csv", read("in.csv").replace("0.1", "0.2"))
    job += " --seed 1" * (change == "options")
    text = dgff(f"{job} -o out.csv")
    assert ("starting afresh" if change else "Resuming: 3 chunks") in text
    dgff(f"{job} -o whole.csv")
    assert read() == read("whole.csv") and not list(folder.glob(".*"))
