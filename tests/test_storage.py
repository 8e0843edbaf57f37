import copy
import functools
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch.testing import assert_close
from torch_geometric.nn import MessagePassing, SimpleConv

import dgff_torch as dg
from dgff_torch.linalg.operators import Dense
from dgff_torch.storage import files
from tests import processes
from tests.stored import MODULES, output
from tests.support import randn, random_graph

# Written by the release that introduced format 1. Never regenerate them.
VERSION_1 = Path(__file__).parent / "fixtures" / "v1"
VERSION_2, VERSION_3 = VERSION_1.with_name("v2"), VERSION_1.with_name("v3")
STORED = sorted(VERSION_1.parent.rglob("*.model"))


def open_all(folder):
    def forbidden(*args):
        raise AssertionError("decomposed again")

    results, eigh = {}, torch.linalg.eigh
    for file in sorted(folder.glob("*.model")):
        torch.linalg.eigh = forbidden
        module = dg.load(file)
        torch.linalg.eigh = eigh if "conv" in file.stem else forbidden  # it meets a new graph
        results[file.stem] = output(module)
    torch.save(results, folder / "results.pt")


@functools.cache
def made(name):
    return MODULES[name]()


def test_every_module_gives_the_same_output_in_a_new_process(tmp_path):
    expected = {}
    for name in MODULES:
        module = made(name)
        expected[name] = output(module)
        dg.save(module, tmp_path / f"{name}.model")
    ended = processes.run(open_all, tmp_path)
    assert ended.statuses == [0], ended.stderr
    assert_close(torch.load(tmp_path / "results.pt"), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_files_and_state_dicts_still_open_whole(path):
    known, module = load_file(path.with_name("expected.safetensors")), dg.load(path)
    name, fresh = path.stem.replace("-", " "), copy.deepcopy(made(path.stem.replace("-", " ")))
    loose = isinstance(module, dg.SparseRecovery)  # any point within its tolerance is right
    assert all(hasattr(module, key) for key in vars(fresh))

    with torch.no_grad():  # so that only the state dict can give the result
        for x in (*fresh.parameters(), *fresh.buffers()):
            if x.is_floating_point() or x.is_complex():
                x.mul_(0.5)
    states = load_file(path.with_name("state_dicts.safetensors"))
    state = {key.partition("/")[2]: x for key, x in states.items() if key.startswith(f"{name}/")}
    if name == "filter complex" and path.parent == VERSION_1:  # safetensors has no complex128
        state["response"] = torch.complex(*state["response"].unbind(-1))
    fresh.load_state_dict(state)
    assert [key for key, _ in module.named_parameters()] == [
        key for key, _ in fresh.named_parameters()
    ]
    for opened in (module, fresh):
        found = output(opened, known["x"], known["mask"])
        assert_close(found, known[name], atol=1e-2 if loose else 1e-4, rtol=0)


@pytest.mark.parametrize("path", sorted(VERSION_3.rglob("*.model")), ids=lambda path: path.stem)
def test_nothing_private_is_stored_and_safetensors_takes_the_state_dict(path, tmp_path):
    module = dg.load(path)
    save_file(module.state_dict(), tmp_path / "state")
    module.load_state_dict(load_file(tmp_path / "state"))
    with safe_open(path, "pt") as file:
        names = [
            name for entry in json.loads(file.metadata()["modules"]) for name in entry["fields"]
        ]
    names += [part for key in module.state_dict() for part in key.split(".")]
    assert not {name for name in names if name.startswith("_")} - {"_extra_state"}
    assert not [
        key
        for part in module.modules()
        for key in set(vars(part)) - inherited(part)
        if key.startswith("_")
    ]


def inherited(module):
    """The attributes that torch's base class, or PyG's, gives a module."""
    return set(vars(SimpleConv() if isinstance(module, MessagePassing) else torch.nn.Module()))


def test_every_exported_module_is_storable_and_has_a_fixture():
    exported = {
        v for v in vars(dg).values() if isinstance(v, type) and issubclass(v, torch.nn.Module)
    }
    assert {type(dg.load(path)) for path in VERSION_3.glob("*.model")} >= exported - {dg.Frame}


def test_loading_a_pyg_layer_imports_pyg_and_loading_a_graph_does_not(tmp_path):
    dg.save(random_graph(), tmp_path / "graph")
    code = (
        "import sys, dgff_torch as dg; dg.load(sys.argv[1]); "
        "print('torch_geometric' in sys.modules, type(dg.load(sys.argv[2])).__name__)"
    )
    command = [sys.executable, "-c", code, tmp_path / "graph", VERSION_2 / "conv.model"]
    assert subprocess.check_output(command, text=True).split() == ["False", "FrameConv"]


def test_a_version_1_model_of_the_command_line_keeps_its_names():
    imputer = dg.load(VERSION_1 / "command-line.safetensors")
    table = pd.DataFrame({"c": [5.0], "a": [1.0], "b": [None]}, dtype=float)
    assert imputer.fill(table).b.tolist() == [3] and imputer.habits["columns"] == ["c", "a", "b"]


def test_attributes_that_a_user_added_are_kept(tmp_path):
    graph = random_graph()
    graph.source = {"year": 2025}
    graph.register_buffer("heights", torch.arange(12.0))
    dg.save(graph, tmp_path / "m")
    loaded = dg.load(tmp_path / "m")
    assert loaded.source == graph.source and torch.equal(loaded.heights, graph.heights)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_frame_from_a_matrix(dtype):
    matrix, x = randn(4, 6, dtype=dtype), randn(3, 4)
    frame = dg.Frame.from_matrix(matrix, [5, 4, 3, 2, 1, 0])
    assert_close(frame.matrix, matrix.flip(1))
    assert_close(frame.adjoint(x), x.to(dtype) @ matrix.flip(1).conj())
    assert_close(frame.synthesize(frame(x, tol=1e-8)).real, x, atol=1e-6, rtol=0)
    trained = dg.Frame.from_matrix(torch.nn.Parameter(matrix))
    trained.adjoint(x).abs().sum().backward()
    assert all(p.grad.abs().min() > 0 for p in trained.parameters())
    with pytest.raises(ValueError, match="6 finite real numbers"):
        dg.Frame.from_matrix(matrix, [0, 1])


@pytest.mark.parametrize("hook", ["operator", "_operator"])
def test_a_subclass_gives_its_operator_under_either_name(hook):
    members = {
        "frequencies": property(lambda self: torch.arange(3.0)),
        hook: lambda self, like: Dense(2 * torch.eye(3)).to(like),
    }
    assert type("Own", (dg.Frame,), members)(3, 3).bounds() == pytest.approx((4, 4))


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
    save_file(tensors, path, header | {"sha256": files.digest(header["modules"], tensors)})


def described(kind="Graph", **fields):
    return json.dumps([{"class": kind, "fields": fields}])


def altered(path, **fields):
    with safe_open(path, "pt") as file:
        (entry,) = json.loads(file.metadata()["modules"])
    rewritten(path, modules=described(**entry["fields"] | fields))


WEIGHTS = {"tensor": "raw_weights", "complex": False, "parameter": False}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-10]), "truncated"),
        (lambda p: p.write_bytes(b""), "empty"),
        (lambda p: p.write_bytes(p.read_bytes()[:-3] + b"abc"), "checksum"),
        (lambda p: torch.save({"a": 1}, p), "not a safetensors file"),
        (lambda p: save_file({"a": torch.ones(1)}, p), "not one from dg.save"),
        (lambda p: rewritten(p, version="4"), "newer.*Upgrade"),
        (lambda p: rewritten(p, modules=described("Popen")), "not one of its classes"),
        (lambda p: rewritten(p, modules=described(__class__={"value": 1})), "not a setting"),
        (lambda p: rewritten(p, modules="{"), "does not describe"),
        (lambda p: altered(p, num_nodes={"value": 3}), "edge_index must be indices below N"),
        (lambda p: altered(p, num_nodes={"value": "12"}), "num_nodes must be an integer"),
        (lambda p: altered(p, coordinates=WEIGHTS), r"coordinates must be .* shape \(N 2\)"),
        (lambda p: altered(p, directed=WEIGHTS), "directed must be booleans"),
        (lambda p: altered(p, node_names={"value": ["a"]}), "do not fit together"),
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
