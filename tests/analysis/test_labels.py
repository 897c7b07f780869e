"""A label names the same level, whichever rows stand beside it and however they are saved."""

import datetime as dt
import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmhmc
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predictions import predictions
from pmhmc.data import read_table
from pmhmc.models import GLMM, LatentModel, MixedLogit, Normal
from tests.plots.support import fit_about
from tests.support import choices

CASES = Path(__file__).parents[1] / "fixtures" / "labels"
EXAMPLES = int(os.environ.get("PMHMC_LABEL_EXAMPLES", 40))
DAY = dt.datetime(2020, 1, 1)

# Each kind of label, as a function of a number from 1 to 12.
KINDS = {
    "decimals as names": lambda k: f"1.{k}",
    "decimals": lambda k: k * 0.125,
    "two decimals": lambda k: f"{k / 4:.2f}",
    "whole and decimal": lambda k: f"{k // 2}" + ".0" * (k % 2) if k < 12 else "0.5",
    "leading zeros": lambda k: "0" * (k % 3) + str(1 + k // 3),
    "exponents as names": lambda k: f"{1 + k % 2}E{k}" if k % 3 else str(10**k),
    "exponents": lambda k: 1.5 * 10.0 ** (2 * k - 14),
    "huge integers": lambda k: 2**60 + k,
    "numbers and words": lambda k: (
        ["7", "7.0", "1.10", "1.1", "1,5", "1e3"][k % 6] if k % 4 else f"p{k}"
    ),
    "dates": lambda k: (DAY + dt.timedelta(days=9 * k)).date(),
    "midnights": lambda k: DAY + dt.timedelta(days=k),
    "moments": lambda k: DAY + dt.timedelta(hours=12 * k, milliseconds=500 * (k % 3 == 0)),
    "times": lambda k: dt.time(k, 15 * (k % 4)),
    "booleans": lambda k: k % 2 == 0,
    "accents": lambda k: ["Zoë", "Zoe", "Łódź", "São Tomé", "Åse", "Ase"][k % 6],
    "words for gaps": lambda k: (
        ["None", "-", "drug", "?", "missing", "dose"][k % 6] if k % 2 else f"arm {k}"
    ),
}


def _workbook(columns, path):
    """Excel keeps 15 digits of a number, so longer ones are saved as text."""
    from openpyxl import Workbook

    book = Workbook()
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append([str(v) if type(v) is int and v > 1e15 else v for v in row])
    book.save(path)


SAVERS = {
    "pandas csv": lambda columns, path: pd.DataFrame(columns).to_csv(path, index=False),
    "german csv": lambda columns, path: pd.DataFrame(columns).to_csv(
        path, index=False, sep=";", decimal=","
    ),
    "polars csv": lambda columns, path: pl.DataFrame(columns).write_csv(path),
    "xlsx": _workbook,
    "parquet": lambda columns, path: pd.DataFrame(columns).to_parquet(path),
    "feather": lambda columns, path: pl.DataFrame(columns).write_ipc(path),
}
IN_MEMORY = {
    "pandas": pd.DataFrame,
    "categorical": lambda columns: pd.DataFrame(columns).astype({"g": "category", "f": "category"}),
    "polars": pl.DataFrame,
    "dict": dict,
}
SOURCES = [*SAVERS, *IN_MEMORY]


def held_in(source, columns, folder):
    if source in IN_MEMORY:
        return IN_MEMORY[source](columns)
    SAVERS[source](columns, folder / "table")
    return folder / "table"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("labels")


def columns_of(kind):
    labels = [KINDS[kind](k) for k in range(1, 13)]
    y = np.random.default_rng(0).normal(0, 3, 24).tolist()
    return {
        "y": y,
        "x": [0.5, 1.5] * 12,
        "g": labels * 2,
        "f": labels[::-1] + labels[5:] + labels[:5],
    }


@cache
def fitted(kind, source, folder):
    columns = columns_of(kind)
    with warnings.catch_warnings(action="ignore", category=pmhmc.DataWarning):
        model = GLMM(held_in(source, columns, folder), "y ~ factor(f) + (1 | g)", "gaussian")
    assert len(model.group_labels) == len(set(columns["g"])) and model.n_rows == 24
    posterior = Posterior(model, fit_about(model, spread=0.3, draws=2), progress=False)
    return posterior, predictions(posterior, None, "linear", "fitted", 0)


@pytest.mark.filterwarnings("error::pmhmc.DataWarning")
@settings(max_examples=EXAMPLES)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from(SOURCES),
    st.sampled_from(SOURCES),
    st.lists(st.integers(0, 23), min_size=1, max_size=6),
)
def test_any_rows_in_any_source_predict_as_within_the_whole(folder, kind, first, second, rows):
    posterior, whole = fitted(kind, first, folder)
    some = {name: [cells[row] for row in rows] for name, cells in columns_of(kind).items()}
    found = predictions(posterior, read_table(held_in(second, some, folder)), "linear", "fitted", 0)
    assert found.attrs["new_levels"] == 0
    np.testing.assert_allclose(found, whole.isel(row=rows), rtol=1e-12)


