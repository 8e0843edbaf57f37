"""Graphs, data and independent solvers for the tests."""

import functools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import example
from hypothesis import strategies as st
from scipy.optimize import linprog

import dgff_torch as dg

SHARED = Path(__file__).parents[2] / "shared" / "data"
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.mps.is_available(), reason="no MPS")),
]
SEEDS = st.integers(0, 2**31)


def also_seeds(count):
    """Run a property on the first seeds too, whichever others Hypothesis draws."""

    def decorate(test):
        for seed in range(count):
            test = example(seed=seed)(test)
        return test

    return decorate


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed), dtype=dtype)


def random_mask(*shape, seed=0, share=0.7):
    return torch.rand(shape, generator=seeded(seed + 1000)) < share


def random_adjacency(n=12, seed=0, directed=False, dtype=torch.float64):
    """Connected, with generic weights: distinct eigenvalues and no symmetry."""
    weight, draw = torch.rand(2, n, n, generator=seeded(seed), dtype=torch.float64)
    linked = (draw < 0.3) | torch.ones(n - 1).diag(1).bool()
    w = ((weight + 0.2) * linked).fill_diagonal_(0).to(dtype)
    return w if directed else w.triu() + w.triu().T


def random_graph(n=12, seed=0, directed=False, dtype=torch.float64, learnable=False):
    return dg.Graph(random_adjacency(n, seed, directed, dtype), learnable)


def undirected(pairs, n):
    index = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
    index = torch.cat([index, index.flip(0)], 1)
    return dg.Graph.from_edges(index, torch.ones(index.shape[1], dtype=torch.float64), n)


AWKWARD = {
    "one node": lambda: undirected([], 1),
    "two nodes": lambda: undirected([(0, 1)], 2),
    "no edges": lambda: undirected([], 5),
    "isolated nodes": lambda: undirected([(1, 2), (2, 3)], 6),
    "components": lambda: undirected([(0, 1), (1, 2), (3, 4), (4, 5), (5, 6), (6, 3)], 7),
    "repeated edges": lambda: undirected([(0, 1), (0, 1), (1, 2), (2, 2)], 3),
    "star": lambda: undirected([(0, i) for i in range(1, 7)], 7),
    "complete": lambda: undirected([(i, j) for i in range(6) for j in range(i)], 6),
    "ring": lambda: undirected([(i, (i + 1) % 8) for i in range(8)], 8),
}


def shared_data(name):
    """A directed data set that may not be committed, as (graph, signals)."""
    if not (SHARED / name).is_dir():
        pytest.skip(f"the {name} data is not here")
    edges, signals = (
        np.loadtxt(SHARED / name / f"{part}.csv", delimiter=",", skiprows=1, ndmin=2)
        for part in ("edges", "signals")
    )
    graph = dg.Graph.from_edges(edges[:, :2].T.astype(int), edges[:, 2], signals.shape[1])
    return graph, torch.tensor(signals)


@functools.cache
def weather(count, sigma):
    """Days scaled to 1, 70% observed: (graph, y, mask, eps)."""
    graph, x = dg.datasets.us_weather(torch.float64)
    x = x[torch.linspace(0, 364, count).long()]
    x = x / x.nan_to_num().abs().amax(1, keepdim=True)
    mask = random_mask(*x.shape) & ~x.isnan()
    return (
        graph,
        x.nan_to_num() + sigma * randn(*x.shape),
        mask,
        0.9 * sigma * mask.sum(1).double().sqrt(),
    )


def relative(x, reference):
    return (x - reference).norm(dim=-1) / reference.norm(dim=-1)


def reference_l1(matrix, y, mask=None, eps=0.0, weights=None, penalty=None):
    """A minimiser for one signal, by HiGHS for a linear programme and by Clarabel otherwise."""
    mask = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
    rows, b = matrix[mask].numpy(), y[mask].numpy()
    w = np.ones(rows.shape[1]) if weights is None else weights.numpy()
    is_complex = matrix.is_complex() or y.is_complex()
    if not (is_complex or eps or penalty):
        parts = linprog(np.tile(w, 2), A_eq=np.hstack([rows, -rows]), b_eq=b).x.reshape(2, -1)
        return torch.tensor(parts[0] - parts[1])
    a = cp.Variable(rows.shape[1], complex=is_complex)
    cost, misfit = w @ cp.abs(a), rows @ a - b
    if penalty:
        _clarabel(cp.sum_squares(misfit) / 2 + penalty * cost, [])
    else:
        _clarabel(cost, [cp.norm(misfit) <= float(eps) if eps else misfit == 0])
    return torch.tensor(a.value)


def reference_least_norm(matrix, y, mask=None):
    """The real l1 minimiser of least l2 norm: a small enough quadratic term gives it exactly."""
    mask = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
    a = cp.Variable(matrix.shape[1])
    least = reference_l1(matrix, y, mask).abs().sum()
    for term in (1e-2, 1e-3, 1e-4, 1e-5):
        cost = cp.norm1(a) + term / float(y[mask].norm()) * cp.sum_squares(a)
        _clarabel(cost, [matrix[mask].numpy() @ a == y[mask].numpy()], tol=1e-13)
        if abs(np.abs(a.value).sum() - least) < 1e-10 * least:
            return torch.tensor(a.value)
    raise AssertionError("no quadratic term was small enough")


def _clarabel(cost, constraints, tol=1e-12):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    # At these sizes its plain factorisation is three times as quick as the one it would choose.
    problem.solve("CLARABEL", direct_solve_method="qdldl", **accuracy)
