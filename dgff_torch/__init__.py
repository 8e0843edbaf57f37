"""Differentiable graph signal processing: graph Fourier frames, filters and gap filling."""

from . import datasets, graphs
from .frames.frame import Frame
from .frames.interpolated import LiDGFF, LrLiDGFF, MagDGFF
from .frames.laplacian import GFB, MagGFB
from .graphs.graph import Graph
from .graphs.variations import directed_variation, spectral_dispersion, total_variation
from .layers.recovery import SparseRecovery, solve_l1
from .solvers.solution import ConvergenceWarning, Solution

__version__ = "0.1.0"

__all__ = [
    "GFB",
    "ConvergenceWarning",
    "Frame",
    "Graph",
    "LiDGFF",
    "LrLiDGFF",
    "MagDGFF",
    "MagGFB",
    "Solution",
    "SparseRecovery",
    "datasets",
    "directed_variation",
    "graphs",
    "solve_l1",
    "spectral_dispersion",
    "total_variation",
]
