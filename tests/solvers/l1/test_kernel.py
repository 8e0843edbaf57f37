"""The compiled kernel beside the tensor loop, and as a guest in somebody's process."""

import _thread
import multiprocessing
import os
import shutil
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import dgff_torch as dg
from dgff_torch.jobs.cli import main
from dgff_torch.linalg.operators import Dense
from dgff_torch.solvers.l1 import build_problem, kkt, min_norm, native
from dgff_torch.solvers.l1.native import binding
from dgff_torch.solvers.l1.problem import Settings
from tests import processes
from tests.solvers.l1.problems import (
    FORMS,
    FRAMES,
    assert_optimal,
    forbid_the_loop,
    objective,
    problem,
)
from tests.support import SEEDS, randn, random_graph, random_mask, relative

pytestmark = pytest.mark.usefixtures("kernel_on")


@pytest.mark.parametrize("kind", FRAMES)
@settings(max_examples=8)
@given(
    n=st.sampled_from([1, 2, 3, 7, 9, 17, 33, 45]),
    form=st.sampled_from(FORMS),
    weighted=st.booleans(),
    scale=st.sampled_from([1e-30, 1.0, 1e30]),
    seed=SEEDS,
    whole=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_every_build_agrees_with_the_loop(kind, n, form, weighted, scale, seed, whole, dtype):
    arguments = problem(kind, n, form, weighted, scale, seed, whole, dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(binding.SWITCH, "0")
        expected = objective(arguments, dg.solve_l1(**arguments).coefficients)
    for lanes in (4, 8, 16):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(binding, "current", lambda lanes=lanes: binding.load(lanes))
            if kind != "truncated" or form != "exact":  # too ill-conditioned for float32 alone
                forbid_the_loop(patch)
            solution = dg.solve_l1(**arguments)
        assert solution.signal.dtype == solution.coefficients.dtype == arguments["y"].dtype
        assert_optimal(arguments, solution)
        assert_close(objective(arguments, solution.coefficients), expected, rtol=3e-4, atol=0)


@pytest.mark.parametrize("kind", ["matrix", "LiDGFF", "MagDGFF", "ring"])
@pytest.mark.parametrize("form", FORMS)
def test_a_warm_start_takes_fewer_steps(kind, form, monkeypatch):
    forbid_the_loop(monkeypatch)
    arguments = problem(kind, 33, form)
    cold = dg.solve_l1(**arguments)
    assert not dg.solve_l1(**arguments, init=dg.solve_l1(**arguments, tol=5e-5)).iterations.any()
    arguments["y"] = arguments["y"] + 1e-3 * randn(6, 33).float()
    warm = dg.solve_l1(**arguments, init=cold)
    assert_optimal(arguments, warm)
    assert warm.iterations.sum() < cold.iterations.sum()


@pytest.mark.parametrize("max_iter", [1, 7, 25])
@pytest.mark.filterwarnings("ignore::dgff_torch.ConvergenceWarning")
def test_steps_and_pivots_stop_at_max_iter(max_iter):
    solution = dg.solve_l1(**problem("LiDGFF", 45, "exact"), max_iter=max_iter)
    assert solution.iterations.max() == max_iter


def proposal(matrix, y, mask, orthonormal=False, tol=1e-4):
    """The kernel's own coefficients, before any tensor code has touched them."""
    operator, batch = build_problem(
        Dense(matrix, orthonormal, 9.0), y * mask, mask, torch.tensor(0.1)
    )
    return native.minimise(native.PackedFrame(operator), batch, None, Settings(tol, 30, "auto")).a


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("n", [40, 330], ids=["one by one", "in turns"])
@pytest.mark.parametrize("unitary", [False, True])
def test_a_signal_depends_on_neither_its_batch_nor_the_threads(
    n, unitary, three_threads, monkeypatch
):
    matrix = (torch.linalg.qr(randn(n, n)).Q if unitary else randn(n, n) / n**0.5).float()
    y, mask = (
        randn(70, n).float() / n**0.5,
        random_mask(70, n, share=torch.linspace(0, 1, 70)[:, None]),
    )
    together = proposal(matrix, y, mask, unitary)
    assert together[1:].any()
    for row in (1, 30, 69):
        assert torch.equal(proposal(matrix, y[row], mask[row], unitary)[0], together[row])
    monkeypatch.setattr(binding, "_openmp", lambda: None)
    assert torch.equal(proposal(matrix, y, mask, unitary), together)


def test_a_basis_stored_in_half_precision_is_not_taken_for_unitary(monkeypatch):
    forbid_the_loop(monkeypatch)
    frame, y, mask = (
        dg.LiDGFF(random_graph(33)).bfloat16(),
        randn(4, 33).float(),
        random_mask(4, 33),
    )
    assert dg.SparseRecovery(frame, 0.5).solve(y, mask).converged.all()


def test_python_threads_solve_at_once():
    arguments = [problem("LiDGFF", 33, "exact", seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda p: dg.solve_l1(**p).signal, arguments))
    assert_close(found, [dg.solve_l1(**p).signal for p in arguments])


def solve_before_and_after_a_fork():
    binding._FIRST_PROCESS = os.getpid()  # as in a new interpreter, so that OpenMP is used
    torch.set_num_threads(2)
    arguments = torch.eye(40), randn(64, 40).float(), random_mask(64, 40)
    expected = proposal(*arguments).tolist()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(proposal(*arguments).tolist() != expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.skipif(not processes.FORKS, reason="this system cannot fork")
def test_a_forked_child_solves_on_threads_too():
    ended = processes.run(solve_before_and_after_a_fork)
    assert ended.statuses == [0], ended.stderr


def test_ctrl_c_ends_a_solve_that_would_not_end(monkeypatch, request):
    # A job that a shell runs in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def work_and_interrupt(scheduler, work=binding._Scheduler.work_in_parallel):
        work(scheduler)
        _thread.interrupt_main()

    y = randn(2, 30).float()
    operator, batch = build_problem(Dense(randn(30, 50)), y, y != 0, torch.tensor(0.1))
    frame = native.PackedFrame(operator)
    monkeypatch.setattr(binding._Scheduler, "work_in_parallel", work_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        native.minimise(frame, batch, None, Settings(0, 2**60, ""))


def test_denormal_numbers_survive_a_solve():
    dg.solve_l1(**problem("LiDGFF", 9, "noisy"))
    assert torch.tensor(1e-30) * torch.tensor(1e-10) > 0


@pytest.mark.parametrize("columns", [9, 14_000], ids=["packed each time", "packed once"])
def test_a_matrix_that_changes_in_place_is_read_again(columns, monkeypatch):
    forbid_the_loop(monkeypatch)
    matrix, y, mask = (
        randn(5, columns).float() / columns**0.5,
        randn(1, 5).float(),
        torch.ones(1, 5),
    )
    first = proposal(matrix, y, mask)
    assert torch.equal(proposal(matrix, y, mask), first)
    matrix.numpy()[2, first.abs().argmax()] *= -1
    assert torch.equal(proposal(matrix, y, mask), proposal(matrix.clone(), y, mask))
    assert not torch.equal(proposal(matrix, y, mask), first)


def test_only_plain_tensors_reach_the_kernel():
    class Marked(torch.Tensor):
        pass

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            return function(*args, **(kwargs or {}))

    matrix, mask = randn(3, 5).float(), torch.ones(2, 3)
    assert native.accepts(Dense(matrix), mask)
    for other in (matrix.to("meta"), matrix.as_subclass(Marked)):
        assert not native.accepts(Dense(other), mask)
    assert not native.accepts(Dense(matrix), mask.as_subclass(Marked))
    with Watching():
        assert not native.accepts(Dense(matrix), mask)


def test_a_wrong_proposal_is_caught_and_mended(monkeypatch):
    def spoil(job, run=binding.run):
        run(job)
        if job.signals:
            job.tensors["a"].mul_(1.5)

    monkeypatch.setattr(binding, "run", spoil)
    arguments = problem("LiDGFF", 17, "noisy")
    assert_optimal(arguments, dg.solve_l1(**arguments))


@pytest.mark.parametrize("kind", ["matrix", "GFB", "LrLiDGFF", "complex matrix", "MagDGFF", "ring"])
@pytest.mark.parametrize("form", FORMS)
def test_backward_agrees_with_the_loop_and_a_wrong_proposal_is_mended(kind, form, monkeypatch):
    def spoil(job, run=binding.run):
        run(job)
        if job.signals:
            job.tensors["z"][::2].mul_(1.1)
            job.tensors["a"][1::2].mul_(1.1)

    arguments = (
        problem(kind, 66, form, dtype=torch.float64) if form == "noisy" else problem(kind, 17, form)
    )
    y = arguments["y"].requires_grad_()
    signal = dg.solve_l1(**arguments).signal
    backward = partial(torch.autograd.grad, signal, y, randn(*y.shape).to(y), retain_graph=True)
    with monkeypatch.context() as patch:
        patch.setattr(kkt, "cgls", None)  # the kernel must need no help
        found = backward()
    monkeypatch.setattr(binding, "run", spoil)
    mended = backward()
    monkeypatch.setenv(binding.SWITCH, "0")
    assert_close([found, mended], [backward()] * 2, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("weights", [None, (torch.arange(89) > 0).double()], ids=["1", "free"])
def test_tied_coefficients_go_to_the_least_norm(weights):
    frame, y, mask = dg.LiDGFF(random_graph(45)), randn(8, 45), random_mask(8, 45)
    found, expected = (
        dg.solve_l1(frame, x, mask, 0.3, weights, tol=tol).coefficients
        for x, tol in ((y.float(), 1e-4), (y, 1e-9))
    )
    error = relative(found, expected)
    assert error.median() < 1e-3 and error.max() < 1e-2


def test_the_version_says_which_solver_is_in_use(monkeypatch, tmp_path):
    assert "l1 solver: compiled kernel" in CliRunner().invoke(main, ["--version"]).output
    monkeypatch.setenv(binding.SWITCH, "0")
    assert "l1 solver: tensor loop" in CliRunner().invoke(main, ["--version"]).output

    built = binding._FOLDER / binding._FILE
    monkeypatch.setattr(binding, "_FOLDER", tmp_path)
    assert "not built" in binding.load.__wrapped__(4)
    shutil.copy(built, tmp_path)
    assert "other sources" in binding.load.__wrapped__(4)


def test_a_missing_kernel_is_mentioned_once_by_the_first_solve_that_could_use_it(monkeypatch):
    monkeypatch.setattr(binding, "load", lambda _: "the kernel was not built")
    binding._warn_once.cache_clear()
    matrix, y = randn(5, 9), randn(5)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        dg.solve_l1(matrix, y, tol=0.1, method="paper")  # this never goes there
        with monkeypatch.context() as patch:
            patch.setenv(binding.SWITCH, "0")
            dg.solve_l1(matrix.float(), y.float())
        assert not heard
        for _ in range(2):
            assert dg.solve_l1(matrix.float(), y.float()).converged
    assert len(heard) == 1 and "not built" in str(heard[0].message)
    assert heard[0].filename == __file__


@pytest.mark.parametrize("n", [3, 4, 12, 22, 35, 64, 105, 300])
@pytest.mark.parametrize("offsets", [[], [0.5], [0.2, 0.4, 0.9]], ids=len)
def test_the_kernel_s_fft_is_the_dense_product(n, offsets):
    basis = dg.DFB(n)
    fft = (dg.ADGFF(basis, offsets) if offsets else basis).operator(torch.empty(0))
    y, mask = randn(2, n).float() / n**0.5, random_mask(2, n)
    found = []
    for operator in (fft, Dense(fft.matrix(), False, fft.squared_norm)):
        operator, batch = build_problem(operator, y * mask, mask, torch.tensor(0.1))
        found.append(native.minimise(native.PackedFrame(operator), batch, None, Settings(0, 4, "")))
    assert found[0].a.any()
    assert_close(found[0][:2], found[1][:2], rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["LiDGFF", "MagDGFF"])
def test_a_tight_tolerance_goes_on_in_float64(kind, form):
    arguments = problem(kind, 17, form, dtype=torch.float64)
    solution = dg.solve_l1(**arguments, tol=1e-10)
    assert_optimal(arguments, solution, 1e-10)
    assert not dg.solve_l1(**arguments, tol=1e-9, init=solution).iterations.any()


@pytest.mark.parametrize("frame", [dg.LiDGFF, dg.MagDGFF])
def test_a_large_offset_in_float64_does_not_swamp_the_signal(frame):
    """The offset is a multiple of the first vector, so past some size it adds to the solution."""
    layer, mask = dg.SparseRecovery(frame(random_graph(17)), 0.5), random_mask(17)
    offsets = torch.tensor([[1e3], [1e6], [1e8]]).double()
    expected = dg.solve_l1(layer.frame, randn(17) + 100, mask, 0.5, tol=1e-8).signal - 100
    layer(randn(17), mask)  # so that the next call could take the fast path
    assert relative(layer(randn(17) + offsets, mask) - offsets, expected).max() < 0.1


def test_a_large_offset_keeps_to_max_iter_and_warns_if_that_is_too_few():
    frame, y = dg.LiDGFF(random_graph(17)), randn(17) + 1e8
    with pytest.warns(dg.ConvergenceWarning, match="their offset is so large"):
        solution = dg.solve_l1(frame, y, random_mask(17), 0.5, max_iter=60)
    assert solution.iterations <= 60


def test_the_banded_test_for_ties_is_the_dense_one():
    mixing = dg.LrLiDGFF(random_graph(9), [0.05, 0.3]).operator(torch.empty(0).cdouble()).inner
    used = random_mask(60, mixing.columns, share=0.4) & (mixing.matrix().norm(dim=0) > 0)
    sign = 1j ** randn(60, mixing.columns).round() * used.cdouble()
    signed = mixing.matrix() * sign[:, None]
    rank = torch.linalg.matrix_rank(torch.cat([signed.real, signed.imag], 1), atol=1e-5)
    tied = min_norm._has_banded_tie(mixing, sign)
    assert torch.equal(tied, rank < used.sum(-1)) and 5 < tied.sum() < 55
