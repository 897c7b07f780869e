"""Fit a model with pmhmc, and record all that a user would see."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import pmhmc
from calibration.compared import derived, with_atanh
from calibration.design import Array
from calibration.problems import Problem
from calibration.summary import Reference
from pmhmc.fitting.diagnostics import mcse_mean
from pmhmc.models import GLMM
from pmhmc.models.base import Model
from pmhmc.samplers.mechanisms import consulted

Draws = dict[str, Array]  # each (chain, draw)


@dataclass
class Fit:
    """`seconds` is processor time, and includes any compilation. `ess` is that of each mean.

    A row of `tails` matches one of the reference's quantiles. It has the fit's own quantile, the
    share of draws below the reference's, and the effective size at that level.
    """

    mean: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    ess: dict[str, float] = field(default_factory=dict)
    tails: dict[str, list[list[float]]] = field(default_factory=dict)
    least_ess: float = np.nan
    evaluations: float = np.nan
    n_particles: int | None = None
    mechanisms: list[str] = field(default_factory=list)
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    exception: str | None = None

    @property
    def cost(self) -> float:
        """Evaluations for an effective draw."""
        return self.evaluations / self.least_ess


def fit_problem(problem: Problem, reference: Reference, **options: Any) -> Fit:
    """Fit a random problem, on the quantities that its reference has."""
    return fit_model(
        lambda: GLMM(problem.data, problem.formula, problem.family, **problem.options),
        reference,
        lambda draws: with_atanh(derived(problem.design, draws)),
        seed=problem.seed,
        **options,
    )


def fit_model(
    build: Callable[[], Model],
    reference: Reference,
    derive: Callable[[Draws], Draws] = dict,
    **options: Any,
) -> Fit:
    """Return the fit's summary and warnings, or the exception that ended it."""
    fit, start = Fit(), time.process_time()
    consulted.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            tree = pmhmc.sample(build(), cores=1, progress=False, **options)
            if tree.attrs.get("interrupted"):
                raise KeyboardInterrupt
            table = pmhmc.summary(tree)
            sizes = table.loc[table["sd"] > 0, ["ess_bulk", "ess_tail"]]
            fit = describe(derive(_draws(tree)), reference)
            fit.least_ess = float(sizes.min(axis=None))
            fit.evaluations = int(tree.attrs["evaluations"])
            fit.n_particles = int(tree.attrs["n_particles"])
            fit.mechanisms = sorted(consulted)
        except Exception as error:
            fit.exception = f"{type(error).__name__}: {error}"
    fit.seconds = time.process_time() - start
    fit.warnings = [
        f"{warning.category.__name__}: {warning.message}"
        for warning in caught
        if warning.category.__module__.startswith("pmhmc")
    ]
    return fit


def _draws(tree: Any) -> Draws:
    draws = {}
    for name, variable in tree["posterior"].to_dataset().data_vars.items():
        if variable.ndim == 2:
            draws[str(name)] = variable.values
        else:
            for k, cell in enumerate(variable[variable.dims[-1]].values):
                draws[f"{name}[{cell}]"] = variable.values[..., k]
    return draws


@np.errstate(all="ignore")
def _effective_size(chains: Array) -> float:
    return float(chains.var() / mcse_mean(1.0 * chains[..., None])[0] ** 2)


def describe(draws: Draws, reference: Reference) -> Fit:
    """Return what is compared with the reference."""
    fit = Fit()
    for name, x in draws.items():
        fit.mean[name], fit.sd[name] = float(x.mean()), float(x.std())
        fit.ess[name], fit.tails[name] = _effective_size(x), []
        for level, right, _ in reference.quantiles.get(name, []):
            own = float(np.quantile(x, level))
            fit.tails[name].append([own, float((x <= right).mean()), _effective_size(x <= own)])
    return fit
