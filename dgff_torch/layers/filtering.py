"""Filter signals in the spectrum of a basis or frame."""

from __future__ import annotations

import functools
import math
from typing import ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._columns import by_name
from .._runtime import as_signal, cast, working_dtype
from .._transforms import exporting, found, full_precision, may_hold, pullback
from ..frames.frame import Frame, require_frame
from ..frames.laplacian import LaplacianBasis
from ..solvers import l1
from ..solvers.eigen import gradient as eigen_gradient
from ..solvers.prox import divide
from ..storage import kinds
from ..storage.storable import Storable
from . import arguments
from .arguments import Response


class SpectralFilter(Storable, stored_as="SpectralFilter"):
    """Scale each coefficient of a signal by a gain, and synthesize: F diag(h) frame(x).

    On a basis this is graph spectral (GS) filtering. On a redundant frame it is the paper's DGS
    filtering, which is not linear, because the coefficients are those of least l1 norm.

    Args:
        frame: A basis or frame.
        response: The gains, shape (K,), or a function or module that maps the frequencies to
            them, as those of `filters` do. Shape (F, K) is a bank of F filters on one analysis.
        tol: Relative tolerance of the l1 solver.
        max_iter: Most steps that the l1 solver may take.

    Example:
        >>> smooth = SpectralFilter(dg.GFB(dg.graphs.path(2)), dg.filters.tikhonov(0.5))
        >>> smooth(torch.tensor([4.0, 0.0]))
        tensor([3.0000, 1.0000])
    """

    stores: ClassVar = {
        "frame": kinds.Child(Frame),
        "response": arguments.RESPONSE,
        "tol": kinds.Number(0, 1),
        "max_iter": kinds.Integer(),
    }

    response: Response

    def __init__(
        self, frame: Frame, response: Response, tol: float = l1.TOL, max_iter: int = l1.MAX_ITER
    ) -> None:
        super().__init__()
        self.frame = require_frame(frame, "SpectralFilter")
        settings = l1.Settings.checked(tol, max_iter)
        self.tol, self.max_iter = settings.tol, settings.max_iter
        arguments.keep_response(self, "response", response)
        with torch.no_grad():
            gains_at(self.response, frame.frequencies)

    @full_precision
    @by_name(answers=True, gaps=True)
    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Filter signals (..., N) into (..., N), or (..., F, N) for a bank.

        Gaps (NaN, or False in `mask`) are filled by l1 recovery as part of the analysis.
        """
        frame = self.frame
        x, observed = _checks.readings(x, mask, frame.num_nodes)
        frequencies = arguments.frequencies_for(frame, x)
        gains = gains_at(self.response, frequencies)
        bank = gains.reshape(-1, frame.num_vectors)
        signals = x.to(working_dtype(x))
        if isinstance(frame, LaplacianBasis) and frame.training_now:
            filtered = self._through_laplacian(frame, signals, frequencies, bank)
            if may_hold(~observed):
                whole = observed.all(-1, keepdim=True)
                rest = self._through_frame(signals * ~whole, observed, bank)
                filtered = torch.where(whole[..., None], filtered.reshape(rest.shape), rest)
        else:
            filtered = self._through_frame(signals, observed, bank)
        return as_signal(filtered.reshape(*x.shape[:-1], *gains.shape[:-1], frame.num_nodes), x)

    def _through_frame(self, x: Tensor, observed: Tensor, bank: Tensor) -> Tensor:
        """Analyse, without a second check unless a subclass has its own way, and synthesize."""
        if type(self.frame).forward is not Frame.forward:
            a = self.frame(x, observed, tol=self.tol, max_iter=self.max_iter)
        else:
            a = self.frame.analyse(x, observed, l1.Settings.checked(self.tol, self.max_iter))
        return self.frame.synthesize(a.unsqueeze(-2) * bank)

    def _through_laplacian(
        self, basis: LaplacianBasis, x: Tensor, frequencies: Tensor, bank: Tensor
    ) -> Tensor:
        """The same for whole signals, with a gradient that stays exact at repeated eigenvalues."""
        vectors = cast(basis.decomposition()[1], x)
        dtype = torch.promote_types(torch.promote_types(vectors.dtype, x.dtype), bank.dtype)
        rows = x.reshape(math.prod(x.shape[:-1]), basis.num_nodes).to(dtype)
        slopes = functools.partial(_slopes, self.response, frequencies.detach(), bank)
        matrix = basis.laplacian(frequencies)
        return eigen_gradient.filter_bank(
            matrix, frequencies, vectors.to(dtype), bank, slopes, rows
        )

    def _sizes(self) -> kinds.Sizes:
        return {"K": self.frame.num_vectors}


def gains_at(response: Response, frequencies: Tensor) -> Tensor:
    """A filter's finite gains, shape (..., K), in the precision of the frequencies."""
    gains = cast(arguments.evaluate(response, frequencies, "response"), frequencies)
    if found(~gains.isfinite(), "response is not finite at some frequency."):
        at = _checks.offender(frequencies, ~gains.isfinite())
        raise ValueError(f"response is not finite at the frequency {at:g}.")
    return gains


def _slopes(response: Response, frequencies: Tensor, bank: Tensor) -> Tensor:
    """Each filter's derivative at each frequency, (F, K); zero for fixed gains."""
    # An eigenvalue of zero cannot move, and there the slope may be infinite, as that of sqrt is.
    at = torch.where(frequencies > 0, frequencies, frequencies.max() / 2)

    def gains(f: Tensor) -> Tensor:
        return cast(arguments.evaluate(response, f, "response"), f).reshape(bank.shape)

    if exporting():  # which records no inner derivative; the top stays, as gains may scale to it
        step = torch.finfo(at.dtype).eps ** (1 / 3) * at
        above, below = (at + step).minimum(at.max()), (at - step).where(at < at.max(), at)
        return divide(gains(above) - gains(below), above - below) * (frequencies > 0)

    def slope(pick: Tensor) -> Tensor:
        real = pullback(gains, [at], pick.expand_as(bank))[0]
        if not bank.is_complex():
            return real
        return torch.complex(real, pullback(gains, [at], 1j * pick.expand_as(bank))[0])

    picks = torch.eye(len(bank), dtype=bank.dtype, device=bank.device)[..., None]
    return torch.stack([slope(pick) for pick in picks]) * (frequencies > 0)
