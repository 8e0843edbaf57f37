"""Basis pursuit denoising and the lasso on a frame, as a function and as a differentiable layer.

For a frame F, a signal y, a diagonal mask M of its observed nodes and weights w >= 0:

    basis pursuit denoising   min_a sum_k w_k |a_k|  subject to  |M (F a - y)|_2 <= eps
    lasso                     min_a |M (F a - y)|_2^2 / 2 + penalty sum_k w_k |a_k|

The recovered signal is F a. This file checks the arguments. `solvers.l1` minimises by the
primal-dual hybrid gradient method (PDHG), and takes derivatives by implicit differentiation of the
KKT conditions. Nitani and Kyochi (Section V-C) recover graph signals by the first form with w = 1.
The weights, the lasso and the derivatives are additions to their method.

References:
    Chen, Donoho and Saunders (1998), "Atomic decomposition by basis pursuit", SIAM Journal on
    Scientific Computing 20(1).
    Tibshirani (1996), "Regression shrinkage and selection via the lasso", Journal of the Royal
    Statistical Society B 58(1).
    Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems with
    applications to imaging", Journal of Mathematical Imaging and Vision 40(1).
"""

from __future__ import annotations

import numbers
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._autodiff import check_any, full_precision
from .._columns import by_name
from .._tensors import register
from ..frames.frame import Frame, require_frame
from ..linalg.operators import Operator
from ..solvers import l1
from ..solvers.solution import Solution
from ..storage import kinds
from ..storage.storable import Storable
from . import arguments, fixed_frame
from .arguments import Response, Terms


@by_name(reorder_result=True, allow_missing=True)
def solve_l1(
    frame_or_matrix: Frame | Tensor,
    y: Tensor,
    mask: Tensor | None = None,
    eps: float | Tensor = 0.0,
    weights: Response | None = None,
    penalty: float | Tensor | None = None,
    tol: float = l1.TOL,
    max_iter: int = l1.MAX_ITER,
    method: str = "auto",
    init: Solution | Tensor | None = None,
) -> Solution:
    """Solve weighted basis pursuit denoising, or the lasso, for a batch of signals.

    For each signal `y`, with `M` the diagonal mask of its observed nodes and `w` the weights, the
    problem is

        minimise  sum_k w_k |a_k|  subject to  |M (F a - y)|_2 <= eps.

    With `eps=0` this is basis pursuit. If `penalty` is given, the problem is the lasso,

        minimise  |M (F a - y)|_2^2 / 2 + penalty sum_k w_k |a_k|.

    The solver is the primal-dual hybrid gradient method (PDHG). If there are several minimisers, it
    selects the one of least l2 norm. The result is differentiable in `y`, `eps`, `penalty`, the
    weights and the frame. Derivatives come from implicit differentiation of the optimality (KKT)
    conditions, so their memory does not grow with the number of iterations.

    Args:
        frame_or_matrix: `F`, a frame or any real or complex matrix of shape (N, K).
        y: Signals, shape (..., N). NaN marks a missing value.
        mask: True where `y` is observed. It broadcasts with `y`.
        eps: The bound on the misfit: one number, or one per signal with shape (...).
        weights: The weights `w`, shape (..., K), or a function that maps the frame's frequencies to
            them. By default all are 1.
        penalty: The weight of the l1 term in the lasso, shaped as `eps`.
        tol: A signal has converged when its relative residual and its relative duality gap are both
            at most `tol`.
        max_iter: The maximum number of iterations for each signal.
        method: "auto" chooses an accelerated iteration to suit the problem. "compiled" also puts
            the steps through `torch.compile`, and on CUDA captures them as a graph. "paper" is the
            plain iteration of Nitani and Kyochi, with their step sizes.
        init: A warm start: an earlier `Solution`, or coefficients of shape (..., K).

    Returns:
        A `Solution` with the signals `F a`, shape (..., N), the coefficients `a`, shape (..., K),
        and the status of each signal.

    Raises:
        ValueError: If a shape does not fit, an observed value is infinite, or both `eps` and
            `penalty` are given.

    Warns:
        ConvergenceWarning: If a signal does not converge.

    Example:
        >>> F = torch.tensor([[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]])
        >>> solve_l1(F, torch.tensor([3.0, 4.0])).coefficients.round(decimals=2).abs()
        tensor([0., 0., 5.])

    References:
        Chen, Donoho and Saunders (1998), "Atomic decomposition by basis pursuit", SIAM Journal on
        Scientific Computing 20(1).

        Tibshirani (1996), "Regression shrinkage and selection via the lasso", Journal of the Royal
        Statistical Society B 58(1).

        Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems with
        applications to imaging", Journal of Mathematical Imaging and Vision 40(1).

        Blondel et al. (2022), "Efficient and modular implicit differentiation", NeurIPS.
    """
    settings = l1.Settings.checked(tol, max_iter, method)
    return _solve(frame_or_matrix, y, mask, Terms(eps, penalty, weights), settings, init)


