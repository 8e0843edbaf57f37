"""The tables. Results are keyed by benchmark and setting."""

from __future__ import annotations

from typing import NamedTuple

from ..common import table
from .measure import Deep, Ours
from .published import FOR_COMPARISON, PUBLISHED, Figure

Key = tuple[str, str]
MEASURES = ("MAE", "RMSE", "MAPE")


class Result(NamedTuple):
    ours: Ours
    gigabytes: float
    linear: dict[str, float]

    def __str__(self) -> str:
        ours = self.ours
        return (
            f"{listed(ours.errors)}; {ours.seconds:.1f} s, {self.gigabytes:.2f} GB; "
            f"coverage {ours.coverage:.1%}, expected error {ours.expected_error:.4g}, "
            f"wrong sign {ours.wrong_sign:.2%}"
        )


def label(key: Key) -> str:
    return f"{key[0]}, {key[1].replace('_', ' ')}"


def listed(errors: dict[str, float]) -> str:
    return ", ".join(f"{measure} {errors[measure]:#.4g}" for measure in MEASURES)


def print_tables(results: dict[Key, Result], deep: dict[Key, Deep]) -> None:
    _beside("Published figures", PUBLISHED, results)
    _beside("Other published figures, not counted above", FOR_COMPARISON, results)
    _errors(results)
    _cost_and_trust(results)
    if deep:
        _deep(results, deep)


def _beside(title: str, figures: dict[Key, list[Figure]], results: dict[Key, Result]) -> None:
    rows = []
    for key, result in results.items():
        for measure, value, method in figures.get(key, ()):
            ours = result.ours.errors[measure]
            met = "yes" if ours <= value else "no"
            rows.append([label(key), measure, f"{ours:#.4g}", value, method, met])
    if rows:
        count = sum(row[-1] == "yes" for row in rows)
        header = ["Benchmark", "Measure", "Ours", "Published", "By", "Met"]
        table(f"{title}: {count} of {len(rows)} met", header, rows)


def _errors(results: dict[Key, Result]) -> None:
    rows = [
        [label(key), *(f"{r.ours.errors[m]:#.4g} / {r.linear[m]:#.4g}" for m in MEASURES)]
        for key, r in results.items()
    ]
    table("Ours / linear interpolation in time", ["Benchmark", "MAE", "RMSE", "MAPE, %"], rows)


def _cost_and_trust(results: dict[Key, Result]) -> None:
    header = ["Benchmark", "Seconds", "Peak GB", "90% intervals cover"]
    header += ["`expected_error`", "True RMSE", "Off by", "Fills of the wrong sign"]
    rows = [
        [
            label(key),
            f"{ours.seconds:.1f}",
            f"{gigabytes:.2f}",
            f"{ours.coverage:.1%}",
            f"{ours.expected_error:#.4g}",
            f"{ours.errors['RMSE']:#.4g}",
            f"{ours.expected_error / ours.errors['RMSE'] - 1:+.1%}",
            f"{ours.wrong_sign:.2%}",
        ]
        for key, (ours, gigabytes, _) in results.items()
    ]
    table("The cost of a fit and a fill, and how far to trust them", header, rows)


def _deep(results: dict[Key, Result], deep: dict[Key, Deep]) -> None:
    rows = []
    for key, theirs in deep.items():
        ours = results[key].ours
        errors = (f"{ours.errors[m]:#.4g} / {theirs.errors[m]:#.4g}" for m in ("MAE", "RMSE"))
        seconds = f"{ours.seconds:.0f} / {theirs.seconds:.0f}"
        rows.append([label(key), theirs.model, *errors, seconds, theirs.steps])
    header = ["Benchmark", "Network", "MAE", "RMSE", "Seconds", "Its training steps"]
    table("Ours / a deep imputer from PyPOTS", header, rows)
