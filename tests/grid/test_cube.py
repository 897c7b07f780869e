"""The cube's layout and numbers, the stored format, and the examples in the manual."""

import json
import re
import shutil
import sys
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pmhmc import InputError
from pmhmc.fitting.diagnostics import ess_bulk, r_hat
from pmhmc.grid.computed_references import Density, Reference
from pmhmc.grid.store import cube_group
from pmhmc.grid.store.cells import CellStore, Record
from pmhmc.grid.store.cube import assemble_cube
from pmhmc.grid.store.folder import ROOT_NAMES, ResultsFolder
from pmhmc.grid.store.manifest import Manifest
from pmhmc.report.tables import write_tables
from pmhmc.report.terminal import closing_lines
from tests.grid.support import GAUSSIAN, REPOSITORY, call, plan_of, run_grid, write_config
from tests.report.test_page import Page

FORMAT_1 = REPOSITORY / "tests" / "fixtures" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")
FORMAT_3 = FORMAT_1.with_name("format_3")


def examples(page, language):
    text = (REPOSITORY / "docs" / page).read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture(scope="module")
def results(tmp_path_factory, running_cluster):
    frozen = {"kind": "pm_mh", "scale": 1e9, "n_particles": 2, "draws": 100}
    return run_grid(
        tmp_path_factory.mktemp("cube"),
        draws=2000,
        methods={"pm_hmc": {}, "joint_hmc": {}, "<frozen> θ": frozen},
        cluster=running_cluster,
    )


@pytest.mark.slow
def test_the_cube_opens_without_pmhmc_and_without_warnings(results, tmp_path):
    script = (
        "import sys, xarray as xr\n"
        "xr.open_zarr(sys.argv[1]).load()\n"
        "xr.open_zarr(sys.argv[1], group='gaussian').load()\n"
        "xr.open_datatree(sys.argv[1], engine='zarr').load()\n"
        "assert 'pmhmc' not in sys.modules"
    )
    opened = call(tmp_path, sys.executable, "-W", "error", "-c", script, str(results.cube))
    assert (opened.returncode, opened.stderr) == (0, "")


def test_the_layout(results):
    cube, group = xr.open_zarr(results.cube), xr.open_zarr(results.cube, group="gaussian")
    assert set(cube.variables) <= set(ROOT_NAMES)
    assert cube.status.dims == ("model", "method", "N", "seed")
    assert cube.N.values.tolist() == [1, 2, 4]
    assert cube.status.sel(model="gaussian", seed=1).values.tolist() == [
        ["ok", "absent", "ok"],
        ["ok", "absent", "absent"],
        ["absent", "stuck", "absent"],
    ]
    assert cube.method_kind.values.tolist() == ["pm_hmc", "joint_hmc", "pm_mh"]
    assert group.draws.dims == ("method", "N", "seed", "draw", "parameter")
    assert group.draws.encoding["chunks"] == (1, 1, 1, 2000, 1)
    counts = group.draws.count(["draw", "parameter"])
    np.testing.assert_array_equal(counts, cube.n_draws.sel(model="gaussian").fillna(0))
    assert cube.attrs["format_version"] == 3
    assert cube.attrs["cpu"]
    assert json.loads(cube.attrs["versions"])["numpy"] == np.__version__
    resolved = json.loads(cube.attrs["config"])["models"]["gaussian"]["methods"]["pm_hmc"]
    assert (resolved["proposal"], resolved["n_particles"]) == ("fitted", [1, 4])