class L1Layer(Storable):
    """The base of the layers that hold a frame and the terms of an l1 problem on it."""

    stores: ClassVar = {
        "frame": kinds.Child(Frame),
        "eps": kinds.Number() | kinds.Floats("..."),
        "penalty": kinds.Number() | kinds.Floats("...") | kinds.NOTHING,
        "weights": arguments.RESPONSE | kinds.NOTHING,
    }

    eps: float | Tensor
    penalty: float | Tensor | None
    weights: Response | None

    def __init__(self, frame: Frame, eps: Any, weights: Any, penalty: Any) -> None:
        super().__init__()
        self.frame = require_frame(frame, type(self).__name__)
        checked = arguments.check_fidelity(eps, penalty)
        for name, given, value in zip(("eps", "penalty"), (eps, penalty), checked, strict=True):
            register(self, name, float(given) if isinstance(given, numbers.Real) else value)
        arguments.register_response(self, "weights", weights)
        if weights is not None:
            with torch.no_grad():
                arguments.check_weights(self.weights, frame.frequencies)

    def _terms(self, eps: Any) -> Terms:
        """Return the layer's terms, with `eps` in place of its own unless that is None.

        Training may take a parameter below zero, so its absolute value is used.
        """
        own_eps, penalty = (
            getattr(self, name).abs() if name in self._parameters else getattr(self, name)
            for name in ("eps", "penalty")
        )
        return Terms(own_eps if eps is None else eps, penalty, self.weights)

    def extra_repr(self) -> str:
        name, value = ("eps", self.eps) if self.penalty is None else ("penalty", self.penalty)
        return (
            f"{name}=tensor{tuple(value.shape)}" if isinstance(value, Tensor) else f"{name}={value}"
        )

    def _sizes(self) -> kinds.Sizes:
        return {"K": self.frame.num_vectors}


