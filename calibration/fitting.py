"""Fit a problem with pmhmc at its defaults, and record all that a user would see."""

import time
import warnings
from dataclasses import dataclass, field

import numpy as np

import pmhmc
from calibration.correlations import with_atanh
from calibration.design import MEAN_PREDICTOR
from calibration.families import FAMILIES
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
    model = GLMM(problem.data, problem.formula, problem.family)
    tree = pmhmc.sample(model, seed=problem.seed, cores=1, progress=False)
    if tree.attrs.get("interrupted"):
        raise KeyboardInterrupt
    table = pmhmc.summary(tree)
    fit.mean, fit.sd = table["mean"].to_dict(), table["sd"].to_dict()
    fit.least_ess = float(table.loc[table["sd"] > 0, ["ess_bulk", "ess_tail"]].min(axis=None))
    fit.n_particles = int(tree.attrs["n_particles"])
    beta = tree["posterior"]["beta"].sel(coefficient=list(problem.design.fixed)).values
    derived = {MEAN_PREDICTOR: beta @ problem.design.X.mean(axis=0)}
    extra = FAMILIES[problem.family].extra
    if extra and extra.compared_as_log:
        derived[extra.label] = np.log(np.asarray(tree["posterior"][extra.name]))
    if "corr" in tree["posterior"]:
        corr = tree["posterior"].to_dataset()["corr"]
        for k, pair in enumerate(corr[corr.dims[-1]].values):
            derived[f"corr[{pair}]"] = corr.values[..., k]
    for name, draws in with_atanh(derived).items():
        fit.mean[name], fit.sd[name] = float(draws.mean()), float(draws.std())
