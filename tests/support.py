"""Small models, and comparisons whose tolerance is Monte Carlo error."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, softmax

from pmhmc.fitting import diagnostics
from pmhmc.numerics.vector import WIDTH
from pmhmc.samplers.budget import Limit
from pmhmc.tuning.modes import find_modes
from pmhmc.tuning.plan import Context
from pmhmc.tuning.proposal import fit_proposal
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.warm_up import first_plan

SIMULATED = Path(__file__).parent.parent / "configs" / "data"
# A normal error exceeds this about once in 150,000 comparisons.
STANDARD_ERRORS = 4.5


def standard_error(draws, batches=12):
    """Summed autocorrelations miss a faint, slow tail, which the means of long batches show."""
    means = np.concatenate([part.mean(axis=1) for part in np.array_split(draws, batches, axis=1)])
    return np.maximum(diagnostics.mcse_mean(draws), stats.sem(means))


def assert_mean(draws, expected, error_of_expected=0.0):
    """Compare the mean of (chain, draw, quantity) with its true value, given autocorrelation."""
    draws = np.asarray(draws, float)
    effective = diagnostics.ess_bulk(draws)
    assert (effective > 100).all(), f"too few effective draws to tell: {effective}"
    error = np.hypot(standard_error(draws), error_of_expected)
    scores = (draws.mean(axis=(0, 1)) - expected) / error
    assert (np.abs(scores) < STANDARD_ERRORS).all(), f"errors in standard errors: {scores}"


def assert_mean_and_sd(draws, mean, sd, effective_size_of_reference=np.inf):
    standardised, error = (draws - mean) / sd, effective_size_of_reference**-0.5
    assert_mean(standardised, 0.0, error)
    assert_mean(standardised**2, 1.0, 2 * error)


def importance_moments(log_posterior, start, report, count=6000):
    """Return the mean and sd of report(theta) by importance sampling, and the effective size."""
    location = optimize.minimize(lambda theta: -log_posterior(theta), start, method="BFGS").x
    # BFGS's own estimate of the curvature can be off severalfold, by the luck of rounding.
    gradient = partial(optimize.approx_fprime, f=log_posterior, epsilon=1e-3)
    hessian = optimize.approx_fprime(location, gradient, 1e-3)
    shape, rng = np.linalg.inv(-(hessian + hessian.T) / 2), np.random.default_rng(0)
    for size in (count // 4, count):
        source = stats.multivariate_t(location, 1.3 * shape, df=6, seed=rng)
        theta = source.rvs(size)
        weights = softmax(np.array(list(map(log_posterior, theta))) - source.logpdf(theta))
        location, shape = weights @ theta, np.cov(theta.T, aweights=weights)
    values, effective_size = report(theta), 1 / np.sum(weights**2)
    assert effective_size > count / 5, "the reference is too rough to compare with"
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2), effective_size


def panel(n_groups=WIDTH + 3, most_rows=7, seed=0):
    """Ragged groups in shuffled order, with a response for every family."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(
        np.repeat(np.arange(n_groups), rng.integers(1, most_rows + 1, n_groups))
    )
    z, w = rng.normal(size=(2, len(group)))
    eta = 0.3 + 0.5 * z + rng.normal(size=n_groups)[group]
    trials = rng.integers(1, 9, len(group))
    return pd.DataFrame(
        {
            "subject": group,
            "z": z,
            "w": w,
            "y": rng.binomial(1, expit(eta)),
            "trials": trials,
            "successes": rng.binomial(trials, expit(eta)),
            "events": rng.poisson(np.exp(eta)),
            "level": rng.normal(eta),
        }
    )


def lopsided(family):
    """One very long group among short ones, and a factor with many levels."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(21), [2500, 300, 90, *rng.integers(1, 9, 18)]))
    z, level = rng.normal(size=len(group)), rng.integers(0, 25, len(group))
    eta = 0.5 * z + rng.normal(0, 0.5, 21)[group] + rng.normal(0, 0.2, 25)[level]
    y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y, "z": z, "f": pd.Categorical(level), "g": group})


def choices(n_people=WIDTH + 1, n_situations=4, seed=0, tastes=None):
    """Choice sets of two or three alternatives, in long form."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n_people):
        taste = rng.normal([1.0, -1.0], 0.7) if tastes is None else tastes[person]
        for situation in range(n_situations):
            attributes = rng.normal(size=(rng.integers(2, 4), 3))
            utility = attributes @ [*taste, 0.5] + rng.gumbel(size=len(attributes))
            rows += [
                (person, situation, int(j == utility.argmax()), *row)
                for j, row in enumerate(attributes)
            ]
    return pd.DataFrame(rows, columns=["person", "situation", "choice", "a", "b", "c"])


def staged(model, *stages, method="pm_hmc", seed=0, evaluations=np.inf, **options):
    """Return the plan after some of the warm-up's stages."""
    plan = first_plan(model, resolve_settings(model, method, options))
    limit = Limit(plan.account.tally, evaluations)
    context = Context(np.random.default_rng(seed), lambda _: None, limit)
    with np.errstate(all="ignore"):
        for stage in stages:
            plan = stage(plan, context)
    return plan


def mode_and_sites(model):
    """The best mode will do, where a few rows of the diffraction model have hundreds."""
    plan = staged(model, find_modes, fit_proposal, method="pm_mh", evaluations=300_000)
    return plan.modes[0], plan.particles.proposal[0]


def fitted_sites(model):
    return mode_and_sites(model)[1]
