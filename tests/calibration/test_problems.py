"""Problems come from their seeds alone, and are varied and ordinary."""

from dataclasses import replace

import numpy as np
import pytest

from calibration import problem
from calibration.design import Design
from calibration.families import FAMILIES
from calibration.kinds import KINDS, draw_problem, kind_of
from calibration.ordinary import objection
from pmhmc.data import build_design, read_table
from pmhmc.models import families


@pytest.fixture(scope="module")
def problems():
    return [problem(seed) for seed in range(128)]


def test_a_seed_gives_one_problem(problems):
    assert problem(7).data.equals(problems[7].data)
    assert len({each.description for each in problems}) == len(problems)


def test_problems_span_the_range(problems):
    groups = [each.design.n_groups for each in problems]
    assert min(groups) in (3, 4) and 1000 < max(groups) <= 2000
    assert {each.family for each in problems} == set(FAMILIES)
    assert set(families.FAMILIES) - set(FAMILIES) == {"nbinom1", "hurdle_log_normal"}
    variants = ("probit", "cloglog", "formulas", "weights count", "weights n", "zero 0;", "df inf")
    for feature in (
        "(x | g)",
        "(x || g)",
        " f ",
        " w ",
        "year",
        "; sd 0;",
        "within groups",
        *variants,
    ):
        assert any(feature in each.description for each in problems), feature


def test_each_block_of_seeds_has_every_kind_and_half_have_several_factors():
    kinds = [kind_of(seed) for seed in range(40, 60)]
    designs = [draw_problem(kind, seed).design for seed, kind in enumerate(kinds, 40)]
    assert set(kinds) == {kind for kind, (_, count) in KINDS.items() if count}
    assert sum(len(getattr(design, "terms", [])) > 1 for design in designs) == 10


def test_the_formula_and_the_design_are_one_model(problems):
    for each in problems[:48]:
        kind, options = families.FAMILIES[each.family].response, each.options
        own, weights = options.get("formulas", {}), options.get("weights")
        parsed = build_design(read_table(each.data), each.formula, kind, own, weights)
        observed = families.Row.observed_in(parsed.response)
        rows = np.repeat(np.arange(len(each.data)), observed.weight.astype(int))
        assert list(parsed.fixed_names) == list(each.design.fixed)
        assert parsed.groupings[0].effect_names == list(each.design.random)
        assert {name: list(linear.names) for name, linear in parsed.own.items()} == {
            name: list(columns) for name, columns in each.design.own.items()
        }
        np.testing.assert_allclose(parsed.fixed[rows], each.design.X)
        np.testing.assert_allclose(np.array(observed[:3])[:, rows], each.design.rows)


ROWS = np.arange(40)
GROUPS, X, ONES = ROWS // 10, ROWS % 10 + 0.0, np.ones(40)
MIXED = 1.0 * (ROWS % 3 == 0)
PLAIN = Design("bernoulli", MIXED, ONES, {"Intercept": ONES, "x": X}, {"Intercept": ONES}, GROUPS)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, None),
        ({"y": 1.0 * (X > 4)}, "separation"),
        ({"y": np.where(X == 4, GROUPS % 2, X > 4)}, "separation"),
        ({"y": 1.0 * (X > 2 * GROUPS + 1)}, "separation"),
        ({"family": "poisson", "y": 3.0 * (X == 9) + (ROWS == 9)}, "too few events"),
        ({"family": "poisson", "y": MIXED, "fixed": {"one": ONES, "f": MIXED}}, "separation"),
        ({"family": "gaussian", "y": ONES}, "a response that is constant within groups"),
        ({"family": "weibull", "y": X + 1, "events": 1.0 * (X == 9) + (ROWS == 0)}, None),
        ({"family": "weibull", "y": X + 1, "events": 1.0 * (X == 9)}, "too few events"),
        ({"family": "hurdle_poisson", "y": 1 + 1.0 * (X > 8) + (ROWS == 19)}, "too few events"),
        ({"own": {"zero": {"one": ONES, "f": MIXED}}}, "separation of the zeros"),
        ({"groups": ROWS}, "too few rows in each group"),
        ({"fixed": {"x": X, "twice": 2 * X}}, "aliased columns"),
    ],
)
def test_unusual_data_are_recognised(changes, expected):
    assert objection(replace(PLAIN, **changes)) == expected
