"""Other people's tables and masks, read from folder/name/data.npz.

A file holds `truth` (T, N) and, for each setting S, the boolean `given_S` and `score_S`. Where
known, it also has `times`, `adjacency`, and `coordinates` as latitude and longitude.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import dgff_torch as dg

# aqi36's `test`, with the months that hold its scored cells kept from the fit.
OUT_OF_SAMPLE = "out_of_sample"
TEST_MONTHS = (3, 6, 9, 12)

SETTINGS = {
    "aqi36": ("test", OUT_OF_SAMPLE),
    "hangzhou": ("rm30", "nm30", "bm30"),
    "birmingham": ("rm40", "nm40"),
    "pm25_california": ("paper30",),
    "metr_la_week": ("random30", "block"),
}


class Case(NamedTuple):
    """Fit on `history`, fill `given`, and compare with `truth` at the `scored` cells.

    All four are (T, N), with NaN for a gap. Except out of sample, `history` is `given`.
    """

    graph: dg.Graph | None
    history: Tensor
    given: Tensor
    truth: Tensor
    scored: Tensor

    def misses(self, filled: Tensor) -> Tensor:
        return (filled.double() - self.truth.double())[self.scored]

    def errors(self, filled: Tensor) -> dict[str, float]:
        """MAE, RMSE and MAPE in percent. One scored cell left unfilled makes them NaN."""
        misses = self.misses(filled)
        return {
            "MAE": float(misses.abs().mean()),
            "RMSE": float(misses.square().mean().sqrt()),
            "MAPE": 100 * float((misses / self.truth[self.scored]).abs().mean()),
        }

    def coverage(self, filled: Tensor, std: Tensor) -> float:
        """The share of scored cells that lie in their 90% interval."""
        return float((self.misses(filled).abs() <= 1.645 * std[self.scored]).double().mean())

    def wrong_sign(self, filled: Tensor) -> float:
        """The share of all fills, scored or not, with a sign that no given reading has."""
        fills = filled[self.given.isnan()]
        below, above = (fills < 0) & ~(self.given < 0).any(), (fills > 0) & ~(self.given > 0).any()
        return float((below | above).double().mean())


def select(names: Sequence[str] = ()) -> list[tuple[str, str]]:
    """The pairs of benchmark and setting that `name` or `name:setting` stand for; all if none."""
    pairs = [(name, setting) for name, settings in SETTINGS.items() for setting in settings]
    known = [*SETTINGS, *map(":".join, pairs)]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"No such benchmark: {', '.join(unknown)}. Use {', '.join(known)}.")
    return [pair for pair in pairs if not names or pair[0] in names or ":".join(pair) in names]


def load(folder: Path | str, name: str, setting: str) -> Case:
    with np.load(Path(folder, name, "data.npz")) as file:
        arrays = dict(file)
    masks = "test" if setting == OUT_OF_SAMPLE else setting
    truth, seen, scored = (
        torch.from_numpy(arrays[key]) for key in ("truth", f"given_{masks}", f"score_{masks}")
    )
    history = given = truth.masked_fill(~seen, torch.nan)
    if setting == OUT_OF_SAMPLE:
        # Blank months keep every row at its time. Separate sequences would lose the phase of the
        # day and the week, and months of unequal length would need blank rows all the same.
        months = arrays["times"].astype("datetime64[M]").astype(int) % 12 + 1
        tested = torch.from_numpy(np.isin(months, TEST_MONTHS))
        history = given.masked_fill(tested[:, None], torch.nan)
    return Case(_graph(arrays), history, given, truth, scored)


def _graph(arrays: dict[str, np.ndarray]) -> dg.Graph | None:
    if "adjacency" in arrays:
        return dg.Graph(arrays["adjacency"])
    if "coordinates" in arrays:
        return dg.graphs.knn(arrays["coordinates"].astype(float), geographic=True)
    return None