def level_of(cell, levels, tmp_path, as_file=True):
    """Return the fit's level that a cell names, or None."""
    table = read_table({"g": levels})
    if as_file:
        pd.DataFrame({"k": 1, "g": levels}).to_csv(tmp_path / "fit.csv", index=False)
        table = read_table(tmp_path / "fit.csv")
    with warnings.catch_warnings(action="ignore"):
        known = table.groups("g")[1]
    (label,) = read_table({"g": [cell]}).with_levels([known]).groups("g")[1]
    return label if label in known else None


@pytest.mark.filterwarnings("error::pmhmc.DataWarning")
@pytest.mark.parametrize(
    ("cell", "levels", "expected"),
    [
        ("7.0", [7, 8], "7"),
        ("7.0", ["7", "x"], "7"),
        (7, ["007", "8"], None),
        (3.1, ["3.9", "3.10"], "3.10"),
        ("1,10", ["1.1", "1.10"], "1.10"),
        (0.1, np.float32([0.1, 0.2]).astype(float), "0.10000000149011612"),
        ("TRUE", [0, 1], "1"),
        ("TRUE", [0, 1, 2], None),
        (0, [True, False], "False"),
        ("13/01/2020", ["2020-01-13", "2020-01-02"], "2020-01-13"),
        ("02.01.2020", ["2020-02-01", "2020-01-02"], "2020-01-02"),
        ("2020-01-02", ["02/01/2020", "01/02/2020", "13/01/2020"], "02/01/2020"),
        ("2020-01-02T01:00:00+01:00", ["2020-01-02 00:00:00Z", "x"], "2020-01-02 00:00:00Z"),
        ("2020-01-02 00:00:01", ["2020-01-02", "2020-01-03"], None),
        ("2 Jan 2020", ["2020-01-02", "2020-01-03"], "2020-01-02"),
        ("January 3, 2020", ["02jan2020", "03jan2020"], "03jan2020"),
        ("later", ["2020-01-02", "2020-01-03"], None),
        ("9:30", ["09:30:00", "10:00:00"], "09:30:00"),
        (pd.Timedelta(days=1), ["1 days", "2 days"], "1 days"),
        ("Zoe\u0308", ["Zoë", "Zoe"], "Zoë"),
        (str(2**60 + 2), [2**60, 2**60 + 1], None),
    ],
)
def test_other_spellings(tmp_path, cell, levels, expected):
    assert level_of(cell, levels, tmp_path) == expected


@pytest.mark.parametrize(
    ("cell", "levels", "as_file", "expected"),
    [
        (1.1, ["1.1", "1.10"], True, "1.1"),
        ("1.20", ["1.1", "1.10", "1.2"], True, None),
        ("1.10", ["1.1", "1.2"], True, "1.1"),
        ("1.10", ["1.1", "1.2"], False, None),
        ("3.1", ["3.9", "3.10"], True, None),
    ],
)
def test_a_doubtful_spelling_is_warned_of(tmp_path, cell, levels, as_file, expected):
    with pytest.warns(pmhmc.DataWarning, match="the fit's level"):
        assert level_of(cell, levels, tmp_path, as_file) == expected


@pytest.mark.parametrize(
    ("cell", "levels"),
    [
        (float(2**60), [2**60 + 1, 2**60 + 2]),
        ("02/01/2020", ["2020-01-02", "2020-01-03"]),
        ("2020-01-02", ["02/01/2020", "03/01/2020"]),
        (1.1, ["1.10", "1.100"]),
        (43832, ["2020-01-02", "2020-01-03"]),
        ("1/2/20", ["2020-01-02", "2020-01-03"]),
        ("2020-01-02", ["2020-01-02 00:00:00Z", "2020-01-03 00:00:00Z"]),
    ],
)
def test_a_cell_that_has_lost_its_level_is_refused(tmp_path, cell, levels):
    with pytest.raises(pmhmc.InputError, match="may or may not be one of the fit's levels"):
        level_of(cell, levels, tmp_path)


@pytest.mark.parametrize(
    "source",
    [pl.DataFrame, dict, lambda c: pl.DataFrame(c).to_arrow(), lambda c: pl.DataFrame(c).to_dict()],
)
def test_long_integers_beside_a_gap_stay_apart(source):
    ids = [2**60 + k for k in range(4)]
    with pytest.warns(pmhmc.DataWarning, match="dropped 1"):
        table = read_table(source({"g": [*ids, None]})).complete(["g"])
    assert table.groups("g")[1] == list(map(str, ids))
    with pytest.warns(pmhmc.DataWarning, match="may have merged"):
        read_table({"g": np.array(ids, float)}).groups("g")


