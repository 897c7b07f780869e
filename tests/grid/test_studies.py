import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pmhmc import InputError
from tests.grid.support import GAUSSIAN, SNAKEMAKE, call, plan_of, write_config

SMALL = {"model": "gaussian", "n_particles": [16, 256], "repeats": 200}


@pytest.mark.slow
def test_studies_run_in_the_workflow_and_only_once(tmp_path):
    studies = {"trajectory_error": SMALL, "gradient_error": SMALL}
    studies["=long $steps$"] = SMALL | {"kind": "acceptance", "step_size": 0.35, "n_steps": 20}
    config = write_config(tmp_path, studies=studies, seeds=[1], methods=["joint_hmc"])
    command = [*SNAKEMAKE, "--cores", "1", "--configfile", str(config)]
    first = call(tmp_path, *command)
    assert first.returncode == 0, first.stderr

    results = tmp_path / "results" / "grid"
    tree = xr.open_datatree(results / "studies.zarr", engine="zarr")
    assert tree.attrs["format_version"] == 1
    errors = np.log(tree["trajectory_error"]["value"].values)
    table = pd.read_csv(results / "studies" / "convergence.csv", index_col=["study", "N"])
    np.testing.assert_allclose(table["estimate"]["trajectory_error"], np.exp(errors.mean(axis=1)))
    assert table["theory"]["'=long $steps$"].between(0, 1).all()
    slope = np.diff(errors.mean(axis=1)).item() / np.log(16)
    assert f"slope {slope:.3f}" in (results / "studies" / "convergence.md").read_text("utf-8")
    assert (results / "studies" / "convergence.png").stat().st_size > 5000
    assert "Nothing to be done" in call(tmp_path, *command).stderr


@pytest.mark.parametrize(
    ("studies", "words"),
    [
        ({"aceptance": SMALL}, "Did you mean 'acceptance'"),
        ({"acceptance": SMALL | {"repeat": 3}}, "Did you mean 'repeats'"),
        ({"acceptance": SMALL | {"model": "gausian"}}, "Did you mean 'gaussian'"),
        ({"acceptance": SMALL | {"model": "diffraction"}}, "needs a gaussian model"),
        ({"acceptance": SMALL | {"n_particles": 10**9}}, "more memory"),
        ({"../up": SMALL | {"kind": "acceptance"}}, "cannot name a folder"),
    ],
)
def test_mistakes(tmp_path, studies, words):
    models = {kind: {"data": str(GAUSSIAN)} for kind in ("gaussian", "diffraction")}
    with pytest.raises(InputError, match=words):
        plan_of(write_config(tmp_path, studies=studies, models=models))
