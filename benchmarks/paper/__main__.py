"""Rerun the paper's experiments, and write their tables and figures to a folder."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch

from ..common import print_machine
from . import figures, tables
from .data import Cases


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with us_states, molene and minnesota, each holding edges.csv, nodes.csv and "
        "signals.csv; stand-ins replace whatever is absent",
    )
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    parser.add_argument("--quick", action="store_true", help="few masks and no large graphs")
    options = parser.parse_args()
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder")
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)

    print_machine()
    cases = Cases(options.data, options.quick)
    (options.output / "tables.md").write_text("\n".join(tables.all_tables(cases)) + "\n")
    for name, figure in figures.all_figures(cases):
        figure.savefig(options.output / f"{name}.png", dpi=90)
    print(f"\nWrote tables.md and the figures to {options.output}")


if __name__ == "__main__":
    main()
