"""The imputer beyond the gaps of one quantity: python -m benchmarks.uses --data DIR [PART ...].

DIR holds NAME/data.npz, as `gaps/data.py` describes. A table of several quantities also has
`station` and `quantity` for each column, and Beijing's has the `mean` and `std` of its scores.
"""

from __future__ import annotations

import argparse
import time
import warnings
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import dgff_torch as dg
from dgff_torch.imputation.priors.ou_bridge import interpolate_linear

from .accuracy import task
from .common import in_new_process, print_machine, seeded, table
from .gaps.data import Case, load

# The best published MAE for each mask of Beijing's eleven quantities, from TSI-Bench.
PUBLISHED = {"point10": "0.102 (CSDI)", "point50": "0.144 (CSDI)", "subseq50": "0.193 (BRITS)"}
SPLITS, DRAWS = 9, 200


def _arrays(folder: Path, name: str) -> dict[str, np.ndarray]:
    with np.load(folder / name / "data.npz") as file:
        return dict(file)


def _fitted(graph: dg.Graph | None, y: Tensor, **options: object) -> dg.Imputer:
    return dg.Imputer(graph, True, **options).fit(y, progress=False)


def _pykrige(case: Case, height: np.ndarray | None = None) -> Tensor:
    """PyKrige's kriging of each scored row, with the best of three variograms on the scored cells.

    The variogram is fitted anew for each row. With heights, they are a specified drift.
    """
    from pykrige import OrdinaryKriging, UniversalKriging

    longitude, latitude = case.graph.coordinates.double().numpy().T
    east, results = longitude * np.cos(np.radians(latitude.mean())), []
    for model in ("linear", "exponential", "spherical"):
        filled = case.given.double().numpy().copy()
        for row in np.flatnonzero(case.scored.any(1)):
            seen, wanted = ~np.isnan(filled[row]), case.scored[row].numpy()
            values = filled[row, seen]
            if len(values) < 3 or values.min() == values.max():
                filled[row, wanted] = values.mean() if len(values) else case.given.nanmean()
                continue
            known, at = (
                (east[seen], latitude[seen], values, model),
                (east[wanted], latitude[wanted]),
            )
            if height is None:
                filled[row, wanted] = OrdinaryKriging(*known).execute("points", *at)[0]
            else:
                peer = UniversalKriging(
                    *known, drift_terms=["specified"], specified_drift=[height[seen]]
                )
                filled[row, wanted] = peer.execute(
                    "points", *at, specified_drift_arrays=[height[wanted]]
                )[0]
        results.append(torch.from_numpy(filled))
    return min(results, key=lambda x: case.errors(x)["RMSE"])


def places(folder: Path) -> None:
    """Stations that never had a reading. PyKrige is slow, so both are also scored on some rows."""

    def scores(
        case: Case, measure: str, step: int, height: np.ndarray | None = None
    ) -> list[float]:
        filled, std = _fitted(case.graph, case.given, covariates=height)(
            case.given, return_std=True
        )
        some = case._replace(scored=case.scored & (torch.arange(len(filled)) % step == 0)[:, None])
        errors = [case.errors(filled), some.errors(filled), some.errors(_pykrige(some, height))]
        return [*(found[measure] for found in errors), case.coverage(filled, std)]

    rows = {
        f"{name}, MAE": scores(load(folder, name, setting), "MAE", 7)
        for name, setting in (("beijing_kriging", "test"), ("aqi36_kriging", "seed1"))
    }
    graph, x = dg.datasets.us_weather(torch.float64)
    listing = resources.files("dgff_torch.datasets") / "data" / "us_weather_nodes.csv"
    altitude = pd.read_csv(str(listing)).altitude_m.to_numpy()
    for label, height in (("US weather, RMSE", None), ("US weather with altitude, RMSE", altitude)):
        found = []
        for seed in range(SPLITS):
            hidden = torch.randperm(144, generator=seeded(seed)) < (36, 54, 72)[seed % 3]
            y = x.masked_fill(hidden, torch.nan)
            found.append(scores(Case(graph, y, y, x, hidden & ~x.isnan()), "RMSE", 15, height))
        rows[label] = list(np.mean(found, 0))
        print(f"{label}, by split: {np.round(np.array(found)[:, 0], 2)}")
    header = [
        "Stations without readings",
        "Ours",
        "Ours, on some rows",
        "PyKrige, on those",
        "Coverage",
    ]
    table("Places", header, [[name, *(f"{x:.3f}" for x in row)] for name, row in rows.items()])


