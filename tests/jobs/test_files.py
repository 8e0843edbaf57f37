"""Files as people save them, and files that are wrong."""

import os
import re
import unicodedata
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.jobs.support import EDGES, FILLED, SIGNALS, dgff, quoted, read, write

RECOVER = "recover in.csv --graph edges.csv -o out.csv --method gaussian"


def european(text):
    return text.replace(",", ";").replace(".", ",")


def gaps_as(word):
    return lambda text: re.sub(r"(?<=,)(?=[,\n])", word, text)


SAME = {
    "clean": str,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-be"),
    "Windows-1252": lambda t: t.encode("cp1252"),
    "DOS": lambda t: t.encode("cp850"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "no last newline": str.strip,
    "quotes": quoted,
    "spaces": lambda t: t.replace(",", " , "),
    "spaces and quotes": lambda t: quoted(t).replace(",", ", "),
    "title": lambda t: "Readings, January 2025\n\n" + t,
    "wide title": lambda t: "a" + ", b" * t.split("\n")[0].count(",") + "\n" + t,
    "padded title": lambda t: "Readings" + "," * t.split("\n")[0].count(",") + "\n" + t,
    "blank lines": lambda t: "\n" + t.replace("\n", "\n \n"),
    "empty rows": lambda t: t + ",,\n",
    "trailing separators": lambda t: t.replace("\n", ",\n"),
    "letter case": lambda t: t.replace("source,target,weight", "Source,TARGET,Weight"),
    "typeset minus": lambda t: t.replace(",-", ",\N{MINUS SIGN}"),
    **{word: gaps_as(word) for word in ("NA", "N/A", "NaN", "null", "-999", "-999.0")},
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_result(variant):
    write("in.csv", SAME[variant](SIGNALS))
    write("edges.csv", SAME[variant](EDGES) if variant != "DOS" else EDGES)
    dgff(f"{RECOVER} --missing -999")
    assert read().replace("\N{MINUS SIGN}", "-") == FILLED


@pytest.mark.parametrize(
    "convert", [european, lambda t: t.replace(",", "\t"), lambda t: unicodedata.normalize("NFD", t)]
)
def test_the_output_keeps_the_separator_decimal_mark_and_spelling(convert):
    write("in.csv", convert(SIGNALS))
    write("edges.csv", european(EDGES))
    dgff(RECOVER)
    assert read() == convert(FILLED)


def test_the_decimal_option_overrules_what_the_cells_suggest():
    write("in.csv", "d\t007\n1.250\t\n")
    assert "decimal mark ','" in dgff(f"{RECOVER} --decimal ,", status=1)
    write("in.csv", "d\t007\n1,250\t\n")
    dgff(f"{RECOVER} --decimal ,")
    assert read() == "d\t007\n1,250\t1,25\n"


def test_an_unnamed_last_column_is_a_label():
    write("in.csv", "d,007,\n1,,first\n")
    assert "kept as labels" in dgff(RECOVER) and read() == "d,007,\n1,1,first\n"


def test_parquet_keeps_its_index_when_integers_become_floats():
    index = pd.RangeIndex(2020, 2022, name="season")
    pd.DataFrame({"d": [1, 2], "007": pd.array([None, 4], "Int64")}, index).to_parquet("in.parquet")
    dgff("recover in.parquet --graph edges.csv -o out.parquet")
    expected = pd.DataFrame({"d": [1.0, 2], "007": [1.0, 4]}, index)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected)


def test_an_array_follows_the_columns_that_the_model_was_fitted_to():
    dgff("fit in.csv --graph edges.csv -o model")
    np.save("in.npy", np.array([[4.5, 1.5, np.nan, 3.5]]))
    dgff("recover in.npy --model model -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), [[4.5, 1.5, 3, 3.5]])


def test_labels_stay_text():
    labels = ["=1+1", 'two\nlines, "quoted"', "-5"]
    table = pd.read_csv("in.csv").assign(date=labels, note=["@x", "+cmd", "007"])
    table.to_csv("in.csv", index=False)
    dgff(RECOVER)
    result = pd.read_csv("out.csv", dtype=str)
    assert list(result["date"]) == ["'=1+1", *labels[1:]]
    assert list(result["note"]) == ["'@x", "'+cmd", "007"]


def test_parquet_keeps_types_and_index_and_formats_convert():
    write("filled.csv", FILLED)
    table, expected = (
        pd.read_csv(name, index_col=0, parse_dates=True).astype({"007": "float32"})
        for name in ("in.csv", "filled.csv")
    )
    table.to_parquet("in.parquet")
    dgff("recover in.parquet --graph edges.csv -o out.parquet --chunk-rows 2")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected)
    dgff("recover in.parquet --graph edges.csv -o out.tsv")
    np.testing.assert_allclose(pd.read_csv("out.tsv", sep="\t").drop(columns="date"), expected)
    dgff("recover in.csv --graph edges.csv -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), expected)


@pytest.mark.parametrize(
    "graph",
    [
        "source,target\n10,2\n2,1\n1,2\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
        "%%MatrixMarket matrix coordinate integer general\n3 3 3\n1 2 4\n2 1 4\n2 3 4\n",
    ],
)
def test_arrays_go_by_number_and_a_pair_listed_both_ways_is_one_edge(graph):
    write("graph", graph)
    np.save("in.npy", np.array([[1, np.nan, 5]], np.float32))
    dgff("recover in.npy --graph graph -o out.npy")
    assert np.load("out.npy").tolist() == [[1, 3, 5]] and np.load("out.npy").dtype == np.float32


@pytest.mark.parametrize("header", ["0,1,2", "1,2,3"])
def test_matrix_market_nodes_count_from_0_or_1(header):
    write("graph.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n")
    write("in.csv", f"{header}\n1,,5\n,,\n")
    assert "no reading at all: 1" in dgff("recover in.csv --graph graph.mtx -o out.csv")
    assert read() == f"{header}\n1,3,5\n1,3,5\n"


@pytest.mark.parametrize("header", ["Node,Latitude,LON", "node,x,y"])
def test_coordinates_and_a_node_without_a_column(header):
    write("nodes.csv", f"{header}\nc,0,2\nb,0,1\na,0,0\nfar,0,-3\n")
    write("in.csv", "a,c,b\n1,5,\n")
    text = dgff("recover in.csv --coordinates nodes.csv --neighbours 1 -o out.csv")
    assert read() == "a,c,b\n1,5,3\n" and "1 of the graph's 4 nodes have no column" in text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("in.csv", SIGNALS.replace(",d,", ",e,"), "in.csv, column 'e': this is not a node"),
        ("in.csv", SIGNALS.replace("Zürich", "ZÃ¼rich"), "The graph has 'Zürich'"),
        (
            "in.csv",
            SIGNALS.replace(",d,", ",007,"),
            r"column '007' is repeated \(columns 2 and 4\)",
        ),
        ("in.csv", SIGNALS.replace("1.25", "warm"), "in.csv, row 3, column '007': 'warm' is not a"),
        ("in.csv", SIGNALS.replace("1.25", "inf"), "row 3, column '007': the value is infinite"),
        ("in.csv", SIGNALS.replace(",1.25", ""), "in.csv, row 3: 4 cells, but the header has 5"),
        ("in.csv", SIGNALS.replace("1.25", "1,25"), "row 3: 6 cells"),
        ("in.csv", SIGNALS.replace("1.25", '"1.25'), "row 3: a quote is broken"),
        ("in.csv", european(SIGNALS).replace("1,25", "1.250"), "row 3.*decimal mark ','"),
        ("in.csv", "d\t007\n1,250\t\n", "could mark decimals or thousands"),
        ("in.csv", SIGNALS.encode().replace(b"-02", b"\xff"), "not valid UTF-8"),
        ("in.csv", "", "in.csv is empty"),
        ("in.csv", SIGNALS.split("\n")[0], "in.csv is empty but for its header"),
        ("in.csv", "d,007\n,\n", "no reading"),
        ("in.csv", b"PK\x03\x04\x14\0\0\0\x08" + bytes(range(200)), "not a text table"),
        ("edges.csv", "", "edges.csv is empty"),
        ("edges.csv", "a,b\nb,c\n", "not a node.*Its nodes are a, b, c"),
        ("edges.csv", EDGES.replace(",3", ",-3"), "edges.csv, row 3, column 'weight'"),
        ("edges.csv", EDGES.replace(",d,", ",,"), "row 4, column 'target': the cell is empty"),
        ("edges.csv", EDGES + "d,Besançon,2\n", "one weight, or pass --directed"),
    ],
)
def test_a_bad_file_gives_one_line_and_leaves_nothing_behind(folder, name, content, message):
    write(name, content)
    write("out.csv", "old")
    (line,) = dgff(RECOVER, status=1).splitlines()
    assert re.search(message, line), line
    assert read() == "old" and len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--graph edges.csv -o nowhere/out.csv", "folder nowhere does not exist"),
        ("--graph edges.csv -o .", "is a folder"),
        ("--graph edges.csv -o ./in.csv", "would overwrite in.csv"),
        ("--graph edges.csv -o link.csv", "would overwrite edges.csv"),
        ("--graph edges.csv -o out.csv --std out.csv", "would overwrite out.csv"),
        ("--graph none.csv -o out.csv", "none.csv does not exist"),
        ("--graph edges.csv --coordinates edges.csv -o out.csv", "at most one of"),
        ("--directed -o out.csv", "neither is given"),
        ("--graph edges.csv -o out.h5", ".h5 is not a format that dgff writes"),
        ("--graph edges.csv -o out.parquet.gz", "End its name in .csv"),
        ("--graph edges.csv -o out.csv --time when", "no column 'when', which --time names"),
        ("--model edges.csv -o out.csv", "not a safetensors file"),
        ("--graph edges.csv -o out.csv --method l1 --temporal", "needs the imputer"),
        ("--graph edges.csv -o out.csv --method auto --noise 1", "applies to --method l1"),
        ("--graph edges.csv -o out.csv --frame ADGFF", "ring or path"),
        ("--graph edges.csv -o out.csv --encoding hex", "--encoding hex is unknown"),
        ("--graph edges.csv -o out.csv --device abacus", "not available"),
    ],
)
def test_bad_arguments_give_one_line(folder, arguments, message):
    # On Windows a symbolic link takes a privilege.
    (os.symlink if os.name == "posix" else os.link)("edges.csv", folder / "link.csv")
    (line,) = dgff(f"recover in.csv {arguments}", status=1).splitlines()
    assert message in line and read("in.csv") == SIGNALS and read("edges.csv") == EDGES


def test_a_graph_too_large_is_refused_with_the_way_on(monkeypatch):
    # On a machine of 1 GB, a graph that is quick to read is too large already.
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=10**9))
    write("edges.csv", "source,target\n" + "".join(f"{i},{i + 1}\n" for i in range(20_000)))
    write("in.csv", "0,1\n1,\n")
    text = dgff("recover in.csv --graph edges.csv -o out.csv --method l1", status=1)
    assert re.search(r"needs about [\d,.]+ GB.*--num-vectors", text)
    dgff("recover in.csv --graph edges.csv -o out.csv")  # the imputer needs no dense matrix
