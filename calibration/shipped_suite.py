"""Make the simulated data and the reference posteriors of configs/suite.yaml.

Nothing here imports pmhmc. The problems that are left out know their own posteriors exactly.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.special import expit, roots_hermitenorm, roots_legendre, softmax

from calibration.crossed.design import CrossedDesign, Term
from calibration.crossed.posterior import MOST_NEWTON_STEPS, ROUGH_STEP, CrossedPosterior
from calibration.crossed.proposal import FRAME, first_proposal
from calibration.crossed.reference import VALUES_AT_ONCE
from calibration.design import Array, Design
from calibration.mixture import Component, Mixture
from calibration.modes import find_modes
from calibration.posterior import Posterior

CONFIGS = Path(__file__).parents[1] / "configs"
REFERENCES = CONFIGS / "suite" / "references.json"
PERCENTS = (1, 2.5, 5, 10, 25, 50, 75, 90, 95, 97.5, 99)
ADAPTING_ROUNDS = 10  # which together take half as many draws as the last
NODES, EFFECT_DRAWS, STATES = 21, 32, 161
WIDE_SD = 10  # of all priors in the paper's diffraction and mixture models

Quantities = dict[str, Array]
Entry = dict[str, Any]
# From points to their log densities, and what is reported of them.
Weigh = Callable[[Array], tuple[Array, Quantities]]


def _entry(method: str, values: Quantities, weights: Array, errors: dict[str, float]) -> Entry:
    posterior = {}
    for name, x in values.items():
        points, places = np.unique(x, return_inverse=True)
        mass, mean, square = np.bincount(places, weights), weights @ x, weights @ x**2
        quantiles = np.interp(np.divide(PERCENTS, 100), mass.cumsum() - mass / 2, points)
        found = {
            "mean": mean,
            "sd": np.sqrt(square - mean**2),
            "square_sd": np.sqrt(weights @ (x**2 - square) ** 2),
            "mcse_mean": errors[name],
        } | {f"q{percent}": q for percent, q in zip(PERCENTS, quantiles, strict=True)}
        posterior[name] = {key: float(f"{number:.5g}") for key, number in found.items()}
    return {"method": method, "posterior": posterior}


def _on_grid(likelihood: str, axes: Quantities, log_mass: Array) -> Entry:
    """A mean's error is its change when every other point of each axis is left out."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    halved = (slice(None, None, 2),) * len(axes)
    fine, coarse = softmax(log_mass), softmax(log_mass[halved])
    values = {name: x.ravel() for name, x in zip(axes, mesh, strict=True)}
    changes = (abs(np.sum(fine * x) - np.sum(coarse * x[halved])) for x in mesh)
    errors = dict(zip(axes, changes, strict=True))
    return _entry(f"a grid, on {likelihood}", values, fine.ravel(), errors)


