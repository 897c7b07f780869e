"""Small models, each beside its likelihood written out independently with SciPy."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp

from pmhmc import models
from tests.support import choices, panel

PANEL, CHOICES = panel(), choices()
VALUES = pd.DataFrame({"y": [0.3, 1.9, -0.4, 1.1, 4.0]})
GRID = np.linspace(-12, 12, 4801)
PLANE = np.stack(np.meshgrid(GRID[800:-800:16], GRID[800:-800:16]), axis=-1).reshape(-1, 2)


@dataclass
class Case:
    """`rows(x)` is (group, point) log densities and `law(x)` the latent log density."""

    model: object
    values: list
    law: object
    rows: object

    def log_likelihood(self):
        points, cell = (GRID, 0.005) if self.model.formulas.dimension == 1 else (PLANE, 0.08**2)
        return np.sum(logsumexp(self.rows(points) + self.law(points), axis=1) + np.log(cell))


def by_group(codes, log_densities):
    return np.array([log_densities[codes == code].sum(axis=0) for code in np.unique(codes)])


def column(name, table=PANEL):
    return table[name].to_numpy()[:, None]


def glmm(response, family, log_density, extra=(), offset=""):
    model = models.GLMM(PANEL, f"{response} ~ z {offset} + (1 | subject)", family)
    fixed = 0.2 + 0.4 * column("z") + (0.1 * column("w") if offset else 0)
    return Case(
        model,
        [0.2, 0.4, 0.9, *extra],
        stats.norm(0, 0.9).logpdf,
        lambda x: by_group(PANEL.subject, log_density(fixed + x)),
    )


def mixture(components, weights):
    means, precisions = np.array([-0.5, 1.0, 2.0])[:components], np.array([2, 4, 1])[:components]
    sticks = [weights[k] / sum(weights[k:]) for k in range(components - 1)]
    return Case(
        models.MixtureGLMM(PANEL, "y ~ z + (1 | subject)", components=components),
        [0.4, *means, *precisions, *sticks],
        lambda x: np.log(stats.norm(means, precisions**-0.5).pdf(x[:, None]) @ weights + 1e-300),
        lambda x: by_group(
            PANEL.subject, stats.bernoulli.logpmf(column("y"), expit(0.4 * column("z") + x))
        ),
    )


def choice_rows(x):
    utility = CHOICES[["a", "b"]].to_numpy() @ x.T + 0.5 * column("c", CHOICES)
    situation = CHOICES.person * 100 + CHOICES.situation
    chosen = utility[CHOICES.choice == 1] - np.log(by_group(situation, np.exp(utility)))
    return by_group(CHOICES.person[CHOICES.choice == 1], chosen)


def g_and_k(z):
    return 0.5 + 0.9 * (1 + 0.8 * np.tanh(0.6 * z / 2)) * (1 + z**2) ** 0.2 * z


CASES = {
    "gaussian": lambda: Case(
        models.Gaussian(VALUES),
        [0.7],
        stats.norm(0.7, 0.1**0.5).logpdf,
        lambda x: stats.norm.logpdf(column("y", VALUES), x),
    ),
    "diffraction": lambda: Case(
        models.Diffraction(VALUES),
        [0.7, 0.9, 0.4],
        stats.norm(0.7, 0.9).logpdf,
        lambda x: np.log(np.sinc((column("y", VALUES) - x) / 0.4 / np.pi) ** 2 / (0.4 * np.pi)),
    ),
    "mixture": lambda: mixture(2, [0.7, 0.3]),
    "three_components": lambda: mixture(3, [0.5, 0.3, 0.2]),
    "bernoulli": lambda: glmm(
        "y", "bernoulli", lambda eta: stats.bernoulli.logpmf(column("y"), expit(eta))
    ),
    "binomial": lambda: glmm(
        "prop(successes, trials)",
        "binomial",
        lambda eta: stats.binom.logpmf(column("successes"), column("trials"), expit(eta)),
    ),
    "poisson": lambda: glmm(
        "events",
        "poisson",
        lambda eta: stats.poisson.logpmf(column("events"), np.exp(eta)),
        offset="+ offset(0.1 * w)",
    ),
    "negative_binomial": lambda: glmm(
        "events",
        "negative_binomial",
        lambda eta: stats.nbinom.logpmf(column("events"), 3, 3 / (3 + np.exp(eta))),
        extra=[3.0],
    ),
    "correlated_slopes": lambda: Case(
        models.GLMM(PANEL, "level ~ 1 + (1 + z | subject)", "gaussian", priors={"corr": "lkj(1)"}),
        [0.2, 0.9, 0.5, -0.4, 1.2],
        stats.multivariate_normal(cov=[[0.81, -0.18], [-0.18, 0.25]]).logpdf,
        lambda x: by_group(
            PANEL.subject,
            stats.norm.logpdf(column("level"), 0.2 + x[:, 0] + column("z") * x[:, 1], 1.2),
        ),
    ),
    "mixed_logit": lambda: Case(
        models.MixedLogit(
            CHOICES,
            choice="choice",
            person="person",
            situation="situation",
            random=["a", "b"],
            fixed=["c"],
        ),
        [0.5, 0.8, -0.9, 0.6, 0.7],
        stats.multivariate_normal([0.8, -0.9], [0.36, 0.49]).logpdf,
        choice_rows,
    ),
    "g_and_k": lambda: Case(
        models.GAndK(VALUES, bandwidth=0.5),
        [0.5, 0.9, 0.6, 0.2],
        stats.norm.logpdf,
        lambda z: stats.norm.logpdf(column("y", VALUES), g_and_k(z), 0.5),
    ),
}


@cache
def case(name):
    return CASES[name]()
