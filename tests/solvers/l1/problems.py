"""Small problems of every kind that the kernel takes, and a check of its answers by duality."""

import functools

import torch

import dgff_torch as dg
from dgff_torch._tensors import to_float64
from dgff_torch.solvers.l1 import dispatch
from tests.support import randn, random_graph, random_mask

FRAMES = {
    "matrix": lambda n: randn(n, 2 * n + 3) / n**0.5,
    "transposed matrix": lambda n: randn(2 * n + 3, n).T / n**0.5,
    "GFB": lambda n: dg.GFB(random_graph(n)),
    "LiDGFF": lambda n: dg.LiDGFF(random_graph(n), 0.6, 0.4),
    "LrLiDGFF": lambda n: dg.LrLiDGFF(random_graph(n), [0.05, 0.1, 0.3]),
    "RGFF": lambda n: dg.RGFF(random_graph(n)),
    "truncated": lambda n: dg.LiDGFF(dg.GFB(random_graph(n), num_vectors=n // 2 + 1)),
    "complex matrix": lambda n: randn(2 * n + 3, n, dtype=torch.complex128).mH / n**0.5,
    "MagDGFF": lambda n: dg.MagDGFF(dg.MagGFB(random_graph(n, directed=True), 0.1)),
    "ring": lambda n: dg.ADGFF(dg.DFB(max(n, 3)).double(), [0.3, 0.5]),
}
FORMS = ("exact", "noisy", "penalised")


@functools.cache
def frame_and_matrix(kind, n):
    frame = FRAMES[kind](n)
    return frame, getattr(frame, "matrix", frame)


def problem(kind, n, form, weighted=False, scale=1.0, seed=0, whole=False, dtype=torch.float32):
    """The arguments of `solve_l1` for six signals, of which 0% to 100% is observed."""
    frame, matrix = frame_and_matrix(kind, n)
    y = scale * randn(6, matrix.shape[1], seed=seed, dtype=matrix.dtype) @ matrix.T
    n, shares = len(matrix), torch.tensor([0, 0.2, 0.5, 0.7, 0.9, 1])[:, None]
    mask = random_mask(6, n, seed=seed, share=1 if whole else shares)
    level = {"noisy": {"eps": 0.2 * (mask * y).norm(dim=-1)}, "penalised": {"penalty": 0.2 * scale}}
    weights = 0.2 + randn(6, matrix.shape[1], seed=seed + 1).abs() if weighted else None
    given = {
        "frame_or_matrix": frame,
        "y": y.to(dtype.to_complex() if y.is_complex() else dtype),
        "mask": mask,
        "weights": weights,
    }
    return given | level.get(form, {})


def objective(given, a):
    """What is minimised, in float64."""
    frame = given["frame_or_matrix"]
    cost = (to_float64(a).abs() * (1 if given["weights"] is None else given["weights"])).sum(-1)
    misfit = given["mask"] * (to_float64(a) @ getattr(frame, "matrix", frame).T - given["y"])
    return cost + misfit.abs().square().sum(-1) / (2 * given.get("penalty", torch.inf))


def assert_optimal(given, solution, tol=1e-4):
    """The solution is feasible, and its dual point bounds the optimum from below close by."""
    frame, y, eps = given["frame_or_matrix"], to_float64(given["y"]), given.get("eps", 0)
    matrix, mask = getattr(frame, "matrix", frame), given["mask"]
    a, z = to_float64(solution.coefficients), mask * to_float64(solution.dual)
    if "penalty" not in given:
        assert (
            (mask * (a @ matrix.T - y)).norm(dim=-1) <= eps + tol * (mask * y).norm(dim=-1)
        ).all()
    correlation = (z @ matrix.conj()).abs() / (1 if given["weights"] is None else given["weights"])
    z = z / correlation.amax(-1, keepdim=True).clamp_min(1)
    length = z.norm(dim=-1)
    bound = -(z.conj() * y).real.sum(-1) - eps * length - given.get("penalty", 0) * length**2 / 2
    assert (objective(given, a) <= bound * (1 + 2 * tol)).all()


def forbid_the_loop(monkeypatch):
    """Fail if the tensor loop runs, since it would finish whatever the kernel got wrong."""

    def refuse(*_, **__):
        raise AssertionError("the kernel left rows unsolved")

    monkeypatch.setattr(dispatch, "_run_stages", refuse)
