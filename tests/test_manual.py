"""The manual's examples, run as a reader would run them."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmhmc
from pmhmc.cli import main
from pmhmc.fitting.results import scalar_draws
from pmhmc.grid.store.judging import PASSING
from pmhmc.samplers.kinds import method_named
from pmhmc.samplers.methods import METHODS
from tests.support import assert_mean, assert_mean_and_sd

REPOSITORY = Path(__file__).parent.parent
PAGES = [REPOSITORY / "README.md", *(REPOSITORY / "docs").glob("*.md")]


def examples(page, language="python"):
    return re.findall(
        rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text("utf-8"), re.DOTALL
    )


def run(code):
    Path("example.py").write_text(code, "utf-8")
    return runpy.run_path("example.py")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def assert_recovers(fit, truth):
    table = pmhmc.summary(fit)
    assert table["r_hat"].max() < 1.02
    for name, value in truth.items():
        assert abs(table["mean"][name] - value) < 4.5 * table["sd"][name] < 2 * abs(value)


def test_the_readme_fits_a_model():
    Path("configs").symlink_to(REPOSITORY / "configs")
    table = pmhmc.summary(run(examples("README.md")[0])["fit"])
    assert list(table.index) == ["beta[Intercept]", "beta[z1]", "beta[z2]", "sd[Intercept]"]
    assert table["r_hat"].max() < 1.02


def printed_table(text):
    header, *rows = (line.split() for line in text.splitlines())
    return pd.DataFrame({name: values for name, *values in rows}, header).T.astype(float)


def assert_share_below(draws, bound, share, effective_size_of_page):
    error = np.sqrt(share * (1 - share) / effective_size_of_page)
    assert_mean(draws < bound, share, error)


def test_the_first_analysis_prints_what_the_page_shows(capsys):
    download, *analysis = examples("docs/start.md")
    table, answer, comparison, check, prediction = examples("docs/start.md", "text")
    run(download)
    assert main(shlex.split(*examples("docs/start.md", "sh"))[1:]) == 0
    command = capsys.readouterr()
    assert "warning" not in command.err.lower()
    names, number = run("\n".join(analysis)), r"-?\d+\.\d+"
    printed, page = capsys.readouterr().out, answer + comparison + check + prediction
    assert re.sub(number, "", printed).split() == re.sub(number, "", page).split()
    # Monte Carlo errors are about 0.1 for the comparison's figures, and 0.008 for the shares.
    ours, theirs = (np.array(re.findall(number, text), float) for text in (printed, page))
    np.testing.assert_allclose(ours[4:-4], theirs[4:-4], atol=1)
    np.testing.assert_allclose(ours[-4:], theirs[-4:], atol=0.05)

    shown, found = printed_table(table), printed_table(command.out)
    assert found.equals(printed_table(str(pmhmc.summary(names["fit"]))))
    assert (list(found.index), list(found)) == (list(shown.index), list(shown))
    assert found["r_hat"].max() < 1.02
    draws, size = scalar_draws(names["fit"]["posterior"])[1], shown["ess_tail"].min()
    assert_mean_and_sd(draws, shown["mean"].to_numpy(), shown["sd"].to_numpy(), size)
    for column, share in {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}.items():
        assert_share_below(draws, shown[column].to_numpy(), share, size)

    median, low, high, probability = map(float, re.findall(number, answer))
    bounds, shares = np.array([[median, low, high, 1], [0.5, 0.025, 0.975, probability]])
    assert_share_below(names["ratio"].values[..., None], bounds, shares, size)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["series", "map", "smooth"])
def test_a_worked_page_prints_what_it_shows(page, capsys):
    fit, number = run("\n".join(examples(f"docs/{page}.md")))["fit"], r"-?\d+(?:\.\d+)?"
    printed, shown = capsys.readouterr().out, "".join(examples(f"docs/{page}.md", "text"))
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    if page != "smooth":
        table, size = printed_table(examples(f"docs/{page}.md", "text")[0]), 1000
        for column, share in {"q2.5": 0.025, "q50": 0.5}.items():
            assert_share_below(scalar_draws(fit["posterior"])[1], table[column].values, share, size)


def test_fitting():
    names = run("\n".join(examples("docs/fitting.md")))
    assert_recovers(names["fit"], {"beta[time]": -0.4, "sd[Intercept]": 1.5})
    assert names["frailty"].sizes == {"group": 100, "effect": 1}


# An influential site can have a Pareto k above 0.7, on a rare seed.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cross-validation is unreliable for 1 of")
def test_families_and_what_follows_a_fit():
    names = run("\n".join(examples("docs/families.md") + examples("docs/analysis.md")))
    assert_recovers(names["fit"], {"beta[dose]": 0.5, "beta_zero[shade]": 2})
    assert names["comparison"].index[0] == "with shade"


@pytest.mark.slow
def test_the_tutorial_writes_fits_and_benchmarks_a_model():
    model, fitting = examples("docs/models.md")[:2]
    Path("growth.py").write_text(model)
    truth = {"log_height": 2.5, "spread": 0.3, "midpoint": 4, "rate": 0.8, "noise": 0.5}
    assert_recovers(run(fitting)["fit"], truth)

    Path("growth.yaml").write_text(examples("docs/models.md", "yaml")[0])
    command = [sys.executable, "-m", "pmhmc", "run", "growth.yaml", "--cores", "2"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(REPOSITORY)})
    cube = xr.open_zarr("results/growth/cube.zarr")
    assert (cube["status"] == "ok").all()
    ours = cube.sel({"method": "pm_hmc"})
    assert (ours["error"] < 4.5**2 * (1 / ours["ess_bulk"] + 1 / 1000)).all()


def test_the_readme_queries_a_cube(capsys):
    cube = xr.open_zarr(REPOSITORY / "tests" / "fixtures" / "format_1" / "cube.zarr")
    cube.drop_encoding().assign_coords(model=["mixture_glmm"]).to_zarr(
        "results/demo/cube.zarr", zarr_format=2
    )
    run(examples("README.md")[1])
    assert "pm_hmc" in capsys.readouterr().out


def test_the_hand_written_estimator():
    draws = run(examples("docs/models.md")[-1])["fit"]["posterior"]["mean"].values[..., None]
    precision = 0.01 + 4 / 1.25
    assert_mean_and_sd(draws, 5.7 / 1.25 / precision, precision**-0.5)


def assert_gaussian_posterior(fit):
    precision = 0.1 + 3 / 1.1
    draws = fit["posterior"]["theta"].values[..., None]
    assert_mean_and_sd(draws, 3.4 / 1.1 / precision, precision**-0.5)


def test_the_tutorial_writes_a_sampler():
    mala, trial = examples("docs/samplers.md")[:2]
    assert len(mala.splitlines()) < 30
    Path("mala.py").write_text(mala)
    assert_gaussian_posterior(run(trial)["fit"])


def race():
    """Return the tutorial's verdicts by method, when each stored cell was written, and the cube."""
    command = [sys.executable, "-m", "pmhmc", "run", "race.yaml", "--cores", "2"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(REPOSITORY)})
    cube = run(examples("docs/samplers.md")[2])["cube"].load()
    verdicts = cube["verdict"].to_series()
    is_run = (cube["status"] == "ok").any("seed").to_series()
    cells = {path: path.stat().st_mtime_ns for path in Path("results/race/cells").glob("*.npz")}
    return verdicts[is_run].droplevel(["model", "N"]).to_dict(), cells, cube


