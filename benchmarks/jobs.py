"""`dgff recover` on large CSV files of 144 stations. Needs 6 GB of temporary disk."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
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


def _write_long(path: Path, x: torch.Tensor, rows: int) -> None:
    """Hourly readings in random order, with a tenth of the pairs of time and station absent."""
    random, size = np.random.default_rng(0), x.shape[1]
    hour, station = np.divmod(random.permutation(int(rows / 0.9))[:rows], size)
    values = x.double().numpy()[hour % len(x), station] + random.normal(0, 0.3, rows)
    times = pd.date_range("2015", periods=hour.max() + 1, freq="h").strftime("%Y-%m-%dT%H:%M")
    columns = {
        "time": pa.array(times).take(hour),
        "station": pa.array(_names(size)).take(station),
        "value": pa.array(values.round(2), from_pandas=True),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def _names(size: int) -> list[str]:
    return [f"USW{i:08}" for i in range(size)]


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
    run_wide(device)
    run_long(device)


def run_long(device: str) -> None:
    graph, x = dg.datasets.us_weather()
    results = []
    with tempfile.TemporaryDirectory() as name:
        source, stations, output = (Path(name, f"{part}.csv") for part in ("in", "list", "out"))
        places = pd.DataFrame(graph.coordinates.numpy(), _names(x.shape[1]), ["lon", "lat"])
        places.to_csv(stations)
        job = f"recover {source} --coordinates {stations} -o {output} -q --device {device}"
        for rows in (1_000_000, 10_000_000):
            _write_long(source, x, rows)
            seconds, peak = _measure([sys.executable, "-m", "dgff_torch", *job.split()])
            results.append((f"{rows:,}", f"{seconds:.1f}", f"{peak:.2f}"))
    title = "dgff recover on a long table in random order, with the fit, on one thread"
    table(title, ("Rows", "Seconds", "Peak GB"), results)


def run_wide(device: str) -> None:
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
