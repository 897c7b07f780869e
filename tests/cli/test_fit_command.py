import errno
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmhmc
from pmhmc.cli import build_parser, main
from pmhmc.cli.fit import format_summary
from pmhmc.fitting import sampling

FORMULA = "cured ~ arm + dose + (1 | patient)"
COMMAND = ["fit", "visits.csv", "--formula", FORMULA, "--family", "bernoulli"]
SHORT = ["--seed", "1", "--draws", "60", "--warmup", "60", "--chains", "2"]


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "patient": [f"p{row // 4}" for row in range(80)],
            "arm": rng.choice(["drug", "plaçebo"], 80),
            "dose": rng.normal(size=80),
            "cured": rng.integers(0, 2, 80),
        }
    )
    frame.to_csv("visits.csv", index=False)
    return frame


@pytest.fixture
def fit(capsys):
    def run(*options):
        return main([*COMMAND, *SHORT, *options]), *capsys.readouterr()

    return run


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(sampling, "run_sampler", lambda *_, **__: pytest.fail("sampling began"))


def opened(path="fit.zarr"):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_datatree(path).load()


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
def test_the_command_prints_and_saves_what_the_library_draws(fit, visits):
    status, out, err = fit("--out", "new folder/fit.zarr", "--prior", "beta[dose]=normal(3, 0.01)")
    model = pmhmc.models.GLMM(
        visits, FORMULA, "bernoulli", priors={"beta[dose]": "normal(3, 0.01)"}
    )
    expected = pmhmc.sample(model, seed=1, draws=60, warmup=60, chains=2, progress=False)
    saved = opened("new folder/fit.zarr")
    assert status == 0
    assert saved.drop_nodes("table").equals(expected)
    assert (saved.attrs["format_version"], saved.attrs["formula"]) == (1, FORMULA)
    assert out == format_summary(pmhmc.summary(saved)) + "\n"
    assert f"N = {expected.attrs['n_particles']} " in err


def test_a_file_from_a_european_spreadsheet_gives_the_same_summary(fit, visits):
    _, clean, _ = fit()
    visits["cured"] = visits.cured.map({0: "No", 1: "Yes"})
    text = "Trial 7\n\n" + visits.to_csv(sep=";", decimal=",", index=False) + "p3;drug;-999;No\n"
    Path("visits.csv").write_text(text, encoding="utf-16", newline="\r\n")
    status, out, err = fit("--missing", "-999", "--quiet")
    assert (status, out) == (0, clean)
    assert "pmhmc: warning: visits.csv: dropped 1 of 81 rows" in err
    assert all(line.startswith("pmhmc: warning: ") for line in err.splitlines())


def test_advice_names_flags(fit):
    _, _, err = fit("--n-particles", "2", "--draws", "20", "--target-acceptance", "0.9")
    assert "N = 2 " in err
    assert re.search(r"Try --draws \d+ and --warmup \d+", err)


