"""Spectral layers and transforms for PyTorch Geometric, on features of shape (N, channels).

The graphs of a `Batch` do not affect each other, but are processed in one computation. What is
computed from a graph, such as its eigendecomposition, is cached under its edges and weights, up to
1 GB per process. A directed graph is symmetrised unless you pass `directed=True`.
"""

# The docstring above is part of the reference, so the map of the files is here. Start at
# spectral_conv.py.
#
#   spectral_conv.py         SpectralConv
#   normalized_adjacency.py  its matrix: signed, normalised and magnetic
#   global_filter.py         its filter on the lowest eigenvectors
#   component_basis.py       the lowest eigenvectors of each connected component
#   encoding.py              AddSpectralEncoding
#
#   conv.py                  FrameConv
#   batched_filter.py        its polynomial filter bank
#   batched_l1.py            basis pursuit on a bucket of graphs
#   frame_spec.py            the frames for which a whole batch can share one computation
#   transforms.py            RecoverFeatures and AddFrame
#   propagation.py           feature propagation, the default method of RecoverFeatures
#
#   graph_layer.py           the base of both layers, with PyG's conventions
#   opaque_call.py           a layer as one operator of a compiled or exported graph
#   batching.py              PyG's forms of input, checked graphs, and their padded buckets by size
#   spectrum_cache.py        eigendecompositions: cached, stored with the data, or computed
#
# The package builds on `layers` and on the packages that it imports.

from .conv import FrameConv
from .encoding import AddSpectralEncoding
from .spectral_conv import SpectralConv
from .transforms import AddFrame, RecoverFeatures

__all__ = ["AddFrame", "AddSpectralEncoding", "FrameConv", "RecoverFeatures", "SpectralConv"]
