"""The paper's tables. Its own figures stand in brackets after ours."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import dgff_torch as dg

from ..common import seeded, table
from . import published
from .data import Case, Cases


def all_tables(cases: Cases) -> Iterator[str]:
    yield table(
        "Spectral dispersion on the 15-node graph",
        ("Frame", "Vectors", "Dispersion"),
        (
            (
                n,
                f.num_vectors,
                f"{dg.spectral_dispersion(f.frequencies):.3f} [{published.DISPERSION[n]:.3f}]",
            )
            for n, f in small_frames(cases).items()
        ),
    )
    names = list(cases.states.undirected)
    yield table("Number of vectors", ("Graph", *names), map(_sizes, cases.undirected))
    designs = (cases.small, cases.states, cases.molene)
    header = ("Graph", "Vectors", "geotorch", "PCAL")
    yield table("SfDGFF frequency error", header, map(_design_errors, designs))
    for title, noisy in (("without", False), ("with", True)):
        yield table(
            f"Undirected recovery {title} noise, SNR in dB",
            ("Graph", "Observed", "Sigma", *names),
            (
                _recovery_row(case, case.undirected, setting, theirs)
                for case in cases.undirected
                for setting, theirs in _theirs(published.UNDIRECTED, case).items()
                if bool(setting[1]) == noisy
            ),
        )
    yield table(
        "Directed recovery, SNR in dB",
        ("Graph", "Observed", "Sigma", *cases.states.directed),
        (
            _recovery_row(case, case.directed, setting, theirs)
            for case in (cases.molene, cases.states)
            for setting, theirs in _theirs(published.DIRECTED, case).items()
        ),
    )


def small_frames(cases: Cases) -> dict[str, dg.Frame]:
    frames = {name: frame for name, frame in cases.small.undirected.items() if name != "RGFF"}
    threshold = 4.5 * frames["GFB"].frequencies.diff().mean() / 3
    frames["lrLiDGFF, 4.5 times the threshold"] = dg.LrLiDGFF(frames["GFB"], threshold)
    return frames | cases.small.directed


def observe(case: Case, share: float, sigma: float) -> tuple[Tensor, Tensor, float]:
    """Noisy copies of the signal, masks that keep an exact share, and the paper's eps."""
    shape = (case.masks, len(case.signal))
    mask = torch.rand(shape, generator=seeded(0)).argsort() < round(share * shape[1])
    noise = torch.randn(shape, generator=seeded(1), dtype=case.signal.dtype)
    return case.signal + sigma * noise, mask, 0.9 * sigma * shape[1] ** 0.5


def snr(case: Case, frame: dg.Frame, share: float, sigma: float) -> Tensor:
    """The SNR in dB of the recovery from each mask."""
    y, mask, eps = observe(case, share, sigma)
    error = dg.SparseRecovery(frame, eps)(y.float(), mask) - case.signal
    return 20 * torch.log10(case.signal.norm() / error.norm(dim=-1))


def _theirs(figures: dict[str, Any], case: Case) -> Any:
    return figures[case.name.split(" (")[0]]


def _sizes(case: Case) -> list[str]:
    pairs = zip(case.undirected.values(), _theirs(published.SIZES, case), strict=True)
    return [case.name, *(f"{frame.num_vectors} [{theirs}]" for frame, theirs in pairs)]


def _design_errors(case: Case) -> list[object]:
    ours, pcal = case.directed["SfDGFF"], dg.SfDGFF(case.directed["SfGFB"], method="pcal")
    theirs = _theirs(published.SFDGFF_ERROR, case)
    return [case.name, ours.num_vectors, f"{ours.error:.0e}", f"{pcal.error:.0e} [{theirs:.0e}]"]


def _recovery_row(
    case: Case, frames: dict[str, dg.Frame], setting: tuple[float, float], theirs: list[float]
) -> list[object]:
    results = [snr(case, frame, *setting) for frame in frames.values()]
    cells = [
        f"{x.mean():.2f} ± {x.std() / len(x) ** 0.5:.2f} [{paper:.2f}]"
        for x, paper in zip(results, theirs, strict=True)
    ]
    return [case.name, f"{setting[0]:.0%}", setting[1], *cells]
