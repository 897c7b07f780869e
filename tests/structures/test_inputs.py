"""Times, graphs, covariances and pedigrees: each form means the same, and bad ones are named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pmhmc
from pmhmc.data import notation, read_table
from pmhmc.estimators.effects import forms
from pmhmc.estimators.effects.prior import Prior
from pmhmc.models import GLMM
from pmhmc.models.structures.reading import READERS
from pmhmc.parameters.scalars import draw_from_prior
from tests.structures.dense import COVARIANCE, PAIRS, PEDIGREE, TABLE, model_of

LINKS = np.zeros((10, 10), int)
LINKS[*PAIRS.T] = LINKS[*PAIRS.T[::-1]] = 1
NAMES = [f"a{k}" for k in range(10)]


def prior_covariance(model):
    """Return that of the first term's rows, at one draw of the default priors."""
    term = model.every_structure[0].term
    prior = Prior([term], len(model.parameters))
    [entries] = prior.entries_at(draw_from_prior(model.parameters, np.random.default_rng(0), 1))
    precision = np.array([prior.times(entries, each) for each in np.eye(term.size)])
    free = np.linalg.qr(prior.constraints.T, mode="complete")[0][:, len(prior.constraints) :]
    design = (
        sparse.coo_array(
            (term.design.numbers, (term.design.rows, term.design.positions)),
            (model.n_rows, term.size),
        )
        @ free
    )
    return design @ np.linalg.solve(free.T @ precision @ free, design.T)


def assert_alike(model, other):
    expected = prior_covariance(other)
    np.testing.assert_allclose(prior_covariance(model), expected, atol=1e-6 * expected.max())


def test_the_parser_and_the_readers_know_the_same_names():
    assert {None, *notation.TERMS, *notation.AFTER_A_BAR} == set(READERS)


@pytest.mark.parametrize(
    ("terms", "formulas", "names"),
    [
        ("(1 | g) + ar1(t | g)", None, "sd[Intercept|g] sd[ar1(t|g)] rho[ar1(t|g)]"),
        ("ar1(0 + factor(f2) | g)", None, "sd[ar1(f2|g)] rho[ar1(f2|g)]"),
        ("rw2(t, cyclic = TRUE) + s(x, z, k=9)", None, "sd[rw2(t)] sd[s(x,z)]"),
        ("ou(t) + gp(x, k=9)", None, "sd[ou(t)] sd[gp(x)] range[ou(t)] range[gp(x)]"),
        ("bym2(area, graph=W)", None, "sd[bym2(area)] spatial[bym2(area)]"),
        ("(1 | gr(animal, pedigree=P))", None, "sd[Intercept|animal]"),
        (
            "(1 | gr(animal, pedigree=P)) + (1 | animal)",
            None,
            "sd[Intercept|gr(animal)] sd[Intercept|animal]",
        ),
        ("(1 | gr(g))", None, "sd[Intercept]"),
        ("us(x | g)", None, "sd[Intercept] sd[x] corr[Intercept,_x]"),
        ("s(x, by=z) + s(x, by=f2, k=4)", None, "sd[s(x):z] sd[s(x):f2]"),
        ("s(x, by=factor(b))", None, "sd[s(x):factor(b)[0]] sd[s(x):factor(b)[1]]"),
        ("1", {"sigma": "~ ar1(t) + s(x)"}, "sd[sigma:ar1(t)] sd[sigma:s(x)] rho[sigma:ar1(t)]"),
        ("(1 | g)", {"sigma": "(1 | g)"}, "sd[Intercept|g] sd[sigma:Intercept|g]"),
        (
            "(1 | p | g)",
            {"sigma": "(1 | p | g)"},
            "sd[Intercept|g] sd[sigma:Intercept|g] corr[Intercept,_sigma:Intercept|g]",
        ),
        ("ar(time=visit, gr=g)", None, "rho[ar(visit|g)]"),
    ],
)
def test_names(terms, formulas, names):
    model = model_of(terms, table=TABLE.assign(f2=TABLE.other + 1), formulas=formulas, priors=None)
    found = [name for name in model.parameter_names if not name.startswith(("beta", "sigma"))]
    assert found == [name.replace("_", " ") for name in names.split()]


