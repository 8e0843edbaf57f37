"""Fill other people's benchmarks with the imputer's defaults, and print the tables."""

from __future__ import annotations

import argparse
import importlib.util
import math
from pathlib import Path

from ..common import in_new_process, print_machine
from . import ablation, measure
from .data import SETTINGS, select
from .networks import NETWORKS
from .report import Key, Result, label, listed, print_tables

WITH_DEEP = (("aqi36", "test"), ("metr_la_week", "random30"), ("metr_la_week", "block"))
DEEP_TIMES_OURS = 10
# The better network on validation cells in short trials. Other benchmarks get ImputeFormer.
MODELS = {"aqi36": "SAITS"}


def arguments() -> tuple[argparse.Namespace, list[Key]]:
    parser = argparse.ArgumentParser("python -m benchmarks.gaps", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME[:SETTING]", help=f"any of {', '.join(SETTINGS)}"
    )
    parser.add_argument("--data", type=Path, required=True, help="the folder of NAME/data.npz")
    parser.add_argument(
        "--deep",
        action="store_true",
        help=f"also train a network from PyPOTS for {DEEP_TIMES_OURS} times our time; "
        "without names, only aqi36:test and metr_la_week are run",
    )
    parser.add_argument("--seconds", type=float, help="train it for so long instead")
    parser.add_argument(
        "--model", choices=NETWORKS, help="by default, the one that suits the table"
    )
    parser.add_argument("--ablation", action="store_true", help="show what each part adds instead")
    options = parser.parse_intermixed_args()
    try:
        usual = WITH_DEEP if options.deep else ablation.USUAL if options.ablation else select()
        keys = select(options.names) if options.names else list(usual)
    except ValueError as error:
        parser.error(str(error))
    for name, _ in keys:
        if not (options.data / name / "data.npz").is_file():
            parser.error(f"{options.data} has no {name}/data.npz. Add it, or name the others.")
    if (options.seconds is not None or options.model) and not options.deep:
        parser.error("--seconds and --model concern the deep imputer. Add --deep.")
    if options.seconds is not None and not 0 < options.seconds < math.inf:
        parser.error(f"--seconds must be positive and finite, but is {options.seconds}.")
    if options.deep and importlib.util.find_spec("pypots") is None:
        parser.error('--deep needs PyPOTS. Use `make deep`, or pip install ".[deep]".')
    return options, keys


def main() -> None:
    options, keys = arguments()
    print_machine()
    if options.ablation:
        ablation.run(options.data, keys)
        return
    results: dict[Key, Result] = {}
    deep: dict[Key, measure.Deep] = {}
    for key in keys:
        ours, gigabytes = in_new_process(measure.ours, options.data, *key)
        results[key] = Result(ours, gigabytes, measure.linear(options.data, *key))
        print(f"{label(key)}: {results[key]}", flush=True)
        if options.deep:
            model = options.model or MODELS.get(key[0], "ImputeFormer")
            budget = options.seconds or DEEP_TIMES_OURS * ours.seconds
            deep[key], _ = in_new_process(measure.deep, options.data, *key, model, budget)
            print(f"{label(key)}, {model}: {listed(deep[key].errors)}", flush=True)
    print_tables(results, deep)


if __name__ == "__main__":
    main()
