"""A start for the chains: the posterior's mode and curvature, by Newton's method.

The likelihood is the estimator with u pinned to a quadrature rule, around sites that are refitted
at every step. Newton's method does not care how covariates are scaled or centred.
"""

from dataclasses import dataclass

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.parameters import Parameter, to_theta, to_values
from pmhmc.estimators.proposals import Sites
from pmhmc.estimators.target import GRADIENT, VALUE, Target, build_target
from pmhmc.inference.nodes import balanced_points, gauss_hermite
from pmhmc.inference.site_fitting import SiteFitter
from pmhmc.models.base import FormulaModel, Model

_MOST_STEPS = 100
_STEP_FRACTIONS = 0.5 ** np.arange(24)
# No log or logit changes by more than this in one step, or has a wider first guess at its sd.
_LARGEST_MOVE = 1.5


@dataclass
class Mode:
    values: np.ndarray
    covariance: np.ndarray  # of theta, without any stretching
    objective: Target
    sites: Sites | None = None
    is_ragged: bool = False


class _Objective:
    """Gives, for parameter values, a deterministic log posterior that is accurate near them."""

    def __init__(self, model: Model, tally: np.ndarray) -> None:
        self._model, self._tally = model, tally
        self.is_ragged, self.fitter = False, None
        if isinstance(model, FormulaModel):
            scales = np.array([p.scale for p in model.parameters])
            self.fitter = SiteFitter(model.estimators, scales, tally)

    def near(self, values: np.ndarray) -> Target:
        model = self._model
        if self.fitter is None:
            self.likelihood = model.likelihood(None, 64)
            self.likelihood.u[:] = np.random.default_rng(0).normal(size=self.likelihood.u.shape)
        else:
            assert isinstance(model, FormulaModel)
            self.fitter.move_to(values)
            dimension = model.estimators.dimension
            if self.is_ragged or dimension > 1:
                nodes = balanced_points(256 if self.is_ragged else 4 * dimension, dimension)
                weights = np.full(len(nodes), 1 / len(nodes))
            else:
                nodes, weights = gauss_hermite(9, 1)
            sites = self.fitter.tempered_sites() if self.is_ragged else self.fitter.laplace_sites()
            self.likelihood = model.estimators.quadrature(sites, nodes, weights)
        return build_target(model.parameters, self.likelihood, self._tally)

    def check_raggedness(self, values: np.ndarray) -> bool:
        if self.fitter is not None:
            self.fitter.move_to(values)
            self.is_ragged = bool(self.fitter.ragged_groups().any())
        return self.is_ragged


def value_at(target: Target, theta: np.ndarray) -> float:
    target.theta[:] = theta
    value = target.evaluate(VALUE)
    return value if np.isfinite(value) else -np.inf


def _gradient(target: Target, theta: np.ndarray) -> np.ndarray:
    target.theta[:] = theta
    target.evaluate(GRADIENT)
    return np.nan_to_num(target.grad_theta, nan=0.0, posinf=0.0, neginf=0.0)


def _whitened(target: Target, theta: np.ndarray, basis: np.ndarray) -> tuple:
    """Return the gradient, and a basis in which the curvature, made positive, is the identity."""
    gradient, nudge = _gradient(target, theta), 1e-3
    changes = np.array([gradient - _gradient(target, theta + nudge * axis) for axis in basis.T])
    hessian = changes @ basis / nudge
    sizes, axes = np.linalg.eigh(
        np.nan_to_num(hessian + hessian.T, posinf=1e100, neginf=-1e100) / 2
    )
    floor = max(1e-4, 1e-10 * np.abs(sizes).max())
    return gradient, basis @ axes / np.sqrt(np.maximum(np.abs(sizes), floor))


def _limited(basis: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Narrow a basis so that no log or logit has an sd over the largest move."""
    rows = basis[bounded] / _LARGEST_MOVE
    return basis @ np.linalg.inv(np.linalg.cholesky(np.eye(len(basis)) + rows.T @ rows)).T


def _climb(objective: _Objective, model: Model, theta: np.ndarray) -> tuple:
    parameters = model.parameters
    bounded = np.array([p.prior.lower > -np.inf for p in parameters])
    basis = 0.1 * np.diag(np.where(bounded, 1.0, [p.scale for p in parameters]))
    slow_steps = 0
    for iteration in range(_MOST_STEPS):
        target = objective.near(to_values(parameters, theta))
        height = value_at(target, theta)
        objective.likelihood.raise_errors()
        if height == -np.inf and iteration == 0:
            raise not_finite_error(model, to_values(parameters, theta))
        gradient, basis = _whitened(target, theta, basis)
        basis = _limited(basis, bounded)
        step = basis @ (basis.T @ gradient)
        if iteration and (step @ gradient < 0.05 or slow_steps == 3):
            break
        step /= max(1.0, np.abs(step[bounded]).max(initial=0.0) / _LARGEST_MOVE)
        gain = 0.0
        for fraction in _STEP_FRACTIONS:
            if (gain := value_at(target, theta + fraction * step) - height) > 0:
                theta = theta + fraction * step
                break
        slow_steps = 0 if gain > 0.25 else slow_steps + 1
    return theta, basis, target


def not_finite_error(model: Model, values: np.ndarray) -> InputError:
    place = ", ".join(f"{p.name} = {v:.4g}" for p, v in zip(model.parameters, values, strict=True))
    return InputError(
        f"The likelihood is zero or undefined at the start ({place}). Check that the model allows "
        "every row of the data, or give other values in init."
    )


def _is_steady(parameter: Parameter, sd: float) -> bool:
    """Whether the value stays near its mode, given the sd of its log or logit."""
    prior = parameter.prior
    return prior.lower == -np.inf or (sd < 0.4 and not prior.has_flat_tails)


@np.errstate(all="ignore")
def find_mode(model: Model, start: np.ndarray, tally: np.ndarray) -> Mode:
    objective, theta = _Objective(model, tally), to_theta(model.parameters, start)
    was_ragged = objective.check_raggedness(start)
    theta, basis, target = _climb(objective, model, theta)
    if objective.check_raggedness(to_values(model.parameters, theta)) and not was_ragged:
        theta, basis, target = _climb(objective, model, theta)
    sites, fitter, covariance = None, objective.fitter, basis @ basis.T
    if fitter is not None:
        steady = np.array(list(map(_is_steady, model.parameters, np.sqrt(np.diag(covariance)))))
        sites = fitter.tempered_sites() if objective.is_ragged else fitter.matched_sites(steady)
    return Mode(to_values(model.parameters, theta), covariance, target, sites, objective.is_ragged)
