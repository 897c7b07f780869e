from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmhmc.data import build_design, read_table
from pmhmc.errors import DataWarning, InputError


def table(rows):
    generator = np.random.default_rng(rows)
    x, z = generator.normal(size=(2, rows))
    start, length = 1.7e9 + generator.uniform(0, 86_400, rows), generator.uniform(1, 60, rows)
    return read_table(
        {
            "y": generator.normal(size=rows),
            "g": np.arange(rows) % 5,
            "a": generator.choice(["p", "q", "r"], rows),
            "x": x,
            "z": z,
            "single": (x + z).astype(np.float32),
            "year": generator.integers(2016, 2021, rows),
            "start": start,
            "length": length,
            "end": start + length,
        }
    )


TABLES = {rows: table(rows) for rows in (60, 20_000)}


@pytest.mark.parametrize("rows", TABLES)
@pytest.mark.parametrize(
    ("terms", "width"),
    [
        ("poly(year, 3, raw=TRUE) + x", 5),
        ("a * (year + I(year^2))", 9),
        ("start + I(start^2) + x + a", 6),
        ("start + end", 3),
        ("a / I(1.7e9 + x)", 6),
        ("I(1.7e9 + x) + I(z * 1e-12)", 3),
        ("x + I(x + z * 1e-5)", 3),
    ],
)
def test_uncentred_and_close_covariates_are_kept(rows, terms, width):
    assert build_design(TABLES[rows], f"y ~ {terms} + (1 | g)", "real").fixed.shape[1] == width


@pytest.mark.parametrize("rows", TABLES)
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + z + I(x - z) + year", r"'I\(x - z\)' is a linear combination of 'x', 'z'\."),
        ("x + z + single", "'single' is a linear combination of 'x', 'z'"),
        ("start + end + length", "'length' is a linear combination of 'start', 'end'"),
        ("year + I(year^2) + I((year - 2018)^2)", r"'I\(\(year - 2018\)\^2\)' is a linear"),
        ("start + scale(start)", r"'scale\(start\)' is a linear"),
        ("factor(year) + year", "'year' is a linear"),
        ("I(year > 0) + x", "is the same in every row"),
        ("I(year < 0) + x", "is zero in every row"),
    ],
)
def test_an_aliased_column_is_dropped_and_named(rows, terms, message):
    with pytest.warns(DataWarning, match=f"dropped 1 of .*{message}"):
        build_design(TABLES[rows], f"y ~ {terms} + (1 | g)", "real")


@given(st.lists(st.tuples(*[st.integers(-1, 1)] * 4), min_size=5, max_size=9))
def test_a_column_stays_if_it_adds_to_the_rank(weights):
    matrix = np.random.default_rng(0).normal(size=(20, 4)) @ np.transpose(weights)
    columns = {f"x{j}": column for j, column in enumerate(matrix.T)}
    data = read_table({"y": 0.0, "g": 1, **columns})
    with pytest.warns(DataWarning, match="cannot be estimated"):
        names = build_design(data, "y ~ 0 + . + (1 | g)", "real").fixed_names
    ranks = [np.linalg.matrix_rank(weights[: j + 1]) for j in range(len(weights))]
    assert names == [f"x{j}" for j in np.flatnonzero(np.diff([0, *ranks]))]


def test_an_aliased_random_effect_is_dropped():
    with pytest.warns(DataWarning, match=r"\| g\): dropped 1 of 4"):
        design = build_design(TABLES[60], "y ~ (x + I(2 * x) + z | g)", "real")
    [grouping] = design.groupings
    assert (grouping.effect_names, grouping.correlated_blocks) == (
        ["Intercept", "x", "z"],
        [[0, 1, 2]],
    )


def test_more_effects_than_rows_are_refused():
    with pytest.raises(InputError, match="only 4 rows for 5 effects"):
        build_design(table(4), "y ~ x * z + length + (1 | g)", "real")


def test_an_empty_cell_leaves_the_coefficients_of_lme4():
    path = Path(__file__).parents[1] / "fixtures" / "cases" / "empty_cell.csv"
    with pytest.warns(DataWarning, match="dropped 1 of"):
        design = build_design(read_table(path), "y ~ a * b + (1 | g)", "real")
    # Every group has the same cells, so least squares gives the mixed model's estimates.
    estimates = np.linalg.lstsq(design.fixed, design.response.y)[0]
    named = dict(zip(design.fixed_names, estimates, strict=True))
    assert [named["Intercept"], named["b[R]"]] == pytest.approx([0.100, -0.486], abs=1e-3)
