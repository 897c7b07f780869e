import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pmhmc.data import build_design, formula_columns, linear_design, read_table
from pmhmc.data.bases import learn_polynomials, learn_splines
from pmhmc.errors import DataWarning, InputError

ROWS = np.arange(48)
GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": ROWS % 2,
        "n": 1 + ROWS % 5,
        "x": GENERATOR.uniform(1, 2, 48),
        "z": GENERATOR.normal(size=48),
        "a": np.array(["p", "q", "r"])[ROWS % 3],
        "b": np.array(["u", "v"])[ROWS // 3 % 2],
        "g": ROWS // 6,
        "dose (mg)": ROWS**2,
    }
)
TABLE = read_table(FRAME)
X, Z = FRAME.x.to_numpy(), FRAME.z.to_numpy()


def design(formula, response="real"):
    return build_design(TABLE, formula, response)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("1", "Intercept"),
        ("0", ""),
        ("x * z", "Intercept x z x:z"),
        ("x:z + z:x + x", "Intercept x x:z"),
        ("x - 1", "x"),
        ("-1 + x", "x"),
        ("x + 0", "x"),
        ("a", "Intercept a[q] a[r]"),
        ("0 + a + b", "a[p] a[q] a[r] b[v]"),
        ("a * b", "Intercept a[q] a[r] b[v] a[q]:b[v] a[r]:b[v]"),
        ("b * x", "Intercept b[v] x b[v]:x"),
        ("b:x", "Intercept b[u]:x b[v]:x"),
        ("b / x", "Intercept b[v] b[u]:x b[v]:x"),
        ("(x + z + n)^2 - x:n", "Intercept x z n x:z z:n"),
        ("(x + z):n", "Intercept x:n z:n"),
        ("poly(x,2)", "Intercept poly(x,2)[0] poly(x,2)[1]"),
        ("I(z > 0) * x", "Intercept I(z>0) x I(z>0):x"),
        ("I(z > 0):x", "Intercept I(z>0)[FALSE]:x I(z>0)[TRUE]:x"),
        ("C(y)", "Intercept C(y)[1]"),
        (". - a - `dose (mg)` - N", "Intercept y x z b[v] g"),
    ],
)
def test_terms_expand_as_in_r(terms, names):
    assert [name.replace(" ", "") for name in linear_design(TABLE, terms)[1]] == names.split()


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("log(x)", np.log(X)),
        ("np.log(x, 2)", np.log2(X)),
        ("I(-x^2)", -(X**2)),
        ("I(2**-x)", 2**-X),
        ("I((x + z) * 1e-3)", (X + Z) / 1000),
        ("{x - mean(x)}", X - X.mean()),
        ("scale(x)", (X - X.mean()) / X.std(ddof=1)),
        ("scale(x, scale=FALSE)", X - X.mean()),
        ("I(z > 0)", Z > 0),
        ("I(a != 'q')", FRAME.a != "q"),
        ("`dose (mg)`:x", ROWS**2 * X),
    ],
)
def test_values(term, values):
    assert_allclose(linear_design(TABLE, f"0 + {term}")[0][:, -1], values, rtol=1e-12)


def test_brackets_tell_terms_apart():
    names = linear_design(TABLE, "0 + I((x+z)*n) + I(x+z*n)")[1]
    assert names == ["I((x + z) * n)", "I(x + z * n)"]


def test_the_reference_level_can_be_chosen():
    matrix, names, *_ = linear_design(TABLE, "relevel(a, ref='r')")
    assert [name[-3:] for name in names[1:]] == ["[p]", "[q]"]
    assert_array_equal(matrix[:, 1:], np.column_stack([FRAME.a == "p", FRAME.a == "q"]))


def test_bases():
    matrix, *_ = linear_design(TABLE, "0 + poly(x, 3)")
    assert_allclose(matrix.T @ matrix, np.eye(3), atol=1e-12)
    assert design("y ~ bs(x, df=4) + (1 | g)").fixed.shape == (48, 5)