@given(
    st.sampled_from(["ar1(t)", "ar1(t | g)", "ou(t)", "rw1(t)", "rw2(t)", "s(t, k=5)", "gp(t)"]),
    st.integers(1, 400),
    st.integers(-(10**6), 10**6),
)
def test_default_priors_ignore_the_unit_and_origin_of_time(terms, unit, origin):
    moved = TABLE.assign(t=unit * TABLE.t + origin)
    assert_alike(model_of(terms, table=moved, priors=None), model_of(terms, priors=None))


@pytest.mark.parametrize("terms", ["ar1(t | g)", "rw2(t)"])
@pytest.mark.parametrize("frequency", ["D", "W", "MS", "ME", "QS", "h", "YS"])
@pytest.mark.parametrize("form", ["typed", "text", "zoned"])
def test_dates_count_in_their_own_steps(terms, frequency, form):
    dates = pd.date_range(
        "2021-03-20", periods=15, freq=frequency, tz="Europe/Oslo" if form == "zoned" else None
    )[TABLE.t]
    table = TABLE.assign(t=dates.astype(str) if form == "text" else dates)
    assert_alike(model_of(terms, table=table, priors=None), model_of(terms, priors=None))


@pytest.mark.parametrize(
    "times",
    [
        (1970 + TABLE.t / 12).round(3),
        TABLE.t / 10,
        pd.period_range("2020-01", periods=15, freq="M")[TABLE.t],
    ],
)
def test_a_walk_finds_the_step_of_fractions_and_periods(times):
    assert_alike(model_of("rw1(t)", table=TABLE.assign(t=times)), model_of("rw1(t)"))


def test_the_notation_of_glmmtmb_counts_levels():
    ranks = TABLE.assign(t=np.unique(TABLE.t, return_inverse=True)[1])
    with pytest.warns(pmhmc.DataWarning, match="unevenly spaced"):
        assert_alike(model_of("ar1(0 + t | g)"), model_of("ar1(t | g)", table=ranks))
    for times in (2.5 * ranks.t, "week " + ranks.t.astype(str)):
        assert_alike(
            model_of("ar1(t + 0 | g)", table=ranks.assign(t=times)),
            model_of("ar1(t | g)", table=ranks),
        )


def test_a_correlation_for_each_unit_is_reported_and_read_back():
    model = model_of("ar1(t)", table=TABLE.assign(t=7 * TABLE.t), priors=None)
    values = np.array([[0.0, 1.0, -0.5, 1.0]])
    reported = dict(zip(model.parameter_names, model.report(values).T, strict=True))
    assert reported["rho[ar1(t)]"] ** 7 == pytest.approx(-0.5)
    np.testing.assert_allclose(model.values_reporting(reported), values)


def saved(folder, frame, **options):
    frame.to_csv(path := folder / "matrix.csv", **options)
    return path


def in_a_workbook(folder, frame):
    frame.to_excel(path := folder / "matrix.xlsx")
    return path


def labelled(matrix, ids=range(10)):
    order = np.random.default_rng(0).permutation(10)
    return pd.DataFrame(matrix, list(ids), list(ids)).iloc[order, order]


SQUARES = {
    "array": lambda _, m: m,
    "sparse": lambda _, m: sparse.csr_matrix(m),
    "frame": lambda _, m: labelled(m),
    "columns in another order": lambda _, m: labelled(m).sort_index(axis=1),
    "file": lambda folder, m: saved(folder, labelled(m)),
    "file with named ids": lambda folder, m: saved(folder, labelled(m).rename_axis("id")),
    "file with a header alone": lambda folder, m: saved(folder, labelled(m), index=False),
    "bare file": lambda folder, m: saved(
        folder, pd.DataFrame(m), index=False, header=False, sep=" "
    ),
    "decimal commas": lambda folder, m: saved(folder, labelled(m), sep=";", decimal=","),
    "workbook": lambda folder, m: in_a_workbook(folder, labelled(m)),
}


