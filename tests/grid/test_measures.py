"""Errors along a chain, the cost to accuracy and the performance ratio, on known numbers."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pmhmc.grid.store.folder import CELL_DIMS
from pmhmc.grid.store.measures import (
    NO_DRAWS,
    Curve,
    Marginals,
    checkpoint_cost,
    evaluations_to_accuracy,
    performance_ratios,
)


def curve(errors):
    return Curve(np.array(list(errors)), np.array(list(errors.values()), float))


def test_running_errors_are_the_largest_over_the_parameters_that_have_a_reference():
    reference = {"mean": {"a": 1, "b": 0}, "sd": {"a": 2, "b": 1}, "square_sd": {"a": 10}}
    draws = np.array([[5.0, 1.0, 1e9], [-3.0, 3.0, 1e9]])
    running, last = Marginals(reference, "abc").running_errors(draws)
    # E a² = 5 and E b² = 1. For b the normal law's Var b² = 2 stands in.
    np.testing.assert_allclose(running, [[4, 4], [4, 8]])
    np.testing.assert_allclose(last, [[0, 4, np.nan], [1.44, 8, np.nan]])


def test_the_distance_sees_another_shape_with_the_same_moments():
    percents, count = np.arange(1, 100), 100_000
    normal = list(zip(percents, stats.norm.ppf(percents / 100), strict=True))
    marginals = Marginals({"quantiles": {"a": normal, "b": normal, "c": [(50, 9)]}}, "abcd")
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(count, 4))
    draws[:, 1] = rng.choice([-1, 1], count)
    expected = [0, 0.34, 0.5, np.nan]
    np.testing.assert_allclose(marginals.distances(draws), expected, atol=2.7 / np.sqrt(count))


EARLY = curve({10: 1, 20: 0.001, 90: 0.001})
RELAPSING = curve({15: 0.001, 30: 0.5, 45: 0.015, 70: 0.002})
NEVER = curve({5: 1, 100: 0.3})


@pytest.mark.parametrize(
    ("seeds", "expected"),
    [
        ([EARLY], 20),
        ([RELAPSING], 70),
        ([EARLY, RELAPSING], 45),
        ([EARLY, RELAPSING, NEVER], 70),
        ([EARLY, NEVER], np.nan),
        ([EARLY, NO_DRAWS], np.nan),
        ([NO_DRAWS], np.nan),
    ],
)
def test_accuracy_is_reached_where_the_median_stays_below(seeds, expected):
    np.testing.assert_equal(evaluations_to_accuracy(seeds), expected)


@given(st.lists(st.integers(0, 10**9), min_size=1), st.integers(1, 9))
def test_checkpoints_and_thinning_end_on_the_last_draw(costs, most):
    chain = Curve(np.sort(costs), np.arange(len(costs), dtype=float))
    errors, thinned = chain.at_checkpoints(), chain.thinned(most)
    assert errors[max(errors)] == thinned.error[-1] == chain.error[-1]
    assert len(thinned.cost) <= most
    for number, error in errors.items():
        assert error == np.sum(chain.cost <= checkpoint_cost(number)) - 1


def test_the_ratio_is_to_the_best_setting_that_was_judged_right():
    nan, inf = np.nan, np.inf
    settings = [
        [[(300, "right"), (100, "right")], [(10, "failed"), (400, "right")]],
        [[(7, "unconverged"), (5, "wrong")], [(nan, "absent"), (nan, "absent")]],
        [[(nan, "unchecked"), (nan, "unchecked")], [(nan, "unchecked"), (nan, "unchecked")]],
    ]
    table, dims = np.array(settings, object), CELL_DIMS[:3]
    root = xr.Dataset(
        {
            "evaluations_to_accuracy": (dims, table[..., 0].astype(float)),
            "verdict": (dims, table[..., 1]),
            "evaluations": (CELL_DIMS, np.ones((3, 2, 2, 1))),
            "error": ("model", [1, 1, nan]),
        }
    )
    np.testing.assert_array_equal(performance_ratios(root), [[1, 4], [inf, nan], [nan, nan]])
