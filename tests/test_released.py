"""What was written for 0.1 or 0.2, or stored by them, keeps working.

fixtures/released/ holds each version's interface, its manual's examples and its configs. They are
never regenerated. An example that today's manual still prints is run by that page's own test.
Their results folders are in grid/test_cube.py, and more of their fits in cli/.
"""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import pmhmc
from pmhmc.cli import main
from pmhmc.numerics.cache import source_hash
from tests.grid.support import REPOSITORY, call, plan_of, write_config
from tests.interface import public_interface

RELEASED = REPOSITORY / "tests" / "fixtures" / "released"
VERSIONS = sorted(folder.name for folder in RELEASED.iterdir())
# These pages' commands and programs are run from the released text, so today's are free to change.
COMMAND_PAGES = ("README", "reproduction")
PROGRAMS = {
    "0.1/samplers": ["samplers"],
    "0.2/start": ["start"],
    "0.2/analysis": ["families", "analysis"],
    "0.2/plots": ["plots"],
}
# Pages that took over a part of a released one.
SPLIT_OFF = {"data": ["commands"]}


def name_of(path):
    return f"{path.parents[1].name}/{path.stem}"


UNCHANGED_PAGES = [p for p in sorted(RELEASED.glob("*/manual/*")) if name_of(p) not in PROGRAMS]


def blocks(path):
    return re.findall(r"```(\w+)\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


def without_shell_comments(language, text):
    return language, re.sub(r" +# .*", "", text) if language == "sh" else text


def commands(program):
    """The different command lines of all versions that start so."""
    found = {
        tuple(shlex.split(line, comments=True))
        for page in COMMAND_PAGES
        for path in RELEASED.glob(f"*/manual/{page}.txt")
        for language, text in blocks(path)
        for line in text.splitlines()
        if language == "sh" and line.startswith(program)
    }
    return sorted(map(list, found))


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """Today's workflow and data, with no configs, as the working folder."""
    for folder in ("configs/data", "workflow", "profiles"):
        shutil.copytree(REPOSITORY / folder, tmp_path / folder)
    for file in ("Snakefile", "environment.yml"):
        shutil.copy(REPOSITORY / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("version", VERSIONS)
def test_names_arguments_defaults_flags_and_keys_remain(version):
    released = json.loads((RELEASED / version / "interface.json").read_text())
    today = public_interface()
    assert {name: today.get(name, "gone") for name in released} == released


@pytest.mark.parametrize("page", UNCHANGED_PAGES, ids=name_of)
def test_the_manuals_tests_still_run_the_released_examples(page):
    today = REPOSITORY / ("" if page.stem == "README" else "docs") / f"{page.stem}.md"
    pages = [today, *(today.with_stem(stem) for stem in SPLIT_OFF.get(page.stem, ()))]
    examples = [without_shell_comments(*block) for each in pages for block in blocks(each)]
    for language, text in blocks(page):
        if language != "sh" or page.stem not in COMMAND_PAGES:
            released = without_shell_comments(language, text)
            assert released in examples, "run the released text in this file instead"


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_manuals_programs_run(name, tmp_path):
    manual = RELEASED / Path(name).parent / "manual"
    found = [block for page in PROGRAMS[name] for block in blocks(manual / f"{page}.txt")]
    program = [text for language, text in found if language == "python"]
    (tmp_path / "program.py").write_text("\n".join([*program, "print(pmhmc.summary(fit))"]))
    visits = pd.read_csv(RELEASED.with_name("saved_fits") / "visits.csv").dropna()
    visits = visits.rename(columns={"dose": "week"}).replace("plaçebo", "placebo")
    visits.to_csv(tmp_path / "visits.csv", index=False)
    finished = call(tmp_path, sys.executable, "program.py")
    assert finished.returncode == 0, finished.stderr
    assert "ess_bulk" in finished.stdout


def test_the_readmes_fit_command(checkout, capsys):
    (command,) = commands("pmhmc fit")
    assert main(command[1:]) == 0
    assert re.search(r"beta\[z2\].*\nsd\[Intercept\]", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("command", commands("snakemake"), ids=lambda command: command[-1])
def test_the_snakemake_commands_plan_their_grids(command, version, checkout):
    shutil.copytree(RELEASED / version / "configs", "configs", dirs_exist_ok=True)
    planned = call(checkout, sys.executable, "-m", *command, "--dry-run")
    assert planned.returncode == 0, planned.stderr
    assert "report" in planned.stdout + planned.stderr


@pytest.mark.parametrize("config", sorted(RELEASED.glob("*/configs/*")), ids=name_of)
def test_the_configs_pass_a_dry_run(config, checkout, outside_data, capsys):
    data = ["--data", f"respiratory={outside_data / 'respiratory.csv'}"]
    needed = data if config.stem == "respiratory" else []
    assert main(["run", shutil.copy(config, "configs"), "--dry-run", *needed]) == 0
    assert re.search(r"[1-9]\d* cells", capsys.readouterr().err)


def test_the_command_that_names_a_shipped_config_and_its_data(checkout, outside_data, capsys):
    Path("path/to").mkdir(parents=True)
    shutil.copy(outside_data / "respiratory.csv", "path/to")
    (command,) = commands("pmhmc run")
    assert main([*command[1:], "--dry-run"]) == 0
    assert re.search(r"[1-9]\d* cells", capsys.readouterr().err)


@pytest.mark.slow
def test_a_crossed_ordinal_fit_of_0_2_predicts_what_it_did(tmp_path):
    fit, out = RELEASED / "0.2" / "crossed.zarr", tmp_path / "found.csv"
    options = ["--kind", "probabilities", "--groups", "zero", "--out", str(out)]
    assert main(["predict", str(fit), *options]) == 0
    then = pd.read_csv(fit.with_name("crossed_predictions.csv"))
    pd.testing.assert_frame_equal(pd.read_csv(out), then, check_like=True, atol=1e-12)


def test_a_new_version_number_alone_reruns_no_cell(tmp_path, monkeypatch):
    config = write_config(tmp_path)
    cells = plan_of(config).manifest.cells
    monkeypatch.setattr(pmhmc, "__version__", "9.9")
    source_hash.cache_clear()
    assert plan_of(config).manifest.cells == cells
