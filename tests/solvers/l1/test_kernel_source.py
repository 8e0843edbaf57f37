"""The kernel's C: free of warnings, clean under the sanitisers, and right on ARM."""

import os
import shutil
import struct
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch_geometric.data import Batch

import dgff_torch as dg
from dgff_torch.solvers.l1.native import binding
from dgff_torch.solvers.l1.native.binding import KernelJob
from tests.pyg.support import sample, with_gaps
from tests.solvers.l1.problems import FORMS, FRAMES, assert_optimal, forbid_the_loop, problem

COMPILER = shutil.which("cc") if os.name == "posix" else None
ARM_COMPILER, ARM_EMULATOR = map(shutil.which, ("aarch64-linux-gnu-gcc", "qemu-aarch64"))
REPLAY = Path(__file__).with_name("replay.c")
SOURCES = Path(binding.__file__).parent / "c"
STRICT = ["-Wall", "-Wextra", "-Wshadow", "-Werror", "-DCHECKSUM=0"]
# Fresh memory is filled with NaN, so that reading it spoils the result.
WATCHFUL = {"ASAN_OPTIONS": "malloc_fill_byte=255:max_malloc_fill_size=99999999"}

pytestmark = pytest.mark.skipif(not COMPILER, reason="needs a POSIX system's C compiler")


def test_it_compiles_without_warnings():
    subprocess.run([COMPILER, *STRICT, "-fsyntax-only", *SOURCES.glob("*.c")], check=True)
    optimised = ["-O2", "-S", "-o", os.devnull]  # some warnings need the optimiser's analysis
    subprocess.run([COMPILER, *STRICT, *optimised, SOURCES / "portable.c"], check=True)


def replay(program, job):
    """Run a job in that program, with arrays that end where their tensors do."""
    arrays = {
        name: x.detach().as_strided([x.numel()], [1]).numpy() for name, x in job.tensors.items()
    }
    heads = {
        name: struct.pack("qq", getattr(KernelJob, name).offset, x.nbytes)
        for name, x in arrays.items()
    }
    given = bytes(job) + b"".join(heads[name] + x.tobytes() for name, x in arrays.items())
    ended = subprocess.run(program, input=given, capture_output=True, env=os.environ | WATCHFUL)
    assert ended.returncode == 0, ended.stderr.decode()
    start = 0
    for x in arrays.values():
        x.view("uint8")[:] = memoryview(ended.stdout)[start : start + x.nbytes]
        start += x.nbytes


def test_sixteen_lanes_under_the_sanitisers(tmp_path, monkeypatch):
    program = tmp_path / "replay"
    build = [COMPILER, "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-o", program]
    if subprocess.run([*build, "-xc", "-"], input=b"int main(void) {}").returncode:
        pytest.skip("the compiler has no sanitisers")
    subprocess.run(
        [*build, *STRICT, "-Wno-psabi", "-DLANES=16", "-I", SOURCES, REPLAY, "-lm"], check=True
    )
    assert_solves([program], monkeypatch)


@pytest.mark.skipif(
    not (ARM_COMPILER and ARM_EMULATOR), reason="needs gcc-aarch64-linux-gnu and qemu-user"
)
def test_the_arm_build_under_emulation(tmp_path, monkeypatch):
    program, as_shipped = tmp_path / "replay", ["-O2", "-ffp-contract=fast", "-fno-math-errno"]
    sources = [REPLAY, *(path for path in SOURCES.glob("*.c") if path.name != "portable.c")]
    build = [ARM_COMPILER, *as_shipped, *STRICT, "-static", "-I", SOURCES, "-o", program]
    subprocess.run([*build, *sources, "-lm"], check=True)
    assert_solves([ARM_EMULATOR, program], monkeypatch)


def assert_solves(program, monkeypatch):
    """Every kind of problem is solved, forward and backward, with no help from the tensor loop."""

    def packed_size(job):
        return int(subprocess.check_output([*program, "size"], input=bytes(job)))

    monkeypatch.setattr(
        binding, "loaded", lambda: SimpleNamespace(lanes=0, packed_size=packed_size)
    )
    monkeypatch.setattr(binding, "current", binding.Kernel)
    monkeypatch.setattr(binding, "run", lambda job: replay(program, job))
    forbid_the_loop(monkeypatch)

    cases = [
        (kind, 19, form)
        for kind in FRAMES
        for form in FORMS
        if (kind, form) != ("truncated", "exact")
    ]
    cases += [
        ("LiDGFF", 1, "exact"),
        ("LiDGFF", 2, "noisy"),
        ("LiDGFF", 170, "exact"),
        ("LiDGFF", 330, "noisy"),
        ("MagDGFF", 230, "noisy"),
        ("ring", 210, "penalised"),
        ("ring", 64, "noisy"),
    ]
    for number, case in enumerate(cases):
        arguments = problem(*case, weighted=number % 2, whole=number % 5 == 4)
        arguments["y"].requires_grad_()
        solution = dg.solve_l1(**arguments)
        assert_optimal(arguments, solution)
        assert torch.autograd.grad(solution.signal.sum().real, arguments["y"])[0].isfinite().all()
    batch = Batch.from_data_list([with_gaps(sample(n, n)) for n in (5, 9, 9)])
    assert dg.pyg.RecoverFeatures(layer=dg.LiDGFF)(batch).x.isfinite().all()
