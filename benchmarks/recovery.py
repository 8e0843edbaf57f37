"""l1 recovery beside its peers, at equal accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from . import peers
from .common import errors, in_new_process, table, timed
from .workloads import Workload, workload

# A peer's name, and its settings from loose to tight. The first that is accurate enough counts.
Ladder = tuple[str, dict[str, Callable[[], Any]]]


def _ladders(name: str, work: Workload) -> Iterator[Ladder]:
    count = {"A": 32, "B": 8, "C": 4, "P": 32}[name]

    def each(solver: peers.Solver) -> Callable[[], Any]:
        return partial(peers.one_by_one, work, solver, count)

    if work.penalty:
        for library in ("sklearn.linear_model", "celer", "skglm"):
            tols = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
            yield library, {f"tol {t:g}": each(peers.lasso(library, work.penalty, t)) for t in tols}
    else:
        tols = (1e-4, 1e-6) if name == "B" else (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
        yield "spgl1", {f"tol {t:g}": each(peers.spgl1(t)) for t in tols}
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


def _ours(work: Workload, device: str, count: int | None = None, **options: Any) -> Any:
    return partial(work.layer(device, count, **options), *work.inputs(device, count))


def compare(name: str, device: str) -> None:
    """Print one workload's table."""
    work = workload(name)
    reference = work.reference.signal
    rows: list[tuple[str, int, float, Any]] = []

    def measure(label: str, run: Callable[[], Any], repeats: int = 5) -> None:
        signals, seconds = timed(run, repeats)
        rows.append((label, len(signals), seconds / len(signals), errors(signals, reference)))

    measure("dgff-torch", _ours(work, device), 20)
    layer, inputs = work.layer(device), work.inputs(device)
    measure("dgff-torch, with least-norm coefficients", lambda: layer.solve(*inputs).signal)
    if name in "AC":  # the default is ten times as accurate as the peers need to be
        measure("dgff-torch, tol=1e-3", _ours(work, device, tol=1e-3), 10)
    if name == "A":
        single = work.layer(device, 1)
        each = list(zip(*work.inputs(device, 32), work.eps.tolist(), strict=False))
        measure(
            "dgff-torch, one signal at a time",
            lambda: [single(y, mask, eps=eps).tolist() for y, mask, eps in each],
        )
    if name != "P":
        count, steps = (8, 2000) if name == "C" else (64, 20_000)
        paper = _ours(work, device, count, method="paper", max_iter=steps)
        measure(f'method="paper", at most {steps} steps', paper, 1)
    ours = len(rows)

    for peer, settings in _ladders(name, work):
        for setting, run in settings.items():  # noqa: B007 (the last one tried is reported)
            if work.accurate(errors(run(), reference)):
                break
        measure(f"{peer} {setting}".strip(), run, 3)
        with threadpool_limits(1):  # small products are often quicker on one thread
            measure(rows[-1][0], run, 3)
        rows[-2:] = [min(rows[-2:], key=lambda row: row[2])]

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
    label, _, seconds, _ = min((r for r in rows[ours:] if work.accurate(r[3])), key=lambda r: r[2])
    print(f"\nThe fastest accurate peer, {label}, takes {seconds / rows[0][2]:.0f} times as long.")


def _solve_c() -> None:
    work = workload("C")
    work.layer("cpu").solve(*work.inputs("cpu"))


def run(device: str) -> None:
    for name in "ABPC":
        compare(name, device)
    print(f"A process that builds and solves C peaks at {in_new_process(_solve_c)[1]:.2f} GB.")
