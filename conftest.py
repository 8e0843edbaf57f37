"""Names that every docstring example may use."""

import matplotlib
import pytest
import torch

import dgff_torch as dg

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(torch=torch, dg=dg, Graph=dg.Graph)
