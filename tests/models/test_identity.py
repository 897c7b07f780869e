"""A fingerprint follows what was read and specified, and not the processor or the file."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pmhmc
from pmhmc.data import read_table
from pmhmc.models import GLMM

OWN = """
import numpy as np, pandas as pd, sympy
from pmhmc.models import EstimatorModel, LatentModel, Normal

class Counts(LatentModel):
    group, predictors = "g", {"b": "1 + log(x)"}
    priors, centre = {"b": "normal(0, 5)", "s": "half_normal(1)"}, 0
    def latent(self, theta):
        return Normal(self.centre, theta.s)
    def log_density(self, theta, x, row):
        return row.y * (x + row.b) - sympy.exp(x + row.b)

class Prepared(Counts):
    def __init__(self, data, nudge=1):
        frame = pd.read_csv(data)
        self.centre = float(np.log(frame.x).sum()) * nudge
        super().__init__(frame.assign(x=np.exp(np.log(frame.x) / 3) * nudge))

class ByHand(EstimatorModel):
    columns, priors = ["x"], {"m": "normal(0, 1)"}
    noise_shape = estimate = None
    def __init__(self, data, nudge=1):
        super().__init__(data)
        self.logs = np.log(self.data["x"]) * nudge
"""
MIXED = {"kind": "glmm", "formula": "y ~ log(x) + (exp(w) | g)", "family": "poisson"}
CHOICES = {"choice": "pick", "person": "g", "situation": "trip", "random": ["log(x)"]}


@pytest.fixture
def table():
    rng, rows = np.random.default_rng(0), np.arange(6000)
    x, w = rng.gamma(2, size=6000).round(6) + 0.5, rng.normal(size=6000).round(6)
    columns = {"g": rows // 20, "trip": rows // 2, "pick": rows % 2, "x": x.round(6), "w": w}
    return pd.DataFrame(columns | {"y": rng.poisson(2, 6000)})


@pytest.fixture
def specs(table, tmp_path):
    table.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "own.py").write_text(OWN)
    read = [
        MIXED,
        MIXED | {"simulate": {"truth": {"beta": 0.1, "sd": 0.1}}},
        {"kind": "mixture_glmm", "formula": "pick ~ log(x) + (1 | g)"},
        {"kind": "mixed_logit", **CHOICES},
        *({"kind": kind} for kind in ("gaussian", "diffraction", "g_and_k")),
        *({"kind": f"{tmp_path}/own.py:{name}"} for name in ("Counts", "Prepared", "ByHand")),
    ]
    simulated = [{"kind": kind} for kind in ("gaussian", "diffraction", "mixture_glmm")]
    simulated.append({"kind": "glmm", "formula": "y ~ exp(x) + (1 | g)", "family": "gaussian"})
    data = {"data": str(tmp_path / "data.csv")}
    return [spec | data for spec in read] + [spec | {"simulate": {}} for spec in simulated]


def fingerprint(spec):
    return pmhmc.load_model(spec).fingerprint


@pytest.mark.slow
def test_another_processor_gives_the_same_fingerprints(specs):
    script = f"import pmhmc\nfor spec in {json.dumps(specs)}: "
    script += "print(pmhmc.load_model(spec).fingerprint)"
    older = os.environ | {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
    done = subprocess.run([sys.executable, "-c", script], env=older, capture_output=True, text=True)
    assert done.stdout.split() == list(map(fingerprint, specs)), done.stderr
    assert len(set(done.stdout.split())) == len(specs)


def test_what_a_users_constructor_computes_counts_but_for_its_last_digits(specs):
    for spec in specs:
        if spec["kind"].endswith(("Prepared", "ByHand")):
            assert fingerprint(spec | {"nudge": 1 + 2**-52}) == fingerprint(spec)
            assert fingerprint(spec | {"nudge": 1.001}) != fingerprint(spec)


def test_the_values_count_and_not_the_way_they_are_saved(specs, table, tmp_path):
    other = table[table.columns[::-1]].assign(unused=1).astype({"y": float})
    other.to_csv(tmp_path / "other.txt", sep=";", decimal=",", index=False)
    other.to_parquet(tmp_path / "other.parquet")
    edited = table.assign(x=table.x + 1e-9 * (table.index == 5), y=table.y + (table.index == 5))
    for spec in specs:
        if "data" in spec and "Prepared" not in spec["kind"] and "ByHand" not in spec["kind"]:
            first = fingerprint(spec)
            for name in ("other.txt", "other.parquet"):
                assert fingerprint(spec | {"data": tmp_path / name}) == first
            assert fingerprint(spec | {"data": edited}) != first


def test_every_part_of_the_specification_counts(table):
    changes = [
        {},
        {"formula": "pick ~ log(x) + (exp(w) | g)"},
        {"formula": "y ~ log(x) + offset(x) + (exp(w) | g)"},
        {"formula": "y ~ log(x) + offset(-x) + (exp(w) | g)"},
        {"formula": "pick ~ log(x) + (exp(w) | g)", "family": "bernoulli"},
        {"priors": {"beta": "normal(0, 1)"}},
        {"priors": {"beta": "normal(0, 2)"}},
        {"data": table.assign(g=table.g // 2)},
        *({"simulate": {"seed": seed, "truth": {"sd": 0.1}}} for seed in (0, 1)),
        {"simulate": {"truth": {"sd": 0.2}}},
    ]
    found = [fingerprint(MIXED | {"data": table} | change) for change in changes]
    assert len(set(found)) == len(changes)
    assert fingerprint(MIXED | {"data": table, "formula": "y~log(x)+(exp(w)|g)"}) == found[0]


def test_a_table_does_not_remember_the_models_that_read_it(table):
    shared, formula = read_table(table), "y ~ x + (1 | g)"
    GLMM(shared, "y ~ w + (1 | g)", "poisson")
    assert (
        GLMM(shared, formula, "poisson").fingerprint == GLMM(table, formula, "poisson").fingerprint
    )
