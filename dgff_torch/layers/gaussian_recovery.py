"""The Wiener filter on a frame: the posterior mean of a Gaussian signal, given noisy samples.

The signal is x = F a, with independent zero-mean coefficients of variances v, so its covariance is
C = F diag(v) F^H. It is observed on the nodes o, in white noise of standard deviation s:

    mean       = C[:, o] (C[o, o] + s^2 I)^-1 y[o]
    covariance = C - C[:, o] (C[o, o] + s^2 I)^-1 C[o, :]

A real signal uses the real part of C. On a graph Fourier basis, x is a stationary graph signal with
the power spectral density v, as in the reference. Here F may be any frame. The solves are in
`linalg.wiener` and `linalg.conditioning`.

References:
    Perraudin and Vandergheynst (2016), "Stationary signal processing on graphs", arXiv:1601.02522.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._autodiff import check_any, full_precision, is_concrete, unwrap
from .._columns import by_name
from .._memory import require_memory
from .._tensors import as_signal, cast, register, safe_sqrt, to_float64
from ..frames.frame import Frame, require_frame
from ..linalg import wiener
from ..linalg.conditioning import from_covariance
from ..storage import kinds
from ..storage.storable import Storable
from . import arguments
from .arguments import Response

# method="auto" uses the direct solve up to this number of nodes.
_MAX_DIRECT_NODES = 500
# _JITTER * sum(variances) / N is added to the noise variance, so that a singular covariance can be
# factorised.
_JITTER = 1e-12


def default_variances(frequencies: Tensor) -> Tensor:
    """The power spectral density 1 / (f + mean(f) / 1000), or 1 if every frequency is zero."""
    mean = frequencies.mean()
    return 1 / (frequencies + torch.where(mean > 0, mean / 1000, 1))


class GaussianRecovery(Storable, stored_as="GaussianRecovery"):
    """Recover signals with missing or noisy values by the Wiener filter.

    This is the Gaussian counterpart of `SparseRecovery`. The signal is modelled as `F a`, where the
    coefficients `a` are independent Gaussians with mean zero. Given the values at the observed
    nodes `o`, the layer returns the posterior mean

        C[:, o] (C[o, o] + noise^2 I)^-1 y[o],   where C = F diag(variances) F^H.

    A real signal uses the real part of `C`. The result has the accuracy of float64, and is
    differentiable in the signal, the variances, the noise and the frame.

    Args:
        frame: The basis or frame `F`, with N nodes and K vectors.
        variances: The variance of each coefficient, shape (K,), or a function that maps the
            frequencies `f` to them. The default, `1 / (f + mean(f) / 1000)`, favours smooth
            signals.
        noise: The standard deviation of the white noise in the observations.
        tol: The relative tolerance of conjugate gradients.
        max_iter: The maximum number of iterations of conjugate gradients.
        method: "direct" factorises each signal's block `C[o, o]`, and "cg" uses matrix-free
            conjugate gradients. "auto" is direct up to 500 nodes, and whenever `return_std` is set.

    Example:
        >>> layer = GaussianRecovery(dg.GFB(dg.graphs.path(2)), torch.tensor([3.0, 1.0]))
        >>> layer(torch.tensor([2.0, torch.nan])).round(decimals=4)
        tensor([2., 1.])

    References:
        Perraudin and Vandergheynst (2016), "Stationary signal processing on graphs",
        arXiv:1601.02522.
    """

    stores: ClassVar = {
        "frame": kinds.Child(Frame),
        "variances": arguments.RESPONSE | kinds.NOTHING,
        "noise": kinds.Number() | kinds.Reals("..."),
        "tol": kinds.Number(0, 1),
        "max_iter": kinds.Integer(),
        "method": kinds.Choice("auto", "direct", "cg"),
    }

    variances: Response | None
    noise: float | Tensor

    def __init__(
        self,
        frame: Frame,
        variances: Response | None = None,
        noise: float | Tensor = 0.0,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        method: str = "auto",
    ) -> None:
        super().__init__()
        self.frame = require_frame(frame, "GaussianRecovery")
        self.tol = _checks.number(tol, "tol", 0, 1, strict=True)
        self.max_iter = _checks.integer(max_iter, "max_iter")
        self.method = _checks.choice(method, "method", ("auto", "direct", "cg"))
        checked_noise = _checks.number(noise, "noise")
        register(self, "noise", noise if isinstance(noise, Tensor) else checked_noise)
        arguments.register_response(self, "variances", variances)
        with torch.no_grad():
            self._variances(frame.frequencies)

    @full_precision
    @by_name(reorder_result=True, allow_missing=True)
    def forward(self, y: Tensor, mask: Tensor | None = None, return_std: bool = False) -> Any:
        """Recover signals from their observed nodes.

        Args:
            y: Signals, shape (..., N). NaN marks a missing value.
            mask: True where `y` is observed. It broadcasts with `y`.
            return_std: Also return the posterior standard deviation at each node.

        Returns:
            The posterior mean, shape (..., N). With `return_std`, a pair of the mean and the
            standard deviation, which has the same shape.

        Raises:
            ValueError: If `return_std` is set and the method is "cg".
        """
        y, observed = _checks.readings(y, mask, self.frame.num_nodes)
        signals = to_float64(y).reshape(math.prod(y.shape[:-1]), y.shape[-1])
        observed = observed.reshape(signals.shape).to(signals.device)
        operator = self.frame.operator(signals)
        variances = operator.pack(self._variances(cast(self.frame.frequencies, signals)))
        noise = cast(self.noise, signals) if isinstance(self.noise, Tensor) else self.noise
        noise = noise**2 + _JITTER * variances.detach().sum() / operator.rows

        prefers_direct = operator.rows <= _MAX_DIRECT_NODES or return_std
        if self.method == "cg" or (self.method == "auto" and not prefers_direct):
            if return_std:
                raise ValueError('return_std needs the direct solve. Use method="auto".')
            problem = wiener.GaussianProblem(
                operator, variances, noise, observed, self.tol, self.max_iter
            )
            mean = wiener.matrix_free(problem, signals)
            return as_signal(mean.reshape(y.shape), y)

        task, remedy = f"A direct solve on {operator.rows:,} nodes", 'Use method="cg", without std.'
        require_memory(8 * operator.rows**2 * signals.element_size(), signals.device, task, remedy)
        matrix = operator.matrix()
        covariance = as_signal((matrix * variances) @ matrix.mH, signals)
        if not (return_std or is_concrete(observed)):
            # Under a trace or vmap, no shape may depend on the mask, as those of the observed
            # blocks do. `wiener.direct` keeps them inside a custom operator.
            return as_signal(
                wiener.direct(covariance, noise, signals, observed).reshape(y.shape), y
            )
        mean, _, variance, _ = from_covariance(covariance, signals, observed, noise, return_std)
        mean = as_signal(mean.reshape(y.shape), y)
        return mean if variance is None else (mean, cast(safe_sqrt(variance).reshape(y.shape), y))

    def _variances(self, frequencies: Tensor) -> Tensor:
        """Return the checked prior variances at these frequencies, shape (K,)."""
        if self.variances is None:
            return default_variances(frequencies)
        values = arguments.evaluate(self.variances, frequencies, "variances")
        rule = f"variances must have shape ({len(frequencies)},) and not all be zero"
        if values.ndim > 1 or check_any(
            ~_checks.nonnegative(values, "variances").any(), f"{rule}."
        ):
            raise ValueError(
                f"{rule}, but has shape {tuple(values.shape)} and a largest value of "
                f"{unwrap(values).max().item():g}."
            )
        return cast(values, frequencies)

    def _sizes(self) -> kinds.Sizes:
        return {"K": self.frame.num_vectors}
