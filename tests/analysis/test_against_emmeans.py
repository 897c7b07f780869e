"""Answers against lme4 and emmeans, recorded by scripts/record_r_answers.R."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pmhmc
from pmhmc.models import GLMM

RECORDED = json.loads((Path(__file__).parents[1] / "fixtures" / "r_answers.json").read_text())


def assert_agrees(medians, sds, recorded):
    """Maximum likelihood differs from the posterior by a small part of its error."""
    estimates, errors = recorded
    assert np.abs((medians - np.array(estimates)) / errors).max() < 0.35
    np.testing.assert_allclose(sds, errors, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "scale"), [("bernoulli", "odds_ratio"), ("poisson", "ratio")])
def test_a_typical_groups_answers_are_those_of_emmeans(family, scale):
    model = GLMM(RECORDED["data"], f"{family} ~ factor(arm) * x + (1 | g)", family)
    fit, recorded = pmhmc.sample(model, seed=1, progress=False), RECORDED[family]
    contrasts = partial(pmhmc.contrasts, model, fit, groups="zero")
    tables = {
        "averages": pmhmc.averages(model, fit, "arm", groups="zero"),
        "differences": contrasts("arm", pairs="all"),
        "slopes": contrasts("x", by="arm"),
    }
    for name, table in tables.items():
        assert_agrees(table["q50"], table["sd"], recorded[name])
    low, middle, high = np.log(contrasts("arm", scale=scale)[["q2.5", "q50", "q97.5"]].T.values)
    assert_agrees(middle, (high - low) / 3.92, recorded["log_ratios"])
    shares = pmhmc.variance_shares(model, fit)[:3]
    assert (abs(shares["q50"] - recorded["shares"]) < 0.6 * shares["sd"]).all()
