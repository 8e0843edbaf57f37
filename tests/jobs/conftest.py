import pytest

from tests.jobs.support import EDGES, SIGNALS, write


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Run in a folder that holds the small job."""
    monkeypatch.chdir(tmp_path)
    write("in.csv", SIGNALS)
    write("edges.csv", EDGES)
    return tmp_path
