"""The workflow inside another one, and inside a conda environment."""

import json
import os
import shutil
import sys

import pytest
import xarray as xr

from pmhmc.grid.store.folder import ResultsFolder
from tests.grid.support import (
    ENVIRONMENT,
    GAUSSIAN,
    GRID,
    REPOSITORY,
    SNAKEMAKE,
    call,
    draws_of,
    write_config,
)

SNAKEFILE = str(REPOSITORY / "Snakefile")
BESIDE = {"gaussian": {"data": "y.csv"}}
# Answers what Snakemake asks, and makes an environment whose Python leaves a trace.
CONDA = """#!/bin/bash
case "$*" in
  --version) echo conda 25.1.0;;
  info*) echo '{info}';;
  config*) echo '{{"get": {{"channel_priority": "strict"}}}}';;
  *create*) while [ "$1" != --prefix ]; do shift; done
    mkdir -p "$2/bin"
    printf '#!/bin/sh\\necho "$PYTHONPATH" >> used\\nexec "{python}" "$@"\\n' > "$2/bin/python"
    chmod +x "$2/bin/python";;
esac
"""


def module(name, *directives):
    body = "".join(f"    {line}\n" for line in (f"snakefile: {SNAKEFILE!r}", *directives))
    return f"module {name}:\n{body}use rule * from {name} as {name}_*\n"


def snakemake(folder, snakefile, *arguments):
    (folder / "Snakefile").write_text(snakefile)
    return call(folder, sys.executable, "-m", "snakemake", "--cores", "1", *arguments)


@pytest.mark.slow
def test_two_modules_each_run_their_own_config(tmp_path, local_results):
    write_config(tmp_path / "configs", seeds=[1])
    shutil.copy(GAUSSIAN, tmp_path / "y.csv")
    by_file = ResultsFolder(tmp_path / "results" / "grid")
    inline = ResultsFolder(tmp_path / "results" / "inline")
    for results in (by_file, inline):
        shutil.copytree(local_results.cells, results.cells)
    text = module("by_file", "config: {'file': 'configs/grid.yaml'}")
    text += module("inline", f"config: {GRID | {'models': BESIDE, 'seeds': (2,)}}")
    run = snakemake(tmp_path, text, "by_file_cube", "inline_cube")
    assert run.returncode == 0, run.stderr
    xr.testing.assert_identical(draws_of(by_file), draws_of(local_results).sel(seed=[1]))
    xr.testing.assert_identical(draws_of(inline), draws_of(local_results).sel(seed=[2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("use", "target"),
    [(module("bench", "config: config"), "bench_all"), (f"include: {SNAKEFILE!r}\n", "all")],
    ids=["module", "include"],
)
def test_the_paths_of_a_configfile_stay_relative_to_it(tmp_path, use, target):
    write_config(tmp_path / "configs", name="mine", models=BESIDE)
    shutil.copy(GAUSSIAN, tmp_path / "configs" / "y.csv")
    plan = snakemake(tmp_path, f"configfile: 'configs/grid.yaml'\n{use}", target, "--dry-run")
    assert plan.returncode == 0, plan.stderr
    assert "results/mine/report.html" in plan.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (module("bench"), "gave it no grid"),
        (module("bench", "config: {'file': 'grid.yaml'}", "prefix: 'sub'"), "no `prefix`"),
        (
            module("a", "config: {'file': 'grid.yaml'}")
            + module("b", "config: {'file': 'grid.yaml', 'draws': 300}"),
            "two grids would write to results/grid",
        ),
    ],
    ids=["no config", "prefix", "one name"],
)
def test_a_module_that_cannot_work_says_why(tmp_path, text, words):
    write_config(tmp_path)
    refused = snakemake(tmp_path, text, "--dry-run")
    assert refused.returncode == 2
    assert words in refused.stderr


@pytest.mark.slow
def test_a_modules_step_shows_its_own_error(tmp_path):
    write_config(tmp_path, cluster={"kind": "address", "scheduler_file": "lost.json"})
    run = snakemake(tmp_path, module("bench", "config: {'file': 'grid.yaml'}"))
    assert run.returncode == 1
    assert "pmhmc: cannot reach the Dask scheduler" in run.stderr


@pytest.mark.slow
def test_under_conda_the_rules_run_in_its_environment(tmp_path, local_results, monkeypatch):
    commands = tmp_path / "conda" / "bin"
    commands.mkdir(parents=True)
    info = json.dumps({"platform": "linux-64", "conda_prefix": str(commands.parent)})
    (commands / "conda").write_text(CONDA.format(info=info, python=sys.executable))
    (commands / "conda").chmod(0o755)
    (commands / "activate").write_text('export PATH="$1/bin:$PATH"\n')
    monkeypatch.setitem(ENVIRONMENT, "PATH", f"{commands}{os.pathsep}{os.environ['PATH']}")
    write_config(tmp_path)
    shutil.copytree(local_results.cells, tmp_path / "results" / "grid" / "cells")
    run = call(tmp_path, *SNAKEMAKE, "sample", "-c1", "--configfile", "grid.yaml", "--sdm", "conda")
    assert run.returncode == 0, run.stderr
    (offered,) = (tmp_path / (tmp_path / "used").read_text().splitlines()[-1]).iterdir()
    assert offered.resolve() == REPOSITORY.resolve() / "pmhmc"
