"""A slice of `make check-calibration`: each family's first small problem."""

from itertools import count

import pytest

from calibration import problem
from calibration.families import FAMILIES
from calibration.judging import Job
from calibration.reporting import outcome_line
from calibration.runner import examine

pytestmark = pytest.mark.slow

# Their negative binomial siblings stand for these, which saves compiling them.
COVERED = ("zero_inflated_poisson", "hurdle_poisson")


def is_quick(seed):
    """Plain problems share their compiled models with other tests."""
    design = problem(seed).design
    return len(design.y) < 250 and len(design.random) == 1 and not design.own


@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in COVERED])
def test_an_ordinary_problem_is_fitted_rightly_and_without_a_warning(family, tmp_path):
    seeds = count(list(FAMILIES).index(family), len(FAMILIES))
    outcome = examine(Job("one-factor", next(filter(is_quick, seeds))), tmp_path)
    faults = (outcome.fit.exception, outcome.fit.warnings, outcome.reference.doubts)
    assert not any(faults) and not outcome.is_wrong, outcome_line(outcome)


def test_a_steep_weibull_fit_finds_the_mode_at_the_pooled_slope(tmp_path):
    """The first climb ends at the slope within groups. With sd held small, that is far down."""
    outcome = examine(Job("one-factor", 59), tmp_path)
    assert "shape 4.6, 70% censored" in outcome.description
    assert len(outcome.reference.mode_log_masses) == 2
    assert not outcome.fit.exception and not outcome.is_wrong, outcome_line(outcome)
