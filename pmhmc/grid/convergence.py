"""How PM-HMC approaches ideal HMC as N grows, on the Gaussian model, where the ideal is known.

As in the paper, particles come from the prior, the mass is 1, and u and p start standard normal.
Each study returns one value a repeat, and the figure that theory gives for comparison.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pmhmc.estimators.nodes import gauss_hermite
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.target import GRADIENT, VALUE, build_target, new_tally
from pmhmc.models.gaussian import Gaussian
from pmhmc.numerics.random import new_stream, normal_filler
from pmhmc.samplers.hamiltonian import HamiltonianMove
from pmhmc.samplers.integrators import strang
from pmhmc.samplers.moves import State
from pmhmc.samplers.options import HamiltonianOptions


@dataclass(frozen=True)
class Design:
    kind: str
    n_particles: int
    repeats: int
    step_size: float
    n_steps: int


class _Experiment:
    def __init__(self, model: Gaussian, design: Design, rng: np.random.Generator) -> None:
        moments = model.exact_moments()
        assert moments is not None
        self.model, self.design, self.rng = model, design, rng
        self.mean, self.sd = (float(moment[0]) for moment in moments)
        likelihood = model.likelihood(None, design.n_particles)
        self.target = build_target(model.parameters, likelihood, new_tally())
        state = State(target=self.target, stream=new_stream(rng))
        self.phase = HamiltonianMove(state, HamiltonianOptions(), strang).phase
        self.phase.step_size, self.integrate = design.step_size, strang.bind(self.phase)
        self._draws = [normal_filler(state.stream, x) for x in (self.target.u, self.phase.p)]

    def start(self, theta: float, rho: float) -> None:
        self.target.theta[0], self.phase.rho[0] = theta, rho
        for draw in self._draws:
            draw()

    def energy(self, log_density: float) -> float:
        parts = (self.phase.rho, self.phase.p, self.target.u)
        return sum(float(np.vdot(part, part)) for part in parts) / 2 - log_density

    def ideal_path(self, theta: float, rho: float) -> Iterator[tuple[float, float]]:
        h = self.design.step_size
        for _ in range(self.design.n_steps):
            theta += h / 2 * rho
            rho -= h * (theta - self.mean) / self.sd**2
            theta += h / 2 * rho
            yield theta, rho

    def ideal_energy(self, theta: float, rho: float) -> float:
        return (((theta - self.mean) / self.sd) ** 2 + rho**2) / 2


def _probability(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0


def _trajectory_error(trial: _Experiment) -> tuple[Callable[[], float], float]:
    """The largest distance from the ideal path, from a start drawn from the posterior."""

    def repeat() -> float:
        start = trial.rng.normal(trial.mean, trial.sd), trial.rng.normal()
        trial.start(*start)
        errors = []
        for theta, _ in trial.ideal_path(*start):
            trial.integrate(1)
            errors.append(abs(trial.target.theta[0] - theta))
        return max(errors)

    return repeat, math.nan


def _acceptance(trial: _Experiment) -> tuple[Callable[[], float], float]:
    """The chance of acceptance from one typical start: one sd above the mean, momentum 1."""
    start = trial.mean + trial.sd, 1.0

    def repeat() -> float:
        trial.start(*start)
        before = trial.energy(trial.target.evaluate(VALUE))
        return _probability(before - trial.energy(trial.integrate(trial.design.n_steps)))

    *_, end = trial.ideal_path(*start)
    return repeat, _probability(trial.ideal_energy(*start) - trial.ideal_energy(*end))


def _gradient_error(trial: _Experiment) -> tuple[Callable[[], float], float]:
    """sqrt(N) times the estimated gradient at the posterior mean, where the true one is 0.

    Its limiting variance is the sum over groups of E[(d/d theta of weight / likelihood)^2].
    """

    def repeat() -> float:
        trial.start(trial.mean, 0.0)
        trial.target.evaluate(GRADIENT)
        return math.sqrt(trial.design.n_particles) * trial.target.grad_theta[0]

    prober, values = Prober(trial.model.estimators), np.array([trial.mean])
    nodes, weights = gauss_hermite(100, 1)
    x = np.tile(trial.mean + prober.law_at(values)[1].item() * nodes, (trial.model.n_groups, 1, 1))
    log_densities, slopes = prober.probe(values, x)
    posterior, slopes = softmax(log_densities + np.log(weights), axis=1), slopes[..., 0]
    centred = slopes - np.sum(posterior * slopes, axis=1, keepdims=True)
    return repeat, float(np.sum((posterior * centred) ** 2 / weights))


STUDIES = {
    "trajectory_error": _trajectory_error,
    "acceptance": _acceptance,
    "gradient_error": _gradient_error,
}


def run_study(
    model: Gaussian, design: Design, rng: np.random.Generator, on_repeat: Callable[[int], None]
) -> tuple[np.ndarray, float]:
    repeat, theory = STUDIES[design.kind](_Experiment(model, design, rng))
    values = np.empty(design.repeats)
    for index in range(design.repeats):
        values[index] = repeat()
        on_repeat(1)
    return values, theory
