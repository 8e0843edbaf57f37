"""Random l1 problems beside Clarabel and HiGHS: is any reported converged, and wrong?"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

import dgff_torch as dg
from dgff_torch._tensors import to_float64

from .common import table

PROBLEMS, PER_FRAME = 20_000, 5
# The solver promises 1e-4 of each. The rest is room for rounding the problem to float32.
WRONG_OBJECTIVE, WRONG_FIT = 3e-4, 1.5e-4

MATRICES = {
    "Gaussian": lambda rng, g: g,
    "tall": lambda rng, g: g[:, : max(len(g) // 2, 1)],
    "column norms over 1,000": lambda rng, g: g * 1e3 ** rng.uniform(-0.5, 0.5, g.shape[1]),
    "row norms over 100": lambda rng, g: g * 1e2 ** rng.uniform(-0.5, 0.5, (len(g), 1)),
    "correlated columns": lambda rng, g: g.cumsum(1) / np.sqrt(1 + np.arange(g.shape[1])),
    "zeros and ones": lambda rng, g: np.eye(*g.shape) + (g > 0.8) * (1 - np.eye(*g.shape)),
    "complex": lambda rng, g: g + 1j * rng.standard_normal(g.shape),
}
FRAMES = {
    "GFB": dg.GFB,
    "LiDGFF": dg.LiDGFF,
    "LrLiDGFF": dg.LrLiDGFF,
    "RGFF": dg.RGFF,
    "MagDGFF": dg.MagDGFF,
    "ADGFF": lambda graph: dg.ADGFF(dg.DFB(max(graph.num_nodes, 3)).double()),
}


@dataclass
class Case:
    """A few problems on one frame, at a scale near 1. The solver gets them in other units."""

    kind: str
    frame: dg.Frame | None
    matrix: np.ndarray
    y: np.ndarray
    mask: np.ndarray
    weights: np.ndarray
    eps: np.ndarray
    penalty: np.ndarray | None


def draw(rng: np.random.Generator) -> Case:
    """Any kind of frame, mask, weights and form. Every problem is feasible."""
    kind, nodes = str(rng.choice([*MATRICES, *FRAMES])), int(rng.integers(2, 41))
    frame = None
    if kind in FRAMES:
        links = np.triu(rng.random((nodes, nodes)) < 0.2, 1) + np.eye(nodes, k=1)
        links = links * (rng.uniform(0.2, 1.2, links.shape) if rng.random() < 0.7 else 1)
        frame = FRAMES[kind](
            dg.Graph(torch.tensor(links if kind == "MagDGFF" else links + links.T))
        )
        matrix = frame.matrix.numpy()
    else:
        gaussian = rng.standard_normal((nodes, int(nodes * rng.uniform(1, 3))))
        matrix = MATRICES[kind](rng, gaussian)

    columns, each = matrix.shape[1], (PER_FRAME, 1)
    used = rng.random((PER_FRAME, columns)) < rng.uniform(0.05, 1, each)
    y = (rng.standard_normal(used.shape) * used) @ matrix.T
    y = y.real if rng.random() < 0.5 else y  # a complex frame spans real signals too
    mask = rng.random(y.shape) < (rng.uniform(0.2, 1.1, each) if rng.random() < 0.85 else 1)
    y /= np.maximum(np.linalg.norm(y * mask, axis=1, keepdims=True), 1e-3)
    weights = 100 ** rng.uniform(-0.5, 0.5, columns) if rng.random() < 0.4 else np.ones(columns)
    if columns > 1 and rng.random() < 0.1:
        weights[0] = 0
    level, form = 10 ** rng.uniform(-3, 0, PER_FRAME), rng.integers(3)
    penalty = level * np.abs(matrix).mean() if form == 2 else None
    return Case(kind, frame, matrix, y, mask, weights, level * (form == 1), penalty)


def ours(case: Case, rng: np.random.Generator, device: str) -> tuple[dg.Solution, np.ndarray]:
    """Solve in random units and precision. Return the coefficients in the case's units too."""
    dtype = torch.float32 if rng.random() < 0.6 or device == "mps" else torch.float64
    of_signal, of_matrix = 10 ** rng.uniform(-6, 6), 1 if case.frame else 10 ** rng.uniform(-6, 6)

    def tensor(x: np.ndarray) -> torch.Tensor:
        return torch.tensor(
            x, dtype=dtype.to_complex() if np.iscomplexobj(x) else dtype, device=device
        )

    solution = dg.solve_l1(
        case.frame.to(device, dtype) if case.frame else tensor(of_matrix * case.matrix),
        tensor(of_signal * case.y),
        torch.tensor(case.mask, device=device),
        tensor(of_signal * case.eps),
        None if (case.weights == 1).all() else tensor(case.weights),
        None if case.penalty is None else tensor(of_signal * of_matrix * case.penalty),
    )
    return solution, to_float64(solution.coefficients.cpu()).numpy() * of_matrix / of_signal


