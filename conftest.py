"""Fixtures for the tests and the docstring examples."""

import sys

import matplotlib
import pytest
import torch

import dgff_torch as dg

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(torch=torch, dg=dg, Graph=dg.Graph)


@pytest.fixture
def loopback(monkeypatch):
    """Keep the traffic of distributed tests on this machine."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
