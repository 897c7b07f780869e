"""What the moves must leave behind them, and the blended moves on posteriors that are known."""

import numpy as np
import pytest

from pmhmc.estimators.proposals import Lattice, Refitted
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.models import GLMM, EstimatorModel
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.methods import METHODS
from tests.samplers.support import rough_schedule
from tests.support import STANDARD_ERRORS, assert_mean_and_sd, fitted_sites, panel


def small_chain(schedule=None, proposal=None, **options):
    model = GLMM(panel(), "events ~ z + (1 | subject)", "poisson")
    theta, sds = to_theta(model.parameters, [0.3, 0.5, 1.0]), np.array([0.3, 0.1, 0.25])
    proposal = proposal or Lattice(fitted_sites(model), 2.5)
    parts = Assembly(model, model.parameters, proposal, 3, theta, np.random.default_rng(0))
    parts.schedule = schedule and rough_schedule(theta, sds, n_regions=1, **schedule)
    chain = METHODS["pm_hmc"].build(parts, METHODS["pm_hmc"].options(**options))
    chain.set_shape(theta, np.diag(sds**2))
    return chain


@pytest.mark.parametrize(
    ("schedule", "options"),
    [
        (None, {"integrator": "exponential", "step_size": 1.0, "n_steps": 2}),
        (None, {"integrator": "exponential", "step_size": 1.0, "n_steps": 2, "hops": 1}),
        ({"step_size": 1.0}, {}),
        ({"jumps": 0.5, "refreshes": 0.3}, {}),
    ],
)
def test_a_gradient_that_is_kept_is_that_of_the_position(schedule, options):
    """A stale one, after a rejection, would bias the next trajectory without any other sign."""
    chain, kept, moved = small_chain(schedule, **options), 0, 0
    state, target = chain.state, chain.state.target
    for _ in range(300):
        before = target.theta.copy()
        chain.run(1)
        moved += (target.theta != before).any()
        by_theta, by_u = target.grad_theta.copy(), target.grad_u.copy()
        assert target.evaluate(GRADIENT) == pytest.approx(state.log_density, rel=1e-10)
        if state.has_gradient:
            kept += 1
            np.testing.assert_allclose(by_theta, target.grad_theta, rtol=1e-8)
            np.testing.assert_allclose(by_u, target.grad_u, rtol=1e-8, atol=1e-12)
    assert kept > 10 and 10 < moved < 300


@pytest.mark.slow
def test_refitted_sites_give_the_same_posterior_as_frozen_ones():
    schedule = {"jumps": 1.0, "refreshes": 0.5}
    frozen = small_chain(schedule).run(20_000).theta[None]
    sites = Refitted(np.zeros((panel().subject.nunique(), 1, 1)))
    refitted = small_chain(schedule, Lattice(sites, 1.5)).run(20_000).theta[None]
    assert_mean_and_sd(refitted, frozen.mean(axis=1), frozen.std(axis=1), 4000)


class Stiff(EstimatorModel):
    """Given a, b is normal with an sd of 1 or, where a is positive, nearly 1 / 150."""

    priors = {"a": "normal(0, 1)", "b": "normal(0, 1e6)"}

    def noise_shape(self, n_particles):
        return (1,)

    def estimate(self, theta, u):
        a, b = theta
        log_precision = 5.0 * (1 + np.tanh(a))
        squares, slope = b**2 * np.exp(log_precision), 5.0 / np.cosh(a) ** 2
        gradient = np.array([slope * (1 - squares) / 2, -b * np.exp(log_precision)])
        return (log_precision - squares) / 2, gradient, np.zeros(1)


@pytest.mark.slow
def test_a_repeated_trajectory_leads_from_one_exact_draw_to_another():
    model, rng, centre = Stiff(), np.random.default_rng(0), np.array([0.0, 0.001])
    parts, count = Assembly(model, model.parameters, None, 1, centre, rng), 60_000
    parts.schedule = rough_schedule(centre, np.array([1.0, 0.3]), 1, step_size=0.4, length=0.4)
    chain = METHODS["pm_hmc"].build(parts, METHODS["pm_hmc"].options())
    state, a, changes = chain.state, rng.normal(size=count), []
    before = np.column_stack([a, rng.normal(size=count) * np.exp(-2.5 * (1 + np.tanh(a)))])

    def measures():
        a, b = state.target.theta
        return np.array([a, a**2, np.log(abs(b)), state.log_density])

    for state.target.theta[:] in before:
        state.log_density, state.has_gradient = state.target.evaluate(VALUE), False
        earlier, work = measures(), parts.tally[0]
        chain.theta_move.step()
        # Repeats are reversible by themselves, and leaving out the rest sharpens the test.
        if parts.tally[0] - work > 5:
            changes.append(measures() - earlier)
    changes = np.array(changes)
    assert changes.any(axis=1).sum() > 30, "the rare path moved too rarely to tell"
    errors = np.sqrt(np.sum(changes**2, axis=0))
    assert (np.abs(changes.sum(axis=0)) <= STANDARD_ERRORS * errors).all()