def test_a_workbooks_numbers_among_words_and_gaps(tmp_path):
    known = read_table({"g": ["1.125", "1.1", "1.10", "A"]}).groups("g")[1]
    table = read_table(held_in("xlsx", {"k": [1, 2], "g": [1.125, "A"]}, tmp_path))
    assert table.with_levels([known]).groups("g")[1] == ["1.125", "A"]
    table = read_table(held_in("xlsx", {"k": [1, 2], "g": [1.1, "NA"]}, tmp_path))
    with pytest.warns(pmhmc.DataWarning, match="If it stands for another, '1.10'"):
        table.with_levels([known]).select(np.arange(1)).groups("g")


def mean_and_sd(draws):
    return draws.mean(["chain", "draw"]).values, draws.std(["chain", "draw"]).values


def with_fit(*arguments):
    with warnings.catch_warnings(action="ignore", category=pmhmc.DataWarning):
        model = GLMM(*arguments)
    return model, pmhmc.sample(model, seed=1, chains=2, progress=False)


@pytest.mark.slow
def test_plot_1_10_is_not_plot_1_1(caplog):
    fit = with_fit(CASES / "decimal_ids.csv", "y ~ x + (1 | plot)", "gaussian")
    mean, sd = mean_and_sd(pmhmc.predict(*fit, CASES / "decimal_ids_new.csv"))
    assert mean[0] == pytest.approx(24.6, abs=sd[0]) and not caplog.text
    found = pmhmc.predict(*fit, {"plot": ["1.10", "a", "b", "a"], "x": [0] * 4})
    assert found.attrs["new_levels"] == 2 and "2 new level(s) of plot, among 3" in caplog.text


@pytest.mark.slow
def test_version_3_10_is_not_version_3_1():
    data = pd.read_csv(CASES / "decimal_ids_fixed.csv", dtype={"ver": str})
    fit = with_fit(data, "y2 ~ factor(ver) + (1 | site)", "gaussian")
    mean, sd = mean_and_sd(pmhmc.predict(*fit, {"ver": ["3.9", "3.10"]}, groups="zero"))
    assert mean[1] == pytest.approx(6.03, abs=sd[1])


@pytest.mark.slow
def test_a_known_day_is_known_in_another_format():
    fit = with_fit(CASES / "date_groups.parquet", "y ~ x + (1 | day)", "gaussian")
    found = mean_and_sd(pmhmc.predict(*fit, CASES / "date_groups_new.csv"))
    np.testing.assert_allclose(np.ravel(found), [-0.13, 0.11], atol=0.03)


def test_new_plots_in_named_sites():
    model = GLMM(CASES / "plots_in_sites.csv", "y ~ x + (1 | site/plot)", "gaussian")
    fit = fit_about(model, {"sd[Intercept|site]": 3, "sd[Intercept|site:plot]": 0.1}, draws=500)
    new = {"site": [1, 1, 2], "x": [0, 0, 0]}
    a, b, c = pmhmc.predict(model, fit, new, groups="new", seed=1).values.reshape(-1, 3).T
    np.testing.assert_allclose([np.std(a - b), np.std(a - c)], np.sqrt([0.02, 18.02]), rtol=0.11)


def test_combinations_of_labels_with_colons_stay_apart():
    data = {"y": [1, 2, 4, 3], "a": ["1:2", "1"] * 2, "b": ["3", "2:3"] * 2}
    assert len(set(GLMM(data, "y ~ (1 | a:b)", "poisson").group_labels)) == 2


@pytest.mark.filterwarnings("ignore:.*count as different")
def test_held_out_groups_keep_their_names():
    data = pd.read_csv(CASES / "decimal_ids.csv", dtype={"plot": str})
    held_out = GLMM(data[data["plot"].isin(["1.10", "1.2"])], "y ~ x + (1 | plot)", "gaussian")
    assert held_out.group_labels == ["1.10", "1.2"]


class Plots(LatentModel):
    group, response = "g", "y"
    predictors = {"beta": "0 + factor(f)"}
    priors = {"beta": "normal(0, 5)"}

    def latent(self, theta):
        return Normal(0, 1)

    def log_density(self, theta, x, row):
        return -((row.y - row.beta - x) ** 2) / 2

    def mean(self, theta, x, row):
        return row.beta + x


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count as different")
@pytest.mark.parametrize("kind", ["decimals as names", "midnights", "words for gaps"])
def test_own_models_and_choices_go_by_the_same_rule(kind, folder):
    frame = pd.DataFrame(columns_of(kind))
    trips = choices(12, 2)
    trips = trips.assign(
        situation=2 * trips.person + trips.situation, person=frame.g[trips.person].values
    )
    chosen = MixedLogit(
        trips, choice="choice", person="person", situation="situation", random=["a"]
    )
    for model, table, column in ((Plots(frame), frame, "g"), (chosen, trips, "person")):
        fit = fit_about(model, spread=0.3, draws=2)
        whole = pmhmc.predict(model, fit)
        for label in frame.g[[2, 9]]:
            rows = np.flatnonzero(table[column] == label)
            table.iloc[rows].to_csv(folder / "new.csv", index=False)
            np.testing.assert_allclose(
                pmhmc.predict(model, fit, folder / "new.csv"), whole[..., rows]
            )
