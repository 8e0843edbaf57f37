"""Every layer by every route of torch, with respect to its signal.

Finite differences judge the derivatives, and plain calls judge vmap, compilation and export.
"""

import copy
import functools
import io

import pytest
import torch
from torch import func
from torch.autograd import functional, gradcheck, gradgradcheck
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch.linalg.operators import Operator
from tests.frames.catalogue import N, build
from tests.support import randn, random_graph, random_mask

pytestmark = pytest.mark.filterwarnings("error:.*performance drop")  # vmap's loop over samples

GRAPH, TOL = random_graph(N), 1e-11
X, MASK = randn(3, N), random_mask(3, N).index_fill(0, torch.tensor(1), True)


def fitted_imputer():
    table = (torch.arange(40.0)[:, None] / 5 + torch.arange(N) / 3).sin() + 0.1 * randn(40, N)
    return dg.Imputer(GRAPH, temporal=True).fit(table, progress=False)


class Channels(torch.nn.Module):
    """A PyG layer for which each signal is a set of features with one channel."""

    def __init__(self, conv, graph=GRAPH):
        super().__init__()
        self.conv = conv.double()
        self.register_buffer("edges", graph.edge_index)

    def forward(self, x):
        return self.conv(x[..., None], self.edges)


LAYERS = {
    "frame": lambda: build("GFB"),
    "sparse": lambda: dg.SparseRecovery(build("LiDGFF"), 0.3, tol=TOL),
    "sparse complex": lambda: dg.SparseRecovery(build("ADGFF ring"), penalty=0.2, tol=TOL),
    "spectral": lambda: dg.SpectralFilter(build("LiDGFF"), dg.filters.itersine(2), TOL),
    "chebyshev": lambda: dg.ChebyshevFilter(GRAPH, dg.filters.heat(1.0), order=3, tol=1),
    "gaussian": lambda: dg.GaussianRecovery(build("MagGFB"), noise=0.1),
    "gaussian cg": lambda: dg.GaussianRecovery(build("GFB"), noise=0.1, tol=TOL, method="cg"),
    "unrolled": lambda: dg.UnrolledRecovery(build("LiDGFF"), 2, 0.3),
    "harmonic": lambda: dg.Imputer(GRAPH),
    "fitted": fitted_imputer,
    "conv": lambda: Channels(dg.pyg.FrameConv(1, 2)),
    "spectral conv": lambda: Channels(
        dg.pyg.SpectralConv(1, 2, 2, num_vectors=3, directed=True), random_graph(N, directed=True)
    ),
}
new_torch = pytest.mark.skipif(torch.__version__ < "2.13", reason="needs torch 2.13")
each_layer = pytest.mark.parametrize("name", LAYERS)


@functools.cache
def layer_of(name):
    return LAYERS[name]()


def gappy(name, x):
    return x if name in ("chebyshev", "conv", "spectral conv") else x.masked_fill(~MASK, torch.nan)


def with_gradient(layer, x):
    x = x.clone().requires_grad_()
    output = layer(x)
    return output, torch.autograd.grad(output.sin().sum(), x)


@each_layer
def test_autograd_in_both_modes_and_to_second_order(name):
    def call(x):
        return layer_of(name)(gappy(name, x))

    x, options = X.clone().requires_grad_(), {"eps": 1e-5, "fast_mode": True}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert gradcheck(call, x, check_forward_ad=True, check_batched_grad=True, **options)
        assert gradgradcheck(call, x, check_fwd_over_rev=True, **options)


@each_layer
def test_func_agrees_with_autograd(name):
    def loss(x):
        return layer_of(name)(gappy(name, x)).sin().sum()

    v = randn(3, N, seed=1)
    gradient, curved = functional.jacobian(loss, X), functional.vhp(loss, X, v)[1]
    assert_close(func.grad(loss)(X), gradient)
    assert_close(functional.jvp(loss, X, v)[1], (gradient * v).sum())
    assert_close(func.jvp(func.grad(loss), (X,), (v,))[1], curved)
    twice_forward = func.jvp(lambda x: func.jvp(loss, (x,), (v,))[1], (X,), (v,))[1]
    assert_close(twice_forward, (curved * v).sum())


@each_layer
def test_vmap_gives_each_samples_value_and_gradient(name):
    layer, samples = layer_of(name), torch.stack([gappy(name, X), 2 * X.flip(1)])
    values, gradients = zip(*(with_gradient(layer, x) for x in samples), strict=True)
    found = torch.vmap(func.grad(lambda x: (layer(x).sin().sum(), layer(x)), has_aux=True))(samples)
    assert_close(found, (torch.stack([g for (g,) in gradients]), torch.stack(values)))


