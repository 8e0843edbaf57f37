"""Migrate files from format 2 to format 3, which only adds fields.

A state dict needs no migration here: each module supplies the tensors that an older one lacks.
"""

from __future__ import annotations

import math
from typing import Any

import torch


def upgraded(entry: dict[str, Any]) -> dict[str, Any]:
    """Give one module's description the new fields, at values that reproduce its results."""
    added: dict[str, Any] = {}
    if entry["class"] == "Graph":
        added = {"geographic": False}
    elif entry["class"] == "Range":
        added = {"slack": torch.full((2,), math.inf, dtype=torch.float64, device="cpu")}
    elif entry["class"] == "Imputer":
        parts = "covariates", "covariate_names", "errors", "kriging", "quantities", "meters"
        added = {"estimate": "auto", **dict.fromkeys(parts)}
    return entry | {"fields": entry["fields"] | {name: {"value": x} for name, x in added.items()}}