@pytest.mark.slow
def test_the_tutorial_races_a_sampler_and_catches_its_bias():
    mala = examples("docs/samplers.md")[0]
    Path("mala.py").write_text(mala)
    Path("race.yaml").write_text(examples("docs/samplers.md", "yaml")[0])
    verdicts, cells, cube = race()
    swept = cube["method"].values[cube["step"].notnull().values]
    assert cube["step"].sel({"method": swept}).values.tolist() == [0.8, 1.0]
    assert set(verdicts) == {*swept, "pm_hmc", "nuts"}
    assert set(verdicts.values()) <= set(PASSING)

    right, biased = (line[1:] for line in examples("docs/samplers.md", "diff")[0].splitlines())
    Path("mala.py").write_text(mala.replace(right, biased))
    later_verdicts, later_cells, later = race()
    assert later_verdicts == verdicts | dict.fromkeys(swept, "wrong")
    assert len(later_cells.items() - cells.items()) == len(swept) * cube.sizes["seed"]
    others = {"method": ["pm_hmc", "nuts"]}
    assert later["seconds"].sel(others).equals(cube["seconds"].sel(others))


def test_a_compiled_move_from_a_file_or_under_a_short_name(monkeypatch):
    Path("box.py").write_text(examples("docs/samplers.md")[-1])
    monkeypatch.setitem(METHODS, "box_walk", method_named("box.py:box"))
    model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1]})
    for method in ("box.py:box", "box_walk"):
        assert_gaussian_posterior(pmhmc.sample(model, method, scale=3, seed=1, progress=False))


@pytest.fixture
def names_for_r_users():
    """What the page of calls beside R's takes for granted."""
    rng, (g, week) = np.random.default_rng(1), np.indices((12, 10)).reshape(2, -1) + 1
    d = pd.DataFrame({"g": g, "week": week, "item": week % 4, "n": rng.integers(5, 9, 120)})
    d[["x", "y"]], d[["share", "time", "error"]] = rng.normal(size=(120, 2)), rng.random((120, 3))
    d[["ill", "lost"]], d[["k", "rating"]] = (rng.integers(top, size=(120, 2)) for top in (2, 4))
    d["count"] = rng.poisson(rng.lognormal(0.5, 0.5, 12)[g - 1])
    graph = np.eye(12, k=1) + np.eye(12, k=-1)
    return {"d": d, "new": d[:3], "W": graph, "A": np.eye(12) + graph / 4}


def calls_beside_r(start):
    page = (REPOSITORY / "docs" / "from_r.md").read_text("utf-8")
    calls = re.findall(rf"(?m) \| `({start}.*)` \|$", page)
    return [call.replace("\\|", "|") for call in calls]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pmhmc.DataWarning")
@pytest.mark.parametrize("call", calls_beside_r("GLMM"))
def test_a_model_beside_rs_builds(call, names_for_r_users):
    assert eval(call, {"GLMM": pmhmc.models.GLMM, **names_for_r_users}).parameter_names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cross-validation is unreliable")  # there are only 12 groups
def test_the_calls_beside_rs_follow_a_fit(names_for_r_users):
    names, calls = names_for_r_users, calls_beside_r("pmhmc")
    assert calls_beside_r("") == calls_beside_r("GLMM") + calls and calls
    exec(*examples("docs/from_r.md"), names)
    names["model0"] = pmhmc.models.GLMM(names["d"], "count ~ 1 + (1 | g)", "poisson")
    names["fit0"] = pmhmc.sample(names["model0"], seed=1)
    for call in calls:
        assert eval(call, names) is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
