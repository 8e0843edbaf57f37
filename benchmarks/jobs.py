"""`dgff recover` with a saved model on CSV files of 144 columns. Needs 4 GB of temporary disk."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch

import dgff_torch as dg

from .common import seeded, table


def _write(path: Path, x: torch.Tensor, rows: int) -> None:
    """The weather's days over and over, with 30% of the cells empty."""
    pool = x[torch.arange(5000) % len(x)]
    pool = pool.masked_fill(torch.rand(pool.shape, generator=seeded(0)) < 0.3, torch.nan)
    lines = "".join(",".join(f"{v:.2f}" for v in row) + "\n" for row in pool.tolist())
    with path.open("w") as file:
        file.write(",".join(map(str, range(x.shape[1]))) + "\n")
        file.writelines([lines.replace("nan", "")] * (rows // len(pool)))


def _measure(command: list[str]) -> tuple[float, float]:
    """Seconds from launch to exit, and the peak gigabytes of the largest process."""
    single = {
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    start, peak = time.perf_counter(), 0
    job = psutil.Popen(command, env=os.environ | single, stdout=subprocess.DEVNULL)
    while job.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, *(p.memory_info().rss for p in (job, *job.children(True))))
        time.sleep(0.1)
    if job.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, peak / 1e9


def run(device: str) -> None:
    graph, x = dg.datasets.us_weather()
    results = []
    with tempfile.TemporaryDirectory() as name:
        source, model, output = (Path(name, part) for part in ("in.csv", "model", "out.csv"))
        dg.save(dg.Imputer(graph).fit(x, progress=False), model)
        job = f"-m dgff_torch recover {source} --model {model} -o {output} -q --device {device}"
        for rows, ranks in ((100_000, 1), (1_000_000, 1), (1_000_000, 2)):
            _write(source, x, rows)
            launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
            seconds, peak = _measure(
                [sys.executable, *launcher.split() * (ranks > 1), *job.split()]
            )
            results.append((f"{rows:,}", ranks, f"{seconds:.1f}", f"{peak:.2f}"))
            output.unlink()
    header = ("Rows", "Single-threaded ranks", "Seconds", "Peak GB per process")
    table("dgff recover with a saved imputer, CSV to CSV", header, results)