def test_the_numbers_follow_from_the_draws(results):
    where = {"method": "pm_hmc", "N": 4}
    cube = xr.open_zarr(results.cube).sel(model="gaussian")
    cell, group = cube.sel(where), xr.open_zarr(results.cube, group="gaussian").sel(where)
    draws = group.draws.values
    y = np.loadtxt(GAUSSIAN, skiprows=1)
    variance = 1 / (1 / 10 + len(y) / 1.1)
    error = (draws.mean(axis=(1, 2)) - variance * y.sum() / 1.1) ** 2 / variance
    assert cube.reference_source.values == "exact"
    np.testing.assert_allclose(cell.error, error, rtol=1e-6)
    np.testing.assert_allclose(cell.r_hat, r_hat(draws)[0])
    np.testing.assert_allclose(cell.ess_bulk, [ess_bulk(chain[None])[0] for chain in draws])
    np.testing.assert_allclose(cell.ess_per_second, cell.ess_bulk / cell.seconds)
    np.testing.assert_allclose(cell.least_ess, np.minimum(cell.ess_bulk, cell.ess_tail))
    np.testing.assert_allclose(cell.least_ess_per_second, cell.least_ess / cell.seconds)
    np.testing.assert_allclose(cell.acceptance, group.acceptance_rate.mean("draw"))

    frozen = cube.sel({"method": "<frozen> θ", "N": 2})
    assert frozen.ess_bulk.isnull().all()
    assert frozen.error.notnull().all()


@pytest.mark.parametrize("first_two", [slice(2), slice(6, 8)], ids=["today", "0.1"])
def test_the_five_queries_of_the_manual(results, tmp_path, monkeypatch, first_two):
    shutil.copytree(results.cube, tmp_path / "results" / "demo" / "cube.zarr")
    monkeypatch.chdir(tmp_path)
    opening, *queries = examples("cube.md", "python")
    assert len(queries) == 8
    found = {}
    for code in (opening, *queries[first_two], *queries[2:6]):
        exec(code, found)
    assert found["efficiency"].sel({"method": "<frozen> θ", "N": 2}).values == 0
    assert found["best"]["gaussian"][1] in ("pm_hmc", "joint_hmc")
    assert found["troubled"].status.tolist() == ["stuck", "stuck"]
    assert found["chain"].shape == (2000, 1)
    assert found["curve"].iloc[-1] < found["curve"].iloc[0]
    assert found["within_two"].max() == 1
    cell = found["cube"].sel({"method": "pm_hmc", "N": 4})
    standard_error = float(cell.ess_bulk.sum()) ** -0.5
    assert abs(found["bias"].sel({"method": "pm_hmc", "N": 4}).values) < 6 * standard_error


def test_the_configs_of_the_manual(tmp_path):
    shutil.copytree(GAUSSIAN.parent, tmp_path / "data")
    settings = [3 + 3 + 2 + 2 + 2, 6 * (4 + 1)]
    for text, count in zip(examples("config.md", "yaml"), settings, strict=True):
        (tmp_path / "study.yaml").write_text(text)
        assert len(plan_of(tmp_path / "study.yaml").manifest.cells) == 4 * count
    kinds = []
    for cluster in examples("clusters.md", "yaml"):
        config = write_config(tmp_path)
        config.write_text(config.read_text() + cluster)
        kinds.append(plan_of(config).config.cluster.kind)
    assert kinds == ["local", "address", "address", "slurm"]


