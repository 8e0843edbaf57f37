"""Fill gaps with the mean of a Gaussian whose coefficients in a frame are independent."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._columns import by_name
from .._runtime import as_signal, cast, double, eager, keep, require_memory
from ..frames.frame import Frame, require_frame
from ..solvers.linear.conditioning import from_covariance
from ..solvers.linear.conjugate import solve_definite
from ..solvers.operators import Operator, Product
from ..storage import kinds
from ..storage.storable import Storable
from . import arguments
from .arguments import Response

_DIRECT_UP_TO = 500
# Added to the noise as a share of the prior's variance, so that a singular prior still solves.
_JITTER = 1e-12


class GaussianRecovery(Storable, stored_as="GaussianRecovery"):
    """The Gaussian counterpart of `SparseRecovery`: the mean of F a given noisy readings of it.

    The coefficients a have mean zero. The result is differentiable in the signal, the variances,
    the noise and the frame, and is computed in float64.

    Args:
        frame: Any basis or frame.
        variances: Each coefficient's variance, shape (K,), or a function of the frequencies.
            By default 1 / (f + a thousandth of the mean frequency), which favours smooth signals.
        noise: The standard deviation of the readings' white noise.
        tol: Relative tolerance of the matrix-free solve.
        max_iter: Most steps of the matrix-free solve.
        method: "direct" factorises each signal's observed block, and "cg" uses matrix-free
            conjugate gradients. "auto" is direct up to 500 nodes, and for `return_std`.

    Example:
        >>> layer = GaussianRecovery(dg.GFB(dg.graphs.path(2)), torch.tensor([3.0, 1.0]))
        >>> layer(torch.tensor([2.0, torch.nan])).round(decimals=4)
        tensor([2., 1.])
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
        level = _checks.number(noise, "noise")
        keep(self, "noise", noise if isinstance(noise, Tensor) else level)
        arguments.keep_response(self, "variances", variances)
        with torch.no_grad():
            self._variances(frame.frequencies)

    @eager
    @by_name(answers=True, gaps=True)
    def forward(self, y: Tensor, mask: Tensor | None = None, return_std: bool = False) -> Any:
        """Recover signals of shape (..., N); with `return_std`, their standard deviations too."""
        y, observed = _checks.readings(y, mask, self.frame.num_nodes)
        rows = double(y).reshape(math.prod(y.shape[:-1]), y.shape[-1])
        observed = observed.reshape(rows.shape).to(rows.device)
        operator = self.frame.operator(rows)
        variances = operator.pack(self._variances(cast(self.frame.frequencies, rows)))
        noise = cast(self.noise, rows) if isinstance(self.noise, Tensor) else self.noise
        noise = noise**2 + _JITTER * variances.detach().sum() / operator.rows

        small = operator.rows <= _DIRECT_UP_TO or return_std
        if self.method == "cg" or (self.method == "auto" and not small):
            if return_std:
                raise ValueError('return_std needs the direct solve. Use method="auto".')
            mean = self._matrix_free(operator, variances, noise, rows, observed)
            return as_signal(mean.reshape(y.shape), y)

        task, remedy = f"A direct solve on {operator.rows:,} nodes", 'Use method="cg", without std.'
        require_memory(8 * operator.rows**2 * rows.element_size(), rows.device, task, remedy)
        matrix = operator.matrix()
        covariance = as_signal((matrix * variances) @ matrix.mH, rows)
        found = from_covariance(covariance, rows, observed, noise, return_std)
        mean = as_signal(found.mean.reshape(y.shape), y)
        if found.variance is None:
            return mean
        return mean, cast(deviation(found.variance).reshape(y.shape), y)

    def _variances(self, frequencies: Tensor) -> Tensor:
        if self.variances is None:
            mean = frequencies.mean()
            return 1 / (frequencies + torch.where(mean > 0, mean / 1000, 1))
        values = arguments.evaluate(self.variances, frequencies, "variances")
        if values.ndim > 1 or not _checks.nonnegative(values, "variances").any():
            raise ValueError(
                f"variances must have shape ({len(frequencies)},) and not all be zero, but has "
                f"shape {tuple(values.shape)} and a largest value of {values.max().item():g}."
            )
        return cast(values, frequencies)

    def _matrix_free(
        self, operator: Operator, variances: Tensor, noise: Tensor, y: Tensor, observed: Tensor
    ) -> Tensor:
        def synthesize(a: Tensor) -> Tensor:
            return as_signal(operator.apply(a), y)

        def analyse(x: Tensor) -> Tensor:
            return operator.adjoint((observed * x).to(operator.dtype))

        if operator.columns < operator.rows:
            # Few vectors: their own Gram matrix is far better conditioned than the nodes'.
            scale, share = deviation(variances), observed.to(noise).mean(-1, keepdim=True)
            # With gaps spread evenly it is near that share of the Gram matrix without gaps.
            with torch.no_grad():
                core = operator.inner if isinstance(operator, Product) else None
                columns = scale.diag() if core is None else core.matrix() * scale
                levels, axes = torch.linalg.eigh((columns.mH @ columns).to(operator.dtype))
                levels = noise + share * levels.clamp_min(0)
            unit = solve_definite(
                lambda u: noise * u + scale * analyse(synthesize(scale * u)),
                scale * analyse(y),
                self.tol,
                self.max_iter,
                lambda r: (r @ axes.conj() / levels) @ axes.mT,
            )
            return synthesize(scale * unit)

        # The whole prior's precision is close to the inverse of its observed block.
        sharpness = 1 / (variances + noise + 1e-3 * variances[variances > 0].median())
        pull = solve_definite(
            lambda z: observed * synthesize(variances * analyse(z)) + noise * z,
            y,
            self.tol,
            self.max_iter,
            lambda r: observed * synthesize(sharpness * analyse(r)),
        )
        return synthesize(variances * analyse(pull))

    def _sizes(self) -> kinds.Sizes:
        return {"K": self.frame.num_vectors}


def deviation(variance: Tensor) -> Tensor:
    """The square root, with a gradient of zero at zero."""
    positive = variance > 0
    return torch.where(positive, variance, 1).sqrt() * positive
