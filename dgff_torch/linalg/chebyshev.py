"""Chebyshev series h(t) = sum_k c_k T_k(t) on [-1, 1], to filter without an eigendecomposition.

A bank of F series has shape (F, order + 1), and c_0 is not halved. For a sparse matrix t, h(t) x
comes from the three-term recurrence T_(k+1) = 2 t T_k - T_(k-1), and a sum over the bank from
Clenshaw's. A series is fitted by least squares, or with Jackson damping against Gibbs oscillations.

Frequencies f in [0, lmax] are mapped to t in two ways, which differ by c_k -> (-1)^k c_k:

    t = 1 - 2 f / lmax    in the fitting functions, `chebyshev_grid` to `extrapolate`, for `layers`
    t = 2 f / lmax - 1    in `from_bernstein`, for `pyg`; this is the sign of Hammond et al.

The functions that apply or evaluate a series take t from their caller, and so serve both.

References:
    Hammond, Vandergheynst and Gribonval (2011), "Wavelets on Graphs via Spectral Graph Theory",
        Applied and Computational Harmonic Analysis 30.
    Clenshaw (1955), "A Note on the Summation of Chebyshev Series", Mathematical Tables and Other
        Aids to Computation 9.
    Weisse, Wellein, Alvermann and Fehske (2006), "The Kernel Polynomial Method", Reviews of Modern
        Physics 78 (for Jackson damping).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autodiff import needs_grad
from .matmul import product
from .sparse import CSRMatrix

# A response is sampled at _OVERSAMPLING points or more for each coefficient, so that the samples
# reveal the error of the fit.
_OVERSAMPLING = 8
# The least number of intervals M in the grid.
_MIN_GRID_SIZE = 1024


def chebyshev_grid(order: int, lmax: Tensor) -> Tensor:
    """The M + 1 frequencies at which to sample a response, ascending from 0 to lmax.

    They are the Chebyshev-Lobatto points t_j = cos(pi j / M), and M is a multiple of the order. The
    `gains` of the functions below are values on such a grid, shape (..., M + 1).
    """
    count = order * max(_OVERSAMPLING, -(-_MIN_GRID_SIZE // order))
    steps = torch.arange(count + 1, dtype=lmax.dtype, device=lmax.device)
    return lmax * torch.sin(steps * (math.pi / 2 / count)).square()


def interpolate(gains: Tensor) -> Tensor:
    """The series of order M through all M + 1 values: a DCT-I, by the FFT of the even extension."""
    count = gains.shape[-1] - 1
    mirrored = torch.cat([gains, gains[..., 1:-1].flip(-1)], -1)
    steps = torch.arange(count + 1, device=gains.device)
    return _cosine_sums(mirrored) / torch.where(steps % count == 0, 2 * count, count)


def fit_series(gains: Tensor, order: int) -> Tensor:
    """The least-squares series, in the Chebyshev weight, among those that are exact at frequency 0.

    The mean of a signal is often far larger than its other components, so any error at frequency 0
    would dominate the output.
    """
    series = interpolate(gains)[..., : order + 1]
    weights = torch.where(torch.arange(order + 1, device=gains.device) == 0, 1, 2)
    return series + (gains[..., :1] - series.sum(-1, keepdim=True)) * weights / (2 * order + 1)


def jackson_damped(gains: Tensor, order: int) -> Tensor:
    """The truncated series with Jackson damping, which keeps it within the range of the gains.

    With n = order + 2 and a = pi / n, c_k is multiplied by
    ((n - k) cos(k a) + sin(k a) cot(a)) / n. That is a convolution with a positive kernel.
    """
    angle = math.pi / (order + 2)
    k = torch.arange(order + 1, dtype=gains.real.dtype, device=gains.device)
    factors = (order + 2 - k) * torch.cos(k * angle) + torch.sin(k * angle) / math.tan(angle)
    return interpolate(gains)[..., : order + 1] * factors / (order + 2)


def sample_series(series: Tensor, count: int) -> Tensor:
    """The values of a series on the grid with M = `count`, which must be at least its order."""
    return _cosine_sums(torch.nn.functional.pad(series, (0, 2 * count - series.shape[-1])))


def series_error(series: Tensor, gains: Tensor) -> Tensor:
    """max |h - gains| / max |gains| over the whole bank and grid, without derivatives."""
    series, gains = series.detach(), gains.detach()
    worst, peak = (
        (sample_series(series, gains.shape[-1] - 1) - gains).abs().max(),
        gains.abs().max(),
    )
    return worst / torch.where(peak > 0, peak, 1)


def extrapolate(series: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """Extrapolate to f = (1 + excess) lmax, where T_k = (-1)^k cosh(2 k asinh(sqrt(excess))).

    Returns:
        The values, shape (F,), and |T_order| there, which is how much rounding errors grow.
    """
    k = torch.arange(series.shape[-1], device=series.device)
    growth = torch.cosh(2 * k * excess.sqrt().asinh())
    return (series * growth * (1 - 2 * (k % 2))).sum(-1), growth[-1]


def lowest_order(suffices: Callable[[int], bool], start: int, max_order: int) -> int:
    """The lowest of the orders 2, 3, 4, 6, 8, 12, ... that suffices, or else `max_order`.

    The search begins at `start`, so confirming the current order takes two trials.
    """
    orders = [n for k in range(max_order.bit_length()) for n in (2 << k, 3 << k) if n < max_order]
    orders.append(max_order)
    at = first = sum(n < min(start, max_order) for n in orders)
    while orders[at] < max_order and not suffices(orders[at]):
        at += 1
    while 0 < at <= first and suffices(orders[at - 1]):
        at -= 1
    return orders[at]


def _cosine_sums(x: Tensor) -> Tensor:
    """The cosine sums, sum_n x_n cos(2 pi k n / L) for k = 0 ... L / 2, of each row of length L."""
    if x.is_complex():
        return torch.complex(_cosine_sums(x.real), _cosine_sums(x.imag))
    return torch.fft.rfft(x).real


def chebyshev_series(matrix: CSRMatrix, coefficients: Tensor, x: Tensor) -> Tensor:
    """sum_k coefficients[f, k] T_k(matrix) x, by the three-term recurrence.

    Signals x of shape (B, N) give (B, F, N). All F filters share the sparse products.
    """
    # (N, B), so that the sparse product reads each node's values contiguously.
    first = x.mT.clone(memory_format=torch.contiguous_format)
    weights = coefficients.mT[..., None, None]
    if not _can_work_in_place(matrix, x, coefficients):
        terms = recurrence(first, matrix.matmul(first), matrix.matmul, len(weights))
        total = weights[0] * next(terms)
        for weight in weights[1:]:
            total = torch.addcmul(total, weight, next(terms))
    elif len(x) == 1:  # addmv is faster than addmm with one column
        return _recurrence_in_place(torch.addmv, matrix.csr, weights[..., 0], first[:, 0])[None]
    else:
        total = _recurrence_in_place(torch.addmm, matrix.csr, weights, first)
    return total.permute(2, 0, 1)


def _recurrence_in_place(
    step: Callable[..., Tensor], csr: Tensor, weights: Tensor, x: Tensor
) -> Tensor:
    """The three-term recurrence with one fused call for each product. It overwrites x."""
    first, second, *rest = weights.unbind()
    previous, current = x, step(x, csr, x, beta=0)
    total = (first * previous).addcmul_(second, current)
    for weight in rest:
        step(previous, csr, current, beta=-1, alpha=2, out=previous)
        previous, current = current, previous
        total.addcmul_(weight, current)
    return total


def clenshaw_sum(matrix: CSRMatrix, coefficients: Tensor, bands: Tensor) -> Tensor:
    """sum_f sum_k coefficients[f, k] T_k(matrix) bands[:, f], by Clenshaw's recurrence.

    Bands of shape (B, F, N) give (B, N). With A the matrix and
    y_k = sum_f coefficients[f, k] bands[:, f],

        b_k = y_k + 2 A b_(k+1) - b_(k+2),    and the result is y_0 + A b_1 - b_2.

    The sum over f comes first, so F filters cost as many sparse products as one.
    """
    stacked = bands.permute(1, 2, 0).contiguous()
    flat, shape = stacked.flatten(1), stacked.shape[1:]
    weights = coefficients.mT.contiguous()
    b1 = product(weights[-1], flat).view(shape)
    b2 = torch.zeros_like(b1)
    in_place = _can_work_in_place(matrix, bands, coefficients)
    for weight in weights[1:-1].flip(0):
        if not in_place:
            b2 = product(weight, flat).view(shape) + 2 * matrix.matmul(b1) - b2
        else:
            torch.addmm(b2, matrix.csr, b1, beta=-1, alpha=2, out=b2)
            b2.view(1, flat.shape[1]).addmm_(weight[None], flat)
        b2, b1 = b1, b2
    return (product(weights[0], flat).view(shape) + matrix.matmul(b1) - b2).mT


def _can_work_in_place(matrix: CSRMatrix, x: Tensor, coefficients: Tensor) -> bool:
    """Whether torch's CSR product can be called directly: not on MPS, in autograd or in a trace."""
    return not (x.is_mps or matrix.needs_autograd(x, coefficients))


