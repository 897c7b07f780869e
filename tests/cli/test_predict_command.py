"""fixtures/saved_fits/ is never regenerated: fits on users' disks must stay usable."""

import io
import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import pmhmc
from pmhmc.cli import _prediction_table, main
from pmhmc.fitting import results, sampling
from tests.plots.support import chains_about

TESTS = Path(__file__).parents[1]
SUMMARIES = ["mean", "sd", "q2.5", "q50", "q97.5"]


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    shutil.copytree(TESTS / "fixtures" / "saved_fits", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main(["predict", *arguments]), *capsys.readouterr()

    return run


@pytest.fixture
def predict(run):
    def predict(*arguments):
        status, out, err = run(*arguments)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out))

    return predict


@pytest.fixture
def save(monkeypatch, capsys):
    """Run `pmhmc fit --out` on made-up draws, which need no compiling. Returns the model."""
    models = []

    def draw(model, **_):
        models.append(model)
        return chains_about(model, spread=0.1), {"interrupted": 0}

    def save(frame, formula, family, *options):
        frame.to_parquet("data") if "stated" in frame else frame.to_csv("data", index=False)
        command = ["fit", "data", "--formula", formula, "--family", family, "--quiet"]
        assert main([*command, "--out", "fit.zarr", *options]) == 0, capsys.readouterr().err
        capsys.readouterr()
        Path("data").rename("moved")
        return models[-1]

    monkeypatch.setattr(sampling, "run_sampler", draw)
    return save


def chances(folder, visits):
    beta = xr.open_datatree(folder)["posterior"]["beta"].values.reshape(-1, 4)
    columns = [np.ones(len(visits)), visits.arm != "drug", visits.smoker, visits.dose]
    return expit(beta @ np.array(columns, float))


@pytest.mark.parametrize("folder", ["with_rows.zarr", "released.zarr"])
def test_a_stored_fit_predicts_by_its_coefficients(predict, folder):
    visits, found = pd.read_csv("visits.csv"), predict(folder, "visits.csv", "--groups", "zero")
    assert list(found) == [*visits, *SUMMARIES]
    assert found[list(visits)].equals(visits)
    draws = chances(folder, visits)
    expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975], 0)]
    np.testing.assert_allclose(found[SUMMARIES].T, expected, rtol=1e-9)
    assert found["mean"].isna().tolist() == visits.dose.isna().tolist()


@pytest.mark.filterwarnings("ignore::pmhmc.DataWarning")
def test_the_stored_rows_stand_in_for_the_file(predict):
    fit = xr.open_datatree("with_rows.zarr")
    model = pmhmc.models.GLMM("visits.csv", fit.formula, fit.family)
    assert model.data_fingerprint == fit.attrs["data_fingerprint"]
    Path("visits.csv").unlink()
    expected = pmhmc.predict(model, fit).mean(["chain", "draw"])
    np.testing.assert_allclose(predict("with_rows.zarr")["mean"], expected, rtol=1e-4)


def test_a_released_fit_finds_its_data_or_asks_for_them(run, monkeypatch):
    expected = run("released.zarr", "--groups", "zero")[1]
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    command = ["../released.zarr", "--groups", "zero"]
    assert run(*command)[1] == expected
    Path("../visits.csv").rename("moved.csv")
    status, _, err = run(*command)
    assert status == 2 and "Name that table with --data" in err
    assert run(*command, "--data", "moved.csv")[1] == expected


def awkward_columns():
    rng, size = np.random.default_rng(1), 60
    frame = pd.DataFrame(
        {
            "y": rng.poisson(3, size),
            "flag": rng.random(size) < 0.5,
            "code": rng.choice(["007", "7", "10"], size),
            "land": rng.choice(["NA", "ZA", "DE"], size),
            "grade": rng.choice(["low", "mid", "high"], size),
            "a/b": rng.normal(size=size),
            "dose": rng.choice([0.5, 1, 2], size),
            "n": rng.integers(10, 20, size),
            "w": rng.integers(0, 3, size),
            "g": rng.choice(["1.5", "2", "x"], size),
        }
    )
    frame.loc[[0, 9], "a/b"] = np.nan
    return frame.assign(share=frame.y / frame.n)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ flag + land + bs(`a/b`, df=4) + offset(log(n)) + (flag | g)", "poisson", []),
        ("y ~ factor(code) + code:dose + factor(dose) + (1 | g:land)", "gaussian", []),
        ("Y ~ scale(DOSE)", "hurdle_poisson", ["--formulas", "zero ~ grade", "--weights", "w"]),
        ("share ~ I(grade == 'low') + (1 | code)", "binomial", ["--weights", "n"]),
        ("cbind(y, n - y) ~ relevel(grade, 'mid')", "binomial", ["--link", "probit"]),
        ("ordered(grade, levels=c('low', 'mid', 'high')) ~ flag", "ordinal", []),
        ("y ~ (. - code - g - share - n - w - land - grade)^2 + (dose | g)", "poisson", []),
        ("Surv(n, flag) ~ stated + `a/b`", "weibull", ["--missing", "10"]),
    ],
)
def test_the_rebuilt_model_predicts_as_the_original(save, predict, formula, family, options):
    frame = awkward_columns()
    if "stated" in formula:
        frame["stated"] = pd.Categorical(frame.grade, ["mid", "unused", "low", "high"])
    model = save(frame, formula, family, *options)
    with warnings.catch_warnings(action="error"):
        fit = xr.open_datatree("fit.zarr")
    expected = pmhmc.predict(model, fit, groups="zero").mean(["chain", "draw"])
    np.testing.assert_allclose(predict("fit.zarr", "--groups", "zero")["mean"], expected)
    from_file = predict("fit.zarr", "moved", "--groups", "zero")["mean"]
    np.testing.assert_allclose(from_file[expected["row"].values], expected)


