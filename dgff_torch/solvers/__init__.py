"""Numerics that know no graphs. Private: use the names that dgff_torch exports.

Start at `operators.py`, the linear maps that are all a solver knows of a frame. `prox.py` has
row-wise norms and proximal maps, and `solution.py` the result of a solve and its warning. On these
stand `linear/` (products and linear systems), `eigen/` (decompositions), `stiefel/` (orthonormal
designs), `l1/` (sparse recovery) and `wiener.py` (Gaussian recovery).

Of the rest of the package, it may import only the helpers `_transforms`, `_checks` and `_runtime`.
"""
