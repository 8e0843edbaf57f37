"""With `meta` as the default device, a tensor made without naming its device breaks the call."""

import pytest
import torch
from torch.testing import assert_close

import dgff_torch as dg
from tests.frames.catalogue import FRAMES, N, build
from tests.support import randn, random_adjacency, random_graph, random_mask

X, MASK, W = randn(4, N), random_mask(4, N), random_adjacency(N, directed=True)
PLAIN, DIRECTED, PATH = random_graph(N), dg.Graph(W), dg.graphs.path(N)
WIDE = randn(N, 2 * N)
RESPONSES = [dg.filters.learnable(), dg.filters.mexican_hat(), dg.filters.ideal_lowpass(3)]
DATA = DIRECTED.to_pyg()
DATA.x = X.T
CONV = dg.pyg.FrameConv(4, 2).double()
SPECTRAL = dg.pyg.SpectralConv(4, 2, num_vectors=2, directed=True).double()


def same_under_meta(call):
    with torch.device("meta"):
        result = call()
    assert_close(result, call())


def with_gradient(layer):
    y = X.clone().requires_grad_()
    return torch.autograd.grad(layer(y, MASK).square().sum(), [y, *layer.parameters()])


@pytest.mark.parametrize("name", FRAMES)
def test_frames_and_layers(name):
    frame = build(name)
    same_under_meta(
        lambda: [
            frame.matrix,
            frame.bounds(),
            frame.synthesize(frame(X) + frame.adjoint(X)),
            dg.solve_l1(frame, X, MASK, init=dg.solve_l1(frame, X, MASK, penalty=0.1)).signal,
            with_gradient(dg.SparseRecovery(frame, 0.2, lambda f: 1 + f)),
            with_gradient(dg.UnrolledRecovery(frame, 5)),
        ]
    )


CALLS = {
    "graph": lambda: dg.Graph(W, learnable=True).symmetrized().laplacian(True, sparse=True),
    "edges": lambda: dg.Graph.from_edges(DIRECTED.edge_index).magnetic_laplacian(0.1),
    "pyg": lambda: dg.Graph.from_pyg(DIRECTED.to_pyg()).adjacency(),
    "knn": lambda: dg.graphs.knn(X.T, 2).adjacency(),
    "variations": lambda: dg.total_variation(PLAIN, X) + dg.directed_variation(DIRECTED, X),
    "interpolated": lambda: [dg.LrLiDGFF(PLAIN, t).matrix for t in (None, [0.5, 1])],
    "fit": lambda: dg.MagDGFF(DIRECTED).fit(X).matrix,
    "analytic": lambda: [dg.ADGFF(PATH, [0.2, 0.5]).matrix, dg.RGFF(PATH, 0.1).matrix],
    "designs": lambda: [dg.SfDGFF(DIRECTED).matrix, dg.OptDGFF(dg.MagGFB(DIRECTED)).matrix],
    "pcal": lambda: dg.OptDGFF(PLAIN, method="pcal", learnable=True).matrix,
    "matrix": lambda: dg.solve_l1(WIDE, X, MASK, 0.1, tol=1e-3, method="paper").signal,
    "filters": lambda: [
        dg.SpectralFilter(dg.GFB(dg.Graph(W + W.T, True)), response)(X) for response in RESPONSES
    ],
    "transform": lambda: [dg.pyg.RecoverFeatures(~MASK.T)(DATA).x, CONV(DATA)],
    "spectral": lambda: [SPECTRAL(DATA), dg.pyg.AddSpectralEncoding(2, True)(DATA).spectral_pe],
}


@pytest.mark.parametrize("name", CALLS)
def test_other_calls(name):
    same_under_meta(CALLS[name])
