"""Recovery and spectral filtering for PyTorch Geometric, on features of shape (N, channels).

Each graph of a `Batch` is treated by itself. What is built from a graph is remembered by its
edges, up to 1 GB per process, so a graph is decomposed once however often it comes back.
A directed graph is symmetrised, unless `directed=True` hands it over as it is.
"""

# conv.py and features.py hold the two classes, and batches.py what they share.
# The package imports layers/ and all above it.

from .conv import FrameConv
from .features import RecoverFeatures

__all__ = ["FrameConv", "RecoverFeatures"]
