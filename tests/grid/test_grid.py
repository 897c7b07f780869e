"""From a config to cells: what is refused, which options apply, and what a cell's identity is."""

import json
import shutil

import pytest

from pmhmc import InputError
from pmhmc.grid import workload as grid
from pmhmc.grid.config.loading import Request, load_config
from tests.grid.support import GAUSSIAN, REPOSITORY, TROUBLE, plan_of, write_config

MODEL = {"kind": "gaussian", "data": str(GAUSSIAN)}
SLURM = {"kind": "slurm", "cores": 1, "memory": "1 GB"}


def cells_of(folder, **changes):
    plan = plan_of(write_config(folder, **changes))
    return {cell[:4]: plan.tasks[cell.key] for cell in plan.manifest.cells}


def keys_and_streams(cells):
    return {name: (task.key, task.entropy) for name, task in cells.items()}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1}, r"line \d+ \(seed\): unknown key 'seed'. Did you mean 'seeds'"),
        ({"limits": {"timout": 1}}, "Did you mean 'timeout'"),
        ({"limits": {"timeout": "soon"}}, "not a duration"),
        ({"limits": {"memory_per_cell": 4}}, "not an amount of memory"),
        ({"cluster": {"kind": "slurn"}}, "Did you mean 'slurm'"),
        ({"cluster": {"kind": "address"}}, "either `address` or `scheduler_file`"),
        ({"cluster": {"address": "tcp://127.0.0.1:1"}}, "unknown key 'address'"),
        ({"cluster": SLURM | {"wall_time": "1:00"}}, "Did you mean 'walltime'"),
        ({"cluster": {"kind": "pbs", "cores": 2}}, "give the memory of one job"),
        ({"methods": {"pm_hcm": {}}}, "Did you mean 'pm_hmc'"),
        ({"methods": {"pm_hmc": {"stepsize": 1}}}, r"\(methods.pm_hmc\).*'step_size'"),
        ({"methods": {"pm_hmc": 3}}, "expected a mapping"),
        ({"methods": {"joint_hmc": {"n_particles": 8}}}, "has no particles"),
        ({"methods": {}}, "the grid is empty"),
        ({"methods": {"pm_hmc": {"skip": True}}}, "the grid is empty"),
        ({"models": None}, "the grid is empty"),
        ({"seeds": []}, "the list is empty"),
        ({"seeds": [1, 2, 1]}, "1 is listed twice"),
        ({"seeds": "1-4"}, "expected a whole number, but found '1-4'"),
        ({"rank_by": "gradients"}, "'seconds' or 'evaluations', but found 'gradients'"),
        ({"withhold": ["mode"]}, "'start', 'covariance' or 'proposal', but found 'mode'"),
        ({"draws": None, "budget": "2.5 evaluations"}, "needs a whole number"),
        ({"draws": None, "budget": "1,5 evaluations"}, "needs a whole number"),
        ({"draws": None, "budget": "0 evaluations"}, "needs a whole number"),
        ({"draws": None, "budget": "500 gradients"}, "as in 50000 evaluations"),
        ({"models": {"a": MODEL | {"reference": {"exact": True}}}}, "either `file`"),
        ({"models": {"a": MODEL | {"reference": {"posterior": {"x": {}}}}}}, "no parameter 'x'"),
        ({"models": {"a": MODEL | {"reference": {"posteror": {}}}}}, "Did you mean 'posterior'"),
        ({"draws": True}, "not yes or no"),
        ({"draws": 2.5}, "expected a whole number"),
        ({"n_particles": [0]}, "greater than or equal to 1"),
        ({"n_particles": None}, "no N is given"),
        ({"name": "../elsewhere"}, "cannot name a folder"),
        ({"name": "{wildcard}"}, "cannot name a folder"),
        ({"models": {"..": MODEL}}, "cannot name a folder"),
        ({"models": {"/tmp/x": MODEL}}, "cannot name a folder"),
        ({"models": {"error": MODEL}}, "the cube uses the name 'error'"),
        ({"models": {"n": MODEL}}, "the cube uses the name 'n'"),
        ({"models": {"a": MODEL, "A": MODEL}}, "differ only in case"),
        ({"models": {"a": MODEL | {"data": "lost.csv"}}}, r"\(models.a.data\).*lost.csv"),
        ({"models": {"a": MODEL | {"data": None}}}, "--data a=PATH.*--config data=a=PATH"),
        ({"models": {"a": MODEL | {"prior": {}}}}, r"\(models.a\).*Did you mean 'priors'"),
        ({"models": {"a": MODEL | {"init": {"thetta": 1}}}}, "Did you mean 'theta'"),
        ({"models": {"a": {"kind": "lost.py:Model"}}}, "cannot read .*lost.py"),
        ({"models": {"a": MODEL | {"methods": {"pm_hmc": {"kind": "pm_mh"}}}, "b": MODEL}}, "own"),
        ({"limits": {"cells": 5}}, "has 6 cells, over the limit of 5"),
        ({"n_particles": 10**9}, r"needs about [\d.]+ [GT]iB of memory, over the limit of 4.00"),
        ({"draws": 10**5, "limits": {"memory_per_cell": "1 MB"}}, "needs about"),
    ],
)
def test_a_mistake_is_refused_with_its_file_and_cure(tmp_path, changes, words):
    with pytest.raises(InputError, match=f"grid.yaml.*{words}"):
        cells_of(tmp_path, **changes)


