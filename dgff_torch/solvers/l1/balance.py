"""Give a matrix's columns one length, where theirs differ so much that steps would crawl.

With D the lengths, the problem in b = D a has the matrix F D^-1 and the weights D^-1 w. Its
objective, its misfit and its dual point are those of the problem in a.
"""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from ..operators import Dense, Operator
from ..prox import norm
from .problem import Problem

# Lengths within this factor of each other stay: scaling costs a copy and a new estimate of |F|.
_EVEN = 4
# Columns are stretched by at most this. A higher limit helps wider spreads, and blows up columns
# that are zero but for rounding.
_MOST_STRETCH = 1e6


def uneven_lengths(operator: Operator) -> Tensor | None:
    """D, over its largest entry, shape (K,); or None if the columns are best left alone."""
    if not isinstance(operator, Dense) or operator.orthonormal:
        return None
    lengths = norm(operator.values.mT)[:, 0]
    lengths = torch.where(lengths > 0, lengths / lengths.max(), 1).clamp_min_(1 / _MOST_STRETCH)
    return lengths if lengths.min() < 1 / _EVEN else None


def evened(operator: Operator, problem: Problem, lengths: Tensor) -> tuple[Dense, Problem]:
    """The problem in b = D a."""
    weights = (1 if problem.weights is None else problem.weights) / lengths
    return Dense(operator.matrix() / lengths), dataclasses.replace(problem, weights=weights)
