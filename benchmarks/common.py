"""Timing, peak memory and tables."""

from __future__ import annotations

import multiprocessing
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import dgff_torch as dg
from dgff_torch.solvers.l1 import native

T = TypeVar("T")


def timed(run: Callable[[], T], repeats: int = 3, patience: float = 3.0) -> tuple[T, float]:
    """The result and the best time in seconds. Repeats stop after `patience` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        result = run()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        if torch.mps.is_available():
            torch.mps.synchronize()
        times.append(time.perf_counter() - start)
    return result, min(times)


def raced(
    *runs: Callable[[], Any], turns: int = 12, patience: float = 12
) -> list[tuple[Any, float]]:
    """Each one's result and best time. They take turns, so a slow spell of the machine hits all.

    Each gets so many turns of at least 0.4 s, or fewer once it has used `patience` seconds.
    """
    best, spent = [(None, float("inf"))] * len(runs), [0.0] * len(runs)
    for _ in range(turns):
        for k, run in enumerate(runs):
            if spent[k] < patience:
                start = time.perf_counter()
                best[k] = min(best[k], timed(run, 1000, 0.4), key=lambda pair: pair[1])
                spent[k] += time.perf_counter() - start
    return best


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would start from the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _measured(run: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, float]:
    return run(*arguments), peak_gigabytes()


def in_new_process(run: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """A function's result, and the peak gigabytes of a whole process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, run, arguments).result()


def errors(signals: Any, reference: Tensor) -> Tensor:
    """The relative error of each signal."""
    signals = torch.as_tensor(signals).detach().cpu().double()
    reference = reference[: len(signals)]
    return (signals - reference).norm(dim=-1) / reference.norm(dim=-1)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table, and return it."""
    lines = [header, ["---"] * len(header), *rows]
    text = f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, row))} |" for row in lines)
    print(text, flush=True)
    return text


def print_machine(device: str = "cpu") -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.machine()
    if device.startswith("cuda"):
        name += f" and {torch.cuda.get_device_name(device)}"
    print(f"{name}, {os.cpu_count()} cores, torch {torch.__version__} on {device}")
    print(f"l1 solver on the CPU: {native.describe()}", flush=True)


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def load(folder: Path | None, name: str) -> tuple[dg.Graph, Tensor] | None:
    """A graph and its signals from folder/name/{edges,nodes,signals}.csv, if they are there."""
    if folder is None or not (folder / name).is_dir():
        return None

    def read(part: str, **options: Any) -> np.ndarray:
        path = folder / name / f"{part}.csv"
        return np.genfromtxt(path, delimiter=",", skip_header=1, ndmin=2, **options)

    edges, places = read("edges"), read("nodes", usecols=(2, 1))
    graph = dg.Graph.from_edges(
        edges[:, :2].T.astype(int), edges[:, 2], len(places), coordinates=places
    )
    return graph, torch.tensor(read("signals")).reshape(-1, len(places))


def two_regions(graph: dg.Graph) -> Tensor:
    """A stand-in for the Minnesota signal: -1 near the middle of the map and +1 elsewhere."""
    assert graph.coordinates is not None
    distance = (graph.coordinates - graph.coordinates.median(0).values).norm(dim=-1)
    return torch.where(distance < distance.median(), -1.0, 1.0).to(distance)
