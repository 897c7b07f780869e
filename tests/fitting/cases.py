"""Small inputs that are hard to sample, and posteriors to hold them against."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

import pmhmc
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import LatentModel, Normal, normal_log_density

CASES = Path(__file__).parents[1] / "fixtures" / "cases"
REFERENCES = json.loads((CASES / "references.json").read_text())
# The calibration's tests check these stored posteriors, and so keep them.
HARD = Path(__file__).parents[1] / "calibration" / "cases"
HARD_REFERENCES = json.loads((HARD / "references.json").read_text())
FORMULA = "y ~ x + (1 | g)"


def sample(model, *method, **options):
    return pmhmc.sample(model, *method, **{"seed": 1, "progress": False} | options)


def draws_of(fit, names):
    found, draws = scalar_draws(fit["posterior"])
    return draws[..., [found.index(name) for name in names]]


def users_model(name, data):
    return pmhmc.load_model({"kind": f"{CASES / 'models.py'}:{name}", "data": data})


def stored_case(name):
    spec = REFERENCES[name]["model"]
    kind = spec["kind"].replace("models.py", str(CASES / "models.py"))
    return pmhmc.load_model(spec | {"kind": kind, "data": CASES / spec["data"]})


def hard_case(name):
    spec = HARD_REFERENCES[name]["model"]
    return pmhmc.load_model(spec | {"data": HARD / spec["data"]})


class Squared(LatentModel):
    """The data cannot tell the sign of `root`, and the prior leans to one side."""

    priors = {"root": "normal(0.2, 1)", "spread": "half_normal(1)"}

    def latent(self, theta):
        return Normal(theta.root**2, theta.spread)

    def log_density(self, theta, x, row):
        return normal_log_density(row.y, x, 0.5)


SQUARES = pd.DataFrame({"y": np.random.default_rng(0).normal(4, 1, 30)})


def squared_on_a_grid():
    """Return the points (root, spread) of a grid, and their shares of the posterior."""
    axes = np.meshgrid(np.linspace(-3, 3, 1201), np.arange(0.005, 3, 0.01))
    root, spread = (axis.ravel() for axis in axes)
    y, variance = SQUARES.y.to_numpy(), spread**2 + 0.25
    misfit = (y.var() + (y.mean() - root**2) ** 2) / variance + np.log(variance)
    log_posterior = -(len(y) * misfit + (root - 0.2) ** 2 + spread**2) / 2
    return np.column_stack([root, spread]), softmax(log_posterior)
