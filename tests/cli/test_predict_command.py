"""fixtures/saved_fits/ is never regenerated: fits on users' disks must stay usable.

released.zarr is a fit of 0.1, and the others are of 0.2.
"""

import io
import json
import logging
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
from pmhmc.stores import require_own_codecs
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
        return chains_about(model, spread=0.1), {
            "interrupted": 0,
            "seed": 0,
            "n_particles": 1,
            "n_particles_reason": "",
        }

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


def test_a_fit_of_0_1_finds_its_data_or_asks_for_them(run, monkeypatch):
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
        ("n | cens(2 * flag, n + 1) + trunc(lb=n / 2) ~ dose", "log_normal", []),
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
    rows = ["x;drug;TRUE;1.5", "x;drug;TRUE;", "x;drug;TRUE;", *["0.0;drug;TRUE;0.125"] * 4]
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


@pytest.mark.slow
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


def test_labels_keep_their_levels_through_a_saved_fit(save, run):
    frame = awkward_columns().assign(
        plot=np.resize(["1.1", "1.10", "1.2"], 60), dose=np.resize(["0.50", "1.25"], 60)
    )
    save(frame, "y ~ factor(plot) + factor(dose) + (1 | code)", "gaussian")
    whole = pd.read_csv(io.StringIO(run("fit.zarr")[1]))["mean"]
    frame.iloc[[1, 4]].to_csv("new.csv", index=False)
    status, out, err = run("fit.zarr", "new.csv", "--quiet")
    assert (status, err) == (0, "")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["mean"], whole[[1, 4]])
    frame[:3].assign(code=["a", "b", "7"]).to_csv("new.csv", index=False)
    assert "2 new level(s) of code, among 3" in run("fit.zarr", "new.csv", "--quiet")[2]


@pytest.mark.parametrize(
    ("levels", "is_ordered", "scores"),
    [
        (["a", "e", "i", "o", "u"], True, [1, 2, 5]),
        (["1 = x", "-1 = y", "-2 = z"], False, [1, 2, 3]),
    ],
)
def test_a_saved_fit_keeps_the_order_and_unused_levels(save, predict, levels, is_ordered, scores):
    stated = pd.Categorical(np.resize([*levels[:2], levels[-1]], 60), levels, is_ordered)
    save(awkward_columns().assign(stated=stated), "stated ~ flag", "ordinal")
    chances = predict("fit.zarr", "--kind", "probabilities").filter(like="mean[")
    np.testing.assert_allclose(predict("fit.zarr")["mean"], chances @ scores)


def test_the_command_says_which_order_it_took(save, capsys):
    Path("data").write_text("k,y\n" + "1,10 days\n1,1 day\n1,2 days\n" * 3)
    assert main(["fit", "data", "--formula", "y ~ 1", "--family", "ordinal"]) == 0
    assert "the order of y is 1 day < 2 days < 10 days" in capsys.readouterr().err


def test_a_fit_of_0_2_keeps_what_its_dot_stood_for(predict):
    found = predict("dot_in_own_formula.zarr", "--groups", "zero")
    draws = xr.open_datatree("dot_in_own_formula.zarr")["posterior"]
    beta, zero = (np.concatenate(draws[name].values) for name in ("beta", "beta_zero"))
    columns = np.array([np.ones(len(found)), found.x, found.site])
    np.testing.assert_allclose(
        found["mean"], (np.exp(beta @ columns[:2]) * expit(-zero @ columns)).mean(0)
    )


@pytest.mark.parametrize(
    "name", ["~nosuchuser/visits.csv", "x" * 5000, "a\0b", "a, sheet '\\N'"], ids=range(4)
)
def test_the_fitted_files_path_may_be_anything(run, name):
    for folder in ("with_rows.zarr", "released.zarr"):
        for path in (Path(folder, ".zattrs"), Path(folder, ".zmetadata")):
            path.write_text(path.read_text().replace('"visits.csv"', json.dumps(name)))
    for _ in range(2):  # the second time there is a file to replace
        assert run("with_rows.zarr", "--groups", "zero", "--out", "out.csv")[0] == 0
    status, _, err = run("released.zarr")
    assert status == 2 and "Name that table with --data" in err


@pytest.mark.parametrize("file", [".zmetadata", "posterior/coefficient/.zarray"])
def test_a_codec_that_we_do_not_write_is_refused(run, file):
    path = Path("with_rows.zarr", file)
    path.write_text(path.read_text().replace("vlen-utf8", "pickle"))
    status, _, err = run("with_rows.zarr")
    assert status == 2 and "codec 'pickle', which pmhmc never writes" in err
    assert "UNSAFE" not in err


def test_every_released_store_has_our_own_codecs():
    stores = list((TESTS / "fixtures").glob("*/*.zarr"))
    assert len(stores) >= 4
    for store in stores:
        require_own_codecs(store)


@pytest.mark.slow
def test_a_fit_is_saved_as_netcdf_and_verbose_shows_the_log(monkeypatch, capsys):
    sample = sampling.run_sampler

    def talking(*arguments, **options):
        logging.getLogger("pmhmc.tuning").info("a choice")
        return sample(*arguments, **options)

    monkeypatch.setattr(sampling, "run_sampler", talking)
    data = TESTS / "fixtures" / "labels" / "date_groups.csv"
    command = ["fit", str(data), "--formula", "y ~ x + (1 | day)", "--family", "gaussian"]
    for flags in (["--verbose"], []):
        assert main([*command, "--chains", "2", "--seed", "1", "--out", "fit.zarr", *flags]) == 0
        assert ("pmhmc: a choice" in capsys.readouterr().err) == bool(flags)
    model = pmhmc.models.GLMM(data, command[3], "gaussian")
    fresh = pmhmc.sample(model, seed=1, chains=2, latents=True, progress=False)
    for fit in (pmhmc.complete(model, fresh), xr.open_datatree("fit.zarr")):
        fit.to_netcdf("fit.nc")
        with xr.open_datatree("fit.nc") as reopened:
            xr.testing.assert_equal(reopened, fit)
            assert pmhmc.predict(model, reopened, groups="zero").notnull().all()
