"""The Wiener filter for signals with missing values: the posterior mean under a Gaussian prior.

The signal is x = F a, with independent coefficients a ~ N(0, V), and y = M (x + e) is observed
through a mask M with white noise e of variance s. Then

    E[x | y] = F V F^H M K^-1 y,    with K = M F V F^H M + s I,
             = F V^1/2 (G^H G + s I)^-1 G^H y,    with G = M F V^1/2.

The second line follows by the Woodbury (push-through) identity, and is used when F has fewer
columns than rows. `direct` solves by Cholesky factorisation, and `matrix_free` by preconditioned
conjugate gradients. In the reference F is the graph Fourier basis; here it is any frame.

References:
    Perraudin and Vandergheynst (2017), "Stationary Signal Processing on Graphs", IEEE Transactions
        on Signal Processing 65.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._autodiff import PyTreeNode
from .._tensors import safe_sqrt
from .cg import Map, SPDOperator, in_float32
from .conditioning import solve_observed
from .operators import Operator, Product
from .structured import Kronecker

# A GPU uses iterative refinement from float32 only if max(V) + s is less than _MAX_CONDITION times
# min(V) + s.
_MAX_CONDITION = 1e5
# Both must also lie between 1 / _MAX_SCALE and _MAX_SCALE, well within the range of float32.
_MAX_SCALE = 1e12
# Refinement may double the steps, so it pays only if a product has this many multiplications.
_MIN_REFINED_FLOPS = 2**24


@dataclass
class GaussianProblem(PyTreeNode):
    """The inputs of the Wiener filter, apart from the signals.

    Attributes:
        operator: The frame F.
        variances: The diagonal of V, in the order of the operator's columns.
        noise: The noise variance s.
        observed: The mask, shape (B, N).
        tol: The relative residual at which conjugate gradients stop.
        max_iter: The limit on their steps.
    """

    operator: Operator
    variances: Tensor
    noise: Tensor
    observed: Tensor
    tol: float
    max_iter: int

    def is_per_row(self, name: str, x: Tensor) -> bool:
        return name == "observed"


def direct(covariance: Tensor, noise: Tensor, y: Tensor, observed: Tensor) -> Tensor:
    """The posterior mean, by factorising each signal's block of K. `covariance` is F V F^H.

    The factors are not kept, so a derivative factorises again.
    """
    noisy = covariance + (noise * covariance.real.new_ones(len(covariance))).diag()
    return _DenseSystem(noisy, observed).solve(y) @ covariance.mT


def matrix_free(problem: GaussianProblem, y: Tensor) -> Tensor:
    """The posterior mean by conjugate gradients, on the nodes or, if fewer, on the coefficients."""
    shared = (problem, y.is_complex(), problem.tol, problem.max_iter)
    if problem.operator.columns < problem.operator.rows:
        system, scale = _CoefficientSystem(*shared), safe_sqrt(problem.variances)
        return system.synthesize(scale * system.solve(scale * system.analyse(y)))
    node_system = _NodeSystem(*shared)
    return node_system.synthesize(problem.variances * node_system.analyse(node_system.solve(y)))


@dataclass
class _DenseSystem(SPDOperator):
    """The observed block of a dense matrix. Every solution is zero at the other entries."""

    per_row = ("observed",)
    matrix: Tensor
    observed: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return self.observed * (x @ self.matrix.mT)

    def solve_no_grad(self, b: Tensor) -> Tensor:
        return solve_observed(self.matrix, b, self.observed)


@dataclass
class _MatrixFreeSystem(SPDOperator):
    """A system whose matrix is applied through products with F and F^H."""

    problem: GaussianProblem
    is_complex: bool
    tol: float
    max_iter: int

    def synthesize(self, a: Tensor) -> Tensor:
        x = self.problem.operator.apply(a)
        return x if self.is_complex else x.real

    def analyse(self, x: Tensor) -> Tensor:
        operator = self.problem.operator
        return operator.adjoint((self.problem.observed * x).to(operator.dtype))

    def in_float32(self, b: Tensor) -> tuple[Map, Map | None] | None:
        operator, variances = self.problem.operator, self.problem.variances
        if b.is_cpu or len(b) * operator.rows * operator.columns < _MIN_REFINED_FLOPS:
            return None
        # With fewer columns than nodes, the gaps may hide a column entirely. The smallest
        # eigenvalue is then the noise variance alone.
        spans = operator.columns >= operator.rows
        extremes = torch.stack([operator.unpack(variances).min() * spans, variances.max()])
        smallest, largest = (extremes + self.problem.noise.reshape(())).tolist()
        if not 1 / _MAX_SCALE < smallest <= largest < min(_MAX_CONDITION * smallest, _MAX_SCALE):
            return None
        problem = in_float32(self.problem)
        problem.operator = operator.to(problem.variances)
        float32_system = replace(self, problem=problem)
        return float32_system.apply, float32_system.preconditioner()


class _NodeSystem(_MatrixFreeSystem):
    """K = M F V F^H M + s I, with one unknown for each observed node."""

    def apply(self, x: Tensor) -> Tensor:
        return self._masked_filter(self.problem.variances, x) + self.problem.noise * x

    def preconditioner(self) -> Map:
        # M F (V + floor)^-1 F^H M approximates the observed block of the prior's precision, which
        # is close to the inverse of the observed block of its covariance.
        variances, noise = self.problem.variances, self.problem.noise
        floor, operator = noise + 1e-3 * variances[variances > 0].median(), self.problem.operator
        inverse_variances = 1 / (variances + floor)
        if not isinstance(operator, Product) or operator.outer.columns == operator.rows:
            return lambda r: self._masked_filter(inverse_variances, r)

        def with_complement(r: Tensor) -> Tensor:
            """Add the orthogonal complement of a truncated frame's span, which holds only noise."""
            inside = operator.outer.apply(operator.outer.adjoint(r.to(operator.dtype)))
            outside = self.problem.observed * (r - (inside if self.is_complex else inside.real))
            return self._masked_filter(inverse_variances, r) + outside / floor

        return with_complement

    def solve_no_grad(self, b: Tensor) -> Tensor:
        return super().solve_no_grad(b * self.problem.observed)

    def _masked_filter(self, gains: Tensor, x: Tensor) -> Tensor:
        """M F diag(gains) F^H M x."""
        return self.problem.observed * self.synthesize(gains * self.analyse(x))


class _CoefficientSystem(_MatrixFreeSystem):
    """G^H G + s I, the Woodbury form. With few columns it is far better conditioned than K."""

    def apply(self, x: Tensor) -> Tensor:
        scale = safe_sqrt(self.problem.variances)
        return self.problem.noise * x + scale * self.analyse(self.synthesize(scale * x))

    def preconditioner(self) -> Map:
        # If the gaps are spread evenly, F^H M F is close to the observed fraction times F^H F.
        operator, noise = self.problem.operator, self.problem.noise
        scale = safe_sqrt(self.problem.variances)
        observed_fraction = self.problem.observed.to(noise).mean(-1, keepdim=True)
        if not isinstance(operator, Product) or isinstance(operator.inner, Kronecker):
            diagonal = noise + observed_fraction * self.problem.variances
            return lambda r: r / diagonal
        columns = operator.inner.matrix() * scale
        eigenvalues, eigenvectors = torch.linalg.eigh((columns.mH @ columns).to(operator.dtype))
        eigenvalues = noise + observed_fraction * eigenvalues.clamp_min(0)
        return lambda r: (r @ eigenvectors.conj() / eigenvalues) @ eigenvectors.mT
