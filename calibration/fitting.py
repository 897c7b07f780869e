"""Fit a problem with pmhmc at its defaults, and record all that a user would see."""

import time
import warnings
from dataclasses import dataclass, field

import numpy as np

import pmhmc
from calibration.compared import derived, with_atanh
from calibration.problems import Problem
from pmhmc.models import GLMM


@dataclass
class Fit:
    """`seconds` is processor time, and includes any compilation."""

    mean: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    least_ess: float = np.nan
    n_particles: int | None = None
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    exception: str | None = None


def fit_problem(problem: Problem) -> Fit:
    """Return the fit's moments and warnings, or the exception that ended it."""
    fit, start = Fit(), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            _sample_into(fit, problem)
        except Exception as error:
            fit.exception = f"{type(error).__name__}: {error}"
    fit.seconds = time.process_time() - start
    fit.warnings = [
        f"{warning.category.__name__}: {warning.message}"
        for warning in caught
        if warning.category.__module__.startswith("pmhmc")
    ]
    return fit


def _sample_into(fit: Fit, problem: Problem) -> None:
    model = GLMM(problem.data, problem.formula, problem.family, **problem.options)
    tree = pmhmc.sample(model, seed=problem.seed, cores=1, progress=False)
    if tree.attrs.get("interrupted"):
        raise KeyboardInterrupt
    table = pmhmc.summary(tree)
    fit.mean, fit.sd = table["mean"].to_dict(), table["sd"].to_dict()
    fit.least_ess = float(table.loc[table["sd"] > 0, ["ess_bulk", "ess_tail"]].min(axis=None))
    fit.n_particles = int(tree.attrs["n_particles"])
    draws = {}
    for name, variable in tree["posterior"].to_dataset().data_vars.items():
        if variable.ndim == 2:
            draws[str(name)] = variable.values.ravel()
        else:
            for k, cell in enumerate(variable[variable.dims[-1]].values):
                draws[f"{name}[{cell}]"] = variable.values[..., k].ravel()
    for name, values in with_atanh(derived(problem.design, draws)).items():
        fit.mean.setdefault(name, float(values.mean()))
        fit.sd.setdefault(name, float(values.std()))
