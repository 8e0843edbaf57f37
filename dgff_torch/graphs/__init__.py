"""Builders for common graphs."""

# Start at graph.py for Graph itself; laplacians.py and variations.py hold its mathematics, and the
# other files build graphs. The package imports solvers/ and storage/.

from .builders import grid, path, ring
from .neighbours import knn
from .random import community, sensor, stochastic_block, swiss_roll

__all__ = ["community", "grid", "knn", "path", "ring", "sensor", "stochastic_block", "swiss_roll"]
