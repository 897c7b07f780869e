"""The peers' coordinates for series, maps and a pedigree leave the posterior as it is."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from benchmarks.datasets import data_path
from benchmarks.peers.structured import NUMPY, structured_posterior
from calibration.structured.covariances import intrinsic, random_walk, relationship

N = 7
ROWS = np.arange(N)
BORDERS = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [1, 5]])
PARENTS = np.array([[-1, -1], [-1, -1], [0, 1], [0, 1], [2, 3], [4, -1], [4, 3]])


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Stands in for all six data sets."""
    monkeypatch.setenv("PMHMC_DATA", str(tmp_path))
    rng, folder = np.random.default_rng(0), data_path("polio").parent
    folder.mkdir()
    table = pd.DataFrame(
        {name: rng.normal(size=N) for name in ("trend", "cosine", "sine", "outdoors", "male")}
        | {"change": rng.normal(size=N), "weight": rng.normal(size=N), "cases": rng.poisson(3, N)}
        | {"area": ROWS, "animal": ROWS, "mother": ROWS % 3, "year": ROWS // 4, "years": 2}
        | {"rainy": ROWS % 3, "expected": 1 + rng.random(N)}
    )
    for name in ("sp500", "germany", "tokyo", "gryphon", "scotland"):
        table.to_csv(folder / f"{name}.csv")
        pd.DataFrame(BORDERS).to_csv(folder / f"{name}_graph.csv", index=False)
    table.drop(columns="expected").to_csv(folder / "polio.csv")
    pedigree = pd.DataFrame(np.c_[ROWS, PARENTS]).replace(-1, np.nan)[::-1]
    pedigree.to_csv(folder / "gryphon_pedigree.csv", index=False)
    return table


def textbook(dataset, table, found):
    """Return the predictor's mean and covariance, the scales' log prior, and the rows' law."""
    cells = {name[5:-1]: x for name, x in found.items() if name.startswith("beta[")}
    mean = table.assign(Intercept=1)[list(cells)].to_numpy() @ list(cells.values())
    sd, *others = (x for name, x in found.items() if not name.startswith("beta"))
    log_prior = stats.halfnorm.logpdf(sd, 0, {"sp500": 1, "tokyo": 0.1}.get(dataset, 2))
    if dataset == "gryphon":
        same = [table[name].to_numpy() == table[[name]].to_numpy() for name in ("mother", "year")]
        noise = sd**2 * relationship(PARENTS) + others[2] ** 2 * np.eye(N)
        return (
            mean,
            others[0] ** 2 * same[0] + others[1] ** 2 * same[1],
            stats.halfnorm.logpdf([sd, *others], 0, 5).sum(),
            lambda eta: stats.multivariate_normal(eta, noise).logpdf(table["weight"]),
        )
    if dataset == "tokyo":
        covariance = sd**2 * random_walk(N, 2, is_cyclic=True)
        return mean, covariance, log_prior, lambda eta: stats.binom.logpmf(ROWS % 3, 2, expit(eta))
    if dataset in ("sp500", "polio"):
        covariance, expected = sd**2 * others[0] ** abs(ROWS - ROWS[:, None]), 1
    else:
        adjacency = np.zeros((N, N))
        adjacency[*BORDERS.T] = 1
        covariance = others[0] * intrinsic(adjacency + adjacency.T) + (1 - others[0]) * np.eye(N)
        covariance, expected = sd**2 * covariance, table["expected"]
    if dataset == "sp500":
        level = found["beta_sigma[Intercept]"]
        return (
            np.full(N, level),
            covariance,
            log_prior + stats.norm.logpdf(level, 0, 10),
            lambda eta: stats.norm.logpdf(table["change"], mean, np.exp(eta)),
        )
    law = stats.poisson.logpmf
    return mean, covariance, log_prior, lambda eta: law(table["cases"], expected * np.exp(eta))


def integrated(posterior, values, to_rows):
    """Return the predictor's mean and covariance, and the log mass, under the latents' prior.

    Its log is quadratic and the predictor linear in them, so differences are exact.
    """

    def at(latent):
        return posterior.effects(NUMPY, values | {"latent": latent})

    steps = np.vstack([np.zeros(posterior.size), np.eye(posterior.size)])
    heights = np.array([[at(a + b)[1] for a in steps] for b in steps])
    precision = heights[1:, :1] + heights[:1, 1:] - heights[1:, 1:] - heights[0, 0]
    mode = np.linalg.solve(precision, heights[0, 1:] - heights[0, 0] + precision.diagonal() / 2)
    mean, *moved = (to_rows(at(mode + step)[0]) for step in steps)
    slopes = np.array(moved) - mean
    log_mass = at(mode)[1] - np.linalg.slogdet(precision)[1] / 2
    return mean, slopes.T @ np.linalg.solve(precision, slopes), log_mass


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        ("sp500", {"gap": 3}),
        ("germany", {"centring": 0.5}),
        *((name, {}) for name in ("germany", "tokyo", "gryphon", "polio", "scotland")),
    ],
)
def test_the_density_is_the_textbook_one(dataset, options, table):
    posterior, rng, gaps = structured_posterior(dataset, **options), np.random.default_rng(1), []

    def to_rows(predictor):
        return posterior.basis @ predictor if dataset == "gryphon" else predictor.ravel()[:N]

    def reported(scales):
        return np.array(list(posterior.reported_scales(scales).values()))

    for _ in range(3):
        drawn = {name: rng.normal(0, 0.3, x.shape) for name, x in posterior.start.items()}
        values, found = (
            drawn | {"scales": drawn["scales"] + posterior.pilot},
            posterior.reported(drawn),
        )
        mean, covariance, log_prior, law = textbook(dataset, table, found)
        own_mean, own_covariance, log_mass = integrated(posterior, values, to_rows)
        assert own_mean == pytest.approx(mean, abs=1e-6)
        assert own_covariance == pytest.approx(covariance, rel=1e-5, abs=1e-10)

        scales, steps = values["scales"], 1e-5 * np.eye(len(posterior.pilot))
        log_prior += np.linalg.slogdet(reported(scales + steps) - reported(scales - steps))[1]
        predictor, log_latents = posterior.effects(NUMPY, values)
        beta = [x for name, x in found.items() if name.startswith("beta[")]
        rest = np.sum(law(to_rows(predictor))) + stats.norm.logpdf(beta, 0, 10).sum()
        gaps.append(
            [log_mass - log_prior, posterior.log_density(NUMPY, drawn) - log_latents - rest]
        )
    assert np.ptp(gaps, axis=0).max() < 1e-5
