"""What was written for the released version keeps working.

fixtures/released/ holds that version's interface, its manual's examples and its configs. They are
never regenerated. An example that today's manual still prints is run by that page's own test.
"""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from pmhmc.cli import main
from tests.grid.support import REPOSITORY, call
from tests.interface import public_interface

RELEASED = REPOSITORY / "tests" / "fixtures" / "released"
# Run below from the released text, so today's pages are free to change them.
COMMAND_PAGES = ("README", "reproduction")
# Pages that took over a part of a released one.
SPLIT_OFF = {"data": ["commands"]}
SAMPLERS_PAGE = RELEASED / "manual" / "samplers.txt"
UNCHANGED_PAGES = sorted({*(RELEASED / "manual").iterdir()} - {SAMPLERS_PAGE})


def blocks(path):
    return re.findall(r"```(\w+)\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


def without_shell_comments(language, text):
    return language, re.sub(r" +# .*", "", text) if language == "sh" else text


def commands(program):
    return [
        shlex.split(line, comments=True)
        for page in COMMAND_PAGES
        for language, text in blocks(RELEASED / "manual" / f"{page}.txt")
        for line in text.splitlines()
        if language == "sh" and line.startswith(program)
    ]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """Today's workflow with the released configs, as the working folder."""
    shutil.copytree(RELEASED / "configs", tmp_path / "configs")
    for folder in ("configs/data", "workflow", "profiles"):
        shutil.copytree(REPOSITORY / folder, tmp_path / folder)
    for file in ("Snakefile", "environment.yml"):
        shutil.copy(REPOSITORY / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_names_arguments_defaults_flags_and_keys_remain():
    released, today = json.loads((RELEASED / "interface.json").read_text()), public_interface()
    assert {name: today.get(name, "gone") for name in released} == released


@pytest.mark.parametrize("page", UNCHANGED_PAGES, ids=lambda p: p.stem)
def test_the_manuals_tests_still_run_the_released_examples(page):
    today = REPOSITORY / ("" if page.stem == "README" else "docs") / f"{page.stem}.md"
    pages = [today, *(today.with_stem(stem) for stem in SPLIT_OFF.get(page.stem, ()))]
    examples = [without_shell_comments(*block) for each in pages for block in blocks(each)]
    for language, text in blocks(page):
        if language != "sh" or page.stem not in COMMAND_PAGES:
            released = without_shell_comments(language, text)
            assert released in examples, "run the released text in this file instead"


@pytest.mark.slow
def test_the_move_that_the_manual_added(tmp_path):
    program = "\n".join(text for language, text in blocks(SAMPLERS_PAGE) if language == "python")
    (tmp_path / "move.py").write_text(f"{program}\nprint(pmhmc.summary(fit))")
    finished = call(tmp_path, sys.executable, "move.py")
    assert finished.returncode == 0, finished.stderr
    assert "theta" in finished.stdout


def test_the_readmes_fit_command(checkout, capsys):
    (command,) = commands("pmhmc fit")
    assert main(command[1:]) == 0
    assert re.search(r"beta\[z2\].*\nsd\[Intercept\]", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("command", commands("snakemake"), ids=lambda command: command[-1])
def test_the_snakemake_commands_plan_their_grids(command, checkout):
    planned = call(checkout, sys.executable, "-m", *command, "--dry-run")
    assert planned.returncode == 0, planned.stderr
    assert "report" in planned.stdout + planned.stderr


@pytest.mark.parametrize("name", ["demo", "paper", "respiratory", "slurm"])
def test_the_configs_pass_a_dry_run(name, checkout, outside_data, capsys):
    data = ["--data", f"respiratory={outside_data / 'respiratory.csv'}"] * (name == "respiratory")
    assert main(["run", f"configs/{name}.yaml", "--dry-run", *data]) == 0
    assert re.search(r"[1-9]\d* cells", capsys.readouterr().err)


def test_the_command_that_names_a_shipped_config_and_its_data(checkout, outside_data, capsys):
    Path("path/to").mkdir(parents=True)
    shutil.copy(outside_data / "respiratory.csv", "path/to")
    (command,) = commands("pmhmc run")
    assert main([*command[1:], "--dry-run"]) == 0
    assert re.search(r"[1-9]\d* cells", capsys.readouterr().err)
