"""Add the missing fixtures of the current format: python -m tools.write_fixtures.

Those of a released format must never change. So the modules that a later release adds get a folder
of their own, which is named after that release.
"""

from pathlib import Path

from safetensors.torch import save_file

import dgff_torch as dg
from dgff_torch.storage.files import VERSION
from tests.stored import MASK, MODULES, X, output

# The release that introduced the current format.
INTRODUCED_BY = "0.3.0"

folder = Path(__file__).parents[1] / "tests" / "fixtures" / f"v{VERSION}"
own = folder if dg.__version__ == INTRODUCED_BY else folder / dg.__version__
released = {path.stem for path in folder.rglob("*.model") if path.parent != own}
own.mkdir(exist_ok=True)
expected, states = {"x": X, "mask": MASK}, {}
for name, make in MODULES.items():
    if (stem := name.replace(" ", "-")) not in released:
        module = make()
        expected[name] = output(module)
        dg.save(module, own / f"{stem}.model")
        states |= {f"{name}/{key}": x.clone() for key, x in module.state_dict().items()}
save_file(expected, own / "expected.safetensors")
save_file(states, own / "state_dicts.safetensors")