def from_bernstein(coefficients: Tensor) -> Tensor:
    """Convert Bernstein coefficients in s = (t + 1) / 2 to a Chebyshev series in t.

    With t = 2 f / lmax - 1, s is the relative frequency f / lmax.
    """
    conversion = _bernstein_to_chebyshev(coefficients.shape[1] - 1)
    return product(coefficients, coefficients.new_tensor(conversion))


@functools.cache
def _bernstein_to_chebyshev(degree: int) -> list[list[float]]:
    """The series of each Bernstein basis polynomial, by Gauss-Chebyshev quadrature, which is exact.

    A series has at least two terms, so that the recurrences need no special case for a constant.
    """
    count = max(degree + 1, 2)
    angles = [math.pi * (j + 0.5) / count for j in range(count)]

    def term(i: int, k: int) -> float:
        points = ((math.cos(a / 2) ** 2, math.cos(k * a)) for a in angles)
        total = sum(x**i * (1 - x) ** (degree - i) * t_k for x, t_k in points)
        return math.comb(degree, i) * total * (2 if k else 1) / count

    return [[term(i, k) for k in range(count)] for i in range(degree + 1)]


def apply_by_matvec(series: Tensor, matvec: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Re h(t) x for each series h, shape (F, *x.shape). `matvec` applies the linear map t."""
    terms = torch.stack([*recurrence(x, matvec(x), matvec, series.shape[1])])
    return product(series, terms.real.flatten(1)).unflatten(1, x.shape)


def chebyshev_values(series: Tensor, t: Tensor) -> Tensor:
    """h(t) for each series h, shape (..., F), from T_k(t) = cos(k acos t)."""
    if needs_grad(t):  # acos has no derivative at -1 and 1, so use the recurrence
        return apply_by_matvec(series, t.mul, torch.ones_like(t)).movedim(0, -1).contiguous()
    k = torch.arange(series.shape[1], device=t.device)
    return product((t.clamp(-1, 1).acos()[..., None] * k).cos(), series.mT)


def divided_differences(series: Tensor, t: Tensor) -> Tensor:
    """(h(t_i) - h(t_j)) / (t_i - t_j), or h' where t_i = t_j: (G, N, F, N) for t of shape (G, N).

    This is the Loewner matrix of the Daleckii-Krein formula. With U_k the Chebyshev polynomials of
    the second kind, and the term m = 0 halved,

        (T_k(a) - T_k(b)) / (a - b) = 2 sum_(m < k) U_(k-1-m)(a) T_m(b).

    The right side has no division, so it stays accurate for close eigenvalues.
    """
    degree, ones = series.shape[1] - 1, torch.ones_like(t)
    left = torch.stack([*recurrence(ones, 2 * t, t.mul, degree)]).permute(1, 2, 0)
    right = torch.stack([*recurrence(ones, t, t.mul, degree)]).transpose(0, 1)
    k = torch.arange(degree, device=t.device)
    hankel = pad(series, (0, degree))[:, k[:, None] + k + 1] * torch.where(k == 0, 1, 2)
    mixed = product(left, hankel.transpose(0, 1).flatten(1)).view(len(t), -1, degree)
    return product(mixed, right).unflatten(1, (t.shape[1], len(series)))


def recurrence(
    previous: Tensor, current: Tensor, matvec: Callable[[Tensor], Tensor], count: int
) -> Iterator[Tensor]:
    """`count` terms of p_(k+1) = 2 t p_k - p_(k-1). Starting at 1 and t gives T; at 1 and 2t, U."""
    yield previous
    for k in range(1, count):
        if k > 1:
            previous, current = current, 2 * matvec(current) - previous
        yield current
