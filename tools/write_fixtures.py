"""Write the fixtures of the current format: python -m tools.write_fixtures.

Do so only until that format is released. After that they must never change.
"""

from pathlib import Path

from safetensors.torch import save_file

import dgff_torch as dg
from dgff_torch.storage.files import VERSION
from tests.stored import MASK, MODULES, X, output

folder = Path(__file__).parents[1] / "tests" / "fixtures" / f"v{VERSION}"
folder.mkdir(exist_ok=True)
expected, states = {"x": X, "mask": MASK}, {}
for name, make in MODULES.items():
    module = make()
    expected[name] = output(module)
    dg.save(module, folder / f"{name.replace(' ', '-')}.model")
    states |= {f"{name}/{key}": x.clone() for key, x in module.state_dict().items()}
save_file(expected, folder / "expected.safetensors")
save_file(states, folder / "state_dicts.safetensors")
