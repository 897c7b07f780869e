"""Sweeps, budgets, automatic N and users' own samplers in a grid."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pmhmc import InputError
from pmhmc.fitting.diagnostics import r_hat
from pmhmc.grid.config.document import Document
from pmhmc.grid.config.loading import check_folder_name
from pmhmc.grid.config.schema import ModelEntry
from pmhmc.grid.config.sweeps import expand
from pmhmc.grid.store.swept import swept_coordinates
from pmhmc.samplers.budget import Budget
from tests.grid.support import plan_of, run_grid, write_config
from tests.grid.test_grid import MODEL, cells_of, keys_and_streams

WALK = """
import numpy as np, pmhmc

class Walk(pmhmc.Sampler):
    def __init__(self, scale=0.5):
        self.scale = scale

    def chain(self, target, rng):
        from kit.steps import step
        theta, u = target.start
        value = target.log_density(theta, u)
        while True:
            moved = theta + self.scale * step(rng, theta.shape)
            new = target.log_density(moved, rng.normal(size=u.shape))
            if np.log(rng.random()) < new - value:
                theta, value = moved, new
            yield theta
"""
STEPS = "def step(rng, shape):\n    return rng.normal(size=shape)\n"
SIZES, DATA_SEEDS = [8, 16, 32], [1, 2, 3, 4, 5]


def write_walk(folder):
    (folder / "kit").mkdir(parents=True)
    (folder / "walk.py").write_text(WALK)
    (folder / "kit" / "steps.py").write_text(STEPS)


@pytest.mark.slow
def test_three_sizes_by_five_data_sets_run(tmp_path):
    sweep = {"simulate.n_groups": SIZES, "simulate.seed": DATA_SEEDS}
    models = {"toy": {"kind": "gaussian", "sweep": sweep}, "file": MODEL}
    results = run_grid(tmp_path, models=models, methods=["pm_hmc"], n_particles=1, seeds=[1])
    cube = xr.open_zarr(results.cube).load()
    assert (cube.status == "ok").all()
    assert json.loads(cube.attrs["swept_model_keys"]) == ["n_groups", "data_seed"]
    assert cube.base_model.values.tolist() == ["toy"] * 15 + ["file"]
    np.testing.assert_array_equal(cube.n_groups, [*np.repeat(SIZES, 5), np.nan])
    np.testing.assert_array_equal(cube.data_seed, [*DATA_SEEDS * 3, np.nan])
    assert cube.model.values[1] == "toy(n_groups=8, data_seed=2)"
    tree = xr.open_datatree(results.cube, engine="zarr")
    groups = [tree[label] for label in cube.model.values[:15]]
    assert len({group.reference_mean.values[0] for group in groups}) == 15
    exact_sd = (1 / 10 + np.repeat(SIZES, 5) / 1.1) ** -0.5
    np.testing.assert_allclose([group.reference_sd.values[0] for group in groups], exact_sd)


@pytest.mark.slow
def test_a_users_sampler_races_on_a_budget_with_automatic_n(tmp_path):
    write_walk(tmp_path)
    methods = {
        "walk": {"kind": "walk.py:Walk", "n_particles": 2, "sweep": {"scale": [0.3, 0.6]}},
        "pm_hmc": {"draws": 200, "n_particles": ["auto", 2]},
        "forms": {"kind": "pm_hmc", "n_particles": 2, "sweep": {"particles": ["lattice"]}},
    }
    results = run_grid(tmp_path, methods=methods, draws=None, budget="0.3s")
    cube = xr.open_zarr(results.cube).sel(model="gaussian").load()
    assert cube.N.values.tolist() == [0, 2]
    assert (cube.status.sel(N=2) == "ok").all(), cube.reason.values
    assert json.loads(cube.attrs["swept_method_keys"]) == ["scale", "method_particles"]
    np.testing.assert_array_equal(cube.scale, [0.3, 0.6, np.nan, np.nan])
    assert cube.method_particles.isnull().values.tolist() == [True, True, True, False]
    assert cube.particles.sel(N=2, seed=1).values.tolist() == ["independent"] * 3 + ["lattice"]
    tuned = cube.sel({"method": "pm_hmc"})
    assert (tuned.n_particles_used.sel(N=0) >= 1).all() and (tuned.n_draws == 200).all()
    group = xr.open_zarr(results.cube, group="gaussian").sel(N=2)
    lengths = cube.n_draws.sel(N=2)
    np.testing.assert_array_equal(group.draws.count(["draw", "parameter"]), lengths)
    shared = group.draws[0, :, : int(lengths[0].min())].values
    np.testing.assert_allclose(cube.r_hat.sel(N=2)[0], r_hat(shared)[0])


def test_an_edit_reruns_just_the_cells_that_use_the_file(tmp_path):
    def cells(folder):
        return keys_and_streams(cells_of(folder, methods={"pm_mh": {}, "walk.py:Walk": {}}))

    write_walk(tmp_path / "here")
    before = cells(tmp_path / "here")
    moved = shutil.copytree(tmp_path / "here", tmp_path / "there")
    (moved / "kit" / "plots.py").write_text("import matplotlib")
    assert cells(moved) == before
    (moved / "kit" / "steps.py").write_text(STEPS + "# edited")
    for name, (key, stream) in cells(moved).items():
        assert (key == before[name][0], stream) == (name[1] == "pm_mh", before[name][1])


def test_a_task_needs_none_of_the_drivers_files(tmp_path):
    folder = tmp_path / "driver"
    write_walk(folder)
    (folder / "own.py").write_text("from base import Own")
    (folder / "base.py").write_text("import pmhmc\nclass Own(pmhmc.models.Gaussian): ...")
    models = {"own": {"kind": "own.py:Own", "simulate": {"seed": 1, "n_groups": 5}}}
    task, *_ = cells_of(folder, models=models, methods=["walk.py:Walk"]).values()
    shutil.rmtree(folder)
    assert task.run(task.recipe.build(tmp_path), lambda _: None).arrays["draws"].shape == (200, 1)


def test_a_swept_cell_is_the_cell_written_out(tmp_path):
    paper = {"kind": "pm_hmc", "sweep": {"step_size": [0.1, 0.2], "n_steps": [3, 4]}}
    models = {
        "a": MODEL | {"methods": {"paper": {"mass": "unit"}}},
        "b": MODEL | {"methods": {"paper": {"n_steps": 9}}},
    }
    cells = cells_of(tmp_path, models=models, methods={"paper": paper})
    assert len(cells) == (4 + 2) * 4
    assert cells["b", "paper(step_size=0.2)", 4, 1].settings.options.n_steps == 9
    plain = cells_of(tmp_path, methods={"pm_hmc": {"step_size": 0.2, "n_steps": 3, "mass": "unit"}})
    swept = cells["a", "paper(n_steps=3, step_size=0.2)", 4, 1]
    assert swept.key == plain["gaussian", "pm_hmc", 4, 1].key


def test_the_nearer_of_draws_and_budget_wins(tmp_path):
    methods = {"pm_hmc": {}, "pm_mh": {"draws": 30}, "pm_slice": {"sweep": {"budget": ["1min"]}}}
    models = {"a": MODEL, "b": MODEL | {"budget": "2s", "methods": {"pm_mh": {"budget": 3}}}}
    cells = cells_of(tmp_path, models=models, methods=methods, seeds=[1], n_particles=1)
    budgets = [task.settings.budget for task in cells.values()]
    assert budgets == [None, None, *map(Budget, [60, 2, 3, 60])]
    plan = plan_of(write_config(tmp_path), overrides={"budget": "500ms"})
    assert plan.tasks[plan.manifest.cells[0].key].settings.budget == Budget(0.5)


def test_a_budgets_draws_are_cut_to_the_memory_limit(tmp_path):
    limits = {"memory_per_cell": "2 MB"}
    task, *_ = cells_of(tmp_path, draws=None, budget=1, limits=limits).values()
    assert 1.99e6 < task.settings.estimated_bytes(task.recipe.build(tmp_path)) <= 2e6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sweep:\n  step_size:\n  - 0.1\n  - -1", r"line 8 \(methods.pm_hmc.sweep.step_size\)"),
        ("sweep:\n  n_steps: [1]\n  stepsize: [1]", "line 7 .*Did you mean 'step_size'"),
        ("sweep:\n  draws: [10, 0]", r"line 6 \(methods.pm_hmc.sweep.draws\).*greater than"),
        ("sweep:\n  n_steps: 3", "line 6 .*expected a list"),
        ("sweep:\n  init: {theta: [1]}", r"line 6 .*`init.theta: \[1, 2\]`"),
        ("sweep: {n_steps: []}", "line 5 .*the list is empty"),
        ("sweep: {n_steps: [1, 1]}", "1 is listed twice"),
        ("sweep: {skip: [true]}", "cannot be swept"),
        ("sweep: [n_steps]", "line 5 .*expected a mapping"),
        ("mass: unit\nsweep: {mass.x: [1]}", "line 6 .*`mass` is not a mapping"),
        ("draws: 5\nbudget: 1s", "line 6 .*in place of `draws`"),
        ("draws: 5\nsweep: {budget: [1s]}", "line 6 .*in place of `draws`"),
        ("budget: soon", "line 5 .*not a duration"),
        ("n_particles: [Auto, 2]", "line 5 .*a whole number or auto"),
        ("kind: lost.py:Walk", "line 5 .*cannot read .*lost.py"),
    ],
)
def test_a_mistake_is_shown_at_its_line(tmp_path, text, words):
    start = "n_particles: auto\nmodels: {gaussian: {simulate: {seed: 1}}}\nmethods:\n  pm_hmc:"
    (tmp_path / "grid.yaml").write_text("\n    ".join([start, *text.split("\n")]))
    with pytest.raises(InputError, match=words):
        plan_of(tmp_path / "grid.yaml")


@pytest.mark.parametrize(
    ("sweep", "changes", "words"),
    [
        ({"priors.thta": ["normal(0, 1)"]}, {}, r"sweep.priors.thta\).*Did you mean 'theta'"),
        ({"data": ["lost.csv"]}, {}, r"sweep.data\).*cannot read"),
        ({"draws": [10]}, {"methods": {"pm_mh": {"budget": 1}}}, "overrules it"),
        ({key: list(range(50)) for key in "abcdef"}, {}, "15,625,000,000 combinations"),
        ({"budget": [9]}, {"limits": {"timeout": 5}}, "would always time out"),
    ],
)
def test_a_models_sweep_is_checked(tmp_path, sweep, changes, words):
    with pytest.raises(InputError, match=words):
        cells_of(tmp_path, models={"a": MODEL | {"sweep": sweep}}, **changes)


def test_one_reference_for_different_data_sets_draws_a_warning(tmp_path):
    (tmp_path / "known.json").write_text('{"theta": {"mean": 1, "sd": 1}}')
    model = {"reference": "known.json", "sweep": {"simulate.seed": [1, 2]}}
    with pytest.warns(UserWarning, match="one reference serves"):
        cells_of(tmp_path, models={"gaussian": model})


@pytest.mark.slow
@given(st.lists(st.text(max_size=200), min_size=1, max_size=3, unique=True))
def test_any_values_give_distinct_labels_that_name_folders(values):
    entry = ModelEntry(sweep={"formula": values, "priors.beta[a.b/c]": values})
    labels = [each.label for each in expand("m", entry, Document("grid.yaml"), (), 9)]
    assert len(set(labels)) == len(values) ** 2
    for label in labels:
        check_folder_name(label, forbidden='/\\<>:"|?*')


@pytest.mark.slow
def test_names_that_clash_are_kept_apart():
    model = dict.fromkeys(["priors.sd", "simulate.truth.sd", "simulate.seed", "scale", "toy"], 1)
    method = dict.fromkeys(["scale", "seed", "init.beta[a.b]"], 1)
    assert list(swept_coordinates({"model": {"toy": model}, "method": {"walk": method}})) == [
        *("priors_sd", "simulate_truth_sd", "data_seed", "scale", "model_toy"),
        *("method_scale", "method_seed", "beta[a.b]"),
    ]
