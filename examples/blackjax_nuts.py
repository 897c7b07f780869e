"""BlackJAX's NUTS as a method, on pmhmc's counted target (`pip install blackjax`).

With `n_particles=1, proposal="prior"` it samples the non-centred form, as `nuts` does:

    pmhmc.sample(model, "examples/blackjax_nuts.py:BlackJAXNUTS", n_particles=1, proposal="prior")

JAX calls back into the target for every gradient. That costs far more time than most gradients do,
so compare by evaluations. `blackjax.window_adaptation` runs a fixed length in one call, which no
budget could stop; its schedule and its two adapters are run here one draw at a time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import blackjax
import jax
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule

import pmhmc
from pmhmc.samplers.own import FlatTarget

jax.config.update("jax_enable_x64", True)

# Compiled code finds its chain by a number, so that all chains of one size share that code.
_CHAINS: WeakValueDictionary[int, "BlackJAXNUTS"] = WeakValueDictionary()
_start_mass, _learn_mass, _settle_mass = mass_matrix_adaptation(is_diagonal_matrix=True)
_learn_mass, _settle_mass = jax.jit(_learn_mass), jax.jit(_settle_mass)


def _log_density_of(chain: jax.Array) -> Callable[[jax.Array], jax.Array]:
    def value_and_gradient(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct(position.shape, float)
        return jax.pure_callback(
            lambda number, at: _CHAINS[int(number)].evaluate(np.asarray(at)),
            shapes,
            chain,
            position,
        )

    log_density = jax.custom_vjp(lambda position: value_and_gradient(position)[0])
    log_density.defvjp(value_and_gradient, lambda gradient, weight: (weight * gradient,))
    return log_density


@jax.jit
def _first_state(chain: int, position: np.ndarray) -> Any:
    return blackjax.nuts.init(position, _log_density_of(chain))


@partial(jax.jit, static_argnames="max_depth")
def _transition(
    chain: int, seed: int, state: Any, step_size: float, variances: np.ndarray, max_depth: int
) -> Any:
    kernel, key = blackjax.nuts.build_kernel(), jax.random.key(seed)
    state, info = kernel(key, state, _log_density_of(chain), step_size, variances, max_depth)
    return state, (info.acceptance_rate, info.num_integration_steps, info.is_divergent)


class BlackJAXNUTS(pmhmc.Sampler):
    def __init__(self, target_acceptance: float = 0.8, max_depth: int = 10) -> None:
        self.target_acceptance, self.max_depth = target_acceptance, max_depth

    def evaluate(self, position: np.ndarray) -> tuple[np.float64, np.ndarray]:
        """JAX would disguise an exception, such as a budget's end. So `_finished` raises it."""
        theta, u = position[: self._size], position[self._size :]
        if self._raised is None:
            try:
                value, by_theta, by_u = self._target.gradient(theta, u)
                return np.float64(value - u @ u / 2), np.concatenate([by_theta, by_u - u])
            except BaseException as error:
                self._raised = error
        return np.float64(-np.inf), np.zeros_like(position)

    def _finished(self, result: Any) -> Any:
        result = jax.device_get(result)
        if self._raised is not None:
            raise self._raised
        return result

    def _step(self, seed: int, state: Any, step_size: float, variances: np.ndarray) -> Any:
        settings = float(step_size), np.asarray(variances), self.max_depth
        return self._finished(_transition(id(self), seed, state, *settings))

    def prepare(self, target: FlatTarget) -> None:
        """Call every compiled function once, on arguments of the types that it will get."""
        _CHAINS[id(self)], self._target, self._size = self, target, len(target.covariance)
        self._raised: BaseException | None = None
        start, learn, settle = dual_averaging_adaptation(self.target_acceptance)
        self._start_step, self._learn_step, self._settle_step = start, jax.jit(learn), settle
        state = self._finished(_first_state(id(self), position := np.concatenate(target.start)))
        _, (rate, *_) = self._step(0, state, 1.0, np.ones_like(position))
        settle(self._learn_step(self._learn_step(start(1.0), rate), rate))
        mass = _start_mass(len(position))
        for _ in range(2):
            mass = _settle_mass(_learn_mass(_learn_mass(mass, position), position))
        self._schedule = np.array(build_schedule(target.warmup)).reshape(-1, 2)

    def chain(self, target: FlatTarget, rng: np.random.Generator) -> Iterator[tuple]:
        theta, u = target.start
        state = self._finished(_first_state(id(self), np.concatenate([theta, u])))
        step_size, variances = 1.0, np.concatenate([np.diag(target.covariance), np.ones_like(u)])
        averaging, mass = self._start_step(step_size), _start_mass(len(variances))
        in_window, ends_window = self._schedule.T
        window_ends = list((np.flatnonzero(ends_window) + 1) / len(ends_window))

        def draw() -> tuple[np.ndarray, dict[str, Any]]:
            nonlocal state
            state, statistics = self._step(int(rng.integers(2**63)), state, step_size, variances)
            names = ("acceptance_rate", "n_steps", "diverging", "step_size")
            return state.position[: len(theta)], dict(
                zip(names, (*statistics, step_size), strict=True)
            )

        while (progress := target.warmup_progress) < 1:
            if window_ends and progress >= window_ends[0] and mass.wc_state.sample_size > 1:
                mass, step_size = _settle_mass(mass), float(self._settle_step(averaging))
                variances, averaging = mass.inverse_mass_matrix, self._start_step(step_size)
                window_ends = [end for end in window_ends if end > progress]
            made = draw()
            averaging = self._learn_step(averaging, made[1]["acceptance_rate"])
            step_size = np.exp(float(averaging.log_step_size))
            if in_window[int(progress * len(in_window))]:
                mass = _learn_mass(mass, state.position)
            yield made
        if averaging.step > 1:  # else nothing has been averaged since the restart
            step_size = float(self._settle_step(averaging))
        while True:
            yield draw()