@given(
    st.lists(st.sets(st.sampled_from("abxz"), min_size=1, max_size=3), min_size=1, max_size=5),
    st.booleans(),
)
def test_any_terms_give_a_basis_of_the_space_that_full_dummies_span(terms, intercept):
    full = [np.ones((48, 1))] * intercept
    for term in terms:
        block = np.ones((48, 1))
        for name in sorted(term):
            part = pd.get_dummies(FRAME[[name]]).to_numpy(float)
            block = (block[:, :, None] * part[:, None, :]).reshape(48, -1)
        full.append(block)
    text = " + ".join([str(int(intercept)), *(":".join(sorted(term)) for term in terms)])
    matrix, names, *_ = linear_design(TABLE, text)
    rank = np.linalg.matrix_rank
    assert len(set(names)) == rank(matrix) == rank(np.hstack(full))
    assert rank(np.hstack([matrix, *full])) == matrix.shape[1]


@pytest.mark.parametrize(
    ("random", "names", "blocks"),
    [
        ("(1 | g)", ["Intercept"], [[0]]),
        ("(x | g)", ["Intercept", "x"], [[0, 1]]),
        ("(1 + x || g)", ["Intercept", "x"], [[0], [1]]),
        ("(1 | g) + (0 + x | g)", ["Intercept", "x"], [[0], [1]]),
        ("(1 | g) + (x + z - 1 | g)", ["Intercept", "x", "z"], [[0], [1, 2]]),
        ("(0 + b | g)", ["b[u]", "b[v]"], [[0, 1]]),
    ],
)
def test_random_terms(random, names, blocks):
    result = design(f"y ~ {random} + z")
    [grouping] = result.groupings
    assert (grouping.effect_names, grouping.correlated_blocks) == (names, blocks)
    assert result.fixed_names == ["Intercept", "z"]
    assert grouping.covariates.shape == (48, len(names))
    assert_array_equal(grouping.codes, FRAME.g)


def test_an_interaction_is_one_grouping_factor():
    [result] = design("y ~ (1 | a:b) + (0 + x | b:a)").groupings
    assert result.name == "a:b"
    assert_array_equal(np.array(result.labels)[result.codes], FRAME.a + ":" + FRAME.b)
    assert_array_equal(result.covariates, np.column_stack([np.ones(48), X]))


@pytest.mark.parametrize(
    ("random", "effects"),
    [
        ("z", {}),
        ("(1 | g) + (x | a)", {"g": ["Intercept"], "a": ["Intercept", "x"]}),
        ("(1 | a/b)", {"a": ["Intercept"], "a:b": ["Intercept"]}),
        ("(0 + x | a/b/g)", {"a": ["x"], "a:b": ["x"], "a:b:g": ["x"]}),
        ("(0 + x | a/(b/g))", {"a": ["x"], "a:b": ["x"], "a:b:g": ["x"]}),
        ("(1 | a/b) + (0 + x | b:a)", {"a": ["Intercept"], "a:b": ["Intercept", "x"]}),
        ("(0 + x | a + b)", {"a": ["x"], "b": ["x"]}),
        ("(0 + x | a * b)", {"a": ["x"], "b": ["x"], "a:b": ["x"]}),
    ],
)
def test_random_terms_gather_by_factor(random, effects):
    groupings = design(f"y ~ {random}").groupings
    assert {each.name: each.effect_names for each in groupings} == effects
    for each in groupings:
        labels = FRAME[each.name.split(":")].astype(str).agg(":".join, axis=1)
        assert_array_equal(np.array(each.labels)[each.codes], labels)


def test_offsets_add_up_and_are_no_effects():
    result = design("n ~ 0 + offset(log(x)) + offset(z) + (1 | g)", "count")
    assert result.fixed.shape == (48, 0)
    assert_allclose(result.offset, np.log(X) + Z)