@pytest.mark.parametrize("form", SQUARES)
@pytest.mark.parametrize(
    ("terms", "name", "matrix"),
    [("icar(area, graph=W)", "W", LINKS), ("(1 | gr(area, cov=A))", "A", COVARIANCE)],
)
def test_every_form_of_a_square_matrix(form, terms, name, matrix, tmp_path):
    assert_alike(model_of(terms, matrices={name: SQUARES[form](tmp_path, matrix)}), model_of(terms))


def test_every_form_of_a_list_of_pairs(tmp_path):
    pairs, expected = pd.DataFrame(PAIRS, columns=["from", "to"]), model_of("icar(area, graph=W)")
    with_island = pd.concat([pairs, pd.DataFrame({"from": [9]})])
    for make in (
        lambda: np.vstack([PAIRS, PAIRS[:, ::-1]]).tolist(),
        lambda: saved(tmp_path, with_island),
        lambda: saved(tmp_path, pairs, index=False, header=False),
        lambda: saved(tmp_path, with_island, index=False, lineterminator=",\n"),
        lambda: read_table(with_island),
    ):
        assert_alike(model_of("icar(area, graph=W)", matrices={"W": make()}), expected)
    for graph in (pairs.map(NAMES.__getitem__), saved(tmp_path, labelled(LINKS, NAMES))):
        assert_alike(model_of("icar(animal, graph=W)", matrices={"W": graph}), expected)


def test_every_form_of_a_pedigree(tmp_path):
    terms = "(1 | gr(animal, pedigree=P))"
    numbered = PEDIGREE.map(lambda a: NAMES.index(a) + 1, "ignore")
    for pedigree in (
        PEDIGREE[::-1],
        PEDIGREE[3:],
        PEDIGREE.fillna("0"),
        saved(tmp_path, PEDIGREE, na_rep="NA"),
    ):
        assert_alike(model_of(terms, matrices={"P": pedigree}), model_of(terms))
    for pedigree in (
        numbered,
        numbered.fillna(0).to_numpy(),
        saved(tmp_path, numbered, index=False),
    ):
        assert_alike(
            model_of(terms, table=TABLE.assign(animal=TABLE.area + 1), matrices={"P": pedigree}),
            model_of(terms),
        )


def changed(matrix, place, value):
    matrix = matrix.copy()
    matrix[place] = value
    return matrix


LOOPED = PEDIGREE.assign(sire=changed(PEDIGREE.sire, 3, "a7"))


@pytest.mark.parametrize(
    ("terms", "matrix", "words"),
    [
        ("(1 | gr(area, cov=A))", changed(COVARIANCE, (2, 3), 9), "not symmetric.*'2' and '3'"),
        ("(1 | gr(area, cov=A))", np.ones((10, 10)), "not positive definite"),
        ("(1 | gr(area, cov=A))", changed(COVARIANCE, (2, 2), np.nan), "square and finite"),
        ("(1 | gr(area, cov=A))", COVARIANCE[:, :7], "10 rows and 7 columns"),
        (
            "(1 | gr(area, cov=A))",
            labelled(COVARIANCE, range(1, 11)),
            "lacks 1 of the data's ids: '0'",
        ),
        ("(1 | gr(animal, cov=A))", COVARIANCE, "does not say which"),
        (
            "(1 | gr(animal, cov=A))",
            labelled(COVARIANCE, ["a0", *NAMES[:9]]),
            "missing or repeated",
        ),
        ("icar(area, graph=W)", np.triu(LINKS), "not symmetric"),
        ("icar(area, graph=W)", -LINKS, "negative"),
        ("icar(area, graph=W)", 0 * LINKS, "no pair"),
        ("icar(animal, graph=W)", PAIRS, "lacks 9 of the data's ids: 'a0'.*such as '0'"),
        ("icar(I(area + 90 * (area == 9)), graph=W)", PAIRS, "lacks 1 of the data's ids: '99'"),
        ("icar(area, graph=W)", "absent.csv", "absent.csv does not exist"),
        ("(1 | gr(animal, pedigree=P))", PEDIGREE[:9], "lacks 1 of the data's ids: 'a9'"),
        ("(1 | gr(animal, pedigree=P))", LOOPED, "own ancestor: 'a[367]'"),
        ("(1 | gr(animal, pedigree=P))", pd.concat([PEDIGREE, LOOPED]), "'a3' twice"),
        ("(1 | gr(animal, pedigree=P))", PEDIGREE[["id", "sire"]], "three columns"),
    ],
)
def test_a_bad_matrix_is_named(terms, matrix, words):
    with pytest.raises(pmhmc.InputError, match=words):
        model_of(terms, matrices={terms.rstrip(")")[-1]: matrix})


