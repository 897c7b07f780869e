"""The first few problems of `make check-calibration`: two for each family."""

import pytest

from calibration.families import FAMILIES
from calibration.reporting import outcome_line
from calibration.run import examine


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_an_ordinary_problem_is_fitted_rightly_and_without_a_warning(seed, tmp_path):
    outcome = examine(seed, tmp_path)
    faults = (outcome.fit.exception, outcome.fit.warnings, outcome.reference.doubts)
    assert not any(faults) and not outcome.mean_is_off, outcome_line(outcome)
