"""Coverage-guided fuzzing of the model loader, with valid checksums. It is not part of CI.

    pip install atheris
    python tools/fuzz_models.py CORPUS -max_total_time=600 -timeout=20 -rss_limit_mb=1500

An input picks a fixture, and edits of its description and tensors. Any error but a ValueError is a
find.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import atheris
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

with atheris.instrument_imports(include=["dgff_torch"]):
    import dgff_torch as dg
    from dgff_torch.storage.files import digest

ODD = [None, True, 0, -1, 1, 2, 10**12, 10**400, 0.5, float("nan"), "", "a.b", "_modules", "GFB"]
ODD += ["total_variation", [], {}, [[]], ["a"], {"value": 3}, {"module": 0}, {"function": "Graph"}]
DTYPES = [torch.bool, torch.uint8, torch.int64, torch.float16, torch.float8_e5m2, torch.complex64]
CHANGES = [
    lambda x: x[..., :0],
    lambda x: x[1:],
    lambda x: x[None],
    lambda x: x.flatten(),
    lambda x: x.sum(),
    lambda x: x * -3,
    lambda x: x + 2**40,
    lambda x: x.new_empty(0, 2**40),
    *(lambda x, dtype=dtype: x.to(dtype) for dtype in DTYPES),
]


def places(value):
    """Every (container, key) in some JSON."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def run(data: bytes) -> None:
    draw = atheris.FuzzedDataProvider(data)
    header, tensors = draw.PickValueInList(FIXTURES)
    modules, tensors = json.loads(header["modules"]), dict(tensors)
    while draw.remaining_bytes() > 2 and (every := list(places(modules))):
        (holder, key), edit = draw.PickValueInList(every), draw.ConsumeIntInRange(0, 5)
        other, other_key = draw.PickValueInList(every)
        if edit == 0:
            del holder[key]
        elif edit == 1:
            holder[key] = json.loads(json.dumps(draw.PickValueInList(ODD)))
        elif edit == 2:
            holder[key] = json.loads(json.dumps(other[other_key]))
        elif edit == 3 and isinstance(holder, dict):
            holder[str(draw.PickValueInList([other_key, *ODD[10:14]]))] = holder.pop(key)
        elif edit == 4 and type(holder[key]) is int:
            holder[key] += draw.ConsumeIntInRange(-2, 2)
        elif tensors:
            name = draw.PickValueInList(sorted(tensors))
            with contextlib.suppress(RuntimeError, IndexError, TypeError):
                tensors[name] = draw.PickValueInList(CHANGES)(tensors[name]).contiguous().clone()
    text = json.dumps(modules)
    save_file(tensors, PATH, header | {"modules": text, "sha256": digest(text, tensors)})
    with contextlib.suppress(ValueError):
        dg.load(PATH)


def read(path: Path) -> tuple[dict[str, str], dict[str, torch.Tensor]]:
    with safe_open(path, "pt") as file:
        return file.metadata(), {key: x.clone() for key, x in load_file(path).items()}


if __name__ == "__main__":
    FIXTURES = list(map(read, sorted(Path(__file__).parents[1].glob("tests/fixtures/*/*.model"))))
    PATH = Path(tempfile.mkdtemp(), "model")
    Path(sys.argv[1]).mkdir(exist_ok=True)
    atheris.Setup([*sys.argv, "-max_len=40", f"-artifact_prefix={sys.argv[1]}-"], run)
    atheris.Fuzz()