def quantities(folder: Path) -> None:
    """Each quantity's MAE from a plain table of all of them, and when it is filled alone."""
    rows = []
    for name, setting in (
        ("beijing_multi", "outages"),
        ("molene_multi", "sensor"),
        ("molene_multi", "station"),
    ):
        case, labels = load(folder, name, setting), _arrays(folder, name)["quantity"]
        used = ~case.given.isnan() | case.scored
        times, columns = used.any(1).cummax(0).values, used.any(0)
        y, truth, scored = (x[times][:, columns] for x in (case.given, case.truth, case.scored))
        labels, together = labels[columns], _fitted(None, y)(y)
        for label in dict.fromkeys(labels):
            own = torch.from_numpy(labels == label)
            fills = together[:, own], _fitted(None, y[:, own])(y[:, own])
            joint, alone = (float((x - truth[:, own])[scored[:, own]].abs().mean()) for x in fills)
            rows.append(
                [
                    f"{name}, {setting}",
                    label,
                    f"{joint:.4g}",
                    f"{alone:.4g}",
                    f"{joint / alone - 1:+.1%}",
                ]
            )
    table("Several quantities, MAE", ["Table", "Quantity", "Together", "Alone", "Change"], rows)


def published(folder: Path) -> None:
    """Fit to earlier months of Beijing's 132 columns, and fill each later day by itself."""
    rows, std = [], torch.from_numpy(_arrays(folder, "beijing_multi")["std"])
    for fitted_under, settings in (
        ("point50", ("point10", "point50")),
        ("subseq50", ("subseq50",)),
    ):
        start = time.perf_counter()
        imputer = _fitted(None, load(folder, "beijing_multi_history", fitted_under).given)
        seconds = time.perf_counter() - start
        for setting in settings:
            case = load(folder, "beijing_multi", setting)
            filled = imputer(case.given.unflatten(0, (-1, 24))).flatten(0, 1)
            error = float(((filled - case.truth) / std)[case.scored].abs().mean())
            rows.append([setting, f"{error:.4f}", PUBLISHED[setting], f"{seconds:.0f}"])
            print(*rows[-1], flush=True)
    table("Beijing, standardised MAE", ["Mask", "Ours", "Published", "Seconds to fit"], rows)


