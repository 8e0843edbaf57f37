import pytest
import torch

from dgff_torch.pyg.spectrum_cache import cache


@pytest.fixture
def decomposed(monkeypatch):
    """Empty the cache, and list the shape of each bucket that is then decomposed."""
    shapes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: shapes.append(tuple(x.shape)) or eigh(x))
    cache.clear()
    return shapes