def test_the_most_specific_option_wins(tmp_path):
    own = {"draws": 30, "n_particles": 8, "init": {"theta": 1.5}}
    methods = {"pm_hmc": {"n_steps": 5}, "joint_hmc": {"skip": True}, "pm_slice": {"draws": 50}}
    cells = cells_of(
        tmp_path,
        seeds=1,
        methods={"pm_hmc": {"n_steps": 3, "mass": "unit"}, "joint_hmc": {}, "pm_mh": {"draws": 40}},
        models={"plain": MODEL, "special": MODEL | own | {"methods": methods}},
    )
    options = {name[:3]: task.settings.canonical() for name, task in cells.items()}
    assert {name: each["draws"] for name, each in options.items()} == {
        ("plain", "pm_hmc", 1): 200,
        ("plain", "pm_hmc", 4): 200,
        ("plain", "joint_hmc", 1): 200,
        ("plain", "pm_mh", 1): 40,
        ("plain", "pm_mh", 4): 40,
        ("special", "pm_hmc", 8): 30,
        ("special", "pm_mh", 8): 40,
        ("special", "pm_slice", 8): 50,
    }
    expected = cells_of(
        tmp_path, seeds=1, **own, methods={"pm_hmc": {"n_steps": 5, "mass": "unit"}}
    )["gaussian", "pm_hmc", 8, 1]
    assert cells["special", "pm_hmc", 8, 1].key == expected.key


def test_a_lone_number_for_seeds_is_one_seed_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="the one seed 4"):
        assert load_config(Request(str(write_config(tmp_path, seeds=4)))).grid.seeds == [4]


def test_identity_ignores_order_labels_paths_and_the_cluster(tmp_path):
    first = keys_and_streams(cells_of(tmp_path))
    shutil.copy(GAUSSIAN, tmp_path / "moved.csv")
    second = keys_and_streams(
        cells_of(
            tmp_path,
            name="other",
            seeds=[3, 2, 1],
            n_particles=[4, 2, 1],
            models={"renamed": {"kind": "gaussian", "data": "moved.csv"}},
            methods={"joint_hmc": None, "pm_mh": None, "ours": {"kind": "pm_hmc"}},
            cluster=SLURM,
        )
    )
    assert set(first.values()) < set(second.values())
    assert len({stream for _, stream in second.values()}) == len(second)


@pytest.mark.parametrize(
    "changes",
    [
        {"draws": 201},
        {"warmup": 101},
        {"methods": {"pm_hmc": {"step_size": 0.1}}},
        {"models": {"gaussian": MODEL | {"priors": {"theta": "normal(0, 1)"}}}},
        {"models": {"gaussian": {"simulate": {"seed": 1, "n_groups": 30}}}},
    ],
)
def test_another_problem_has_other_keys_and_streams(tmp_path, changes):
    before = keys_and_streams(cells_of(tmp_path)).values()
    after = keys_and_streams(cells_of(tmp_path, **changes)).values()
    assert not {part for each in before for part in each} & {
        part for each in after for part in each
    }


def test_other_code_changes_the_key_but_not_the_stream(tmp_path, monkeypatch):
    before = cells_of(tmp_path)
    monkeypatch.setattr(grid, "source_hash", lambda: "other")
    for name, task in cells_of(tmp_path).items():
        assert task.key != before[name].key
        assert task.entropy == before[name].entropy


def test_the_text_and_arguments_of_a_users_model_are_part_of_the_key(tmp_path):
    def keys(**arguments):
        model = {"kind": "trouble.py:Trouble", "trouble": "raises", "switch": "off"} | arguments
        return {task.key for task in cells_of(tmp_path, models={"own": model}).values()}

    shutil.copy(TROUBLE, tmp_path)
    original = keys()
    assert keys() == original
    assert not keys(trouble="kills") & original
    (tmp_path / "trouble.py").write_text(TROUBLE.read_text() + "SCALE = 2\n")
    assert not keys() & original


