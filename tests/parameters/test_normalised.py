"""The evidence needs priors that integrate to 1."""

import numpy as np
import pytest

from pmhmc.models.declarations import Declarations
from pmhmc.parameters.laws import POSITIVE, REAL, UNIT
from pmhmc.parameters.normalised import NormalisedPrior


def nodes(count):
    grid, step = np.linspace(-1, 1, count, retstep=True)
    return np.sinh(12 * grid) / 10, 1.2 * step * np.cosh(12 * grid)


@pytest.mark.parametrize(
    ("law", "domain"),
    [
        *((law, REAL) for law in ("normal(1, 3)", "student_t(4, -1, 2)", "uniform(-2, 5)")),
        *((law, POSITIVE) for law in ("normal(-30, 1)", "normal(2, 3)", "half_cauchy(2)")),
        *((law, POSITIVE) for law in ("gamma(2, 3)", "inv_gamma(3, 2)", "log_normal(1, 2)")),
        *((law, UNIT) for law in ("beta(2, 0.7)", "logit_normal(1, 2)", "student_t(3, 2, 1)")),
        ("normal(0, 1)", (-1.0, 3.0)),
    ],
)
def test_each_law(law, domain):
    declarations = Declarations(None)
    declarations.scalar("a", law, domain=domain)
    prior, (theta, widths) = NormalisedPrior(declarations.parameters), nodes(3001)
    total = np.nansum(widths * np.exp([prior.log_density(each) for each in theta]))
    assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("anchor", [0, 1])
@pytest.mark.parametrize(
    "laws",
    [
        ("normal(0, 2)",) * 2,
        ("normal(2, 1)", "student_t(5, 0, 2)"),
        ("uniform(-2, 3)", "normal(0, 1)"),
    ],
)
def test_an_increasing_pair(laws, anchor):
    declarations = Declarations({"t[a]": laws[0], "t[b]": laws[1]})
    declarations.increasing("t", {"cut": ["a", "b"]}, "", np.array([0, 1.0]), anchor, np.zeros(0))
    prior, (theta, widths) = NormalisedPrior(declarations.parameters), nodes(301)
    heights = np.exp([[prior.log_density([a, b]) for a in theta] for b in theta])
    room = 0.03 if "uniform" in laws[0] else 1e-4  # the rule is crude at a step
    assert widths @ np.nan_to_num(heights) @ widths == pytest.approx(1, abs=room)
