"""An outside library's sampler as a method: static HMC from Mici (`pip install mici`).

Use it as `pmhmc.sample(model, "examples/mici_hmc.py:MiciHMC", most_steps=20)`, or in a config as
`kind: examples/mici_hmc.py:MiciHMC`. The pattern suits any library that can make one step at a
time: join theta and u into one vector, add u's normal density, and yield theta after each step.
"""

from collections.abc import Iterator

import mici
import numpy as np

import pmhmc
from pmhmc.samplers.own import FlatTarget


class MiciHMC(pmhmc.Sampler):
    def __init__(self, most_steps: int = 10, target_acceptance: float = 0.8) -> None:
        self.most_steps, self.target_acceptance = most_steps, target_acceptance

    def chain(self, target: FlatTarget, rng: np.random.Generator) -> Iterator[tuple]:
        theta, u = target.start
        size = len(theta)

        def slope_and_potential(position: np.ndarray) -> tuple[np.ndarray, float]:
            noise = position[size:]
            value, by_theta, by_u = target.gradient(position[:size], noise)
            return np.concatenate([-by_theta, noise - by_u]), noise @ noise / 2 - value

        system = mici.systems.EuclideanMetricSystem(
            lambda position: slope_and_potential(position)[1],
            grad_neg_log_dens=slope_and_potential,
            metric=np.concatenate([1 / np.diag(target.covariance), np.ones_like(u)]),
        )
        integrator = mici.integrators.LeapfrogIntegrator(system)
        trajectory = mici.transitions.MetropolisRandomIntegrationTransition(
            system, integrator, n_step_range=(1, self.most_steps + 1)
        )
        state = mici.states.ChainState(pos=np.concatenate([theta, u]), mom=None, dir=1)
        state.mom = system.sample_momentum(state, rng)
        adapter = mici.adapters.DualAveragingStepSizeAdapter(self.target_acceptance)
        learnt = adapter.initialize(state, trajectory)
        is_adapting = target.warmup_progress < 1
        while True:
            if is_adapting and target.warmup_progress == 1:
                adapter.finalize(learnt, state, trajectory, rng)
                is_adapting = False
            state.mom = system.sample_momentum(state, rng)
            state, statistics = trajectory.sample(state, rng)
            if is_adapting:
                adapter.update(learnt, state, statistics, trajectory)
            rate, n_steps = statistics["accept_stat"], statistics["n_step"]
            yield state.pos[:size], {"acceptance_rate": rate, "n_steps": n_steps}
