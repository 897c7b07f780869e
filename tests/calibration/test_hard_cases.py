"""The references find every mode, and agree with the stored posteriors of five hard cases."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from calibration.crossed.chains import Chains, compute_chain_reference, needs_chains
from calibration.crossed.design import CrossedDesign, Term
from calibration.crossed.posterior import CrossedPosterior
from calibration.crossed.problems import rival_problem, sparse_binary_problem
from calibration.crossed.proposal import climb, find_modes
from calibration.crossed.reference import compute_crossed_reference
from calibration.design import Design
from calibration.population import Population
from calibration.posterior import Posterior
from calibration.priors import PRIOR_SD
from calibration.problems import tied_problem
from calibration.reference import compute_reference

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "references.json").read_text())


def scale_of(law):
    return float(re.findall(r"[\d.]+", law)[-1])


def case_reference(name, monkeypatch):
    """The case's priors replace the default ones, which they equal but for their scales."""
    model, data = CASES[name]["model"], pd.read_csv(FOLDER / f"{name}.csv")
    priors, intercept = model["priors"], {"Intercept": np.ones(len(data))}
    fixed = intercept | ({"x": data.x.to_numpy()} if "x" in data else {})
    beta_sds = [scale_of(priors.get(f"beta[{each}]") or priors["beta"]) for each in fixed]

    class CasePopulation(Population):
        def __init__(self, design):
            monkeypatch.setattr(type(Population(design).family), "unit", lambda *_: unit)
            super().__init__(design)
            self._to_beta = np.diag(beta_sds) / PRIOR_SD
            self.X, self.centre = design.X @ self._to_beta, 0 * self.centre

    unit = scale_of(priors["sd"]) / PRIOR_SD
    for module in ("posterior", "crossed.posterior"):
        monkeypatch.setattr(f"calibration.{module}.Population", CasePopulation)
    shared = model["family"], data.y.to_numpy(float), intercept["Intercept"], fixed
    factors = re.findall(r"\| (\w+)", model["formula"])
    terms = [Term(factor, pd.factorize(data[factor])[0], intercept) for factor in factors]
    if len(terms) == 1:

        class WiderSigma(Posterior):
            def log_prior(self, points):
                variance = np.exp(2 * points[:, 1])
                return super().log_prior(points) + variance * (2.5**-2 - 5.0**-2) / 2

        return compute_reference(WiderSigma(Design(*shared, intercept, terms[0].groups)))
    design = CrossedDesign(*shared, terms)
    compute = compute_chain_reference if needs_chains(design) else compute_crossed_reference
    return compute(CrossedPosterior(design))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_means_and_quantiles_match_the_stored_cases(name, monkeypatch):
    monkeypatch.setattr("calibration.summary.TAILS", levels := np.linspace(0.0025, 0.9975, 200))
    found = case_reference(name, monkeypatch)
    stored_error = float(CASES[name]["method"].split()[-1]) ** -0.5
    assert not found.doubts
    for parameter, right in CASES[name]["posterior"].items():
        # The stored df leaves out a far mode with 0.07% of the mass, which triples its sd.
        gap = abs(found.mean[parameter] - right["mean"]) / max(right["sd"], found.sd[parameter])
        assert gap < 4.5 * np.hypot(found.error[parameter], stored_error), parameter
        _, points, errors = np.transpose(found.quantiles[parameter])
        for p in (0.025, 0.975):
            share = np.interp(right[f"q{100 * p:g}"], points, levels, 0, 1)
            angle = 2 * (np.arcsin(share**0.5) - np.arcsin(p**0.5))
            assert abs(angle) < 4.5 * np.hypot(np.interp(p, levels, errors), stored_error), (
                parameter
            )


@pytest.mark.slow
def test_climbs_from_random_starts_find_no_mode_that_the_search_missed():
    rng, with_rivals = np.random.default_rng(0), 0
    for seed in range(10):
        posterior = CrossedPosterior(rival_problem(seed).design)
        with np.errstate(all="ignore"):
            modes = find_modes(posterior)
            centres = np.array([mode.centre for mode in modes])
            top = max(climb(posterior, centre)[0] for centre in centres)
            summits = [climb(posterior, x) for x in rng.uniform(-4, 2, (12, centres.shape[1]))]
        for height, point in summits:
            assert height < top - 8 or any(mode.covers(point) for mode in modes), seed
        with_rivals += len(modes) > 1
    assert with_rivals >= 4


def test_the_rule_for_ties_matches_a_fine_grid():
    design = tied_problem(0).design
    posterior, points = Posterior(design), np.zeros((3, 3 + len(design.fixed)))
    points[:, :3] = np.log([[1, 0.02, 0.7], [0.05, 0.1, 2], [2, 0.5, 20]])
    found = posterior.log_density(points, design.y, 27) - posterior.log_prior(points)
    values, u, right = posterior.quantities(points), np.linspace(-8, 8, 8001), []
    for sd, sigma, df in zip(*map(values.get, ("sd[Intercept]", "sigma", "df")), strict=True):
        rows = stats.t.logpdf(design.y[:, None], df, sd * u, sigma)
        groups = np.eye(design.n_groups)[design.groups].T @ rows
        right.append(logsumexp(groups - u**2 / 2, axis=1).sum())
    assert np.diff(found) == pytest.approx(np.diff(right), abs=1e-3)


def test_the_chains_follow_the_gradient_of_their_density():
    rng = np.random.default_rng(0)
    chains = Chains(CrossedPosterior(sparse_binary_problem(0).design), rng)
    step = 1e-5 * rng.normal(size=chains.position.shape)
    rise = chains.log_density(chains.position + step) - chains.log_density(chains.position - step)
    assert rise / 2 == pytest.approx((chains.gradient(chains.position) * step).sum(axis=1), 1e-4)
