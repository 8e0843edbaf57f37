"""Differentiable graph signal processing: graph Fourier frames, filters and gap filling."""

from . import datasets, filters, graphs
from .frames.analytic import ADGFF, DCB, DFB
from .frames.frame import Frame
from .frames.interpolated import LiDGFF, LrLiDGFF, MagDGFF
from .frames.laplacian import GFB, MagGFB
from .frames.optimized import OptDGFF, SfDGFF
from .frames.redundant import RGFF
from .frames.spread import SfGFB
from .graphs.graph import Graph
from .graphs.variations import directed_variation, spectral_dispersion, total_variation
from .layers.filtering import SpectralFilter
from .layers.recovery import SparseRecovery, solve_l1
from .solvers.solution import ConvergenceWarning, Solution

__version__ = "0.1.0"

__all__ = [
    "ADGFF",
    "DCB",
    "DFB",
    "GFB",
    "RGFF",
    "ConvergenceWarning",
    "Frame",
    "Graph",
    "LiDGFF",
    "LrLiDGFF",
    "MagDGFF",
    "MagGFB",
    "OptDGFF",
    "SfDGFF",
    "SfGFB",
    "Solution",
    "SparseRecovery",
    "SpectralFilter",
    "datasets",
    "directed_variation",
    "filters",
    "graphs",
    "solve_l1",
    "spectral_dispersion",
    "total_variation",
]
