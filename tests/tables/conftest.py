import pytest

from tests.tables.support import STATIONS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Run in a folder that holds the station list."""
    monkeypatch.chdir(tmp_path)
    STATIONS.to_csv("stations.csv", index=False)
    return tmp_path
