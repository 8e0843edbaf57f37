"""Problems on a CPU have two solvers, the kernel and the tensor loop, and tests run on both."""

import pytest
import torch

from dgff_torch.solvers.l1.native import binding


def _choose(way, monkeypatch):
    if way != "kernel":
        monkeypatch.setenv(binding.SWITCH, "0")
    elif isinstance(reason := binding.current(), str):
        pytest.skip(reason)


@pytest.fixture
def kernel_on(monkeypatch):
    _choose("kernel", monkeypatch)


@pytest.fixture
def kernel_off(monkeypatch):
    _choose("loop", monkeypatch)


@pytest.fixture(params=["kernel", "loop"])
def both_ways(request, monkeypatch):
    _choose(request.param, monkeypatch)


@pytest.fixture(params=["kernel", "loop", "float64"])
def dtype(request, monkeypatch):
    """Float32 both ways, and float64."""
    _choose(request.param, monkeypatch)
    return torch.float64 if request.param == "float64" else torch.float32