def test_the_summary_is_never_cut_and_keeps_small_numbers():
    names = [f"beta[{'long name ' * 12}{k}]" for k in range(200)]
    summary = pd.DataFrame({"mean": 123456.789, "sd": 0.0123, "ess_bulk": 987.6}, names)
    summary.iloc[-1] = [2.5e-9, 1e-9, np.nan]
    lines = format_summary(summary).splitlines()
    assert all(line.startswith(name) for line, name in zip(lines[1:], names, strict=True))
    assert lines[1].split()[-3:] == ["123456.7890", "0.0123", "988"]
    assert lines[-1].split()[-3:] == ["2.5e-09", "1e-09", "nan"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--family", "bernouli"], "Did you mean 'bernoulli'"),
        (["--formula", "dose ~ (1 | patient)"], "visits.csv, column 'dose', row 2"),
        (["--formula", "cured ~ (dose | patient) + (dose | patient)"], "appears twice"),
        (["--prior", "normal(0, 1)"], "NAME=LAW"),
        (["--prior", "sd=half_normal(1)", "--prior", "sd=half_normal(2)"], "twice"),
        (["--prior", "betta=normal(0, 1)"], "Did you mean 'beta'"),
        (["--link", "log"], "no link 'log'"),
        (["--weights", "dose"], "negative weight"),
        (["--formulas", "~ arm"], "NAME=~TERMS"),
        (["--formulas", "zero=~ arm"], "no parameter 'zero'"),
        (["--formulas", "zero=~ arm", "--formulas", "zero ~ 1"], "twice"),
        (["--decimal", ";"], "--decimal must be"),
        (["--draws", "0"], "draws"),
        (["--seed", "-1"], "seed"),
        (["--n-particles", "many"], "--n-particles"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(fit, options, message):
    status, out, err = fit("--out", "results/fit.zarr", *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["visits.csv"]


@pytest.mark.parametrize("out", ["visits.csv", "visits.csv/fit.zarr", ".", "", "other.zarr"])
def test_out_is_refused_before_sampling(fit, no_sampling, out):
    other = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": ("draw", [1.0])})})
    other.to_zarr("other.zarr", zarr_format=2)
    before = contents(".")
    status, _, err = fit("--out", out)
    assert status == 2
    assert "--out" in err
    assert contents(".") == before


def test_an_earlier_fit_is_replaced_unless_something_was_put_in_it(fit):
    fit("--out", "fit.zarr")
    assert fit("--out", "fit.zarr", "--draws", "30")[0] == 0
    assert opened()["posterior"].sizes["draw"] == 30
    assert {path.name for path in Path().iterdir()} == {"fit.zarr", "visits.csv"}
    Path("fit.zarr/notes.txt").write_text("mine")
    assert fit("--out", "fit.zarr")[0] == 2


def test_a_full_disk_keeps_the_earlier_fit_and_shows_the_summary(fit, monkeypatch):
    fit("--out", "fit.zarr")
    before, write = contents("."), xr.DataTree.to_zarr

    def write_then_fail(*arguments, **options):
        write(*arguments, **options)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_zarr", write_then_fail)
    status, out, err = fit("--out", "fit.zarr", "--seed", "2")
    assert (status, contents(".")) == (1, before)
    assert "beta[dose]" in out
    assert "disk is full" in err


@pytest.mark.parametrize("written", ["zero=~ arm", "zero ~ arm", "zero~arm", " zero = arm"])
def test_the_new_flags_reach_the_model(fit, visits, monkeypatch, written):
    def look(model, **_):
        assert model.parameter_names[-2:] == ["beta_zero[arm[plaçebo]]", "sd[Intercept]"]
        assert model.design.response.weights.tolist() == visits.copies.tolist()
        raise pmhmc.InputError("seen")

    monkeypatch.setattr(sampling, "run_sampler", look)
    visits["copies"] = 1 + visits.index % 3
    visits.to_csv("visits.csv", index=False)
    options = ["--family", "zero_inflated_poisson", "--formulas", written, "--weights", "copies"]
    assert fit(*options)[2] == "pmhmc: seen\n"


@pytest.mark.parametrize("short", ["--fo", "--for", "--form", "--formu", "--formul"])
def test_the_abbreviations_of_0_1_still_work(short):
    parsed = build_parser().parse_args(["fit", "d", short, "y ~ x", "--fa", "beta", "--w=7"])
    assert (parsed.formula, parsed.family, parsed.warmup) == ("y ~ x", "beta", 7)


def test_the_page_has_the_commands_warnings_and_replaces_an_earlier_page(fit, visits):
    visits.loc[3, "dose"] = np.nan
    visits.to_csv("visits.csv", index=False)
    Path("fit.html").write_bytes(pmhmc.plots.page._OPENING)
    assert fit("--report", "fit.html", "--draws", "20")[0] == 0
    top = Path("fit.html").read_text("utf-8").partition("<nav>")[0]
    assert "dropped 1 of 80 rows" in top and "Try --draws" in top


@pytest.mark.parametrize(
    "page", ["visits.csv", "mine.html", ".", "visits.csv/a.html", "fit.zarr/a.html", "x" * 300]
)
def test_the_pages_place_is_refused_before_sampling(fit, no_sampling, page):
    Path("mine.html").write_text("<!doctype html>\n<html>")
    before = contents(".")
    status, _, err = fit("--report", page, "--out", "fit.zarr")
    assert (status, contents(".")) == (2, before)
    assert "--report" in err


def test_a_failed_page_costs_neither_the_summary_nor_the_fit(fit, monkeypatch):
    monkeypatch.setattr(pmhmc.plots.page, "as_svg", lambda _: 1 / 0)
    status, out, err = fit("--report", "fit.html", "--out", "fit.zarr")
    assert (status, Path("fit.html").exists()) == (1, False)
    assert out == format_summary(pmhmc.summary(opened())) + "\n"
    assert "page could not be written. ZeroDivisionError" in err


def interrupt_after(iterations, monkeypatch):
    """Send this process a real SIGINT once a chain has come so far."""
    run_chain, sent = sampling.run_chain, threading.Event()

    def watched(plan, index, rng, on_block, *others):
        done = 0

        def count(block):
            nonlocal done
            done += block
            if done > iterations and not sent.is_set():
                sent.set()
                os.kill(os.getpid(), signal.SIGINT)
            if sent.is_set():
                time.sleep(0.5)  # the main thread looks up five times a second
            on_block(block)

        return run_chain(plan, index, rng, count, *others)

    monkeypatch.setattr(sampling, "run_chain", watched)


@pytest.mark.parametrize("warmup", [60, 50_000])
def test_ctrl_c_keeps_the_draws_so_far(fit, monkeypatch, warmup):
    interrupt_after(100, monkeypatch)
    status, out, err = fit("--out", "fit.zarr", "--draws", "1000000", "--warmup", str(warmup))
    assert status == 130
    if warmup == 60:
        assert 0 < opened()["posterior"].sizes["draw"] < 1_000_000
        assert "beta[dose]" in out
    else:
        assert "before the first draw" in err
        assert not Path("fit.zarr").exists()


@pytest.mark.slow
def test_a_whole_process_with_an_ascii_terminal():
    root = str(Path(pmhmc.__file__).parents[1])
    result = subprocess.run(
        [sys.executable, "-m", "pmhmc", *COMMAND, *SHORT, "--out", "fit.zarr"],
        env=os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": root},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.split()[:2] == ["mean", "sd"]
    assert r"beta[arm[pla\xe7ebo]]" in result.stdout
    assert ".py:" not in result.stderr