def optimum(
    rows: np.ndarray, b: np.ndarray, weights: np.ndarray, eps: float, penalty: float
) -> float | None:
    """The least objective, or None if the peer gives up."""
    import clarabel
    from scipy.optimize import linprog

    if np.linalg.norm(b) <= eps:
        return 0.0
    if np.iscomplexobj(rows):
        # The unknowns are triples (t, Re a, Im a), each in a second-order cone.
        columns = np.stack([0 * rows, rows, 1j * rows], -1).reshape(len(rows), -1)
        matrix, b = np.vstack([columns.real, columns.imag]), np.r_[b.real, b.imag]
        cost, own = np.kron(weights, [1, 0, 0]), [clarabel.SecondOrderConeT(3)] * len(weights)
    else:
        # The unknowns are p, q >= 0, with a = p - q.
        matrix, cost = np.hstack([rows, -rows]), np.tile(weights, 2)
        own = [clarabel.NonnegativeConeT(len(cost))]
        if not (eps or penalty):
            return linprog(cost, A_eq=matrix, b_eq=b).fun

    # The further unknowns are the misfit, unless it must be zero.
    count, size = len(cost), len(b) if eps or penalty else 0
    blocks = [np.hstack([matrix, -np.eye(len(b), size)]), -np.eye(count, count + size)]
    sides, cones = [b, np.zeros(count)], [clarabel.ZeroConeT(len(b)), *own]
    if eps:
        blocks += [np.zeros((1, count + size)), -np.eye(size, count + size, count)]
        sides += [[eps], np.zeros(size)]
        cones += [clarabel.SecondOrderConeT(size + 1)]
    curvature = sp.diags(np.r_[np.zeros(count), np.full(size, penalty and 1 / penalty)]).tocsc()
    options = clarabel.DefaultSettings()
    options.verbose, options.direct_solve_method = False, "qdldl"
    constraints = sp.csc_matrix(np.vstack(blocks)), np.concatenate(sides), cones
    found = clarabel.DefaultSolver(curvature, np.r_[cost, np.zeros(size)], *constraints, options)
    result = found.solve()
    return max(result.obj_val, 0) if str(result.status) == "Solved" else None


def verdicts(case: Case, solution: dg.Solution, found: np.ndarray) -> Iterator[tuple[str, float]]:
    """What became of each problem, and by what share its objective exceeds the peer's."""
    for k, (y, mask, eps, a) in enumerate(zip(case.y, case.mask, case.eps, found, strict=True)):
        if not solution.converged[k]:
            yield "called infeasible" if solution.infeasible[k] else "not converged", 0
            continue
        rows, b = case.matrix[mask], y[mask]
        penalty = 0 if case.penalty is None else case.penalty[k]
        # The peers' tolerances are absolute, so they get readings of norm 1.
        unit = float(np.linalg.norm(b)) or 1.0
        least = optimum(rows, b / unit, case.weights, eps / unit, penalty / unit)
        if least is None:
            yield "peer gave up", 0
            continue
        least *= unit
        misfit, size = np.linalg.norm(rows @ a - b), np.linalg.norm(b)
        objective = case.weights @ np.abs(a) + (penalty and misfit**2 / (2 * penalty))
        # Where the optimum is all but zero, the measure is a thousandth of a typical objective.
        typical = case.weights.mean() * size / np.linalg.norm(case.matrix, 2)
        excess = (objective - least) / max(least, 1e-3 * typical, 1e-300)
        fits = penalty or misfit <= eps + WRONG_FIT * size
        yield "right" if fits and excess <= WRONG_OBJECTIVE else "converged and wrong", excess


def run(device: str) -> None:
    rng = np.random.default_rng(0)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    worst: dict[str, float] = defaultdict(float)
    steps: dict[str, int] = defaultdict(int)
    for _ in range(PROBLEMS // PER_FRAME):
        case = draw(rng)
        solution, found = ours(case, rng, device)
        for verdict, excess in verdicts(case, solution, found):
            for kind in (case.kind, "All"):
                counts[kind][verdict] += 1
                worst[kind] = max(worst[kind], excess)
                steps[kind] = max(steps[kind], int(solution.iterations.max()))

    names = ("right", "converged and wrong", "not converged", "called infeasible", "peer gave up")
    rows = [
        (kind, *(counts[kind][name] for name in names), f"{worst[kind]:.1e}", steps[kind])
        for kind in (*MATRICES, *FRAMES, "All")
    ]
    header = ("Frame", *map(str.capitalize, names), "Largest excess", "Most steps")
    table(f"{PROBLEMS:,} random problems", header, rows)
