"""Recovery and filtering as `nn.Module`s, which check a user's arguments and call the solvers.

Start reading at `sparse_recovery.py`.

    sparse_recovery.py    basis pursuit denoising and the lasso, with implicit differentiation
    fixed_frame.py        when that layer may take the fast path for a fixed frame
    unrolled_recovery.py  a fixed number of PDHG steps, with learnable step sizes
    gaussian_recovery.py  the Wiener filter
    spectral_filter.py    graph spectral filtering on a basis, and DGS filtering on a frame
    chebyshev_filter.py   filtering by a polynomial in the sparse Laplacian
    chebyshev_approx.py   that polynomial's interval and coefficients, and its dual
    filter_banks.py       the frame bounds, canonical dual and least-squares inverse of a bank
    arguments.py          checks of the arguments that several layers share

The package builds on `frames`, `filters`, `graphs`, `solvers`, `linalg` and `storage`.
"""