class SparseRecovery(L1Layer, stored_as="SparseRecovery"):
    """Recover signals with missing or noisy values by basis pursuit denoising or the lasso.

    This is `solve_l1` as a layer. For a signal `y`, with `M` the diagonal mask of its observed
    nodes and `w` the weights, it returns `F a` for the coefficients `a` that

        minimise  sum_k w_k |a_k|  subject to  |M (F a - y)|_2 <= eps,

    or, if `penalty` is given, that

        minimise  |M (F a - y)|_2^2 / 2 + penalty sum_k w_k |a_k|.

    The forward pass runs the primal-dual hybrid gradient method (PDHG) to convergence, and the
    backward pass differentiates the optimality (KKT) conditions implicitly. Gradients reach the
    signal and the frame. `eps`, `weights` and `penalty` train if they are parameters, and `weights`
    also if it is a module.

    Args:
        frame: The frame `F`, with N nodes and K vectors, in which the signals are sparse.
        eps: The bound on the misfit: one number, or one per signal.
        weights: The weights `w`, shape (..., K), or a function that maps the frame's frequencies to
            them. By default all are 1.
        penalty: The weight of the l1 term in the lasso, in place of `eps`.
        tol: A signal has converged when its relative residual and its relative duality gap are both
            at most `tol`.
        max_iter: The maximum number of iterations for each signal.
        method: "auto" chooses an accelerated iteration to suit the problem. "compiled" also puts
            the steps through `torch.compile`, and on CUDA captures them as a graph. "paper" is the
            plain iteration of Nitani and Kyochi, with their step sizes.
        noise: The standard deviation of the noise, in place of `eps`. A signal with `m` observed
            nodes gets `eps = 0.9 noise sqrt(m)`. Nitani and Kyochi use this rule with N in place of
            `m`.

    Raises:
        ValueError: If more than one of `eps`, `penalty` and `noise` is given.

    Example:
        >>> frame = dg.LiDGFF(dg.Graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))
        >>> SparseRecovery(frame)(torch.tensor([2.0, torch.nan, 2.0])).round(decimals=2)
        tensor([2., 2., 2.])

    References:
        Nitani and Kyochi, "A Design of Denser-Graph-Frequency Graph Fourier Frames for Graph Signal
        Analysis", Section V-C.

        Chen, Donoho and Saunders (1998), "Atomic decomposition by basis pursuit", SIAM Journal on
        Scientific Computing 20(1).

        Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems with
        applications to imaging", Journal of Mathematical Imaging and Vision 40(1).
    """

    stores: ClassVar = {
        "tol": kinds.Number(0, 1),
        "max_iter": kinds.Integer(),
        "method": kinds.Choice(*l1.METHODS),
        "noise": kinds.Number(),
        # An optional record that an application attaches, about the data that the layer was fitted
        # to. It plays no part in the solve.
        "habits": kinds.HABITS | kinds.ABSENT,
    }

    def __init__(
        self,
        frame: Frame,
        eps: float | Tensor = 0.0,
        weights: Response | None = None,
        penalty: float | Tensor | None = None,
        tol: float = l1.TOL,
        max_iter: int = l1.MAX_ITER,
        method: str = "auto",
        *,
        noise: float = 0.0,
    ) -> None:
        super().__init__(frame, eps, weights, penalty)
        settings = l1.Settings.checked(tol, max_iter, method)
        self.tol, self.max_iter, self.method = settings.tol, settings.max_iter, settings.method
        self.noise = _checks.number(noise, "noise")
        if self.noise and (penalty is not None or arguments.check_fidelity(eps, None)[0].any()):
            raise ValueError("noise sets eps for each signal, so pass neither eps nor penalty.")

    @by_name(reorder_result=True, allow_missing=True)
    def forward(
        self, y: Tensor, mask: Tensor | None = None, *, eps: float | Tensor | None = None
    ) -> Tensor:
        """Recover signals from their observed nodes.

        Args:
            y: Signals, shape (..., N). NaN marks a missing value.
            mask: True where `y` is observed. It broadcasts with `y`.
            eps: Replaces the layer's bound on the misfit for this call.

        Returns:
            The recovered signals `F a`, shape (..., N).
        """
        problem = self.frame, y, mask, *self._terms_and_settings(eps)
        signal = fixed_frame.recover(*problem)
        return _solve(*problem, None, coefficients=False).signal if signal is None else signal

    @by_name(reorder_result=True, allow_missing=True)
    def solve(
        self,
        y: Tensor,
        mask: Tensor | None = None,
        init: Solution | Tensor | None = None,
        *,
        eps: float | Tensor | None = None,
    ) -> Solution:
        """Recover signals, and return their coefficients and the solver's status too.

        Args:
            y: Signals, shape (..., N). NaN marks a missing value.
            mask: True where `y` is observed. It broadcasts with `y`.
            init: A warm start: an earlier `Solution`, or coefficients of shape (..., K).
            eps: Replaces the layer's bound on the misfit for this call.

        Returns:
            A `Solution` with signals of shape (..., N) and coefficients of shape (..., K).
        """
        return self.run(y, mask, eps, init, coefficients=True)

    def fitted_node_names(self) -> list[str] | None:
        """Internal: the nodes' names in the record `habits`, if one is attached and has any."""
        return (getattr(self, "habits", None) or {}).get("nodes") or None

    def run(self, y: Tensor, mask: Any, eps: Any, init: Any, coefficients: bool) -> Solution:
        """Internal: `solve`, which returns no coefficients if `coefficients` is False."""
        return _solve(self.frame, y, mask, *self._terms_and_settings(eps), init, coefficients)

    def _terms_and_settings(self, eps: Any) -> tuple[Terms, l1.Settings]:
        settings = l1.Settings.checked(self.tol, self.max_iter, self.method)
        return self._terms(eps)._replace(noise=self.noise if eps is None else 0.0), settings


@full_precision
def _solve(
    frame: Any,
    y: Any,
    mask: Any,
    terms: Terms,
    settings: l1.Settings,
    init: Any,
    coefficients: bool = True,
) -> Solution:
    operator, problem, y = arguments.build_l1_problem(frame, y, mask, terms)
    start = None if init is None else _warm_start(init, operator, y)
    return l1.solve(operator, problem, y, settings, start, coefficients)


def _warm_start(init: Any, operator: Operator, y: Tensor) -> tuple[Tensor, Tensor]:
    """Check `init`, and return the primal and dual starting points with one row per signal."""
    a, z = (init.coefficients, init.dual) if isinstance(init, Solution) else (init, None)
    length = operator.columns if operator.order is None else len(operator.order)
    a = _checks.vectors(a, length, "init", "frame vector")
    z = torch.zeros_like(y) if z is None else _checks.vectors(z, operator.rows, "init.dual")
    if check_any(~a.isfinite(), "init is not finite."):
        raise ValueError(f"init is not finite at index {_checks.first(~a.isfinite())}.")
    try:
        a, z = (x.detach().expand(*y.shape[:-1], -1).reshape(-1, x.shape[-1]) for x in (a, z))
    except RuntimeError:
        raise ValueError(
            f"init has batch shape {tuple(a.shape[:-1])}, but the signals have "
            f"{tuple(y.shape[:-1])}. Pass the solution of a batch of the same shape."
        ) from None
    return operator.pack(a.to(y.device, operator.dtype)), z.to(y.device, operator.dtype)
