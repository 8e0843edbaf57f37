"""Run a command in a process of its own, on this checkout's package or on an earlier one's."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import psutil

from .common import print_machine

HERE = Path(__file__).resolve().parents[1]


class Measured(NamedTuple):
    """Seconds from launch to exit, the largest process's peak gigabytes, and what was printed."""

    seconds: float
    peak: float
    printed: str


def python(checkout: Path, *arguments: object, **variables: str) -> Measured:
    """Run Python, with these environment variables, where it imports that checkout's package."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | variables | {"PYTHONPATH": str(checkout)}
    start, peak = time.perf_counter(), 0
    job = psutil.Popen(command, cwd=checkout, env=environment, stdout=PIPE, text=True)
    while job.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, *(p.memory_info().rss for p in (job, *job.children(True))))
        time.sleep(0.1)
    if job.returncode:
        raise RuntimeError(f"{command} failed in {checkout}")
    return Measured(time.perf_counter() - start, peak / 1e9, job.communicate()[0])


def beside(ours: float, *earlier: float) -> list[str]:
    """The cells of the columns EARLIER, if an earlier checkout was timed."""
    return [cell for seconds in earlier for cell in (f"{seconds:.1f}", f"{seconds / ours:.2f}")]


EARLIER = ("Earlier checkout, seconds", "Times as fast")


def main(run: Callable[[str, Path | None, bool], None], name: str, headline: str) -> None:
    """The command line of a part that can time an earlier checkout beside this one."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}")
    parser.add_argument("--against", type=Path, metavar="DIR", help="an earlier checkout")
    parser.add_argument("--headline", action="store_true", help=f"only {headline}")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if options.against and not (options.against / "dgff_torch" / "__init__.py").exists():
        parser.error(f"{options.against} is no checkout: it has no folder dgff_torch")
    print_machine(options.device)
    run(options.device, options.against and options.against.resolve(), options.headline)
