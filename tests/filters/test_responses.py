"""Responses as functions of the frequency."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import dgff_torch as dg


def test_cutoffs():
    ring = dg.GFB(dg.graphs.ring(12).double()).frequencies  # 1 and 2 are double eigenvalues
    assert (dg.filters.lowpass(2)(ring).sum(), dg.filters.bandpass(1, 2)(ring).sum()) == (7, 4)
    f = torch.arange(4.0)
    assert dg.filters.lowpass(1)(f).tolist() == [1, 1, 0, 0]
    assert dg.filters.highpass(1)(f).tolist() == [0, 0, 1, 1]
    assert dg.filters.bandpass(1, 2)(f).tolist() == [0, 1, 1, 0]


@given(st.integers(2, 12), st.floats(0.01, 100))
def test_the_squares_of_an_itersine_bank_add_up_to_one(num_filters, largest):
    gains = dg.filters.itersine(num_filters)(torch.linspace(0, largest, 50).double())
    assert_close(gains.square().sum(0), torch.ones(50).double())


@given(st.floats(0.01, 5), st.floats(0.01, 5))
def test_heat_for_two_times_is_heat_for_their_sum(s, t):
    f, heat = torch.linspace(0, 4, 50).double(), dg.filters.heat
    assert_close(heat(s)(f) * heat(t)(f), heat(s + t)(f), atol=1e-6, rtol=0)
