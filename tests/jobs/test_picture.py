"""The picture of `dgff recover --plot`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from tests.jobs.support import dgff, write, write_long_job


def test_it_shows_the_stations_and_times_that_have_gaps(monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    x = write_long_job(rows=600)[0]
    x[400:420, [3, 7]] = np.nan
    times = pd.date_range("2025-01-01", periods=600, freq="h", name="time")
    pd.DataFrame(x, times).to_csv("in.csv")
    dgff("recover in.csv --graph edges.csv --fit-rows 100 -o out.csv --plot p.png")
    panels = {ax.get_title("left")[3:]: ax for ax in drawn[0].axes if ax.get_title("left")}
    for name in "37":
        at, fills = panels[name].lines[2].get_data()
        assert list(at[~np.isnan(fills)]) == list(times[400:420])
        assert [band.get_label() for band in panels[name].collections] == ["90% band"]


@pytest.mark.parametrize("flags", ["--graph edges.csv --method l1", ""])
def test_small_tables_are_drawn(flags):
    if not flags:
        write("in.csv", "$a\n1.5\nNaN\n2.5\n")
    dgff(f"recover in.csv {flags} -o out.csv --plot p.png")
    assert imread("p.png").std() > 0
