"""The `dgff` command: its subcommands, its flags and its exit statuses."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._files import atomic
from .._options import as_flags
from ..solvers.l1 import native
from ..tables.read_options import CHOICES
from .models import FRAMES
from .options import Options
from .out_of_memory import explained
from .ranks import EXPECTED, Ranks, describe

#: The exit status of a job that wrote its output, but left cells empty or did not converge.
INCOMPLETE = 3
_COUNT = click.IntRange(min=1)


def _file(*names: str, **settings: Any) -> Any:
    return click.option(*names, type=Path, metavar="FILE", **settings)


def _read_option(flag: str, text: str, **settings: Any) -> Any:
    """Declare the flag for a field of `ReadOptions`."""
    if options := CHOICES.get(flag[2:].replace("-", "_")):
        settings["type"] = click.Choice(options, case_sensitive=False)
    text = f"{text} Repeatable." if "multiple" in settings else text
    return click.option(flag, help=text, **settings)


_COLUMNS: dict[str, Any] = {"multiple": True, "metavar": "COLUMN"}
_ROW: dict[str, Any] = {"type": click.IntRange(min=0), "metavar": "ROW"}
# Each overrules a guess about the files. The summary tells what was guessed.
_READ_OPTIONS = [
    _read_option("--layout", "A column per station, a row per reading, or a row per station."),
    _read_option("--time", "A column of the time, or of a part of it.", **_COLUMNS),
    _read_option("--station", "A column of the station's name, or of a part of it.", **_COLUMNS),
    _read_option("--value", "A column of readings; the others pass through.", **_COLUMNS),
    _read_option("--by", "A column that tells quantities apart.", **_COLUMNS),
    _read_option("--date-order", "The order of day, month and year."),
    _read_option("--timezone", "The zone of local times, such as Europe/Paris.", metavar="NAME"),
    _read_option(
        "--add-rows/--no-add-rows", "Give a long table the rows it lacks [yes].", default=None
    ),
    _read_option("--header", "The row of the header; 0 if there is none.", **_ROW),
    _read_option(
        "--aside", "A row without readings, as of units; 0 for none.", multiple=True, **_ROW
    ),
    _read_option("--separator", "A character, tab or space.", metavar="MARK"),
    _read_option("--thousands", "The thousands mark, where a file leaves it open."),
    _read_option("--sheet", "The sheet of a workbook.", metavar="NAME"),
    _read_option(
        "--graph-columns", "NAME,LAT,LON of stations; FROM,TO[,NUMBER] of edges.", metavar="LIST"
    ),
    _read_option("--covariates", "A column of the station list, such as elevation.", **_COLUMNS),
    _read_option("--axes", "What the two coordinates are."),
    _read_option("--edge-values", "What the edges' numbers are; none ignores them."),
    _read_option("--sum-repeats", "Add up the weights of rows that repeat exactly.", is_flag=True),
]


def _for_l1(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of the commands that can use l1 recovery."""
    for decorate in reversed(
        [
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
        ]
    ):
        command = decorate(command)
    return command


def _shared(command: Callable[..., None]) -> Callable[..., None]:
    """Add the arguments and options of every command that reads a table."""
    for decorate in reversed(
        [
            click.argument("signals", type=Path),
            _file("--graph", help="A list of edges, a square matrix or Matrix Market."),
            _file("--coordinates", help="A list of the stations and their places."),
            click.option(
                "--neighbours",
                type=_COUNT,
                metavar="K",
                help="From places or distances, link each node to its K nearest [6].",
            ),
            click.option(
                "--directed", is_flag=True, help="Edges are one-way; from coordinates, northwards."
            ),
            click.option(
                "--temporal/--no-temporal",
                default=None,
                help="Use the neighbouring times [if there are timestamps].",
            ),
            click.option(
                "--method",
                type=click.Choice(["auto", "gaussian", "l1"], case_sensitive=False),
                help="auto is the imputer, gaussian the imputer without its sparse prior, and l1 "
                "the paper's recovery [auto; l1 with --frame or --noise].",
            ),
            click.option(
                "--period",
                multiple=True,
                metavar="LENGTH",
                help="A season, in rows or as 24h, 1d, 1w or 1y; or none [found]. Repeatable.",
            ),
            click.option(
                "--bounds",
                type=float,
                nargs=2,
                metavar="LOW HIGH",
                help="The range of the readings, as in 0 inf; -inf inf for none [found].",
            ),
            click.option(
                "--circular",
                type=float,
                metavar="TURN",
                help="The readings are angles, and this is a full turn, as in 360.",
            ),
            click.option(
                "--num-vectors",
                type=_COUNT,
                metavar="K",
                help="For l1: use the K lowest frequencies. For the imputer: use its prior for "
                "large graphs [above 500 nodes].",
            ),
            click.option(
                "--estimate",
                type=click.Choice(["auto", "mean", "median"], case_sensitive=False),
                help="Fills of skewed readings are typical values; mean makes them add up [auto].",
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
            *_READ_OPTIONS,
        ]
    ):
        command = decorate(command)
    return command


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    """Report an expected error in one line, without a traceback."""
    try:
        with explained():
            yield
    except EXPECTED as error:
        raise click.ClickException(describe(error)) from None


def _run(job: Callable[[Options, Ranks], bool], arguments: dict[str, Any]) -> None:
    """Run a job on this rank, and end with the status that all ranks share."""
    with _one_line_errors():
        ranks = Ranks()
        record = arguments.get("status") if ranks.leads else None
        _record_status(record, 1)  # this status remains if the job is killed
        with ranks, explained():
            options = Options.from_arguments(**arguments, writes=ranks.leads)
            ranks.claim(options.device)
            ranks.gather(None)  # the first rank starts once all have found their files and devices
            status = 0 if job(options, ranks) else INCOMPLETE
            _record_status(record, status)
            if status and not record and "TORCHELASTIC_RUN_ID" in os.environ:
                click.echo(
                    f"Note: the output is written, with status {INCOMPLETE}, which torchrun "
                    "reports as a failure with status 1. --status FILE keeps the two apart.",
                    err=True,
                )
            status = ranks.finish(status)
    if status:
        sys.exit(status)


def _record_status(path: Path | None, status: int) -> None:
    """Write the exit status to the file of --status, unless that holds something else."""
    if path is None:
        return
    if path.exists() and not (path.is_file() and path.stat().st_size <= len("0\r\n")):
        raise ValueError(f"--status would overwrite {path}, which is no status. Choose another.")
    with atomic(path) as file:
        file.write(f"{status}\n".encode())


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        click.echo(f"dgff, version {__version__}\nl1 solver: {native.describe()}")
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and which l1 solver is in use, and exit.",
)
def main() -> None:
    """Fill the gaps in readings on a graph.

    \b
    Examples:
      dgff demo
      dgff recover readings.csv --coordinates stations.csv -o filled.csv
      dgff check readings.csv --coordinates stations.csv -o suspects.csv
      dgff predict readings.csv --coordinates stations.csv --at places.csv -o predicted.csv
    """
    click.get_current_context().with_resource(as_flags())
    # On Windows a redirected stream has a code page, which may lack a station's letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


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
@_for_l1
def fit(**arguments: Any) -> None:
    """Learn a model from SIGNALS and save it, for `dgff recover --model`.

    \b
    Examples:
      dgff fit history.csv --graph edges.csv -o model.safetensors
      dgff fit hourly.parquet --coordinates stations.csv -o model.safetensors
    """
    from . import run

    _run(run.fit, arguments)