def test_data_can_come_from_the_command_line(tmp_path, monkeypatch):
    config = write_config(tmp_path, models={"gaussian": {"data": None}})
    monkeypatch.chdir(GAUSSIAN.parent)
    supplied = plan_of(config, data={"gaussian": GAUSSIAN.name})
    with pytest.raises(InputError, match="Did you mean 'gaussian'"):
        plan_of(config, data={"gausian": GAUSSIAN.name})
    assert supplied.manifest.digest() == plan_of(write_config(tmp_path)).manifest.digest()


def test_overrides_from_the_command_line_read_like_the_file(tmp_path):
    overrides = {"seeds": ["7"], "methods": {"pm_hmc": {"step_size": "1e-2"}}}
    cluster = {"cluster": SLURM | {"cores": "4"}}
    overridden = plan_of(write_config(tmp_path), overrides=overrides | cluster)
    methods = {"pm_hmc": {"step_size": 0.01}, "joint_hmc": {}}
    written = plan_of(write_config(tmp_path, seeds=[7], methods=methods))
    assert overridden.manifest.digest() == written.manifest.digest()
    assert overridden.config.cluster.model_extra["cores"] == 4


THETA = {"theta": {"mean": 1.5, "sd": 0.25}}


def reference_from(folder, content, **where):
    (folder / "known.json").write_text(json.dumps(content))
    model = MODEL | {"reference": {"file": "known.json", **where} if where else "known.json"}
    return plan_of(write_config(folder, models={"toy": model})).manifest.models["toy"]


@pytest.mark.parametrize(
    ("content", "where"),
    [
        (THETA, {}),
        ({"posterior": THETA, "method": "quadrature"}, {}),
        ({"other": {"posterior": {}}, "toy": {"model": {}, "posterior": THETA}}, {}),
        ({"other": {"posterior": THETA}}, {"entry": "other"}),
    ],
)
def test_a_reference_is_read_from_a_file(tmp_path, content, where):
    model = reference_from(tmp_path, content, **where)
    assert model.reference_key is None
    assert model.given_reference["source"] == "file"
    assert model.given_reference["mean"] == {"theta": 1.5}
    assert model.given_reference["sd"] == {"theta": 0.25}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"thet": THETA["theta"]}, "Did you mean 'theta'"),
        ({"theta": {"mean": 1, "sd": 0}}, "positive sd"),
        ({"theta": 1.5}, "positive sd"),
        ({"other": {"posterior": THETA}}, "no entry 'toy'"),
        ([], "holds no parameters"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=f"known.json.*{words}"):
        reference_from(tmp_path, content)


@pytest.mark.parametrize(
    ("exact", "source", "error"), [(False, "config", 0.04), (True, "exact", 0)]
)
def test_a_reference_can_stand_in_the_config(tmp_path, exact, source, error):
    theta = THETA["theta"] | {"square_sd": 0.8, "mcse_mean": 0.05, "q97.5": 2, "q5": 1, "ess": 9}
    model = MODEL | {"reference": {"posterior": {"theta": theta}, "exact": exact}}
    plan = plan_of(write_config(tmp_path, models={"toy": model}))
    given = plan.manifest.models["toy"].given_reference
    assert (given["source"], given["error"]["theta"]) == (source, pytest.approx(error))
    assert given["square_sd"] == {"theta": 0.8}
    assert given["quantiles"] == {"theta": [(5, 1), (97.5, 2)]}


def test_the_outside_references_are_accepted(tmp_path, outside_data, references):
    named = {"reference": str(outside_data / "references.json")}
    models = {
        label: entry["model"] | {"data": str(outside_data / entry["model"]["data"])} | named
        for label, entry in references.items()
    }
    for label, model in plan_of(write_config(tmp_path, models=models)).manifest.models.items():
        posterior = references[label]["posterior"]
        assert model.given_reference["sd"] == {name: posterior[name]["sd"] for name in posterior}


def test_the_default_grid_compares_six_methods_on_three_models():
    manifest = plan_of(REPOSITORY / "configs" / "demo.yaml").manifest
    assert len({cell[:2] for cell in manifest.cells}) == 3 * 6
    for model in manifest.config["models"].values():
        assert len(model["methods"]["pm_hmc"]["n_particles"]) >= 3
    assert len(manifest.config["seeds"]) == 4
