import json

import numpy as np
import pytest
import yaml

import pmhmc
from pmhmc.estimators.target import GRADIENT
from tests.grid.support import REPOSITORY, draws_of, plan_of, run_grid
from tests.support import assert_mean

SUITE = REPOSITORY / "configs" / "suite"


def models_of(name):
    return plan_of(REPOSITORY / "configs" / f"{name}.yaml").manifest.config["models"].values()


def test_the_scaling_grid_gives_every_method_the_same_time():
    methods = [options for model in models_of("scaling") for options in model["methods"].values()]
    assert len({options["budget"] for options in methods}) == 1
    assert {"independent", "lattice"} <= {options["particles"] for options in methods}


def test_the_papers_method_keeps_its_step_and_its_particles():
    for model in models_of("paper"):
        assert model["methods"]["pm_hmc"]["step_size"] > 0
        assert model["methods"]["pm_hmc"]["particles"] == "independent"
        assert model["methods"]["defaults"]["n_particles"] == ["auto"]


@pytest.mark.slow
def test_the_suite_has_counted_budgets_and_precise_references():
    plan = plan_of(REPOSITORY / "configs" / "suite.yaml")
    assert len(plan.manifest.models) == 12
    for model in plan.manifest.config["models"].values():
        [budget] = {options["budget"] for options in model["methods"].values()}
        assert budget.endswith("evaluations") and {"pm_hmc", "nuts(warmup=1000)"} <= set(
            model["methods"]
        )
    for entry in json.loads((SUITE / "references.json").read_text()).values():
        assert all(each["mcse_mean"] < 0.02 * each["sd"] for each in entry["posterior"].values())


@pytest.mark.slow
@pytest.mark.parametrize("label", ["volatility", "map"])
def test_a_grid_of_a_series_or_a_map_finds_its_reference(label, tmp_path):
    spec = yaml.safe_load(SUITE.with_suffix(".yaml").read_text())["models"][label]
    (tmp_path / "suite").symlink_to(SUITE)
    grid = {"seeds": [1], "n_particles": "auto", "draws": 2000, "warmup": None}
    del spec["budget"]
    results = run_grid(tmp_path, **grid, models={label: spec}, methods={"pm_hmc": {}})
    expected = json.loads((SUITE / "references.json").read_text())[label]["posterior"]
    draws = draws_of(results, label).sel(parameter=list(expected)).squeeze().values
    means, errors = ([each[key] for each in expected.values()] for key in ("mean", "mcse_mean"))
    assert_mean(draws[None], np.array(means), np.array(errors))


@pytest.mark.parametrize("label", ["diffraction", "mixture_glmm"])
def test_the_suites_references_agree_with_those_of_other_methods(label):
    files = SUITE / "references.json", REPOSITORY / "tests" / "fixtures" / "references.json"
    ours, others = (json.loads(file.read_text())[label]["posterior"] for file in files)
    assert ours.keys() == others.keys()
    for name, other in others.items():  # whose own errors are 0.02 sd
        assert abs(ours[name]["mean"] - other["mean"]) < 0.08 * other["sd"]
        assert ours[name]["sd"] == pytest.approx(other["sd"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Funnel", "Banana", "IllConditioned"])
def test_a_plain_targets_draws_and_moments_are_those_of_its_density(name):
    model = pmhmc.load_model({"kind": f"{SUITE / 'problems.py'}:{name}"})
    x, likelihood = model.exact_draws(20_000, np.random.default_rng(0)), model.likelihood(None, 1)
    scores = np.empty_like(x)
    for row, likelihood.values[:] in enumerate(x):
        likelihood.estimate(GRADIENT)
        scores[row] = likelihood.value_gradient
    means, sds = model.exact_moments()
    z = ((x - means) / sds)[:, np.isfinite(sds)]
    # By parts, x times the score has a mean of -1 under the density.
    for f in (x * scores + 1, z, z**2 - 1):
        assert (np.abs(f.mean(axis=0)) < 4.5 * f.std(axis=0) / np.sqrt(len(x))).all()
