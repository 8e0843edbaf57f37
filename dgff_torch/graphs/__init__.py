"""Builders for common graphs."""

from .builders import grid, path, ring
from .neighbours import knn
from .random import community, sensor, stochastic_block, swiss_roll

__all__ = ["community", "grid", "knn", "path", "ring", "sensor", "stochastic_block", "swiss_roll"]
