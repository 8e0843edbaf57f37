"""One method on one benchmark, loaded here so that it can run in a process of its own."""

from __future__ import annotations

import time
from pathlib import Path
from typing import NamedTuple

import torch

import dgff_torch as dg

from ..rivals import linear_in_time
from .data import load
from .deep import DeepImputer


class Ours(NamedTuple):
    """The errors, the seconds to fit and fill, and how well the imputer knows its own error."""

    errors: dict[str, float]
    seconds: float
    coverage: float
    expected_error: float
    wrong_sign: float


class Deep(NamedTuple):
    """The errors, and the seconds to train and fill."""

    model: str
    errors: dict[str, float]
    seconds: float
    steps: int


def ours(folder: Path, name: str, setting: str) -> Ours:
    case = load(folder, name, setting)
    start = time.perf_counter()
    imputer = dg.Imputer(case.graph, temporal=True).fit(case.history, progress=False)
    filled, std = imputer.fill(case.given, return_std=True)
    seconds = time.perf_counter() - start
    return Ours(
        case.errors(filled),
        seconds,
        case.coverage(filled, std),
        imputer.expected_error,
        case.wrong_sign(filled),
    )


def linear(folder: Path, name: str, setting: str) -> dict[str, float]:
    case = load(folder, name, setting)
    filled = linear_in_time(case.graph, case.history.numpy(), case.given.numpy())
    return case.errors(torch.tensor(filled))


def deep(folder: Path, name: str, setting: str, model: str, budget: float) -> Deep:
    case = load(folder, name, setting)
    imputer = DeepImputer(case.history, model)
    start = time.perf_counter()
    steps = imputer.train(budget)
    filled = imputer.fill(case.given)
    return Deep(model, case.errors(filled), time.perf_counter() - start, steps)
