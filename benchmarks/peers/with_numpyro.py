"""NUTS by NumPyro, with a whole chain compiled as one function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from benchmarks.peers.posteriors import Maths, Posterior, Values

jax.config.update("jax_enable_x64", True)

MATHS = Maths(jnp.exp, jnp.log, jax.nn.softplus, jnp.logaddexp, jnp.dot)


class Sampler:
    def __init__(
        self, posterior: Posterior, warmup: int, draws: int, dense: bool, **options: Any
    ) -> None:
        self.start = posterior.start
        names = tuple(name for name in posterior.start if name != "latent")
        kernel = NUTS(
            potential_fn=lambda values: -posterior.log_density(MATHS, values),
            dense_mass=[names] if dense else False,
            **options,
        )

        def step(state: Any, _: None) -> tuple:
            state = kernel.sample(state, (), {})
            return state, ({name: state.z[name] for name in names}, state.num_steps)

        def run_chain(key: jax.Array, start: Values) -> tuple:
            state = kernel.init(key, warmup, start, (), {})
            history = jax.lax.scan(step, state, length=warmup + draws)[1]
            return jax.tree.map(lambda values: values[warmup:], history)

        # MCMC.run would compile inside the time that is being measured.
        self.run_chain = jax.jit(run_chain).lower(jax.random.key(0), self.start).compile()

    def sample(self, chains: int, seed: int) -> tuple[Values, dict[str, float]]:
        rng = np.random.default_rng(seed)
        results = [
            self.run_chain(
                key, {name: x + rng.uniform(-1, 1, x.shape) for name, x in self.start.items()}
            )
            for key in jax.random.split(jax.random.key(seed), chains)
        ]
        draws, n_steps = jax.tree.map(lambda *values: np.stack(values), *results)
        return draws, {"gradients_per_draw": float(n_steps.mean())}