@pytest.mark.parametrize(
    ("left", "trials"),
    [("prop(y, n)", FRAME.n), ("cbind(y, n - y)", FRAME.n), ("prop(y, 9)", 9), ("y", 1)],
)
def test_binomial_responses(left, trials):
    result = design(f"{left} ~ x + (1 | g)", "binomial")
    assert_array_equal(result.response.y, FRAME.y)
    assert_array_equal(result.response.trials, trials)


def test_the_dot_leaves_out_response_offset_and_groups():
    columns = formula_columns("prop(Y, n) ~ . + offset(x) + (1 | g)", TABLE)
    assert columns == ["Y", "n", "x", "g", "z", "a", "b", "dose (mg)"]


def test_only_used_columns_drop_rows_and_empty_levels_go():
    frame = FRAME.assign(x=FRAME.x.where((FRAME.a != "p") & (FRAME.g != 0)), z=np.nan)
    with pytest.warns(DataWarning, match="dropped 20 of 48 rows"):
        result = build_design(read_table(frame), "y ~ a + x + (1 | g)", "binary")
    assert result.fixed_names == ["Intercept", "a[r]", "x"]
    assert result.groupings[0].labels == list("1234567")


@pytest.mark.parametrize("cells", [Z > 0, np.where(Z > 0, "TRUE", "FALSE"), pd.array(Z > 0)])
def test_a_logical_keeps_its_name_as_a_contrast(cells):
    table = read_table({"l": cells})
    assert linear_design(table, "l")[1] == ["Intercept", "l"]
    matrix, names, *_ = linear_design(table, "0 + l")
    assert names == ["l[FALSE]", "l[TRUE]"]
    assert_array_equal(matrix, np.column_stack([Z <= 0, Z > 0]))


def test_scale_sees_only_the_rows_that_are_kept():
    frame = FRAME.assign(y=FRAME.y.where(ROWS >= 10))
    with pytest.warns(DataWarning, match="dropped 10"):
        result = build_design(read_table(frame), "y ~ 0 + scale(x) + (1 | g)", "real")
    assert_allclose(result.fixed[:, 0], (X[10:] - X[10:].mean()) / X[10:].std(ddof=1))


@pytest.mark.parametrize("learn", [learn_polynomials, learn_splines])
def test_a_basis_applies_to_other_rows_as_it_was_learnt(learn):
    basis = learn(X, 5)
    assert_allclose(basis(X[:3]), basis(X)[:3])


@pytest.mark.parametrize("left", ["prop(p * n, n)", "cbind(p * n, (1 - p) * n)", "prop(k, n)"])
def test_counts_may_be_off_in_the_last_bits(left):
    trials = np.random.default_rng(0).integers(1, 10 ** (1 + ROWS % 7))
    successes = np.random.default_rng(1).integers(trials + 1)
    share = np.array([float(f"{p:.15g}") for p in successes / trials])
    assert (share * trials != successes).any()
    table = read_table({"p": share, "n": trials, "k": share * trials, "g": FRAME.g})
    result = build_design(table, f"{left} ~ (1 | g)", "binomial")
    assert_array_equal([result.response.y, result.response.trials], [successes, trials])