def _total_coverage(imputer: dg.Imputer, case: Case, lengths: tuple[int, int]) -> list[str]:
    """How often the sampled 90% interval holds a station's sum of scored cells over a period."""
    draws, found = imputer.sample(case.given.float(), DRAWS).where(case.scored, 0), []
    for length in lengths:

        def sums(x: Tensor, length: int = length) -> Tensor:
            return x[..., : x.shape[-2] // length * length, :].unflatten(-2, (-1, length)).sum(-2)

        low, high = sums(draws).quantile(torch.tensor([0.05, 0.95]), 0)
        truth = sums(case.truth.float().where(case.scored, 0))
        found.append(
            f"{((low <= truth) & (truth <= high))[sums(case.scored) > 0].double().mean():.1%}"
        )
    return found


def skewed_field(seed: int, rows: int = 1000, size: int = 30) -> tuple[dg.Graph, Tensor]:
    """A Gaussian field of variance 1 on random places, with a memory of a few rows."""
    generator = seeded(seed)
    points = torch.rand(size, 2, generator=generator).double()
    root = torch.linalg.cholesky((-torch.cdist(points, points) / 0.6).exp())
    field = torch.randn(rows, size, generator=generator).double() @ root.mT
    for t in range(1, rows):
        field[t] = 0.4 * field[t - 1] + 0.84**0.5 * field[t]
    return dg.graphs.knn(points), field


def totals(folder: Path) -> None:
    rows = []
    for seed in (10, 11, 12):
        graph, field = skewed_field(seed)
        hidden = torch.rand(field.shape, generator=seeded(~seed)) < 0.2
        rain, counts = (
            8 * (field - 0.5).clamp_min(0) ** 1.7,
            torch.poisson(1.5 * field.exp(), seeded(seed)),
        )
        for name, x in (("Simulated rain", rain.round(decimals=1)), ("Simulated counts", counts)):
            y = x.masked_fill(hidden, torch.nan)
            rows.append([f"{name}, draw {seed - 9}", *_sums(Case(graph, y, y, x, hidden))])
    rows.append(["Hangzhou rm30", *_sums(load(folder, "hangzhou", "rm30"))])
    table("The sum of the fills beside the truth", ["Table", "auto", "mean"], rows)

    graph, x = dg.datasets.us_weather(torch.float64)
    cases = {"aqi36": (load(folder, "aqi36", "test"), (168, 720))}
    for protocol in ("one table, cells", "one table, runs"):
        y = task(x, protocol, 1).y
        cases[f"US weather, {protocol}"] = Case(graph, y, y, x, y.isnan() & ~x.isnan()), (7, 30)
    rows = [
        [name, *_total_coverage(_fitted(case.graph, case.given), case, lengths)]
        for name, (case, lengths) in cases.items()
    ]
    table("Coverage of sampled 90% intervals for totals", ["Table", "Weekly", "Monthly"], rows)


def _sums(case: Case) -> list[str]:
    imputer, found = _fitted(case.graph, case.given, estimate="mean"), []
    for imputer.estimate in ("auto", "mean"):
        found.append(
            f"{imputer(case.given)[case.scored].sum() / case.truth[case.scored].sum() - 1:+.1%}"
        )
    return found


def _network(size: int, has_graph: bool) -> tuple[float, float]:
    """The seconds to fit and fill a year of days at `size` stations, and the RMSE."""
    generator = seeded(0)
    points = torch.rand(size, 2, generator=generator).double()
    waves = (
        points @ (12 * torch.randn(2, 200, generator=generator).double()) + torch.arange(200)
    ).cos()
    weather = torch.randn(365, 200, generator=generator).double()
    for t in range(1, 365):
        weather[t] += 0.7 * weather[t - 1]
    x = weather @ waves.mT / 10 + 0.1 * torch.randn(365, size, generator=generator)
    y = x.masked_fill(torch.rand(x.shape, generator=generator) < 0.2, torch.nan)
    _fitted(None, y[:40, :8])  # the first fit loads much of torch
    start = time.perf_counter()
    filled = _fitted(dg.graphs.knn(points) if has_graph else None, y)(y)
    return time.perf_counter() - start, float((filled - x)[y.isnan()].square().mean().sqrt())


def _timed(folder: Path, name: str, setting: str) -> tuple[float, float]:
    case, start = load(folder, name, setting), time.perf_counter()
    filled = _fitted(case.graph, case.given)(case.given)
    return time.perf_counter() - start, case.errors(filled)["RMSE"]


def sizes(folder: Path) -> None:
    runs = [(f"{n:,} stations", _network, n, True) for n in (50, 150, 500, 1000, 1500, 10_000)]
    runs += [(f"{n:,} stations, no graph", _network, n, False) for n in (1000, 10_000)]
    runs += [
        (n, _timed, folder, n, s) for n, s in (("pacific_sst", "mixed"), ("gap_chlorine", "mcar20"))
    ]
    rows = []
    for name, *call in runs:
        (seconds, error), gigabytes = in_new_process(*call)
        rows.append([name, f"{seconds:.1f}", f"{gigabytes:.2f}", f"{error:.4f}"])
    table("A fit and a fill", ["Table", "Seconds", "Peak GB", "RMSE"], rows)


def short(folder: Path) -> None:
    """Tables of 12 rows, beside inverse distances whose residuals are interpolated in time."""
    sources = {"US weather": dg.datasets.us_weather(torch.float64)}
    for name, setting in (("aqi36", "test"), ("metr_la_week", "block")):
        places = _arrays(folder, name)["coordinates"][:36].astype(float)
        sources[name] = (
            dg.graphs.knn(places, geographic=True),
            load(folder, name, setting).truth[:, :36].double(),
        )
    rows = []
    for name, (graph, whole) in sources.items():
        weights = (
            torch.cdist(*[graph.coordinates.double()] * 2).clamp_min(1e-6).pow(-2).fill_diagonal_(0)
        )
        ratios = []
        for seed in range(8):
            x = whole[40 * seed + 7 :][:12]
            y = x.masked_fill(torch.rand(x.shape, generator=seeded(seed)) < 0.25, torch.nan)
            case, seen = Case(graph, y, y, x, y.isnan() & ~x.isnan()), ~y.isnan()
            rival = (y.nan_to_num() @ weights / (seen.double() @ weights)).nan_to_num(y.nanmean())
            rival = rival + interpolate_linear((y - rival).nan_to_num()[None], seen[None])[0]
            ratios.append(case.errors(_fitted(graph, y)(y))["RMSE"] / case.errors(rival)["RMSE"])
        rows.append([name, f"{np.exp(np.log(ratios).mean()):.2f}", f"{max(ratios):.2f}"])
    table("Our RMSE over the rival's, on 12 rows", ["Table", "Geometric mean", "Worst of 8"], rows)


def newest(_: Path) -> None:
    """Fit to 250 days of the US weather. Then fill each later day on arrival, and forecast."""
    graph, x = dg.datasets.us_weather(torch.float64)
    y = x.masked_fill(torch.rand(x.shape, generator=seeded(0)) < 0.3, torch.nan)
    imputer, days = _fitted(graph, y[:250]), torch.arange(250, 362)
    window = days[:, None] + torch.arange(-59, 1)

    def rmse(errors: Tensor) -> str:
        return f"{errors.square().nanmean().sqrt():.2f}"

    gaps = y[days].isnan()
    fills = {"By itself": imputer(y[days, None])[:, 0], "After 59 days": imputer(y[window])[:, -1]}
    fills["With the later days too"] = imputer(y)[days]
    table(
        "The newest row",
        ["Filled", "RMSE"],
        [[k, rmse((f - x[days])[gaps])] for k, f in fills.items()],
    )
    extended = torch.cat([x[window], torch.full_like(x[window[:, :3]], torch.nan)], 1)
    forecast, std = imputer(extended, return_std=True)
    rows = []
    for ahead in (1, 2, 3):
        errors = forecast[:, 59 + ahead] - x[days + ahead]
        covered = (errors.abs() <= 1.645 * std[:, 59 + ahead])[~errors.isnan()].double().mean()
        rows.append([ahead, rmse(errors), rmse(x[days] - x[days + ahead]), f"{covered:.0%}"])
    table("Forecasts", ["Days ahead", "RMSE", "The last reading's", "Coverage"], rows)


PARTS = {
    part.__name__: part for part in (places, quantities, published, totals, sizes, short, newest)
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.uses", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, required=True, help="the folder of NAME/data.npz")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"No such part: {', '.join(unknown)}. Use {', '.join(PARTS)}.")
    warnings.simplefilter("ignore")
    print_machine()
    for name in options.parts or PARTS:
        PARTS[name](options.data)


if __name__ == "__main__":
    main()
