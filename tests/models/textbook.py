"""The families' log densities as books give them, in mpmath's numbers."""

import mpmath
from mpmath import exp, log, loggamma


def distribution_function(link):
    """Return a function that gives F(s) and 1 - F(s)."""
    return {
        "logit": lambda s: (1 / (1 + exp(-s)), 1 / (1 + exp(s))),
        "probit": lambda s: (mpmath.ncdf(s), mpmath.ncdf(-s)),
        "cloglog": lambda s: (-mpmath.expm1(-exp(s)), exp(-exp(s))),
    }.get(link)


def log_beta_function(a, b):
    return loggamma(a) + loggamma(b) - loggamma(a + b)


def binomial(y, eta, F, n, **_):
    return log(mpmath.binomial(n, y) * F(eta)[0] ** y * F(eta)[1] ** (n - y))


def beta_binomial(y, eta, F, n, precision, **_):
    a, b = (precision * share for share in F(eta))
    mixed = log_beta_function(y + a, n - y + b) - log_beta_function(a, b)
    return log(mpmath.binomial(n, y)) + mixed


def ordinal(y, eta, F, threshold, **_):
    ends = [(0, 1), *(F(cut - eta) for cut in threshold), (1, 0)]
    below, above = ends[int(y)], ends[int(y) + 1]
    return log(above[0] - below[0] if below[0] < 0.5 else below[1] - above[1])


def poisson(y, eta, **_):
    return y * eta - exp(eta) - loggamma(y + 1)


def negative_binomial(y, eta, dispersion, **_):
    ways = loggamma(y + dispersion) - loggamma(dispersion) - loggamma(y + 1)
    total = dispersion + exp(eta)
    return ways + y * log(exp(eta) / total) + dispersion * log(dispersion / total)


def nbinom1(y, eta, dispersion, **_):
    return negative_binomial(y, eta, exp(eta) / dispersion)


def hurdle_log_normal(y, eta, sigma, zero, **_):
    return log((1 - zero) * mpmath.npdf(log(y), eta, sigma) / y if y else zero)


def zero_inflated(plain):
    def log_density(y, eta, zero, **own):
        return log(zero * (y == 0) + (1 - zero) * exp(plain(y, eta, **own)))

    return log_density


def hurdle(plain):
    def log_density(y, eta, zero, **own):
        if y == 0:
            return log(zero)
        return log(1 - zero) + plain(y, eta, **own) - log(1 - exp(plain(0, eta, **own)))

    return log_density


def student_t(y, eta, sigma, df, **_):
    height = loggamma((df + 1) / 2) - loggamma(df / 2) - log(sigma * mpmath.sqrt(df * mpmath.pi))
    return height - (df + 1) / 2 * log(1 + ((y - eta) / sigma) ** 2 / df)


def gamma(y, eta, shape, **_):
    rate = shape / exp(eta)
    return shape * log(rate) + (shape - 1) * log(y) - rate * y - loggamma(shape)


def beta(y, eta, F, precision, **_):
    a, b = (precision * share for share in F(eta))
    return (a - 1) * log(y) + (b - 1) * log(1 - y) - log_beta_function(a, b)


def weibull(y, eta, shape, event, **_):
    hazard = shape / exp(eta) * (y / exp(eta)) ** (shape - 1)
    return event * log(hazard) - (y / exp(eta)) ** shape


def gamma_tails(x, shape):
    return tuple(mpmath.gammainc(shape, *ends, regularized=True) for ends in ((0, x), (x,)))


def beta_tails(x, a, b):
    return tuple(mpmath.betainc(*ab, 0, end, True) for ab, end in (((a, b), x), ((b, a), 1 - x)))


def student_tails(z, df):
    tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + z**2), True) / 2
    return (tail, 1 - tail) if z < 0 else (1 - tail, tail)


def log_between(at_low, at_high):
    """Take the lower and upper tail at each end."""
    return log(at_high[0] - at_low[0] if at_high[0] < at_low[1] else at_low[1] - at_high[1])


_PROBIT, _LOGIT, _CLOGLOG = map(distribution_function, ("probit", "logit", "cloglog"))
TAILS = {
    "gaussian": lambda y, eta, sigma: _PROBIT((y - eta) / sigma),
    "student_t": lambda y, eta, sigma, df: student_tails((y - eta) / sigma, df),
    "log_normal": lambda y, eta, sigma: _PROBIT((log(y) - eta) / sigma),
    "gamma": lambda y, eta, shape: gamma_tails(y * shape / exp(eta), shape),
    "beta": lambda y, eta, precision: beta_tails(y, *(precision * p for p in _LOGIT(eta))),
    "weibull": lambda y, eta, shape: _CLOGLOG(shape * (log(y) - eta)),
}
LOG_DENSITIES = {
    "bernoulli": lambda y, eta, F, **_: binomial(y, eta, F, 1),
    "binomial": binomial,
    "beta_binomial": beta_binomial,
    "ordinal": ordinal,
    "poisson": poisson,
    "negative_binomial": negative_binomial,
    "zero_inflated_poisson": zero_inflated(poisson),
    "zero_inflated_negative_binomial": zero_inflated(negative_binomial),
    "hurdle_poisson": hurdle(poisson),
    "hurdle_negative_binomial": hurdle(negative_binomial),
    "gaussian": lambda y, eta, sigma, **_: log(mpmath.npdf(y, eta, sigma)),
    "student_t": student_t,
    "log_normal": lambda y, eta, sigma, **_: log(mpmath.npdf(log(y), eta, sigma) / y),
    "nbinom1": nbinom1,
    "hurdle_log_normal": hurdle_log_normal,
    "gamma": gamma,
    "beta": beta,
    "weibull": weibull,
}
