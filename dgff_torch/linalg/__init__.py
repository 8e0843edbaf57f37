"""Differentiable linear algebra for batches of signals. Each signal is a row of its tensor.

Start at `operators.py` for how a frame is applied, at `cg.py` for linear systems, and at `eigh.py`
for eigendecompositions.

Products:
    matmul.py        dense products, safe from TF32 or prepacked for reuse
    sparse.py        COO and CSR matrices whose entries can carry a gradient
    operators.py     the `Operator` interface, with dense and factored frames
    structured.py    Kronecker products, stacked operators, and DFT and DCT frames by FFT
    chebyshev.py     Chebyshev series: fitting, Jackson damping and the recurrences
    chebyshev_bank.py  a bank of them with fused derivatives, for a layer that trains it

Linear systems:
    cg.py            preconditioned conjugate gradients, iterative refinement and CGLS
    conditioning.py  Gaussian conditioning by the Schur complement
    wiener.py        the Wiener filter for signals with missing values

Eigenproblems:
    eigh.py          Hermitian eigendecompositions with canonical signs and eigenspace bases
    eigh_grad.py     eigenvector derivatives, and the Daleckii-Krein formula for filters
    svd.py           the same for right singular vectors
    lanczos.py       extreme eigenvalues by the Lanczos iteration
    arpack.py        partial decompositions of large matrices by ARPACK

`arpack.py` loads SciPy, which is slow to import, so import it inside the function that needs it.
This package imports only `_autodiff` and the private helper modules.
"""