@each_layer
@new_torch
def test_compiled_whole_and_exported(name):
    """The example has no gaps, so a graph that took that for granted would fail."""
    # After tests with other shapes, the compiler would take minutes over symbolic ones.
    torch.compiler.reset()
    layer, x = layer_of(name), gappy(name, X)
    # An exported module cannot have a child called `graph`, as a basis has.
    model = torch.nn.Sequential(layer) if name == "frame" else layer
    exported = torch.export.export(model, (X,)).module()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for each in (exported, compiled):
        assert_close(with_gradient(each, x), with_gradient(layer, x))
        with pytest.raises(ValueError, match=r"infinite|whole signals"):
            each((X / 0).requires_grad_())


@new_torch
def test_an_exported_file_takes_any_batch_and_keeps_forward_mode():
    layer, file = layer_of("sparse"), io.BytesIO()
    shapes = [{0: torch.export.Dim("signals")}]
    torch.export.save(torch.export.export(layer, (X,), dynamic_shapes=shapes), file)
    file.seek(0)
    x, v = torch.cat([X, gappy("", X)]), randn(6, N, seed=1)
    assert_close(
        func.jvp(torch.export.load(file).module(), (x,), (v,)), func.jvp(layer, (x,), (v,))
    )


@new_torch
def test_functions_with_keywords_and_a_solution_for_their_result():
    matrix = randn(N, 2 * N, seed=2)

    def call(x):
        return dg.solve_l1(matrix, x, None, eps=0.2, tol=TOL), dg.total_variation(GRAPH, x)

    expected, variation = call(X)
    for each in (torch.vmap(call), torch.compile(call, fullgraph=True, backend="eager")):
        solution, found = each(X)
        assert_close((solution.coefficients, found), (expected.coefficients, variation))
        assert solution.converged.all()


def test_a_row_without_readings_has_finite_second_derivatives():
    x = gappy("", X).index_fill(0, torch.tensor(0), torch.nan).index_fill(0, torch.tensor(1), 0.0)
    for name in ("sparse", "sparse complex", "gaussian", "unrolled"):
        layer = layer_of(name)
        hessian = func.hessian(lambda x, layer=layer: layer(x).sin().sum())(x)
        assert hessian.isfinite().all() and not hessian[0].any(), name


def test_checks_see_every_sample_of_a_vmap():
    with pytest.raises(ValueError, match="infinite reading"):
        torch.vmap(layer_of("sparse"))(torch.stack([X, X / 0]))
    with pytest.raises(ValueError, match="non-negative, but holds -2"):
        torch.vmap(lambda eps: layer_of("sparse")(X, eps=eps))(torch.tensor([1.0, -2.0]))
    apart = dg.Imputer(dg.Graph(torch.block_diag(torch.ones(2, 2), torch.ones(1, 1))))
    with pytest.warns(dg.UnobservedWarning, match="NaN there: 2"):
        torch.vmap(apart)(torch.tensor([[1.0, 2.0, 3.0], [1.0, 2.0, torch.nan]]))


@new_torch
def test_an_ensemble_of_trained_graphs():
    members = [dg.SparseRecovery(build("LiDGFF learnable", s), 0.3, tol=TOL) for s in range(2)]
    members[1].frame.basis.graph.raw_weights.data += randn(1) * torch.arange(18).cos() / 5  # stale
    state, shell = func.stack_module_state(members), copy.deepcopy(members[0]).to("meta")
    outputs = torch.vmap(lambda own: func.functional_call(shell, own, (X, MASK)))(state)
    outputs.sin().sum().backward()
    for k, member in enumerate(members):
        member(X, MASK).sin().sum().backward()
        assert_close(outputs[k], member(X, MASK))
        for name, parameter in member.named_parameters():
            assert_close(state[0][name].grad[k], parameter.grad)


class Doubled(Operator):
    """[I, 2 I], by a function that no graph can hold."""

    def __init__(self, like):
        self.rows, self.columns, self.dtype, self.device = N, 2 * N, like.dtype, like.device
        self.twice = lambda x: 2 * x

    def apply(self, a):
        return a[..., :N] + self.twice(a[..., N:])

    def adjoint(self, x):
        return torch.cat([x, self.twice(x)], -1)

    def to(self, like):
        return Doubled(like)


def test_a_users_own_operator():
    class Own(dg.Frame):
        frequencies = torch.arange(2.0 * N)

        def operator(self, like):
            return Doubled(like)

    layer = dg.SparseRecovery(Own(N, 2 * N), penalty=0.5, tol=TOL)
    expected = with_gradient(lambda x: torch.nn.functional.softshrink(x, 0.25), X)
    for each in (torch.vmap(layer), torch.compile(layer, backend="aot_eager")):
        assert_close(with_gradient(each, X), expected)
