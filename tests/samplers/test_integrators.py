import numpy as np
import pytest

from pmhmc import models
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.hamiltonian import HamiltonianMove
from pmhmc.samplers.integrators import exponential, strang
from pmhmc.samplers.nose_hoover import thermostat_on_both, thermostat_on_theta
from pmhmc.samplers.options import HamiltonianOptions
from tests.support import panel

INTEGRATORS = {
    "strang": strang,
    "exponential": exponential,
    "thermostat_on_both": thermostat_on_both,
    "thermostat_on_theta": thermostat_on_theta,
}


class Flow:
    """An integrator as a map of one vector: theta, u, and then the momenta and the friction."""

    def __init__(self, integrator, dense=True):
        model = models.GLMM(panel(8), "y ~ z + (1 | subject)", "bernoulli")
        theta, rng = to_theta(model.parameters, [0.2, 0.4, 0.9]), np.random.default_rng(0)
        parts = Assembly(model, model.parameters, None, 2, theta, rng)
        state = parts.state(parts.estimator())
        self.target, self.phase = (
            state.target,
            HamiltonianMove(state, HamiltonianOptions(), integrator).phase,
        )
        if dense:
            self.phase.factor[:] = [[0.5, 0, 0], [0.2, 0.4, 0], [-0.1, 0.2, 0.6]]
        self.integrate = integrator.bind(self.phase)
        arrays = (
            self.target.theta,
            self.target.u,
            self.phase.rho,
            self.phase.p,
            self.phase.friction,
        )
        self.parts = [array.reshape(-1) for array in arrays]
        self.ends = np.cumsum([len(part) for part in self.parts])
        self.start = np.concatenate([theta, rng.normal(size=self.ends[-1] - len(theta))])

    def place(self, point):
        for part, values in zip(self.parts, np.split(point, self.ends[:-1]), strict=True):
            part[:] = values
        self.phase.state.has_gradient = False

    def __call__(self, point, step_size, n_steps):
        self.place(point)
        self.phase.step_size, self.phase.log_correction = step_size, 0.0
        self.integrate(n_steps)
        return np.concatenate(self.parts)

    def flipped(self, point):
        return np.concatenate([point[: self.ends[1]], -point[self.ends[1] :]])

    def energy(self, point):
        self.place(point)
        return np.sum(point[self.ends[0] : -1] ** 2) / 2 - self.target.evaluate(VALUE)

    def forces(self, theta, u):
        self.parts[0][:], self.parts[1][:] = theta, u
        self.target.evaluate(GRADIENT)
        return self.target.grad_theta.copy(), self.target.grad_u.flatten()


@pytest.fixture(params=INTEGRATORS)
def flow(request):
    return Flow(INTEGRATORS[request.param])


def test_reversible(flow):
    there = flow(flow.start, 0.2, 9)
    assert np.abs(there - flow.start).max() > 0.5
    back = flow.flipped(flow(flow.flipped(there), 0.2, 9))
    np.testing.assert_allclose(back, flow.start, atol=1e-11)


def test_volume_is_kept_or_accounted_for(flow):
    nudges = 1e-5 * np.eye(len(flow.start))
    jacobian = [
        (flow(flow.start + d, 0.2, 6) - flow(flow.start - d, 0.2, 6)) / 2e-5 for d in nudges
    ]
    end = flow(flow.start, 0.2, 6)
    claimed = flow.phase.log_correction - (flow.start[-1] ** 2 - end[-1] ** 2) / 2
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(claimed, abs=1e-7)


def test_second_order(flow):
    exact, position_errors, energy_errors = flow(flow.start, 1 / 4096, 4096), [], []
    for n_steps in (32, 64):
        end = flow(flow.start, 1 / n_steps, n_steps)
        correction = flow.phase.log_correction
        position_errors.append(np.linalg.norm(end - exact))
        energy_errors.append(flow.energy(flow.start) - flow.energy(end) + correction)
    assert position_errors[0] / position_errors[1] == pytest.approx(4, rel=0.02)
    assert energy_errors[0] / energy_errors[1] == pytest.approx(4, rel=0.02)


def test_merged_half_steps_repeat_the_papers_one_step_formulas():
    flow, h = Flow(strang, dense=False), 0.3
    theta, u, rho, p, friction = np.split(flow.start, flow.ends[:-1])
    for _ in range(4):
        by_theta, by_u = flow.forces(theta + h / 2 * rho, p * np.sin(h / 2) + u * np.cos(h / 2))
        theta, rho = theta + h * rho + h**2 / 2 * by_theta, rho + h * by_theta
        u, p = (
            p * np.sin(h) + u * np.cos(h) + np.sin(h / 2) * h * by_u,
            p * np.cos(h) - u * np.sin(h) + np.cos(h / 2) * h * by_u,
        )
    expected = np.concatenate([theta, u, rho, p, friction])
    np.testing.assert_allclose(flow(flow.start, h, 4), expected, atol=1e-12)


def test_the_exponential_step_follows_its_formulas():
    flow, h = Flow(exponential, dense=False), 0.3
    theta, u, rho, p, friction = np.split(flow.start, flow.ends[:-1])
    by_theta, by_u = flow.forces(theta, u)
    new_theta = theta + h * rho + h**2 / 2 * by_theta
    new_u = np.cos(h) * u + np.sin(h) * p + h / 2 * np.sin(h) * by_u
    new_by_theta, new_by_u = flow.forces(new_theta, new_u)
    new_rho = rho + h / 2 * (by_theta + new_by_theta)
    new_p = np.cos(h) * p - np.sin(h) * u + h / 2 * (np.cos(h) * by_u + new_by_u)
    expected = np.concatenate([new_theta, new_u, new_rho, new_p, friction])
    np.testing.assert_allclose(flow(flow.start, h, 1), expected, atol=1e-12)
