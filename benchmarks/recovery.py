"""l1 recovery beside its peers, at equal accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from . import peers
from .common import errors, in_new_process, raced, table
from .workloads import Workload, workload

Entry = tuple[str, Callable[[], Any]]
# A peer's name, and its settings from loose to tight. The first that is accurate enough counts.
Ladder = tuple[str, dict[str, Callable[[], Any]]]


def _ladders(name: str, work: Workload) -> Iterator[Ladder]:
    count = {"A": 32, "B": 8, "C": 4, "P": 32, "M": 8}[name]

    def each(solver: peers.Solver) -> Callable[[], Any]:
        return partial(peers.one_by_one, work, solver, count)

    if work.penalty:
        for library in ("sklearn.linear_model", "celer", "skglm"):
            tols = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
            yield library, {f"tol {t:g}": each(peers.lasso(library, work.penalty, t)) for t in tols}
    else:
        tols = (1e-4, 1e-6) if name == "B" else (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
        yield "spgl1", {f"tol {t:g}": each(peers.spgl1(t)) for t in tols}
    if name != "M":  # LARS is for real problems
        yield "scikit-learn LARS", {"": each(peers.lars(work))}
    if name == "B":
        yield "HiGHS", {"simplex": each(peers.highs("highs-ds"))}
        yield "HiGHS", {"interior point": each(peers.highs("highs-ipm"))}
    if name in "AB":  # on C its dense cone programme takes minutes to compile
        tols = (1e-3, 1e-4, 1e-5)
        yield (
            "cvxpylayers",
            {f"tol {t:g}": partial(peers.cvxpylayer(work, t), work.y[:4]) for t in tols},
        )


def _ours(
    work: Workload,
    device: str,
    count: int | None = None,
    dtype: torch.dtype = torch.float32,
    **options: Any,
) -> Any:
    return partial(work.layer(device, count, dtype, **options), *work.inputs(device, count, dtype))


def _our_entries(name: str, work: Workload, device: str) -> Iterator[Entry]:
    yield "dgff-torch", _ours(work, device)
    if device != "mps":
        yield "dgff-torch, float64", _ours(work, device, dtype=torch.float64)
    layer, inputs = work.layer(device), work.inputs(device)
    yield "dgff-torch, with least-norm coefficients", lambda: layer.solve(*inputs).signal
    if name != "B":  # the default is ten times as accurate as the peers need to be
        yield "dgff-torch, tol=1e-3", _ours(work, device, tol=1e-3)
    if name == "A":
        single = work.layer(device, 1)
        each = list(zip(*work.inputs(device, 32), work.eps.tolist(), strict=False))
        yield (
            "dgff-torch, one signal at a time",
            lambda: [single(y, mask, eps=eps).tolist() for y, mask, eps in each],
        )
    if name in "ABC":
        count, steps = (8, 2000) if name == "C" else (64, 20_000)
        paper = _ours(work, device, count, method="paper", max_iter=steps)
        yield f'method="paper", at most {steps} steps', paper


def _peer_entries(name: str, work: Workload) -> Iterator[Entry]:
    """Each peer twice: small products are often quicker on one thread."""
    for peer, settings in _ladders(name, work):
        for setting, run in settings.items():  # noqa: B007 (the last one tried is reported)
            if work.accurate(errors(run(), work.reference.signal)):
                break
        label = f"{peer} {setting}".strip()
        yield label, run
        yield label, threadpool_limits.wrap(1)(run)


def compare(name: str, device: str) -> None:
    """Print one workload's table."""
    work = workload(name)
    ours = list(_our_entries(name, work, device))
    labels, runs = zip(*ours, *_peer_entries(name, work), strict=True)
    rows: list[tuple[str, int, float, Any]] = []
    for label, (signals, seconds) in zip(labels, raced(*runs, turns=6, patience=4), strict=True):
        row = label, len(signals), seconds / len(signals), errors(signals, work.reference.signal)
        if rows and rows[-1][0] == label:
            row = min(rows.pop(), row, key=lambda row: row[2])
        rows.append(row)

    cells = [
        (
            label,
            count,
            f"{1e3 * seconds:.3g}" if seconds < 1 else f"{1e3 * seconds:.0f}",
            f"{error.median():.0e}",
            f"{error.quantile(0.99):.0e}",
            f"{seconds / rows[0][2]:.1f}" if work.accurate(error) else "not accurate enough",
        )
        for label, count, seconds, error in rows
    ]
    header = ("Solver", "Signals", "ms per signal", "Median error", "99% error", "Time over ours")
    table(work.title, header, cells)
    accurate = [row for row in rows[len(ours) :] if work.accurate(row[3])]
    label, _, seconds, _ = min(accurate, key=lambda row: row[2])
    print(f"\nThe fastest accurate peer, {label}, takes {seconds / rows[0][2]:.0f} times as long.")


def _solve_c() -> None:
    work = workload("C")
    work.layer("cpu").solve(*work.inputs("cpu"))


def run(device: str) -> None:
    for name in "ABPCM":
        compare(name, device)
    print(f"A process that builds and solves C peaks at {in_new_process(_solve_c)[1]:.2f} GB.")