@main.command()
@_file(
    "-o", "--output", required=True, help="The filled table: text, .gz, .xlsx, .parquet or .npy."
)
@_file("--model", help="A model from dgff fit or dg.save, in place of a graph.")
@_file("--std", help="Also write each filled value's standard deviation.")
@_file("--flags", help="Also write which cells were given (0), filled (1) or left empty (2).")
@click.option(
    "--max-gap", metavar="LENGTH", help="Leave longer gaps empty: a number of times, or as 6h, 2d."
)
@click.option(
    "--extrapolate/--no-extrapolate",
    default=True,
    help="Fill before a station's first reading and after its last [yes].",
)
@_file("--plot", help="Also draw a few stations over time, beside the map.")
@_file("--status", help="Also write the exit status here, since torchrun turns 3 into 1.")
@click.option("--chunk-rows", type=_COUNT, metavar="N", help="Rows to hold at a time [up to 4096].")
@_shared
@_for_l1
def recover(**arguments: Any) -> None:
    """Fill the gaps in SIGNALS, a table of readings by time and station.

    SIGNALS is wide, long or transposed; as text, a workbook, Parquet or .npy; and of any length.
    Without a graph, one is built from the readings. The summary tells how each file was
    understood, and a flag overrules each guess. A job that was killed resumes when it is
    run again. The exit status is 3 if some rows did not converge or some cells stay empty.

    \b
    Examples:
      dgff recover readings.csv --graph edges.csv -o filled.csv
      dgff recover hourly.csv --coordinates stations.csv --std std.csv -o filled.csv
      dgff recover readings.csv --graph edges.csv --method l1 --frame LiDGFF --noise 0.1 -o out.csv
      torchrun --nproc-per-node 4 -m dgff_torch recover big.csv --model model.safetensors -o out.csv
    """
    from . import run

    _run(run.recover, arguments)


@main.command()
@_file("-o", "--output", required=True, help="The list of suspects: .csv or .tsv.")
@_file("--model", help="An imputer from dgff fit or dg.save, in place of a graph.")
@click.option(
    "--threshold",
    type=float,
    metavar="Z",
    help="List readings over Z deviations from their prediction [5; more for heavy tails].",
)
@click.option("--chunk-rows", type=_COUNT, metavar="N", help="Rows to hold at a time [up to 8000].")
@_shared
def check(**arguments: Any) -> None:
    """List the readings in SIGNALS that the others contradict.

    SIGNALS is read as by `dgff recover`. Each suspect gets a row, with the value that was expected,
    its distance from that in standard deviations, and its kind: a spike, a shift that lasts, or a
    stuck sensor. The summary names the worst stations.

    \b
    Examples:
      dgff check readings.csv --coordinates stations.csv -o suspects.csv
      dgff check today.csv --model model.safetensors --threshold 4 -o suspects.csv
    """
    from .check import check as run

    _run(run, arguments)


@main.command()
@_file("-o", "--output", required=True, help="The predictions: .csv, .tsv or .parquet.")
@_file("--at", required=True, help="A list of the places, in the form of --coordinates.")
@_file("--model", help="An imputer that was fitted with coordinates, in place of those.")
@_file("--std", help="Also write each prediction's standard deviation.")
@_file("--plot", help="Also draw a map of the predictions and their standard deviations.")
@_shared
def predict(**arguments: Any) -> None:
    """Predict the readings in SIGNALS at places that have no sensor.

    SIGNALS is read as by `dgff recover`. The output has a row for each time and a column for each
    place. The summary gives the error at stations that were left out in turn.

    \b
    Examples:
      dgff predict readings.csv --coordinates stations.csv --at places.csv -o out.csv
      dgff predict t.csv --coordinates s.csv --covariates elevation --at grid.csv -o out.csv
    """
    from .prediction import predict as run

    _run(run, arguments)
