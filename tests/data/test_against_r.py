"""Formulas against the matrices of lme4, which scripts/record_r_matrices.R recorded."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pmhmc.data import build_design, read_table
from pmhmc.errors import DataWarning

RECORD = json.loads((Path(__file__).parents[1] / "fixtures" / "r_matrices.json").read_text())
TABLE = read_table(RECORD["data"])
COLUMNS = np.array(RECORD["columns"], dtype=float).T
CASES = {case["formula"]: case for case in RECORD["cases"]}
SPLIT_FURTHER = [f"y ~ x + ({term} || g)" for term in ("a", "l", "poly(x, 2)")]


def build(formula):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        return build_design(TABLE, formula, "real"), caught


def rank(*matrices):
    matrix = np.hstack(matrices)
    return np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0), tol=1e-8)


def assert_same_span(ours, theirs):
    assert ours.shape[1] == rank(ours) == rank(theirs) == rank(ours, theirs)


@pytest.mark.parametrize("formula", CASES)
def test_the_fixed_effects_span_what_lme4_spans(formula):
    case, (design, caught) = CASES[formula], build(formula)
    theirs = COLUMNS[:, case["fixed"]]
    assert_allclose(design.offset, COLUMNS[:, case["offset"][0]], atol=1e-9)
    if case["depends_on_reference"]:
        assert rank(theirs) < rank(design.fixed, theirs) == design.fixed.shape[1]
    else:
        assert_same_span(design.fixed, theirs)
        assert case["dropped"] or not caught


@pytest.mark.parametrize(
    "terms",
    [
        *("e * f", "f * e", "e + f + f:e", "0 + e * f", "e / f", "f / e", "0 + e:f", "e * f * x"),
        *("(e + f + b)^2", "x + z + I(x - z) + n", "I(x - z) + z + x", "x + poly(x, 2)"),
        *("bs(x, 4) + x", "a + I(a == 'q')", "I(a == 'q') + a", "n + factor(n)", "always + x"),
        *("0 + bs(x, 5)", "0 + bs(x * (x < 0), 6)", "0 + bs(x * (x > 0), 6)", "poly(year, 4)"),
        *("0 + scale(z, 1, 2)", "0 + scale(z, center = FALSE)", "l / x", "0 + a + l"),
    ],
)
def test_the_very_columns_of_lme4_are_kept(terms):
    formula = f"y ~ {terms} + (1 | g)"
    case, (design, caught) = CASES[formula], build(formula)
    equal = np.isclose(design.fixed[:, :, None], COLUMNS[:, None, case["fixed"]]).all(axis=0)
    assert (equal.sum(axis=0) == 1).all() and (equal.sum(axis=1) == 1).all()
    assert [f"dropped {case['dropped']} of" in str(w.message) for w in caught] == (
        [True] if case["dropped"] else []
    )


@pytest.mark.parametrize("formula", [name for name in CASES if not name.endswith("+ (1 | g)")])
def test_the_correlated_blocks_span_what_those_of_lme4_span(formula):
    design, _ = build(formula)
    [grouping] = design.groupings
    blocks = [COLUMNS[:, block] for block in CASES[formula]["random"]]
    if formula in SPLIT_FURTHER:
        assert grouping.correlated_blocks == [[k] for k in range(len(grouping.effect_names))]
        assert_same_span(grouping.covariates, np.hstack(blocks))
    else:
        for ours, theirs in zip(grouping.correlated_blocks, blocks, strict=True):
            assert_same_span(grouping.covariates[:, ours], theirs)