def _by_importance(likelihood: str, weigh: Weigh, mixture: Mixture, count: int) -> Entry:
    """Adapt the mixture, and then use a fresh sample from it."""
    rng = np.random.default_rng(0)
    for size in [count // (2 * ADAPTING_ROUNDS)] * ADAPTING_ROUNDS + [count]:
        points = np.vstack(list(mixture.draw(rng, size).values()))
        coordinates = {part.frame: part.frame.enter(points) for part in mixture.components}
        log_target, values = weigh(points)
        log_target = np.where(np.isnan(log_target), -np.inf, log_target)
        weights = softmax(log_target - mixture.log_density(coordinates))
        # Second moments need more draws in the tails than the posterior itself puts there.
        gaps = np.nan_to_num(np.array(list(values.values())))
        gaps -= (gaps @ weights)[:, None]
        stressed = weights * (1 + np.max(gaps**2 / (gaps**2 @ weights)[:, None], axis=0))
        for _ in range(2):
            mixture = mixture.refit(coordinates, stressed / stressed.sum())
    values = {name: x[weights > 0] for name, x in values.items() if name != "mean predictor"}
    weights = weights[weights > 0]
    errors = {name: np.sqrt(weights**2 @ (x - weights @ x) ** 2) for name, x in values.items()}
    method = f"importance sampling on {likelihood}, effective size {1 / (weights @ weights):.0f}"
    return _entry(method, values, weights, errors)


def _log_scale(t: Array) -> tuple[Array, Array]:
    """Return sinh(t), which reaches far along a wide prior's plateau, and the log prior of t."""
    return np.sinh(t), np.log(np.cosh(t)) - (np.sinh(t) / WIDE_SD) ** 2 / 2


def eight_schools() -> Entry:
    data = pd.read_csv(CONFIGS / "suite" / "eight_schools.csv")
    mu, tau = np.linspace(-20, 30, 1001), np.geomspace(1e-5, 500, 1001)
    variances = tau[:, None] ** 2 + data["se"].to_numpy() ** 2
    gaps = data["effect"].to_numpy() - mu[:, None, None]
    log_mass = -(gaps**2 / variances + np.log(variances)).sum(axis=2) / 2
    log_mass += np.log(tau / (1 + (tau / 5) ** 2)) - (mu[:, None] / 5) ** 2 / 2
    return _on_grid("the closed-form likelihood", {"mu": mu, "tau": tau}, log_mass)


def diffraction() -> Entry:
    """The density of y is the Fourier transform of a triangle times a bell."""
    y = pd.read_csv(CONFIGS / "data" / "diffraction.csv")["y"].to_numpy()
    mu, log_width = np.linspace(0.4, 1.5, 89), np.linspace(-6, 0.6, 265)
    log_sigma, sigma_prior = _log_scale(np.linspace(-4.6, 0.6, 261))
    sigma, (nodes, masses) = np.exp(log_sigma), roots_legendre(400)
    log_mass = np.empty((len(mu), len(sigma), len(log_width)))
    for k, edge in enumerate(2 / np.exp(log_width)):
        # Further frequencies count only where both scales are far too small for these data.
        reach = min(edge, 40)
        w = (nodes + 1) / 2 * reach
        spectrum = (masses * reach * (1 - w / edge))[:, None] * np.exp(
            -(np.outer(w, sigma) ** 2) / 2
        )
        densities = np.cos((y - mu[:, None]).reshape(-1, 1) * w) @ spectrum
        log_mass[..., k] = np.log(densities.clip(1e-300)).reshape(len(mu), len(y), -1).sum(axis=1)
    log_mass += sigma_prior[:, None] - (mu[:, None, None] ** 2 + log_width**2) / (2 * WIDE_SD**2)
    axes = {"mu": mu, "sigma": sigma, "lambda": np.exp(log_width)}
    return _on_grid("the likelihood by Fourier inversion", axes, log_mass)


def mixture_glmm() -> Entry:
    """A point is beta, two means in order, two log precisions as in `_log_scale`, and a logit.

    The precisions are not reported: their tails are the prior's, which rare draws dominate.
    """
    data = pd.read_csv(CONFIGS / "data" / "mixture_glmm.csv")
    covariates, subjects = data.filter(like="z"), data["subject"].nunique()
    z, y = covariates.to_numpy(), data["y"].to_numpy().reshape(subjects, -1).T
    nodes, masses = roots_hermitenorm(NODES)

    def log_density(point: Array) -> float:
        beta, means, (log_precisions, prior) = point[:-5], point[-5:-3], _log_scale(point[-3:-1])
        x = (means[:, None] + np.exp(-log_precisions / 2)[:, None] * nodes).ravel().clip(-50, 50)
        eta = (z @ beta).reshape(subjects, -1).T
        chances = np.exp(np.outer(np.arange(len(y) + 1), x))[y.sum(axis=0)]
        for odds in np.exp(eta):
            chances /= 1 + np.outer(odds, np.exp(x))
        by_subject = chances @ np.outer(expit([point[-1], -point[-1]]), masses).ravel()
        normal = np.r_[beta, means, point[-1]] / WIDE_SD
        return np.log(by_subject).sum() + np.sum(y * eta) + prior.sum() - normal @ normal / 2

    def weigh(points: Array) -> tuple[Array, Quantities]:
        names = [*(f"beta[{name}]" for name in covariates), "mu[0]", "mu[1]"]
        values = dict(zip(names, points.T[:-3], strict=True)) | {"weight[0]": expit(points[:, -1])}
        is_ordered = values["mu[0]"] < values["mu[1]"]
        return np.where(is_ordered, list(map(log_density, points)), -np.inf), values

    top = minimize(lambda point: -log_density(point), np.r_[np.zeros(z.shape[1]), 0, 3, 1, 1, 1])
    # Either precision may be on its cliff, or far along its plateau.
    components = []
    for offsets in np.indices((3, 3)).reshape(2, -1).T:
        centre, shape = top.x.copy(), top.hess_inv.copy()
        centre[-3:-1] = 0.5 + 1.2 * offsets
        shape[-3:-1], shape[:, -3:-1] = 0, 0
        shape[-3:-1, -3:-1] = 0.5 * np.eye(2)
        components.append(Component(FRAME, 1, centre, 1.5 * shape))
    return _by_importance("a quadrature likelihood", weigh, Mixture(components), 80_000)


def simulated(label: str, family: str, level: float, sds: dict[str, float], *shape: int) -> Entry:
    """Write a full table of subjects by visits or items, with a random intercept for each sd."""
    rng = np.random.default_rng(1)
    codes = dict(zip(("subject", "item"), np.indices(shape).reshape(2, -1), strict=True))
    x, treated = rng.normal(size=np.prod(shape)).round(3), codes["subject"] % 2
    eta = level + 0.5 * x - 0.5 * treated
    for name, sd in sds.items():
        eta += rng.normal(0, sd, codes[name].max() + 1)[codes[name]]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    table = {name: codes[name] + 1 for name in sds} | {"treated": treated, "x": x, "y": y}
    pd.DataFrame(table).to_csv(CONFIGS / "suite" / f"{label}.csv", index=False)

    intercept = {"Intercept": np.ones(len(y))}
    rows = (family, 1.0 * y, np.ones(len(y)), intercept | {"treated": 1.0 * treated, "x": x})
    if len(sds) == 1:
        return _one_factor(Posterior(Design(*rows, intercept, codes["subject"])))
    terms = [Term(name, codes[name], intercept) for name in sds]
    return _crossed(CrossedPosterior(CrossedDesign(*rows, terms)))


def _one_factor(posterior: Posterior) -> Entry:
    modes = find_modes(posterior, NODES)

    def weigh(points: Array) -> tuple[Array, Quantities]:
        log_densities = posterior.log_density(points, modes[0].frame.predictor, NODES)
        return log_densities, posterior.quantities(points)

    mixture = Mixture.about(modes, sd_places=[0])
    return _by_importance("an adaptive quadrature likelihood", weigh, mixture, 20_000)


def _crossed(posterior: CrossedPosterior) -> Entry:
    rng = np.random.default_rng(2)

    def weigh(scales: Array) -> tuple[Array, Quantities]:
        inside = np.clip(scales, *posterior.bounds.T)
        parts = np.array_split(inside, len(inside) // VALUES_AT_ONCE)
        estimates = (posterior.estimate(part, rng, EFFECT_DRAWS) for part in parts)
        logs, beta = map(np.concatenate, zip(*estimates, strict=True))
        logs += np.where((inside == scales).all(axis=1), posterior.log_prior(inside), -np.inf)
        return logs, posterior.quantities(inside, beta)

    return _by_importance("an unbiased likelihood", weigh, first_proposal(posterior)[0], 20_000)


def _latent_field(
    covariance: Callable[[Array], Array],
    rows: Callable[[Array], tuple[Array, Array, Array]],
    size: int,
    rng: np.random.Generator,
) -> Callable[[Array], float]:
    """Return the log of an unbiased likelihood, by importance sampling around Laplace's fit.

    A point is an intercept and then what `covariance` takes. `rows` gives, for each predictor, the
    log density with its slope and minus its curvature.
    """

    def estimate(point: Array) -> float:
        root, z = np.linalg.cholesky(covariance(point[1:])), np.zeros(size)
        for _ in range(MOST_NEWTON_STEPS):
            _, slopes, weights = rows(point[0] + root @ z)
            factor = np.linalg.cholesky(np.eye(size) + root.T * weights @ root)
            step = cho_solve((factor, True), root.T @ slopes - z, check_finite=False)
            z += step / max(change := np.abs(root @ step).max(), 1.0)
            if change < ROUGH_STEP:
                break
        noise = rng.normal(size=(size, EFFECT_DRAWS // 2))
        noise = np.hstack([noise, -noise])
        drawn = z[:, None] + solve_triangular(factor.T, noise, check_finite=False)
        logs = rows(point[0] + (root @ drawn).T)[0].sum(axis=1) + np.sum(noise**2 - drawn**2, 0) / 2
        return np.logaddexp.reduce(logs) - np.log(np.diag(factor)).sum()

    return estimate


def _with_a_field(
    likelihood: str,
    estimate: Callable[[Array], float],
    names: list[str],
    lowest: float,
    start: list[float],
) -> Entry:
    """The priors are normal(0, 2), half_normal(1), and uniform from `lowest` to 1."""

    def weigh(points: Array) -> tuple[Array, Quantities]:
        shares = expit(points[:, 2])
        values = np.column_stack(
            [points[:, 0], np.exp(points[:, 1]), lowest + (1 - lowest) * shares]
        )
        logs = (
            points[:, 1]
            - values[:, 0] ** 2 / 8
            - values[:, 1] ** 2 / 2
            + np.log(shares * (1 - shares))
        )
        is_sane = (np.abs(points) < [8, 8, 14]).all(axis=1) & (values[:, 1] < 6)
        logs[is_sane] += [*map(estimate, values[is_sane])]
        return np.where(is_sane, logs, -np.inf), dict(zip(names, values.T, strict=True))

    mixture = Mixture([Component(FRAME, 1, np.array(start), np.diag([0.1, 0.1, 1.5]))])
    return _by_importance(likelihood, weigh, mixture, 12_000)


def volatility() -> Entry:
    rng, days = np.random.default_rng(1), np.arange(150)
    lags = np.abs(days[:, None] - days)
    log_sds = 0.7 * np.linalg.cholesky(0.9**lags) @ rng.normal(size=len(days))
    y = rng.normal(0, np.exp(log_sds)).round(4)
    pd.DataFrame({"day": days + 1, "y": y}).to_csv(
        CONFIGS / "suite" / "volatility.csv", index=False
    )

    states = np.linspace(-6, 6, STATES)

    def log_likelihood(point: Array) -> float:
        """Filter on a grid of the series' standardised values."""
        level, sd, rho = point
        moves = softmax(-((states - rho * states[:, None]) ** 2) / (2 * (1 - rho**2)), axis=1)
        eta = level + sd * states
        chances, total = softmax(-(states**2) / 2), 0.0
        for densities in np.exp(-eta - np.outer(y**2 / 2, np.exp(-2 * eta))):
            total += np.log(mass := chances @ densities)
            chances = (chances * densities / mass) @ moves
        return total

    names = ["beta_sigma[Intercept]", "sd[sigma:ar1(day)]", "rho[sigma:ar1(day)]"]
    return _with_a_field("a likelihood by filtering", log_likelihood, names, -1.0, [0.0, -0.4, 3.0])


def disease_map() -> Entry:
    """The areas are the squares of a board of 8 by 8."""
    rng, squares = np.random.default_rng(1), np.indices((8, 8)).reshape(2, -1).T
    links = np.abs(squares[:, None] - squares).sum(axis=2) == 1
    field = np.linalg.pinv(np.diag(links.sum(axis=1)) - links)
    field /= np.exp(np.log(np.diag(field)).mean())

    def covariance(point: Array) -> Array:
        return point[0] ** 2 * (point[1] * field + (1 - point[1]) * np.eye(len(field)))

    expected = rng.gamma(3, 4, len(field)).round(2)
    y = rng.poisson(
        expected
        * np.exp(np.linalg.cholesky(covariance(np.array([0.5, 0.7]))) @ rng.normal(size=len(field)))
    )
    table = pd.DataFrame({"area": np.arange(len(y)) + 1, "expected": expected, "cases": y})
    table.to_csv(CONFIGS / "suite" / "map.csv", index=False)
    pairs = pd.DataFrame(np.argwhere(np.triu(links)) + 1, columns=["area", "neighbour"])
    pairs.to_csv(CONFIGS / "suite" / "map_graph.csv", index=False)

    def rows(eta: Array) -> tuple[Array, Array, Array]:
        means = expected * np.exp(eta)
        return y * eta - means, y - means, means

    names = ["beta[Intercept]", "sd[bym2(area)]", "spatial[bym2(area)]"]
    estimate = _latent_field(covariance, rows, len(y), rng)
    return _with_a_field("an unbiased likelihood", estimate, names, 0.0, [0.0, -0.7, 0.5])


PROBLEMS: dict[str, Callable[[], Entry]] = {
    "diffraction": diffraction,
    "mixture_glmm": mixture_glmm,
    "eight_schools": eight_schools,
    "binary": lambda: simulated("binary", "bernoulli", -1.0, {"subject": 2.5}, 100, 5),
    "counts": lambda: simulated("counts", "poisson", 1.5, {"subject": 0.7}, 50, 6),
    "crossed": lambda: simulated("crossed", "bernoulli", 0.0, {"subject": 1, "item": 0.8}, 30, 12),
    "volatility": volatility,
    "map": disease_map,
}


@np.errstate(all="ignore")
def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m calibration.shipped_suite", description=__doc__
    )
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    for label in parser.parse_args().only:
        entry = PROBLEMS[label]()
        references = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
        REFERENCES.write_text(json.dumps(references | {label: entry}, indent=1) + "\n")
        print(f"{label}: {entry['method']}")


if __name__ == "__main__":
    main()
