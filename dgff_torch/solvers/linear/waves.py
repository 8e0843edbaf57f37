"""Complex exponentials and cosines at fractional frequencies, applied by FFT."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..._runtime import cast, complex_dtype, double
from ..._transforms import cached
from ..operators import Operator


class Waves(Operator):
    """Unit vectors that make k + offset oscillations, for k = 0..N-1 and each offset.

    Column j is wave number `waves[j]`, counted offset by offset.
    """

    def __init__(self, offsets: list[float], waves: Tensor, like: Tensor) -> None:
        self.offsets, self.waves = offsets, waves.to(like.device)
        self.columns, self.rows = len(waves), len(waves) // len(offsets)
        self.dtype, self.device = like.dtype, like.device
        self.orthonormal = len(offsets) == 1
        self._places = torch.empty_like(self.waves)
        self._places[self.waves] = torch.arange(self.columns, device=self.device)

    def apply(self, a: Tensor) -> Tensor:
        if a.numel() == 0:  # FFT libraries refuse an empty batch
            return a[..., : self.rows].clone()
        return self._synthesize(a.index_select(-1, self._places).unflatten(-1, (-1, self.rows)))

    def adjoint(self, x: Tensor) -> Tensor:
        spectrum = self._analyse(x) if x.numel() else torch.stack([x] * len(self.offsets), -2)
        return spectrum.flatten(-2).index_select(-1, self.waves)

    def to(self, like: Tensor) -> Waves:
        moved = type(self)(self.offsets, self.waves, like)
        return self if (moved.dtype, moved.device) == (self.dtype, self.device) else moved

    @abstractmethod
    def _synthesize(self, a: Tensor) -> Tensor:
        """Map (..., offsets, N) to (..., N)."""

    @abstractmethod
    def _analyse(self, x: Tensor) -> Tensor:
        """Map (..., N) to (..., offsets, N)."""

    def _grid(self) -> tuple[Tensor, Tensor]:
        """The offsets as a column and 0..N-1 as a row, in float64: phases need it."""
        steps = double(torch.arange(self.rows, device=self.device))
        return steps.new_tensor(self.offsets)[:, None], steps

    def _rounded(self, x: Tensor) -> Tensor:
        return cast(x, self.waves.new_empty(0, dtype=self.dtype))


class Exponentials(Waves):
    """exp(2 pi i (k + offset) n / N) / sqrt(N)."""

    def __init__(self, offsets: list[float], waves: Tensor, like: Tensor) -> None:
        super().__init__(offsets, waves, like)
        self.dtype = complex_dtype(like)
        self.squared_norm = float(len(offsets))

    @cached
    def _carrier(self) -> Tensor:
        offset, n = self._grid()
        return self._rounded(torch.exp(2j * math.pi * offset * n / self.rows))

    def _synthesize(self, a: Tensor) -> Tensor:
        return (torch.fft.ifft(a, norm="ortho") * self._carrier).sum(-2)

    def _analyse(self, x: Tensor) -> Tensor:
        return torch.fft.fft(x.unsqueeze(-2) * self._carrier.conj(), norm="ortho")


class Cosines(Waves):
    """cos(pi (k + offset) (n + 1/2) / N), normalised.

    With the even nodes first and the odd ones reversed behind them, that is the real part of an
    FFT of length N between two rows of phases.
    """

    def __init__(self, offsets: list[float], waves: Tensor, like: Tensor) -> None:
        super().__init__(offsets, waves, like)
        if offsets == [0.0, 0.5]:  # the DCT-II and the DCT-IV
            self.squared_norm = 2.0

    @cached
    def _plan(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        (offset, steps), size = self._grid(), self.rows
        nodes = torch.cat([steps[::2], steps[1::2].flip(0)])
        carrier = torch.exp(1j * math.pi * offset * (nodes + 0.5) * (1 - 2 * (nodes % 2)) / size)
        ripple = torch.sin(2 * math.pi * offset) / (
            4 * torch.sin(math.pi * (steps + offset) / size)
        )
        energy = torch.where(steps + offset == 0, size, size / 2 + ripple)
        twiddle = torch.exp(0.5j * math.pi * steps / size) * energy.rsqrt()
        shuffle = nodes.to(self.device, torch.long)
        return self._rounded(twiddle), self._rounded(carrier), shuffle, shuffle.argsort()

    def _synthesize(self, a: Tensor) -> Tensor:
        if a.is_complex():
            return torch.complex(self._synthesize(a.real), self._synthesize(a.imag))
        twiddle, carrier, _, unshuffle = self._plan
        shuffled = (torch.fft.ifft(a * twiddle, norm="forward") * carrier).real.sum(-2)
        return shuffled.index_select(-1, unshuffle)

    def _analyse(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self._analyse(x.real), self._analyse(x.imag))
        twiddle, carrier, shuffle, _ = self._plan
        shuffled = x.index_select(-1, shuffle).unsqueeze(-2)
        return (torch.fft.ifft(shuffled * carrier, norm="forward") * twiddle).real
