"""One of everything that can be saved, and the numbers that each must give after loading."""

import math
from functools import partial

import torch
from torch import nn

import dgff_torch as dg
from dgff_torch.imputation.spacetime.residual_mlp import ResidualMLP
from tests.frames.catalogue import FRAMES, N, build
from tests.support import randn, random_graph, random_mask

X, MASK = randn(5, N, seed=7), random_mask(5, N, seed=7)


def _history():
    return 5 + randn(60, 1).cumsum(0) + randn(N, seed=1) + 0.1 * randn(60, N, seed=2)


def _corrected():
    """Skewed readings with a season, under a corrector that is left at a random start."""
    table = (torch.arange(96.0)[:, None].sin() + _history().repeat(2, 1)[:96] / 5).exp()
    imputer = dg.Imputer(random_graph(N), period=[2 * math.pi]).fit(table)
    corrector = ResidualMLP(N, 1, table, torch.Generator().manual_seed(0)).requires_grad_(False)
    corrector.last += randn(*corrector.last.shape) / 10
    corrector.ranges += torch.tensor([[-3], [3]])
    imputer.fitted_prior.corrector = corrector
    return imputer


def _with_places():
    """A node has no readings, and is kriged."""
    table = _history().exp() ** 0.2
    table[:, 4] = torch.nan
    graph = dg.graphs.knn(10 * randn(N, 2), 3, geographic=True)
    return dg.Imputer(graph, estimate="mean", covariates=randn(N, seed=3)).fit(table)


def _mixed():
    """Two quantities and a meter."""
    table = _history()
    table[:, 4:8] = 1000 * table[:, 4:8].flip(0)
    table[:, 8] = randn(60).abs().cumsum(0)
    return dg.Imputer(temporal=True).fit(table)


def _imputer(**options):
    return dg.Imputer(random_graph(N), **options).fit(_history())


MODULES = {name: lambda name=name: build(name) for name in FRAMES} | {
    "graph": lambda: dg.graphs.knn(randn(N, 2), 2, direct_along=0, node_names="abcdefghé"),
    "graph learnable": lambda: random_graph(N, directed=True, learnable=True).symmetrized(),
    "truncated": lambda: dg.MagGFB(random_graph(N), learnable=True, num_vectors=4),
    "own variation": lambda: dg.OptDGFF(random_graph(N), 0.5, dg.total_variation, learnable=True),
    "recovery": lambda: dg.SparseRecovery(build("LiDGFF"), weights=lambda f: 1 + f, noise=0.1),
    "recovery learnable": lambda: dg.SparseRecovery(
        build("LiDGFF learnable"),
        weights=dg.filters.learnable(positive=True),
        penalty=nn.Parameter(torch.tensor(0.1)),
    ),
    "unrolled": lambda: dg.UnrolledRecovery(build("MagDGFF"), 5, eps=0.1),
    "gaussian": lambda: dg.GaussianRecovery(build("LiDGFF"), dg.filters.heat(0.5), 0.1),
    "filter": lambda: dg.SpectralFilter(build("GFB"), dg.filters.itersine(3)),
    "filter complex": lambda: dg.SpectralFilter(build("DFB"), randn(N, dtype=torch.complex128)),
    "chebyshev": lambda: dg.ChebyshevFilter(random_graph(N), dg.filters.tikhonov(0.5)),
    "chebyshev bank": lambda: dg.ChebyshevFilter(
        random_graph(N), dg.filters.wave([1, 3]), "auto", damping="jackson", tol=0.05
    ),
    "imputer unfitted": lambda: dg.Imputer(random_graph(N)),
    "imputer": _imputer,
    "imputer temporal": lambda: _imputer(temporal=True),
    "imputer sparse": lambda: _imputer(method="sparse"),
    "imputer truncated": lambda: _imputer(num_vectors=3),
    "imputer without a graph": lambda: dg.Imputer(temporal=True).fit(_history()),
    "imputer corrected": _corrected,
    "imputer circular": lambda: _imputer(temporal=True, circular=6),
    "imputer with places": _with_places,
    "imputer mixed": _mixed,
    "matrix": lambda: dg.Frame.from_matrix(randn(N, 12), randn(12).abs()),
    "conv": lambda: dg.pyg.FrameConv(5, 2).double(),
    "conv partial": lambda: dg.pyg.FrameConv(5, 2, frame=partial(dg.GFB, normalized=True)).double(),
    "conv spectral": lambda: dg.pyg.SpectralConv(5, 2, num_vectors=3, directed=True).double(),
}


@torch.no_grad()
def output(module, x=X, mask=MASK):
    if isinstance(module, dg.Graph):
        parts = [module.adjacency()]
    elif isinstance(module, dg.Frame):
        parts = [module.matrix, module.frequencies]
    elif getattr(module, "corrected", False):  # it corrects only longer tables
        parts = module(x.abs().repeat(8, 1), mask.repeat(8, 1), return_std=True)
    elif isinstance(module, dg.Imputer | dg.GaussianRecovery):
        parts = module(x, mask, return_std=True)
    elif isinstance(module, dg.SparseRecovery | dg.UnrolledRecovery):
        parts = [module(x, mask)]
    elif isinstance(module, dg.SpectralFilter | dg.ChebyshevFilter):
        parts = [module(x)]
    elif isinstance(module, dg.pyg.SpectralConv):
        parts = [module(x.T, dg.graphs.ring(N).edge_index[:, 3:])]  # with one-way edges
    else:
        parts = [module(x.T, dg.graphs.ring(N).edge_index)]
    return torch.view_as_real(torch.cat([part.flatten() for part in parts]).cdouble())
