"""Each stage of the shared warm-up, on a plan that only the stages it needs have made."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pmhmc
from calibration.problems import tied_problem
from pmhmc.estimators.proposals import Lattice, Refitted
from pmhmc.models import GLMM, Density
from pmhmc.numerics.random import new_stream
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.mechanisms import MECHANISMS, uses, without
from pmhmc.samplers.mixture import compiled_mixture, drawn_from
from pmhmc.tuning import warm_up, work
from pmhmc.tuning.mixture_fitting import fit_mixture
from pmhmc.tuning.modes import find_modes
from pmhmc.tuning.options import MIXTURE, MOVES, PARTICLES, WORK
from pmhmc.tuning.particle_choice import choose_particles
from pmhmc.tuning.pilot import tune_moves
from pmhmc.tuning.plan import Context, JumpTrial
from pmhmc.tuning.proposal import fit_proposal
from pmhmc.tuning.race import race_estimators
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.stretching import stretch_scales
from tests.fitting.cases import hard_case
from tests.support import panel, staged

TO_PARTICLES = find_modes, fit_proposal, choose_particles


def counts(**options):
    return GLMM(panel(40), "events ~ z + (1 | subject)", "poisson", **options)


class TwoPeaks(Density):
    """Normal peaks at (-10, 0) and (10, 0), with 30% and 70% of the mass."""

    size, start = 2, [-1.0, 1.0]

    def value_and_gradient(self, x):
        offsets = x - [[-10, 0], [10, 0]]
        logs = np.log([0.3, 0.7]) - np.sum(offsets**2, axis=1) / 2
        total = np.logaddexp(*logs)
        return total, -np.exp(logs - total) @ offsets


class Skewed(Density):
    """The logs of two gamma(2) variables."""

    size = 2

    def value_and_gradient(self, x):
        return np.sum(2 * x - np.exp(x)), 2 - np.exp(x)


class Nowhere(Density):
    size = 1

    def value_and_gradient(self, x):
        return np.log(x[0] - 5), 1 / (x - 5)


def test_the_search_finds_the_mode_and_its_curvature():
    [mode] = staged(Skewed(), find_modes).modes
    assert mode.theta == pytest.approx(np.log([2, 2]), abs=0.1)
    assert mode.sds == pytest.approx([0.5**0.5] * 2, rel=0.15)


def test_starts_from_the_prior_find_a_far_mode_and_its_share():
    plan = staged(TwoPeaks(), find_modes)
    assert [mode.theta[0] for mode in plan.modes] == pytest.approx([10, -10], abs=0.2)
    assert [mode.share for mode in plan.modes] == pytest.approx([0.7, 0.3], abs=0.02)
    assert plan.n_regions == 2
    with without("prior starts"):
        assert len(staged(TwoPeaks(), find_modes).modes) == 1


@pytest.mark.slow
def test_extreme_scales_find_the_slope_within_levels():
    model = hard_case("missed_main_mode")
    with without("prior starts"):
        plan = staged(model, find_modes)
    slope = model.report(to_values(model.parameters, plan.centre[None]))[0, 1]
    assert slope == pytest.approx(1.62, abs=0.58)


@pytest.mark.slow
def test_narrow_rows_find_the_mode_where_split_groups_take_sides():
    """By quadrature, sigma has a mean of 0.066. A minor mode, at 1.2, splits the difference."""
    problem = tied_problem(9166)
    model = GLMM(problem.data, problem.formula, problem.family, **problem.options)
    with without("prior starts"):
        plan = staged(model, find_modes)
    values = model.report(to_values(model.parameters, plan.centre[None]))[0]
    assert values[model.parameter_names.index("sigma")] < 0.2 and plan.has_multimodal_groups


@pytest.mark.slow
def test_a_light_mode_with_narrow_sites_gets_no_region_beside_split_groups():
    problem = tied_problem(9029)
    model = GLMM(problem.data, problem.formula, problem.family, **problem.options)
    plan = staged(model, find_modes)
    assert plan.has_multimodal_groups and plan.n_regions == 1
    assert not all(mode.has_multimodal_groups for mode in plan.modes[0].minor_modes)


class PeakAndFunnel(Density):
    """A round peak at -30 in the last coordinate, and a funnel at 30."""

    size, start = 3, [0.0, 0.5, 28.0]

    def value_and_gradient(self, x):
        (v, y, z), is_funnel = x, x[2] > 0
        precision, gap = np.exp(-v * is_funnel), abs(z) - 30
        value = -(v**2 + precision * y**2 + gap**2 + v * is_funnel) / 2
        by_v = -v + is_funnel * (precision * y**2 - 1) / 2
        return value, np.array([by_v, -precision * y, -gap * np.sign(z)])


def test_regions_have_as_many_scales_where_only_one_of_them_is_a_funnel():
    plan = staged(PeakAndFunnel(), find_modes)
    first = plan.modes[0]
    mirrored = replace(first, theta=np.array([0.0, 0.0, -first.theta[2]]), minor_modes=[])
    plan = replace(plan, modes=[first, mirrored], n_regions=2)
    context = Context(np.random.default_rng(0), lambda _: None, Limit(plan.account.tally))
    regions = fit_mixture(plan, context).schedule.mixture.regions
    assert len(regions) == 2 and regions[0].map.n_scales == regions[1].map.n_scales


def test_a_density_that_is_zero_at_its_start_is_not_told_to_check_its_rows():
    with pytest.raises(pmhmc.InputError, match=r"density is zero.*`start`") as caught:
        staged(Nowhere(), find_modes)
    assert "row" not in str(caught.value)


def test_fitted_sites_are_quieter_than_the_prior():
    fitted, prior = (
        staged(counts(), *TO_PARTICLES, n_particles=1, proposal=each).particles.noise.total
        for each in ("fitted", "prior")
    )
    assert fitted < prior / 10


@pytest.mark.slow
def test_sites_are_refitted_where_a_dispersion_is_poorly_known():
    model = GLMM(panel(12), "events ~ z + (1 | subject)", "negative_binomial")
    assert isinstance(staged(model, find_modes, fit_proposal).particles.proposal, Refitted)
    assert isinstance(staged(counts(), find_modes, fit_proposal).particles.proposal, tuple)


def test_a_stretch_leaves_the_mode_where_it_was():
    model = counts(priors={"sd": "log_normal(0, 20)"})
    before, after = staged(model, find_modes), staged(model, find_modes, stretch_scales)
    assert [bool(each.stretch) for each in after.parameters] == [False, False, True]
    values = to_values(before.parameters, before.centre)
    assert to_theta(after.parameters, values) == pytest.approx(after.centre)
    assert after.modes[0].log_mass == pytest.approx(before.modes[0].log_mass)
    assert not any(p.stretch for p in staged(counts(), find_modes, stretch_scales).parameters)


def test_the_default_takes_few_particles_with_a_weak_coupling():
    choice = staged(counts(), *TO_PARTICLES).particles
    assert choice.count <= 8 and choice.coupling <= PARTICLES.weak_coupling


def test_a_random_walk_takes_the_particles_that_its_noise_needs():
    options = {"method": "pm_mh", "proposal": "prior"}
    independent = staged(counts(), *TO_PARTICLES, **options, particles="independent").particles
    free = staged(counts(), *TO_PARTICLES, **options).particles
    assert 1.5 / 4 < independent.noise.total <= 1.5
    assert isinstance(free.proposal, Lattice) and free.count < independent.count


def test_the_mixture_learns_a_skew_that_the_curvature_misses():
    plan = staged(Skewed(), *TO_PARTICLES, fit_mixture)
    mixture = compiled_mixture(plan.schedule.mixture, new_stream(np.random.default_rng(0)))
    quartiles = np.quantile(drawn_from(mixture, 20_000).theta[:, 0], [0.25, 0.5, 0.75])
    # The curvature's own are 0.22, 0.69 and 1.17.
    assert quartiles == pytest.approx(stats.loggamma(2).ppf([0.25, 0.5, 0.75]), abs=0.1)
    assert plan.trial.progress > MIXTURE.good_progress


def test_the_mixture_weighs_the_modes_anew():
    def misjudge(plan, _):
        return replace(plan, modes=[replace(mode, share=0.5) for mode in plan.modes])

    plan = staged(TwoPeaks(), *TO_PARTICLES, misjudge, fit_mixture)
    error = np.sqrt(0.3 * 0.7 / (sum(MIXTURE.rounds[: MIXTURE.irregular_rounds]) * plan.warmup / 2))
    assert plan.modes[0].share == pytest.approx(0.7, abs=4.5 * error)


@pytest.mark.slow
def test_the_race_weakens_sites_on_sparse_binary_data():
    plan = staged(hard_case("sparse_binary"), *TO_PARTICLES, fit_mixture, race_estimators)
    assert plan.particles.reason == "the most efficient in pilot runs"
    assert plan.particles.proposal is None or plan.particles.proposal[0].powers.max() < 1


def test_there_is_no_race_where_jumps_work():
    plan = staged(counts(), *TO_PARTICLES, fit_mixture, race_estimators)
    assert "pilot" not in plan.particles.reason


def test_the_pilot_gives_the_work_to_the_move_that_makes_progress():
    def without_progress(plan, _):
        return replace(plan, trial=JumpTrial())

    good = staged(counts(), *TO_PARTICLES, fit_mixture, tune_moves).schedule
    assert good.jumps >= 1 > good.trajectories > 0
    poor = staged(counts(), *TO_PARTICLES, fit_mixture, without_progress, tune_moves).schedule
    assert poor.jumps == 0 and poor.trajectories >= 1
    assert poor.n_steps < 10 and good.jumps <= MOVES.most_jumps


def test_each_stage_logs_what_it_chose(caplog):
    with caplog.at_level(logging.DEBUG, "pmhmc"):
        pmhmc.sample(counts(priors={"sd": "log_normal(0, 20)"}), seed=1, progress=False)
    records = [each for each in caplog.records if each.name.startswith("pmhmc.tuning")]
    heads = ["Modes", "Proposal", "Scales", "Particles", "Mixture proposal", "Moves in a draw"]
    assert [each.getMessage().split(":")[0] for each in records] == heads
    assert {each.levelname for each in records} == {"INFO"}


def test_the_later_stages_keep_to_their_bound(monkeypatch):
    def spent():
        model = counts()
        settings = resolve_settings(model, "pm_hmc", {"n_particles": 2, "warmup": 2000})
        plan = warm_up.make_plan(model, settings, np.random.default_rng(0))
        return plan.account.evaluations["warmup"]

    unbounded = spent()
    monkeypatch.setattr(warm_up, "WORK", replace(WORK, most_values=0.1))
    assert spent() < 3 * 0.1 * 2000 * 2 < unbounded


def test_without_refuses_an_unknown_name_and_restores_what_it_found():
    with pytest.raises(pmhmc.InputError, match="Did you mean 'jumps'"), without("race", "jump"):
        pass
    with without("race"):
        with without("race", "scan"):
            assert not uses("scan")
        assert uses("scan") and not uses("race")
    assert all(map(uses, MECHANISMS))


def test_a_compiled_density_is_priced_far_below_one_in_python():
    class Compiled(Density):
        size = 2

        def log_density(self, x):
            return -sum(x**2)

    assert work.evaluation(Compiled(), 1) < work.evaluation(Skewed(), 1) / 100
