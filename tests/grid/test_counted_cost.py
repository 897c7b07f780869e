"""A sampler whose calls are counted by hand, from the config to the cube and the page."""

import json
from importlib.metadata import version

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pmhmc.grid.store.provenance import library_versions
from tests.grid.support import plan_of, run_grid, write_config
from tests.report.test_page import Page

COUNTED = """
import iniconfig, numpy as np, pmhmc

class Counted(pmhmc.Sampler):
    '''Exact draws, each of which costs two values and a gradient.'''

    def prepare(self, target):
        for _ in range(7):
            target.gradient(*target.start)

    def chain(self, target, rng):
        (theta, u), made = target.start, 0
        while True:
            target.log_density(theta, u), target.log_density(theta, u), target.gradient(theta, u)
            made += 1
            statistics = {"made": made, "cost": -made, "Mean": 2.0, "model": 3.0}
            yield rng.normal([1.33560], 0.19114), statistics
"""
N, WARMUP, DRAWS, BUDGET = 3, 100, 2000, 60_000
A_DRAW = (1 + 1 + 2) * N
AIDS = ["start", "covariance", "proposal"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counted")
    (folder / "counted.py").write_text(COUNTED)
    methods = {
        "counted": {"kind": "counted.py:Counted"},
        "unaided": {"kind": "counted.py:Counted", "withhold": AIDS},
        "pm_hmc": {"budget": f"{BUDGET:,} evaluations"},
    }
    lengths = {"n_particles": N, "warmup": WARMUP, "draws": DRAWS}
    return run_grid(folder, methods=methods, seeds=[1, 2, 3], rank_by="evaluations", **lengths)


def opened(results, method):
    where = {"method": method, "N": N}
    root = xr.open_zarr(results.cube).sel(model="gaussian").sel(where).load()
    group = xr.open_zarr(results.cube, group="gaussian").sel(where).load()
    return root, group.isel(draw=slice(int(root.n_draws.max())))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["counted", "unaided"])
def test_calls_counted_by_hand_are_in_the_cube(results, method):
    root, group = opened(results, method)
    assert (root.warmup_evaluations == WARMUP * A_DRAW).all()
    assert (root.sampling_evaluations == DRAWS * A_DRAW).all()
    by_hand = A_DRAW * (WARMUP + np.arange(1, DRAWS + 1))
    assert (group.cost - root.setup_evaluations == by_hand).all()
    assert (group.cost[:, -1] == root.evaluations).all()
    phases = root.setup_seconds + root.warmup_seconds + root.sampling_seconds
    np.testing.assert_allclose(phases, root.seconds)


@pytest.mark.slow
def test_a_counted_budget_ends_the_cell(results):
    root, _ = opened(results, "pm_hmc")
    np.testing.assert_allclose(root.evaluations, BUDGET, rtol=0.02)
    np.testing.assert_allclose(root.least_ess_per_evaluation, root.least_ess / root.evaluations)


@pytest.mark.slow
def test_the_measures_follow_from_the_draws(results):
    root, group = opened(results, "counted")
    law = stats.norm(group.reference_mean.item(), group.reference_sd.item())
    x, cost, so_far = group.draws.values[..., 0], group.cost.values, np.arange(1, DRAWS + 1)
    of_means, of_squares = (
        ((x**k).cumsum(axis=1) / so_far - law.moment(k)) ** 2
        / (law.moment(2 * k) - law.moment(k) ** 2)
        for k in (1, 2)
    )
    np.testing.assert_allclose(root.square_error, of_squares[:, -1], rtol=1e-6)
    np.testing.assert_allclose(group.running_error.to_pandas().T.ffill().iloc[-1], root.error)

    def median_at(spent):
        made = (cost <= spent).sum(axis=1)
        errors = np.maximum(of_means, of_squares)[range(3), made - 1]
        return np.median(np.where(made, errors, np.inf))

    last_above = max(spent for spent in [0, *cost.flat] if median_at(spent) >= 0.01)
    assert root.evaluations_to_accuracy == cost[cost > last_above].min()
    exact = [stats.kstest(chain, law.cdf).statistic for chain in x]
    np.testing.assert_allclose(root.marginal_distance, exact, atol=0.011)


@pytest.mark.slow
def test_statistics_keep_their_names_unless_the_cube_has_them(results):
    _, group = opened(results, "counted")
    assert (group.made == WARMUP + np.arange(1, DRAWS + 1)).all()
    assert (group.sampler_cost == -group.made).all()
    assert (group.sampler_Mean == 2).all() and (group.sampler_model == 3).all()
    assert opened(results, "pm_hmc")[1].made.isnull().all()
    assert "made" in xr.open_datatree(results.cube, engine="zarr")["gaussian"]


@pytest.mark.slow
def test_the_page_says_what_each_method_was_given_and_used(results):
    versions = json.loads(xr.open_zarr(results.cube).attrs["versions"])
    assert versions["iniconfig"] == version("iniconfig")
    page = Page(results.cube)
    assert "countedstart, covariance, proposal" in page.text
    assert "unaidednothing" in page.text
    assert "effective draws per 1,000 evaluations" in page.text
    assert "too short to time" not in page.text
    assert (page.figures / "gaussian.error_vs_evaluations.pdf").exists()


def test_a_library_comes_with_what_it_requires():
    found = library_versions(("jinja2", "math", "pmhmc"))
    assert found == {name: version(name) for name in ("jinja2", "markupsafe")}


@pytest.mark.parametrize("spelt", ["50000 evaluations", "50,000 Evaluations", "5e4evals"])
def test_a_counted_budget_stands_wherever_a_time_can(tmp_path, spelt):
    methods = {"pm_hmc": {}, "pm_mh": {"sweep": {"budget": [spelt]}}, "nuts": {"budget": spelt}}
    limits = {"timeout": "1min"}
    plan = plan_of(
        write_config(tmp_path, methods=methods, limits=limits), overrides={"budget": spelt}
    )
    budgets = {str(plan.tasks[cell.key].settings.budget) for cell in plan.manifest.cells}
    assert budgets == {"50000 evaluations"}
    assert [each["values"] for each in plan.manifest.sweeps["method"].values()] == [{"budget": 5e4}]


def test_another_ranking_makes_a_new_cube_of_the_same_cells(tmp_path):
    first, second = (
        plan_of(write_config(tmp_path, rank_by=cost)).manifest
        for cost in ("seconds", "evaluations")
    )
    assert first.cells == second.cells
    assert first.digest() != second.digest()