def test_each_ordered_level_gets_its_chance(save, predict):
    model = save(awkward_columns(), "dose ~ flag", "ordinal")
    found = predict("fit.zarr", "--kind", "probabilities")
    expected = pmhmc.predict(model, xr.open_datatree("fit.zarr"), kind="probabilities")
    assert list(found)[2:6] == ["mean[0.5]", "mean[1]", "mean[2]", "sd[0.5]"]
    np.testing.assert_allclose(found.filter(like="mean["), expected.mean(["chain", "draw"]))


def test_the_fits_markers_of_missing_values_still_hold(save, predict):
    save(awkward_columns(), "y ~ dose", "poisson", "--missing", "-999")
    Path("new.csv").write_text("dose\n1\n-999\n")
    assert predict("fit.zarr", "new.csv")["mean"].isna().tolist() == [False, True]


def test_pieces_read_the_table_as_a_whole_and_draw_afresh(run, predict, monkeypatch):
    # Alone, the last rows' patient would be the number 0 and their dose ambiguous.
    rows = ["x;drug;TRUE;1.5", "x;drug;TRUE;", "x;drug;TRUE;", *["000.0;drug;TRUE;0.125"] * 4]
    Path("new.csv").write_text("\n".join(["patient;arm;smoker;dose", *rows]))
    command = ["with_rows.zarr", "new.csv", "--seed", "1"]
    whole = run(*command, "--groups", "zero", "--quiet")
    monkeypatch.setattr(_prediction_table, "CELLS_IN_A_PIECE", 1)
    status, out, err = run(*command, "--groups", "zero", "--quiet")
    assert (status, err) == (0, whole[2]) and err.count("\n") == 1
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (out, whole[1])))
    drawn = predict(*command)
    assert drawn["mean"].nunique() == 5 and drawn.equals(predict(*command))


def test_cells_stay_text_and_numbers_stay_numbers(run):
    Path("new.csv").write_text(
        "arm;smoker;dose;=note;id;mean\ndrug;TRUE;-1,5;=1+1;007;3\ndrug;TRUE;1.000,5;@x;-2;NA\n"
    )
    assert run("with_rows.zarr", "new.csv", "--groups", "zero", "--out", "a/b.csv")[:2] == (0, "")
    header, *rows = (line.split(",") for line in Path("a/b.csv").read_text().splitlines())
    assert header[3:7] == ["'=note", "id", "mean", "predicted_mean"]
    assert [row[2:6] for row in rows] == [
        ["-1.5", "'=1+1", "007", "3"],
        ["1000.5", "'@x", "-2", ""],
    ]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("with_rows.zarr new.csv --out new.csv", "would change an input"),
        ("with_rows.zarr new.csv --out link.csv", "would change an input"),
        ("with_rows.zarr --out visits.csv", "would change an input"),
        ("with_rows.zarr --out with_rows.zarr/.zattrs", "would change an input"),
        ("with_rows.zarr --out released.zarr", "not a plain file"),
        ("with_rows.zarr --out a.xlsx", "writes CSV"),
        ("with_rows.zarr new.csv", "--groups new"),
        ("with_rows.zarr --kind probabilities", "no predictions of the kind"),
        ("with_rows.zarr --seed -1", "seed"),
        ("with_rows.zarr --data visits.csv", "holds its own rows"),
        ("new.csv with_rows.zarr", "is a file"),
        ("absent.zarr", "does not exist"),
        (". new.csv", "not a whole fit"),
        ("with_rows.zarr/posterior", "not a whole fit"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(run, command, message):
    Path("new.csv").write_text("arm,smoker,dose\ndrug,TRUE,1\n")
    Path("link.csv").hardlink_to("new.csv")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    status, out, err = run(*command.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_a_fit_of_a_later_format_is_refused(run, monkeypatch):
    monkeypatch.setattr(results, "FORMAT_VERSION", 0)
    assert "not a fit of format 0" in run("with_rows.zarr")[2]


def test_the_manuals_examples_run(capsys):
    rows = np.arange(80)
    cured = np.random.default_rng(0).choice(["yes", "no"], 80)
    arms = np.where(rows < 40, "drug", "placebo")
    visits = pd.DataFrame({"patient": rows // 4, "week": rows % 4, "arm": arms, "cured": cured})
    visits.to_csv("visits.csv", index=False)
    visits[["week", "arm"]].to_csv("new_patients.csv", index=False)
    commands, plots = (
        (TESTS.parent / "docs" / f"{page}.md").read_text("utf-8") for page in ("commands", "plots")
    )
    for command in re.findall(r"```sh\n(.*?)```", commands, re.DOTALL):
        assert main(shlex.split(command)[1:]) == 0
    assert "beta[arm[placebo]:week]" in capsys.readouterr().out
    assert pd.read_csv("predictions.csv")["mean"].between(0, 1).sum() == 80
    exec(*re.findall(r"```python\n(.*?)```", plots, re.DOTALL), {})
    assert Path("week.pdf").exists() and Path("fit.html").exists()
