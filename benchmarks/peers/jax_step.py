"""The paper's estimators and Strang splitting in JAX, with gradients by autodiff.

Each estimator comes in two forms. "logs" is the usual one, with log weights and logsumexp.
"products" borrows the algebra of our kernels: plain weights, and one log per group. It has none of
their guards against overflow, which is to its advantage here. `u` is (group, particle).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from benchmarks.datasets import data_path
from benchmarks.peers.posteriors import log_normal, mixture_rows

jax.config.update("jax_enable_x64", True)

PRIOR_SD = 10.0
PROPOSAL_SD = 3.0
FORMS = ("logs", "products")

LogTarget = Callable[[Any, Any], Any]


def mixture_target(form: str) -> LogTarget:
    """theta is (beta, mu, log precision, logit of the first weight); x = 3 u."""
    rows = mixture_rows()

    def log_target(theta: Any, u: Any) -> Any:
        beta, mu, log_precision, logit = theta[:-5], theta[-5:-3], theta[-3:-1], theta[-1]
        x = PROPOSAL_SD * u
        predictor = (rows.design @ beta).reshape(rows.present.shape)[:, :, None]
        shared = x * rows.successes[:, None] - norm.logpdf(x, 0, PROPOSAL_SD)
        first, second = (
            jax.nn.log_sigmoid(sign * logit) + norm.logpdf(x, mu[k], jnp.exp(-log_precision[k] / 2))
            for k, sign in enumerate((1, -1))
        )
        if form == "logs":
            normaliser = jax.nn.softplus(x + predictor).sum(axis=0)
            groups = logsumexp(shared + jnp.logaddexp(first, second) - normaliser, axis=1)
        else:
            factor, normaliser = jnp.exp(x), 1.0
            for odds in jnp.exp(predictor):
                normaliser *= 1 + odds * factor
            weights = (jnp.exp(shared + first) + jnp.exp(shared + second)) / normaliser
            groups = jnp.log(weights.sum(axis=1))
        log_estimate = rows.success_design @ beta + (groups - np.log(u.shape[1])).sum()
        return log_normal(theta, PRIOR_SD) + log_estimate

    return log_target


def diffraction_target(form: str) -> LogTarget:
    """theta is (mu, log sigma, log lambda); x = mu + sigma u."""
    y = pd.read_csv(data_path("diffraction"))["y"].to_numpy()[:, None]

    def log_target(theta: Any, u: Any) -> Any:
        angle = (y - theta[0] - jnp.exp(theta[1]) * u) * jnp.exp(-theta[2])
        intensity = (jnp.sin(angle) / angle) ** 2
        if form == "logs":
            groups = logsumexp(jnp.log(intensity), axis=1)
        else:
            groups = jnp.log(intensity.sum(axis=1))
        return log_normal(theta, PRIOR_SD) + (groups - theta[2] - np.log(np.pi * u.shape[1])).sum()

    return log_target


TARGETS = {"mixture_glmm": mixture_target, "diffraction": diffraction_target}


def integrator(log_target: LogTarget, step_size: float, n_steps: int) -> Callable:
    """Return a compiled map of (theta, rho, u, p) through a trajectory, with unit mass."""
    gradient = jax.grad(log_target, argnums=(0, 1))

    def drift(state: tuple, time: float) -> tuple:
        theta, rho, u, p = state
        cosine, sine = np.cos(time), np.sin(time)
        return theta + time * rho, rho, cosine * u + sine * p, cosine * p - sine * u

    def step(_: int, state: tuple) -> tuple:
        theta, rho, u, p = drift(state, step_size)
        by_theta, by_u = gradient(theta, u)
        return theta, rho + step_size * by_theta, u, p + step_size * by_u

    def trajectory(*state: Any) -> tuple:
        # Half a drift backwards lets every step begin with a whole one.
        state = jax.lax.fori_loop(0, n_steps, step, drift(state, -step_size / 2))
        return drift(state, step_size / 2)

    return jax.jit(trajectory)
