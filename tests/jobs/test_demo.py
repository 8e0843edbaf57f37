import re

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from dgff_torch.jobs.cli import main


def test_demo_prints_every_method_and_saves_a_map(tmp_path):
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path / "map.png")])
    assert result.exit_code == 0, result.output
    errors = dict(re.findall(r"^(\S.*?) +(\d+\.\d\d) +\d+\.\d\d$", result.output, re.M))
    # PyGSP's harmonic interpolation has an RMSE of 2.4 degrees on this data.
    assert float(errors["Harmonic interpolation"]) == pytest.approx(2.4, abs=0.1)
    assert float(errors["l1 on the LiDGFF"]) < float(errors["l1 on the GFB"]) < 4
    assert float(errors["Imputer"]) < 0.75 * float(errors["Harmonic interpolation"])
    assert imread(tmp_path / "map.png").std() > 0
