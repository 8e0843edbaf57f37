"""The SfDGFF's design by both of our methods and by pymanopt, from the same start."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

import dgff_torch as dg

from .common import table, timed


def _pymanopt(basis: dg.SfGFB) -> float:
    """Conjugate gradients with a hand-written gradient, stopped at about PCAL's error."""
    import pymanopt
    import scipy.linalg
    import scipy.sparse as sp

    u, values = basis.matrix.cpu().numpy(), basis.frequencies.cpu().numpy()
    nodes = sp.identity(len(u), format="csr")
    source, target = basis.graph.edge_index.cpu().numpy()
    falls, weight = nodes[source] - nodes[target], basis.graph.edge_weight.cpu().numpy()
    targets, manifold = (
        (values[:-1] + values[1:]) / 2,
        pymanopt.manifolds.Stiefel(len(u), len(u) - 1),
    )

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray) -> float:
        return float(np.square(weight @ np.maximum(falls @ x, 0) ** 2 - targets).sum())

    @pymanopt.function.numpy(manifold)
    def gradient(x: np.ndarray) -> np.ndarray:
        fall = np.maximum(falls @ x, 0)
        return 4 * (falls.T @ (weight[:, None] * fall)) * (weight @ fall**2 - targets)

    optimiser = pymanopt.optimizers.ConjugateGradient(
        max_iterations=5000, min_gradient_norm=1e-7, min_step_size=1e-14, verbosity=0
    )
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    start = scipy.linalg.polar(u[:, :-1] + u[:, 1:])[0]
    return float(optimiser.run(problem, initial_point=start).cost ** 0.5)


def run(device: str) -> None:
    rows = []
    for size in (48, 250):
        points = torch.from_numpy(np.random.default_rng(0).random((size, 2)))
        graph = dg.graphs.knn(points, 4, direct_along=1, weighted=False)
        graph = graph if device == "mps" else graph.to(device)
        basis, seconds = timed(partial(dg.SfGFB, graph), 1)
        row = [size, f"{seconds:.1f} s"]
        for method in ("geotorch", "pcal"):
            frame, seconds = timed(partial(dg.SfDGFF, basis, method=method))
            row.append(f"{seconds:.2f} s, error {frame.error:.0e}")
        error, seconds = timed(partial(_pymanopt, basis))
        rows.append([*row, f"{seconds:.2f} s, error {error:.0e}"])
    header = ("Nodes", "SfGFB", "SfDGFF, geotorch", "SfDGFF, PCAL", "SfDGFF, pymanopt")
    table("Stiefel designs on directed 4-nearest-neighbour graphs", header, rows)
