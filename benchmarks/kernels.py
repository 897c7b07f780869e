"""Measure the inner loops: an integrator step, ours and JAX's, and a kernel's arithmetic."""

import tracemalloc
from functools import partial
from typing import Any

import numpy as np

import pmhmc
from benchmarks.clock import seconds_per_call
from benchmarks.datasets import SIMULATED, data_path, model_spec
from benchmarks.instructions import count_operations
from benchmarks.peak import operations_per_second
from benchmarks.user_models import USER_MODELS
from pmhmc.estimators.proposals import FixedLaw, Proposal
from pmhmc.estimators.target import GRADIENT, Likelihood
from pmhmc.parameters.laws import parse_law
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.hamiltonian import HamiltonianMove
from pmhmc.samplers.integrators import strang
from pmhmc.samplers.options import HamiltonianOptions
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.warm_up import make_plan

STEP_SIZE = 0.002
STEPS_PER_CALL = 50
GROUPS_TO_TRACE = 16

# The proposal (None is the prior), N, and parameter values near the posterior's centre.
STEP_SETTINGS = {
    "mixture_glmm": (
        FixedLaw(0.0, 3.0),
        128,
        [-1.15, 2.53, -0.2, -0.88, 0.63, 0.71, 1.56, 0.36, -0.1, 2.9, 10.0, 3.0, 0.76],
    ),
    "diffraction": (None, 256, [0.94, 0.6, 0.37]),
}


def start_theta(dataset: str) -> np.ndarray:
    """The user's version of a model and the JAX version have the same unconstrained theta."""
    parameters = pmhmc.load_model(model_spec(dataset)).parameters
    return to_theta(parameters, np.array(STEP_SETTINGS[dataset][2]))


class Trajectory:
    """Our Strang integrator with unit mass, apart from the rest of a transition."""

    def __init__(self, model: Any, dataset: str, seed: int, n_particles: int = 0) -> None:
        proposal, usual_particles, _ = STEP_SETTINGS[dataset]
        rng, theta = np.random.default_rng(seed), start_theta(dataset)
        n_particles = n_particles or usual_particles
        parts = Assembly(model, model.parameters, proposal, n_particles, theta, rng)
        self.likelihood = parts.estimator()
        state = parts.state(self.likelihood)
        self.phase = HamiltonianMove(state, HamiltonianOptions(), strang).phase
        self.phase.step_size = STEP_SIZE
        self.arrays = [state.target.theta, self.phase.rho, state.target.u, self.phase.p]
        for momentum in (self.phase.rho, self.phase.p):
            momentum[:] = rng.standard_normal(momentum.shape)
        self._start = [array.copy() for array in self.arrays]
        self._integrate = strang.bind(self.phase)

    def run(self, n_steps: int = STEPS_PER_CALL) -> float:
        for array, start in zip(self.arrays, self._start, strict=True):
            array[:] = start
        log_density = self._integrate(n_steps)
        if not np.isfinite(log_density):
            raise RuntimeError("The trajectory ended early, so its time would mean nothing.")
        return log_density


def time_steps(dataset: str, seed: int, with_jax: bool) -> dict[str, float]:
    """Nanoseconds per particle and step, all in one process. Ours includes the last evaluation."""
    built_in = pmhmc.load_model(model_spec(dataset))
    trajectories = {
        "built_in": Trajectory(built_in, dataset, seed).run,
        "user": Trajectory(USER_MODELS[dataset](data_path(dataset)), dataset, seed).run,
    }
    shape = (built_in.n_groups, STEP_SETTINGS[dataset][1])
    if with_jax:
        trajectories |= _jax_trajectories(dataset, seed, shape)
    particle_steps = STEPS_PER_CALL * np.prod(shape)
    return {
        name: 1e9 * seconds_per_call(run) / particle_steps for name, run in trajectories.items()
    }


def measure_growth(seed: int) -> dict[str, float]:
    """Time and memory of the mixture GLMM's step, and with ten times the groups or particles."""
    sizes = {"base": (500, 128), "groups": (5000, 128), "N": (500, 1280)}
    result = {}
    for name, (n_groups, n_particles) in sizes.items():
        spec = {"kind": "mixture_glmm", "simulate": {"seed": seed, "n_groups": n_groups}}
        model = pmhmc.load_model(spec)
        Trajectory(model, "mixture_glmm", seed, 1)  # so that compiling is not counted as memory
        tracemalloc.start()
        trajectory = Trajectory(model, "mixture_glmm", seed, n_particles)
        result[f"{name}_MiB"] = tracemalloc.get_traced_memory()[0] / 2**20
        tracemalloc.stop()
        result[f"{name}_ms"] = 1e3 * seconds_per_call(partial(trajectory.run, 10)) / 10
    return result


def _jax_trajectories(dataset: str, seed: int, shape: tuple[int, int]) -> dict[str, Any]:
    import jax

    from benchmarks.peers.jax_step import FORMS, TARGETS, integrator

    rng, theta = np.random.default_rng(seed), start_theta(dataset)
    state = jax.device_put((theta, rng.normal(size=len(theta)), *rng.normal(size=(2, *shape))))

    def runner(form: str) -> Any:
        trajectory = integrator(TARGETS[dataset](form), STEP_SIZE, STEPS_PER_CALL)
        return lambda: jax.block_until_ready(trajectory(*state))

    return {f"jax_{form}": runner(form) for form in FORMS}


def _estimator(spec: dict[str, Any], proposal: str, n_particles: int) -> Likelihood:
    model = pmhmc.load_model(spec)
    values = np.array([parameter.start for parameter in model.parameters])
    law: Proposal | None = None
    if proposal == "fitted":
        settings = resolve_settings(model, "pm_mh", {"n_particles": 1})
        plan = make_plan(model, settings, np.random.default_rng(0))
        values, law = to_values(plan.parameters, plan.centre), plan.particles.proposal
    elif proposal != "prior":
        mean, sd = parse_law(proposal, "The proposal")[1]
        law = FixedLaw(mean, sd)
    likelihood = model.likelihood(law, n_particles)
    likelihood.values[:] = values
    likelihood.u[:] = np.random.default_rng(0).standard_normal(likelihood.u.shape)
    return likelihood


def measure_arithmetic(dataset: str, proposal: str, n_particles: int) -> dict[str, Any]:
    """Time and operations per particle of one value and gradient, and the core's peak rates."""
    timed = traced = _estimator(model_spec(dataset), proposal, n_particles)

    if dataset in SIMULATED and n_particles > 1:
        # Tracing is 100,000 times slower than running, and these groups all do the same work.
        spec = {"kind": dataset, "simulate": {"seed": 0, "n_groups": GROUPS_TO_TRACE}}
        traced = _estimator(spec, proposal, n_particles)
    counts = count_operations(lambda: traced.estimate(GRADIENT))
    return {
        "seconds": seconds_per_call(lambda: timed.estimate(GRADIENT)) / timed.particles,
        "operations": {name: count / traced.particles for name, count in counts.items()},
        "peak": operations_per_second(),
    }
