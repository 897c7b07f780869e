"""Each family's rows by SciPy's laws, at parameters as pmhmc reports them."""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.special import expit

LINKS = {None: stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def poisson(r):
    return stats.poisson(np.exp(r.eta))


def negative_binomial(r):
    return stats.nbinom(r.dispersion, r.dispersion / (r.dispersion + np.exp(r.eta)))


def inflated(counts):
    return lambda r: np.log(r.zero * (r.y == 0) + (1 - r.zero) * counts(r).pmf(r.y))


def hurdle(counts):
    def log_density(r):
        truncated = counts(r).logpmf(r.y) - counts(r).logsf(0)
        return np.where(r.y == 0, np.log(r.zero), np.log1p(-r.zero) + truncated)

    return log_density


def shapes(r):
    return r.precision * r.link.cdf(r.eta), r.precision * r.link.sf(r.eta)


def ordinal(r):
    edges, level = np.r_[-np.inf, r.thresholds, np.inf], r.y.astype(int)
    return np.log(r.link.cdf(edges[level + 1] - r.eta) - r.link.cdf(edges[level] - r.eta))


def weibull(r):
    law = stats.weibull_min(r.shape, scale=np.exp(r.eta))
    return np.where(r.events, law.logpdf(r.y), law.logsf(r.y))


DENSITIES = {
    "gaussian": lambda r: stats.norm.logpdf(r.y, r.eta, r.sigma),
    "bernoulli": lambda r: stats.bernoulli.logpmf(r.y, r.link.cdf(r.eta)),
    "binomial": lambda r: stats.binom.logpmf(r.y, r.trials, r.link.cdf(r.eta)),
    "poisson": lambda r: poisson(r).logpmf(r.y),
    "negative_binomial": lambda r: negative_binomial(r).logpmf(r.y),
    "ordinal": ordinal,
    "zero_inflated_poisson": inflated(poisson),
    "zero_inflated_negative_binomial": inflated(negative_binomial),
    "hurdle_poisson": hurdle(poisson),
    "hurdle_negative_binomial": hurdle(negative_binomial),
    "beta_binomial": lambda r: stats.betabinom.logpmf(r.y, r.trials, *shapes(r)),
    "weibull": weibull,
    "gamma": lambda r: stats.gamma.logpdf(r.y, r.shape, scale=np.exp(r.eta) / r.shape),
    "beta": lambda r: stats.beta.logpdf(r.y, *shapes(r)),
    "log_normal": lambda r: stats.lognorm.logpdf(r.y, r.sigma, scale=np.exp(r.eta)),
    "student_t": lambda r: stats.t.logpdf(r.y, r.df, r.eta, r.sigma),
}


@np.errstate(all="ignore")
def row_log_densities(design, at, effects):
    """`at` has the parameters by name, and `effects` is (row, value) on the predictor's scale."""

    def predictor(variable):
        cells = design.fixed.items()
        return sum(at.get(f"{variable}[{name}]", 0) * column[:, None] for name, column in cells)

    given = at | {name[4:]: np.exp(at[name]) for name in at if name.startswith("log ")}
    for name in design.own:
        given[name] = (expit if name == "zero" else np.exp)(predictor(f"beta_{name}"))
    given |= {name: column[:, None] for name, column in design.rows._asdict().items()}
    thresholds = [at[name] for name in at if name.startswith("threshold") and name.endswith("]")]
    eta, link = predictor("beta") + effects, LINKS[design.link]
    rows = SimpleNamespace(**given, eta=eta, link=link, thresholds=thresholds)
    return DENSITIES[design.family](rows)
