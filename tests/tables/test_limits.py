"""Files past a stated limit are refused before they are unpacked or laid out."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dgff_torch.tables import limits
from tests.tables.support import WIDE, understand, write


@pytest.mark.parametrize(("cell", "count"), [(b"10.5,", limits.LINE // 4), (b",", limits.COLUMNS)])
def test_a_line(cell, count):
    write("in.csv", b"1" + cell * count)
    with pytest.raises(ValueError, match=r"line.* too long"):
        understand()


def test_an_archive():
    write("in.csv.gz", gzip.compress(b"1,2\n" * 2**22) * 200)
    with pytest.raises(ValueError, match="unpacks to over 200 times"):
        understand("in.csv.gz")
    write("in.csv.gz", gzip.compress(WIDE.to_csv().encode())[:-20])
    with pytest.raises(ValueError, match="Copy it again"):
        understand("in.csv.gz")


def test_a_workbook(monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("in.xlsx")
    with pytest.raises(ValueError, match="spans 17,179,869,184 cells"):
        understand("in.xlsx")
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 2**20)
    with zipfile.ZipFile("in.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 2**21)
    with pytest.raises(ValueError, match="unpacks to 2 MB"):
        understand("in.xlsx")


@pytest.mark.parametrize(
    "declared",
    [
        "coordinate real general\n20000000 20000000 1\n1 2 1",
        "coordinate real general\n8 8 90000000000\n1 2 1",
        "array real general\n200000 200000\n1",
    ],
)
def test_a_declared_size(declared):
    write("in.csv", WIDE.to_csv())
    write("graph.mtx", f"%%MatrixMarket matrix {declared}\n")
    with pytest.raises(ValueError, match="it declares"):
        understand(graph="graph.mtx")


def test_the_span_of_a_long_table():
    row = np.arange(20_000)
    times = pd.Timestamp("2025") + pd.to_timedelta(row // 2 * 60, "s")
    pd.DataFrame({"time": times, "site": row % 9000, "value": row / 7}).to_csv(
        "in.csv", index=False
    )
    with pytest.raises(ValueError, match="spans 10,000 times at 9,000 stations"):
        understand(coordinates=None)
