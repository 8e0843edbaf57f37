"""Frequency responses for `SpectralFilter`, and for l1 weights and Gaussian variances.

Each function returns a module that maps frequencies of shape (K,) to gains of shape (K,), or for
a bank of F filters (F, K). A number given as a tensor gets its gradient, and as a parameter trains.
"""

# responses.py has the functions; formula.py and polynomial.py have the modules that they return.
# The package imports only storage/.

from .responses import (
    bandpass,
    heat,
    highpass,
    ideal_lowpass,
    itersine,
    learnable,
    lowpass,
    mexican_hat,
    tikhonov,
)

__all__ = [
    "bandpass",
    "heat",
    "highpass",
    "ideal_lowpass",
    "itersine",
    "learnable",
    "lowpass",
    "mexican_hat",
    "tikhonov",
]