@pytest.mark.parametrize("value", [1e-5, 2.0001, 1e9 + 0.01])
def test_a_real_fraction_is_no_count(value):
    with pytest.raises(InputError, match="not a count"):
        read_table({"k": [1, value]}).counts("k")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (x | g/a) + (z | g)", "appears twice"),
        ("x + (1 | g)", "response is missing"),
        ("y ~ x + 1 | g", "brackets around a random term"),
        ("y ~ x z + (1 | g)", "'z' is out of place"),
        ("y ~ x + (1 | g", "ends too early"),
        ("", "ends too early"),
        (None, "A formula is text"),
        ("y ~ `x + (1 | g)", "never closed"),
        ("y ~ x$z + (1 | g)", "backquotes"),
        ("y ~ x^2 + (1 | g)", r"write I\(x\^2\)"),
        ("y ~ 2 * x + (1 | g)", r"inside I\(\)"),
        ("y ~ x * (1 | g)", "Add it to the other terms"),
        ("y ~ y + (1 | g)", "both sides"),
        ("y ~ Y + (1 | g)", "both sides"),
        ("y ~ (0 | g)", "needs an intercept or slopes"),
        ("y ~ (z | g) + (x | g)", "'Intercept' appears twice"),
        ("y ~ xx + (1 | g)", "no column 'xx'. Did you mean 'x'"),
        ("y ~ logg(x) + (1 | g)", "Did you mean 'log'"),
        ("y ~ sqrt(x, z) + (1 | g)", "wrong arguments"),
        ("y ~ poly(x, 1.5) + (1 | g)", "whole number"),
        ("y ~ I(a == 's') + (1 | g)", "a is never 's'"),
        ("y ~ log(a) + (1 | g)", "column 'a', row at index 0.*not a number"),
        ("y ~ I(log(g) > 0) + (1 | g)", r"index 0 \(and 5 more\), where column 'g' is 0: log\(g\)"),
        ("y ~ bs(x, 2) + (1 | g)", "df must be a whole number from 3"),
        ("y ~ bs(poly(x, 2), 4) + (1 | g)", "needs one column"),
        ("y ~ (0 + I(0 * x) | g)", "zero in every row"),
        ("y ~ mat(0 + a | g)", r"mat\(\) cannot hold a random term"),
        ("y ~ (x | p | q | g)", r"Write \(x \| g\)"),
        ("y ~ (1 | gr(g, by = a))", "cannot have gr"),
        ("y | trials(n) ~ (1 | g)", r"prop\(successes, trials\)"),
        ("y | cens(n) ~ (1 | g)", "no kind of censoring"),
        ("y ~ ns(x, df = 5) + (1 | g)", r"bs\(x, df=5\)"),
        ("y ~ b %in% a + (1 | g)", "write a:b"),
        ("y ~ I(x > 1 & z > 0) + (1 | g)", "multiply"),
        ("y ~ I(x > 1 | z > 0) + (1 | g)", "Add the comparisons"),
        ("y ~ factor(x > 0) + (1 | g)", "no effect to estimate"),
        ("y ~ factor(x):factor(z) + (1 | g)", "too many levels"),
        ("prop(y, n) ~ (1 | g)", "needs the family binomial"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(InputError, match=message):
        design(formula)


@pytest.mark.parametrize(
    ("left", "response", "message"),
    [
        ("prop(n, 4)", "binomial", "index 4 .*'n' is 5.*more successes than trials"),
        ("cbind(n, 4 - n)", "binomial", "index 4 .*not a count"),
        ("n", "binomial", r"index 1 .*prop\(successes, trials\)"),
        ("y / n", "binary", "index 1 .*neither 0 nor 1"),
        ("x", "count", "index 0 .*not a count"),
    ],
)
def test_responses_that_the_family_cannot_produce(left, response, message):
    with pytest.raises(InputError, match=message):
        design(f"{left} ~ (1 | g)", response)


@pytest.mark.parametrize("term", ["print(x)", "np.save('f', x)", "I(X * 0 + ROWS)", "x.sum()"])
def test_a_formula_sees_nothing_of_python(term):
    with pytest.raises(InputError, match=r"no (function|column)"):
        design(f"y ~ {term} + (1 | g)")


@given(st.lists(st.sampled_from([*"xag01+-*:/^|(),.~=", "log(", "factor(", "'p'"]), max_size=8))
def test_any_formula_is_built_or_refused_plainly(tokens):
    try:
        result = design(f"y ~ (1 | g) + {' '.join(tokens)}")
    except InputError as error:
        assert str(error)
    else:
        assert result.fixed.shape == (48, len(result.fixed_names))


def test_slow_libraries_load_only_when_needed():
    check = "import sys, pmhmc.data.matrices\n"
    check += "sys.exit(bool({'scipy.interpolate', 'openpyxl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
