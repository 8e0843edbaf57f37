"""Pictures of signals, frequencies and filters. Each function takes `ax=` and returns it."""

# The docstring above is part of the API reference, so the guide to the files stands here.
# Start at `nodes.py`, which draws a signal on its graph. `spectral.py` draws along the frequencies,
# `series.py` along the time, and `canvas.py` has what they share. They may import `graphs`,
# `frames`, `layers` and the package's private helpers, and matplotlib only where it is used.

from .nodes import signal
from .spectral import frequencies, response, spectrum, vectors

__all__ = ["frequencies", "response", "signal", "spectrum", "vectors"]
