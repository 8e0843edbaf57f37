import math

import pytest
import scipy.fft
import torch
from torch.testing import assert_close

import dgff_torch as dg
from tests.support import randn, random_graph

SIZES = [1, 2, 7, 12]


@pytest.mark.parametrize("n", SIZES)
def test_bases_agree_with_the_fft_and_the_dct(n):
    x = randn(3, n)
    bins = sorted(range(n), key=lambda k: min(k, n - k))
    assert_close(dg.DFB(n)(x), torch.fft.fft(x, norm="ortho")[:, bins])
    assert_close(dg.DCB(n)(x), torch.tensor(scipy.fft.dct(x.numpy(), norm="ortho")))


@pytest.mark.parametrize("n", SIZES)
def test_frequencies_are_the_eigenvalues_real_parts(n):
    for basis in (dg.DCB(n), dg.DFB(n), dg.DFB(n, directed=True)):
        u = basis.double().matrix
        inner = u.mH @ basis.graph.laplacian().to(u.dtype) @ u
        assert_close(inner, inner.diagonal().diag())
        assert_close(inner.diagonal().real, basis.frequencies)
        assert_close(dg.total_variation(basis.graph, u.T), basis.frequencies)


@pytest.mark.parametrize("alpha", [[0.5], [0.2], [0.7, 0.25]])
@pytest.mark.parametrize("n", SIZES)
def test_adgff_columns_are_the_papers_waves(n, alpha):
    nodes = torch.arange(n).double()[:, None]
    k = torch.cat([nodes[:, 0] + a for a in [0, *sorted(alpha)]])
    rising = k.sort().values
    cosines = torch.cos(math.pi * rising * (nodes + 0.5) / n)
    path = dg.ADGFF(dg.DCB(n), alpha).double()
    assert_close(path.matrix, cosines / cosines.norm(dim=0))
    assert_close(path.frequencies, 2 - 2 * torch.cos(math.pi * rising / n))

    k = k[torch.minimum(k, n - k).argsort(stable=True)]
    ring = dg.ADGFF(dg.DFB(n), alpha).double()
    assert_close(ring.matrix, torch.exp(2j * math.pi * k * nodes / n) / n**0.5)
    assert_close(ring.frequencies, 2 - 2 * torch.cos(2 * math.pi * k / n))


def test_tight_frames():
    assert dg.ADGFF(dg.DFB(9), 0.3).bounds() == pytest.approx((2, 2))
    assert dg.ADGFF(dg.DCB(9), 0.5).bounds() == pytest.approx((2, 2))
    assert dg.RGFF(random_graph()).bounds() == pytest.approx((1, 1))


def test_adgff_knows_rings_and_paths_and_names_the_frames_for_the_rest():
    assert isinstance(dg.ADGFF(dg.graphs.path(5)).basis, dg.DCB)
    assert dg.ADGFF(dg.graphs.ring(5, directed=True)).basis.directed
    for other in (random_graph(), dg.GFB(random_graph())):
        with pytest.raises((TypeError, ValueError), match="LiDGFF, LrLiDGFF or OptDGFF"):
            dg.ADGFF(other)
    for alpha in (0, 1.0, [], [0.5, 0.5]):
        with pytest.raises(ValueError, match="alpha"):
            dg.ADGFF(dg.DCB(5), alpha)


def test_the_rgff_recovers_as_its_basis_does():
    basis, y = (
        dg.GFB(random_graph()),
        randn(4, 12).masked_fill(randn(4, 12, seed=1) > 0.5, math.nan),
    )
    frame = dg.RGFF(basis)
    assert_close(frame.matrix, basis.matrix.repeat_interleave(2, 1) / 2**0.5)
    assert_close(frame.frequencies[1::2], basis.frequencies + basis.frequencies.diff().min() / 2)
    assert_close(*(dg.solve_l1(f, y, tol=1e-10).signal for f in (frame, basis)))
