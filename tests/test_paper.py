import runpy
import sys

import pytest

import dgff_torch as dg
from benchmarks.paper import tables
from benchmarks.paper.data import Case
from tests import processes
from tests.support import shared_data


@pytest.mark.parametrize(("share", "published"), [(0.7, 25.06), (0.3, 16.56)])
def test_the_noiseless_us_states_row_is_within_1_db_of_the_papers(share, published):
    graph, signals = shared_data("us_states")
    case = Case("US states", graph, signals[0], 400)
    assert abs(tables.snr(case, dg.GFB(graph.symmetrized()), share, 0).mean() - published) < 1


def run_quickly(folder):
    sys.argv[1:] = ["--quick", "--output", str(folder)]
    runpy.run_module("benchmarks.paper", run_name="__main__")


def test_the_experiments_run_on_shipped_data(tmp_path):
    ended = processes.run(run_quickly, tmp_path)  # it changes the default dtype
    assert ended.statuses == [0], ended.stderr
    assert (tmp_path / "tables.md").read_text().count("###") == 6
    assert len(list(tmp_path.glob("*.png"))) == 5
