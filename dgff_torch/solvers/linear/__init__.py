"""Products and linear systems, for a batch of signals at a time.

Start at `conjugate.py`, the matrix-free solves. `conditioning.py` conditions a Gaussian by direct
ones, and `completion.py` roughly, by iteration. The products are in `matmul.py` (dense),
`sparse.py`, `polynomial.py` (Chebyshev series) and `waves.py` (by FFT).

It may import the helpers and the files directly in `solvers/`, but no other subpackage.
`operators.py` is built on `matmul.py`, which therefore imports nothing of ours.
"""
