"""Other solvers of the same problems. Each maps one signal's rows, readings and eps to a."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .workloads import Workload

Solver = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def spgl1(tol: float) -> Solver:
    from spgl1 import spgl1 as solve

    def run(rows: np.ndarray, b: np.ndarray, eps: float) -> np.ndarray:
        limits = {
            "opt_tol": tol,
            "bp_tol": tol / 100,
            "dec_tol": min(100 * tol, 1e-4),
            "iter_lim": 20_000,
        }
        return solve(
            rows, b.astype(rows.dtype), sigma=eps, iscomplex=np.iscomplexobj(rows), **limits
        )[0]

    return run


def lars(work: Workload) -> Solver:
    """Follow the LASSO path to the misfit eps.

    scikit-learn cannot stop at a misfit, so it is told a penalty that suffices for every signal.
    """
    from sklearn.linear_model import lars_path

    lowest = 0.95 * float((work.eps / work.reference.dual.norm(dim=-1)).min())

    def run(rows: np.ndarray, b: np.ndarray, eps: float) -> np.ndarray:
        stop = (work.penalty or lowest) / len(b)
        path = lars_path(rows, b, method="lasso", alpha_min=stop, max_iter=10_000)[2]
        misfits = rows @ path - b[:, None]
        inside = np.flatnonzero(np.linalg.norm(misfits, axis=0) <= eps)
        if not len(inside):
            return path[:, -1]
        k = inside[0]
        start, change = misfits[:, k - 1], misfits[:, k] - misfits[:, k - 1]
        t = np.roots([change @ change, 2 * start @ change, start @ start - eps**2]).real.min()
        return path[:, k - 1] + t * (path[:, k] - path[:, k - 1])

    return run


def highs(method: str) -> Solver:
    from scipy.optimize import linprog

    def run(rows: np.ndarray, b: np.ndarray, eps: float) -> np.ndarray:
        cost, options = np.ones(2 * rows.shape[1]), {"presolve": False}  # it only slows these
        parts = linprog(cost, A_eq=np.hstack([rows, -rows]), b_eq=b, method=method, options=options)
        return np.subtract(*parts.x.reshape(2, -1))

    return run


def lasso(library: str, penalty: float, tol: float) -> Solver:
    """The coordinate descent of sklearn.linear_model, celer or skglm."""
    import importlib

    estimator = importlib.import_module(library).Lasso

    def run(rows: np.ndarray, b: np.ndarray, eps: float) -> np.ndarray:
        steps = 100_000 if library.startswith("sklearn") else 100
        model = estimator(alpha=penalty / len(b), fit_intercept=False, tol=tol, max_iter=steps)
        return model.fit(np.asfortranarray(rows), b).coef_

    return run


def one_by_one(work: Workload, solver: Solver, count: int) -> np.ndarray:
    """Recover the first signals."""
    problems = zip(work.y.numpy()[:count], work.mask.numpy(), work.eps.tolist(), strict=False)
    signals = [work.matrix @ solver(work.matrix[m], y[m], eps) for y, m, eps in problems]
    return np.stack(signals).real


def cvxpylayer(work: Workload, tol: float) -> Callable[[Tensor], Tensor]:
    """A differentiable map from the first signals to their recoveries, compiled beforehand."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    size, count = work.matrix.shape
    a, y, mask, eps = cp.Variable(count), cp.Parameter(size), cp.Parameter(size), cp.Parameter()
    misfit = cp.multiply(mask, work.matrix @ a) - y
    parameters: list[Any] = [y, mask, eps] if work.eps.any() else [y, mask]
    fits = cp.norm(misfit) <= eps if work.eps.any() else misfit == 0
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.norm1(a)), [fits]), parameters, [a])

    def run(signals: Tensor) -> Tensor:
        seen = work.mask[: len(signals)].double()
        given = (signals * seen, seen, work.eps[: len(signals)])[: len(parameters)]
        (found,) = layer(*given, solver_args={"eps": tol})
        return found @ torch.from_numpy(work.matrix).T

    return run