def test_independent_effects_of_areas_beside_the_rows_noise_draw_a_warning():
    table = TABLE.drop_duplicates("area")
    with pytest.warns(pmhmc.DataWarning, match="one row.*`sigma`.*Use icar"):
        model_of("bym2(area, graph=W)", table=table)
    with warnings.catch_warnings(action="error"):
        model_of("icar(area, graph=W)", table=table)
        model_of("bym2(area, graph=W)", "poisson", table)


def test_an_area_that_may_be_misspelt_draws_a_warning():
    with pytest.warns(pmhmc.DataWarning, match="'9'.*such as.*'99'"):
        model_of("icar(area, graph=W)", matrices={"W": [*PAIRS.tolist(), [8, 99]]})
    pairs = [[NAMES[a], NAMES[b]] for a, b in [*PAIRS, (8, 9)]] + [["A9", "a2"]]
    with pytest.warns(pmhmc.DataWarning, match="W: 'a9' and 'A9' count as different"):
        model_of("icar(animal, graph=W)", matrices={"W": pairs})


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("ar1(x)", r"x is not a whole number.*ou\(x\)"),
        ("ar1(far)", "would be huge"),
        ("rw1(far)", "would be huge"),
        ("rw1(x)", "no common step"),
        ("ar1(f3)", "order of the levels"),
        ("ar1(slashed)", "day or with its month"),
        ("ar1(g | g)", "two different times"),
        ("ar(t)", "repeated within a series"),
        ("ar(visit, p=2)", "order 1"),
        ("rw2(b)", "more than 2"),
        ("s(t, k=20)", "at most the 9"),
        ("s(x, bs='re')", r"write \(1 \| g\)"),
        ("s(x, 5)", "needs a column"),
        ("s(x) + s(x, k=5)", r"two terms called s\(x\)"),
        ("z:s(x)", "by="),
        ("gp(x, cov='periodic')", "matern32"),
        ("gp(x, z, k=100)", "Lower k"),
        ("bym2(area)", "wrong arguments"),
        ("bym2(area, graph=V)", "Give the matrix V"),
        ("(1 | gr(g, by=f))", "wrong arguments"),
        ("cs(1 | g)", "2 to 24 effects"),
        ("(1 | mm(g, other, weights=cbind(w, x)))", "negative weight"),
    ],
)
def test_a_bad_term_is_named(terms, words):
    table = TABLE.assign(
        far=changed(TABLE.t, 0, 10**9),
        f3=TABLE.f + "ay",
        slashed=(TABLE.g + 1).astype(str) + "/7/2020",
    )
    with pytest.raises(pmhmc.InputError, match=words):
        model_of(terms, table=table)


def test_what_else_is_refused(monkeypatch):
    with pytest.raises(pmhmc.InputError, match="family gaussian"):
        model_of("ar(visit)", "poisson")
    with pytest.raises(pmhmc.InputError, match="no term names"):
        GLMM(TABLE, "y ~ ar1(t)", "gaussian", matrices={"W": PAIRS})
    monkeypatch.setattr(forms.System.exact_elimination, "__defaults__", (10,))
    with pytest.raises(pmhmc.InputError, match="which is the limit"):
        model_of("ar1(t) + ar1(g)")


def test_particles_go_to_a_factor_unless_it_would_fill_the_series():
    rows = np.arange(2000)
    table = {
        "y": np.sin(rows),
        "t": rows,
        "weekday": rows % 7,
        "pair": rows // 2,
        "wave": rows % 2 * 4 + rows // 500,
    }
    for terms, factor in (("ar1(t) + (1 | weekday)", None), ("rw1(wave) + (1 | pair)", "pair")):
        assert GLMM(table, f"y ~ {terms}", "gaussian").particle_factor == factor