def test_a_store_of_format_1_still_gives_its_cube(tmp_path):
    copy = ResultsFolder(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    assemble_cube(copy, "test")
    assert set(xr.open_zarr(copy.cube).status.values.flat) == {"ok", "stuck", "failed", "absent"}
    for group in (None, "gaussian"):
        kept = xr.open_zarr(FORMAT_1 / "cube.zarr", group=group)
        made = xr.open_zarr(copy.cube, group=group).reset_coords(drop=True)
        xr.testing.assert_allclose(made[list(kept)], kept)


@pytest.mark.slow
def test_a_grid_runs_on_in_a_folder_of_format_1(tmp_path, running_cluster):
    shutil.copytree(FORMAT_1, tmp_path / "results" / "grid")
    results = run_grid(tmp_path, methods=["pm_hmc"], n_particles=1, cluster=running_cluster)
    assert (xr.open_zarr(results.cube).status == "ok").all()
    assert all((results.cells / kept.name).exists() for kept in (FORMAT_1 / "cells").iterdir())


def assert_assembled_as_kept(folder, model, tmp_path):
    copy = ResultsFolder(shutil.copytree(folder, tmp_path / "copy"))
    assemble_cube(copy, "test")
    for group in (None, model):
        kept = xr.open_zarr(folder / "cube.zarr", group=group).load()
        xr.testing.assert_allclose(xr.open_zarr(copy.cube, group=group)[list(kept)].load(), kept)


@pytest.mark.parametrize("draws_a_chunk", [7, 100_000])
def test_a_store_of_format_2_still_gives_its_cube(tmp_path, monkeypatch, draws_a_chunk):
    monkeypatch.setattr(cube_group, "_MOST_DRAWS_A_CHUNK", draws_a_chunk)
    assert_assembled_as_kept(FORMAT_2, "gaussian(n_groups=5)", tmp_path)
    write_tables(FORMAT_2 / "cube.zarr", tmp_path)
    assert "lattice" in (tmp_path / "ess.md").read_text("utf-8")


def test_a_store_of_format_3_still_gives_its_cube(tmp_path):
    assert_assembled_as_kept(FORMAT_3, "gaussian", tmp_path)
    write_tables(FORMAT_3 / "cube.zarr", tmp_path)
    walk = pd.read_csv(tmp_path / "cost.csv", index_col="method").loc["walk"]
    assert walk.setup_evaluations + walk.warmup_evaluations + walk.sampling_evaluations == 400
    assert "per 1,000 evaluations" in closing_lines(FORMAT_3 / "cube.zarr")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kept", "is_assembled_again"), [(FORMAT_1, False), (FORMAT_2, False), (FORMAT_1, True)]
)
def test_results_without_counts_still_have_their_page(tmp_path, kept, is_assembled_again):
    copy = ResultsFolder(shutil.copytree(kept, tmp_path / "copy"))
    if is_assembled_again:
        assemble_cube(copy, "test")
        assert xr.open_zarr(copy.cube).evaluations_to_accuracy.isnull().all()
    write_tables(copy.cube, copy.tables)
    page = Page(copy.cube)
    assert "Effective sample size" in page.text
    assert "was given" not in page.text and "never" not in page.text


def test_an_ess_at_the_estimators_cap_is_marked(tmp_path):
    copy = ResultsFolder(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    store, key = CellStore(copy.cells), Manifest.load(copy.manifest).cells[0].key
    record, cap = store.read(key), ess_bulk(np.resize([1.0, -1.0], (1, 40, 1)))[0]
    record.facts["summary"] |= {"ess_bulk": [cap], "ess_tail": [cap]}
    store.write(key, record.sealed(key))
    assemble_cube(copy, "test")
    marks = xr.open_zarr(copy.cube).ess_is_capped.sel({"method": "pm_hmc", "N": 1})
    assert marks.values.tolist() == [[1, 0]]


def test_a_cube_of_format_1_can_still_be_reported(tmp_path):
    write_tables(FORMAT_1 / "cube.zarr", tmp_path)
    assert "stuck" in (tmp_path / "ess.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("label", ["0", "no", "my model #1?", "<b>é", "draws", "a::b", "a%20b"])
def test_an_odd_label_names_its_group(tmp_path, label):
    copy = ResultsFolder(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    copy.manifest.write_text(copy.manifest.read_text().replace('"gaussian"', json.dumps(label)))
    assemble_cube(copy, "test")
    assert xr.open_zarr(copy.cube).model.values.tolist() == [label]
    assert xr.open_zarr(copy.cube, group=label).draws.count() == 3 * 40


def test_a_references_density_reaches_the_cube(tmp_path):
    copy = ResultsFolder(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    key = Manifest.load(copy.manifest).models["gaussian"].reference_key
    density = Density("sigma", "lambda", [1.0, 2.0], [5.0], [[0.25, 0.75]])
    record = Record({"reference": asdict(Reference(source="quadrature", density=density))})
    CellStore(copy.cells).write(key, record.sealed(key))
    assemble_cube(copy, "test")
    stored = xr.open_zarr(copy.cube, group="gaussian").reference_density
    assert stored.attrs == {"x": "sigma", "y": "lambda"}
    assert stored.sel(density_x=2, density_y=5).values == 0.75


def test_a_later_format_is_refused(tmp_path):
    content = json.loads((FORMAT_1 / "manifest.json").read_text()) | {"format_version": 2}
    (tmp_path / "manifest.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="format version 2"):
        Manifest.load(tmp_path / "manifest.json")
