"""The `dgff` command."""

from __future__ import annotations

from pathlib import Path

import click


@click.group()
def main() -> None:
    """Fill the gaps in readings on a graph."""


@main.command()
@click.option("-o", "--output", type=Path, default="dgff-demo.png", help="The map to write.")
def demo(output: Path) -> None:
    """Hide 30% of a year of US weather readings, and recover them."""
    from .demo import run

    run(output)
