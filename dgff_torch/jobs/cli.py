"""The `dgff` command."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .models import FRAMES
from .options import Options

INCOMPLETE = 3
_COUNT = click.IntRange(min=1)


def _file(*names: str, **settings: Any) -> Any:
    return click.option(*names, type=Path, metavar="FILE", **settings)


def _shared(command: Callable[..., None]) -> Callable[..., None]:
    """The arguments of both `fit` and `recover`."""
    for decorate in reversed(
        [
            click.argument("signals", type=Path),
            _file("--graph", help="Edges as source,target[,weight], or Matrix Market."),
            _file("--coordinates", help="Nodes as node,lat,lon or node,x,y."),
            click.option(
                "--neighbours",
                type=_COUNT,
                metavar="K",
                help="Link each of --coordinates to its K nearest [6].",
            ),
            click.option(
                "--directed", is_flag=True, help="Edges are one-way; from coordinates, northwards."
            ),
            click.option(
                "--temporal", is_flag=True, help="Rows are consecutive, evenly spaced times."
            ),
            click.option(
                "--method",
                type=click.Choice(["auto", "gaussian", "l1"], case_sensitive=False),
                help="auto is the imputer, gaussian the imputer without its sparse prior, and l1 "
                "the paper's recovery [auto; l1 with --frame or --noise].",
            ),
            click.option(
                "--frame",
                type=click.Choice(list(FRAMES), case_sensitive=False),
                metavar="NAME",
                help=f"For l1: {', '.join(FRAMES)} [LiDGFF; MagDGFF if directed].",
            ),
            click.option(
                "--noise",
                type=float,
                metavar="SIGMA",
                help="For l1: allow a row with m readings a misfit of 0.9 SIGMA sqrt(m).",
            ),
            click.option(
                "--tol",
                type=click.FloatRange(0, 1, min_open=True, max_open=True),
                help="For l1: the tolerance [1e-4].",
            ),
            click.option(
                "--max-iter", type=_COUNT, metavar="N", help="For l1: most steps per row [100000]."
            ),
            click.option(
                "--num-vectors",
                type=_COUNT,
                metavar="K",
                help="For large graphs: use the K lowest frequencies.",
            ),
            click.option(
                "--fit-rows", type=_COUNT, metavar="N", help="Fit to at most N rows [up to 10000]."
            ),
            click.option(
                "--missing",
                multiple=True,
                metavar="TEXT",
                help="A further mark of a gap, such as -999. Repeatable.",
            ),
            click.option(
                "--label",
                multiple=True,
                metavar="COLUMN",
                help="A column to pass through as it is. Repeatable.",
            ),
            click.option(
                "--encoding", metavar="NAME", help="The code page of files that are not Unicode."
            ),
            click.option(
                "--decimal",
                type=click.Choice([".", ","]),
                help="The decimal mark, where a file leaves it open.",
            ),
            click.option(
                "--seed",
                type=click.IntRange(min=0),
                default=0,
                metavar="N",
                help="Seeds the held-out cells and designs [0].",
            ),
            click.option(
                "--device", default="cpu", metavar="NAME", help="cpu, cuda, cuda:1, mps... [cpu]."
            ),
            click.option("-q", "--quiet", is_flag=True, help="Show no progress bar."),
        ]
    ):
        command = decorate(command)
    return command


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        if os.getenv("RANK", "0") != "0":  # the first rank speaks for all, and sets the status
            sys.exit(0)
        message = str(error) or "Out of memory. Lower --chunk-rows or --fit-rows."
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        raise click.ClickException(" ".join(message.split("\n"))) from None


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="dgff")
def main() -> None:
    """Fill the gaps in readings on a graph.

    \b
    Examples:
      dgff demo
      dgff recover readings.csv --coordinates stations.csv -o filled.csv
    """


@main.command()
@_file("-o", "--output", default="dgff-demo.png", help="The map to write [dgff-demo.png].")
def demo(output: Path) -> None:
    """Hide 30% of a year of US weather readings, and recover them."""
    from .demo import run

    with _one_line_errors():
        run(output)


@main.command()
@_file("-o", "--output", required=True, help="The model to write.")
@_shared
def fit(**arguments: Any) -> None:
    """Learn a model from SIGNALS and save it, for `dgff recover --model`.

    \b
    Examples:
      dgff fit history.csv --graph edges.csv -o model.safetensors
      dgff fit hourly.parquet --coordinates stations.csv --temporal -o model.safetensors
    """
    from . import run

    with _one_line_errors():
        run.fit(Options(**arguments))


@main.command()
@_file("-o", "--output", required=True, help="The filled table: .csv, .tsv, .parquet or .npy.")
@_file("--model", help="A model from dgff fit or dg.save, in place of a graph.")
@_file("--std", help="Also write each filled value's standard deviation.")
@_file("--plot", help="Also draw the first rows.")
@click.option("--chunk-rows", type=_COUNT, metavar="N", help="Rows to hold at a time [up to 4096].")
@_shared
def recover(**arguments: Any) -> None:
    """Fill the gaps in SIGNALS, a table with a row per signal and a column per node.

    SIGNALS is CSV, TSV, Parquet or .npy, of any length. A job that was killed resumes when it is
    run again. The exit status is 3 if some rows did not converge or some cells stay empty.

    \b
    Examples:
      dgff recover readings.csv --graph edges.csv -o filled.csv
      dgff recover hourly.csv --coordinates stations.csv --temporal --std std.csv -o filled.csv
      dgff recover readings.csv --graph edges.csv --method l1 --frame LiDGFF --noise 0.1 -o out.csv
      torchrun --nproc-per-node 4 -m dgff_torch recover big.csv --model model.safetensors -o out.csv
    """
    from . import run

    with _one_line_errors():
        complete = run.recover(Options(**arguments))
    if not complete:
        sys.exit(INCOMPLETE)
