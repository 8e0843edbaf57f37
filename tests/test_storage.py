import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

import dgff_torch as dg
from dgff_torch import storage
from tests.stored import MODULES, output
from tests.support import random_graph

# Written by the release that introduced format 1. Never regenerate them.
VERSION_1 = Path(__file__).parent / "fixtures" / "v1"

IN_A_NEW_PROCESS = """
import pathlib, sys, torch, dgff_torch as dg
from tests.stored import output
files, eigh = sorted(pathlib.Path(sys.argv[1]).glob("*.model")), torch.linalg.eigh
def forbidden(*args):
    raise AssertionError("decomposed again")
results = {}
for file in files:
    torch.linalg.eigh = forbidden
    module = dg.load(file)
    torch.linalg.eigh = eigh if file.stem == "conv" else forbidden  # it meets a new graph
    results[file.stem] = output(module)
torch.save(results, files[0].parent / "results.pt")
"""


def test_every_module_gives_the_same_output_in_a_new_process(tmp_path):
    expected = {}
    for name, make in MODULES.items():
        module = make()
        expected[name] = output(module)
        dg.save(module, tmp_path / f"{name}.model")
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[1])
    assert_close(torch.load(tmp_path / "results.pt"), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("path", sorted(VERSION_1.glob("*.model")), ids=lambda path: path.stem)
def test_version_1_files_still_open_whole(path):
    known, module = load_file(VERSION_1 / "expected.safetensors"), dg.load(path)
    name = path.stem.replace("-", " ")
    loose = isinstance(module, dg.SparseRecovery)  # any point within its tolerance is right
    found = output(module, known["x"], known["mask"])
    assert_close(found, known[name], atol=1e-2 if loose else 1e-4, rtol=0)
    fresh = MODULES[name]()
    if name != "recovery":  # its function became a buffer
        fresh.load_state_dict(module.state_dict())
    assert set(vars(module)) >= set(vars(fresh)) - {"weights"}


def test_every_exported_module_is_storable_and_has_a_fixture():
    exported = {
        v for v in vars(dg).values() if isinstance(v, type) and issubclass(v, torch.nn.Module)
    }
    assert {type(dg.load(path)) for path in VERSION_1.glob("*.model")} >= exported - {dg.Frame}


def test_a_loaded_module_trains_on(tmp_path):
    layer = MODULES["recovery learnable"]()
    layer.penalty.requires_grad_(False)
    dg.save(layer, tmp_path / "m")
    loaded = dg.load(tmp_path / "m")
    loaded(torch.arange(9.0)).square().sum().backward()
    assert [n for n, p in loaded.named_parameters() if p.grad is None] == ["penalty"]


def rewritten(path, **changes):
    with safe_open(path, "pt") as file:
        header = file.metadata() | changes
    tensors = {key: x.clone() for key, x in load_file(path).items()}
    save_file(tensors, path, header | {"sha256": storage._digest(header["modules"], tensors)})


def described(**entry):
    empty = {"class": "Graph", "values": {}, "names": {}, "parameters": {}, "buffers": {}}
    return json.dumps([empty | {"modules": {}} | entry])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-10]), "truncated"),
        (lambda p: p.write_bytes(b""), "empty"),
        (lambda p: p.write_bytes(p.read_bytes()[:-3] + b"abc"), "checksum"),
        (lambda p: torch.save({"a": 1}, p), "not a safetensors file"),
        (lambda p: save_file({"a": torch.ones(1)}, p), "not one from dg.save"),
        (lambda p: rewritten(p, version="3"), "newer.*Upgrade"),
        (lambda p: rewritten(p, modules=described(**{"class": "Popen"})), "not one of its classes"),
        (lambda p: rewritten(p, modules=described(values={"__class__": 1})), "not a setting"),
        (lambda p: rewritten(p, modules="{"), "does not describe"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, spoil, message):
    dg.save(random_graph(), path := tmp_path / "model")
    spoil(path)
    with pytest.raises(ValueError, match=message):
        dg.load(path)


def test_what_cannot_be_saved_is_named_and_the_old_file_stays(tmp_path):
    (path := tmp_path / "model").write_text("old")
    layer = dg.SpectralFilter(dg.GFB(random_graph(learnable=True)), lambda f: 1 + f)
    with pytest.raises(TypeError, match=r"SpectralFilter\.response is a function"):
        dg.save(layer, path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
