"""`dgff recover` on large CSV files of 144 stations. Needs 6 GB of temporary disk.

python -m benchmarks.jobs [--against DIR] [--headline]
"""

from __future__ import annotations

import copy
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import torch

import dgff_torch as dg

from . import checkouts
from .common import seeded, table, timed

_TWO_RANKS = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 "
_SINGLE = {"OMP_NUM_THREADS": "1"}
# Rows, ranks, and threads per rank. The headline has as many as torch takes by itself.
_HEADLINE = (1_000_000, 1, torch.get_num_threads())
_WIDE = [(100_000, 1, 1), (1_000_000, 1, 1), _HEADLINE, (1_000_000, 2, 1)]
# Each checkout fills with a model of its own making.
_SAVE = """
import sys, dgff_torch as dg
graph, x = dg.datasets.us_weather()
dg.save(dg.Imputer(graph).fit(x, progress=False), sys.argv[1])
"""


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


def run(device: str, earlier: Path | None = None, headline: bool = False) -> None:
    run_wide(device, earlier, [_HEADLINE] if headline else _WIDE)
    if not headline:
        run_long(device)
        run_l1(device)


def run_l1(device: str, rows: int = 1_000_000, noise: float = 0.5, ranks: bool = True) -> None:
    """l1 recovery from Parquet to Parquet, beside the layer on the same rows in memory."""
    graph, x = dg.datasets.us_weather(torch.float64)
    pool = x[torch.arange(10_000) % len(x)]
    pool = (pool + noise * torch.randn(pool.shape, generator=seeded(1))).round(decimals=2)
    pool = pool.masked_fill(torch.rand(pool.shape, generator=seeded(0)) < 0.3, torch.nan)
    layer, repeats = dg.SparseRecovery(dg.LiDGFF(graph), noise=noise), rows // len(pool)
    on_device = copy.deepcopy(layer).to(device)
    alone = repeats * timed(lambda: [on_device(part.to(device)) for part in pool.split(2000)])[1]
    results = [("The layer", torch.get_num_threads(), f"{alone:.0f}", "1.00", "")]
    with tempfile.TemporaryDirectory() as name:
        source, model, output = (Path(name, n) for n in ("in.parquet", "model", "out.parquet"))
        dg.save(layer, model)
        group = pa.Table.from_pandas(pd.DataFrame(pool.numpy()).rename(columns=str))
        with pyarrow.parquet.ParquetWriter(source, group.schema) as writer:
            for _ in range(repeats):
                writer.write_table(group)
        job = f"-m dgff_torch recover {source} --model {model} -o {output} -q --device {device}"
        for count, threads in [(1, torch.get_num_threads()), *[(1, 1), (2, 1)] * ranks]:
            command = (_TWO_RANKS * (count > 1) + job).split()
            seconds, peak, _ = checkouts.python(
                checkouts.HERE, *command, OMP_NUM_THREADS=str(threads)
            )
            output.unlink()
            cells = f"{seconds:.0f}", f"{seconds / alone:.2f}", f"{peak:.2f}"
            results.append(("One rank" if count == 1 else "Two ranks", threads, *cells))
    header = ("Run", "Threads each", "Seconds", "Over the layer's", "Peak GB per process")
    table(f"l1 recovery of {rows:,} rows, Parquet to Parquet", header, results)


def run_long(device: str) -> None:
    graph, x = dg.datasets.us_weather()
    results = []
    with tempfile.TemporaryDirectory() as name:
        source, stations, output = (Path(name, f"{part}.csv") for part in ("in", "list", "out"))
        places = pd.DataFrame(graph.coordinates.numpy(), _names(x.shape[1]), ["lon", "lat"])
        places.to_csv(stations)
        job = f"-m dgff_torch recover {source} --coordinates {stations} -o {output} -q"
        job += f" --device {device}"
        for rows in (1_000_000, 10_000_000):
            _write_long(source, x, rows)
            seconds, peak, _ = checkouts.python(checkouts.HERE, *job.split(), **_SINGLE)
            results.append((f"{rows:,}", f"{seconds:.1f}", f"{peak:.2f}"))
    title = "dgff recover on a long table in random order, with the fit, on one thread"
    table(title, ("Rows", "Seconds", "Peak GB"), results)


def run_wide(device: str, earlier: Path | None, cases: list[tuple[int, int, int]]) -> None:
    results, sides = [], [checkouts.HERE, *filter(None, [earlier])]
    with tempfile.TemporaryDirectory() as name:
        source, output = Path(name, "in.csv"), Path(name, "out.csv")
        models = [Path(name, f"{i}.model") for i in range(len(sides))]
        for side, model in zip(sides, models, strict=True):
            checkouts.python(side, "-c", _SAVE, model)
        for rows, ranks, threads in cases:
            variables = _SINGLE | {"OMP_NUM_THREADS": str(threads)}
            _write(source, dg.datasets.us_weather()[1], rows)
            job, found = (
                _TWO_RANKS * (ranks > 1) + f"-m dgff_torch recover {source} -o {output}",
                [],
            )
            for side, model in zip(sides, models, strict=True):
                os.sync()  # else the first side would wait for the input to reach the disk
                options = ("--model", model, "--device", device, "-q")
                found.append(checkouts.python(side, *job.split(), *options, **variables))
                output.unlink()
            ours = (f"{found[0].seconds:.1f}", f"{found[0].peak:.2f}")
            compared = checkouts.beside(*(measured.seconds for measured in found))
            results.append((f"{rows:,}", ranks, threads, *ours, *compared))
    header = ("Rows", "Ranks", "Threads each", "Seconds", "Peak GB per process")
    title = "dgff recover with a saved imputer, CSV to CSV"
    table(title, header + checkouts.EARLIER * bool(earlier), results)


if __name__ == "__main__":
    checkouts.main(run, "jobs", "a saved model on 1,000,000 rows")
