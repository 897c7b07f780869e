"""The examples of docs/data.md run as they stand."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pmhmc.data import build_design, read_table

PAGE = (Path(__file__).parents[2] / "docs" / "data.md").read_text()
FORMULAS = re.findall(r"^\| `+((?:y|prop|cbind)\b.* ~ .*?)`+ \|", PAGE, re.MULTILINE)


def blocks(language):
    found = re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)
    assert found
    return found


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.arange(80)
    visits = {
        "patient": rows // 4,
        "week": rows % 4,
        "arm": np.where(rows < 40, "drug", "placebo"),
        "cured": np.random.default_rng(0).choice(["yes", "no"], 80),
    }
    pd.DataFrame(visits).to_csv("visits.csv", index=False)
    Path("trips.csv").write_text(*blocks("csv"))
    exec("".join(blocks("python")), {})


def test_every_formula_of_the_table_is_found():
    assert len(FORMULAS) == len(re.findall(r"^\| `+[^`]* ~ ", PAGE, re.MULTILINE)) > 10


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_formulas_build(formula):
    pick = np.random.default_rng(0).choice
    values = {"y": [0, 1], "n": [1, 2, 3], "a": ["p", "q"], "b": ["u", "v"], "g": range(9)}
    values["c"] = ["none", "right"]
    values |= {name: np.linspace(1, 2) for name in ("x", "z", "dose (mg)")}
    table = read_table({name: pick(options, 60) for name, options in values.items()})
    response = "real" if "cens(" in formula else "binomial"
    design = build_design(table, formula.replace("\\|", "|"), response)
    assert design.fixed.shape == (60, len(design.fixed_names))
