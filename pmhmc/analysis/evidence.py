"""`evidence`: importance sampling of the parameters, with an unbiased likelihood in each weight.

The mean weight is then unbiased too (Tran, Scharth, Pitt and Kohn, 2013). The fit's draws only
shape the proposal.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmhmc.analysis.evidence_proposal import proposal_for
from pmhmc.analysis.integration import Accuracy, choose_rule
from pmhmc.analysis.joint_effects import ChainOfU, tuned_moves
from pmhmc.analysis.own_constants import warn_if_constants_are_missing
from pmhmc.analysis.pieces import draws_in_a_piece, in_pieces
from pmhmc.analysis.posterior import Posterior
from pmhmc.errors import InputError, SamplingWarning
from pmhmc.estimators.target import VALUE, Likelihood, new_tally
from pmhmc.models.arguments import whole_number
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.random import new_stream
from pmhmc.parameters.normalised import NormalisedPrior
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.mixture import Mixture, compiled_mixture, drawn_from
from pmhmc.tuning import work
from pmhmc.tuning.noise import Gauge, Point

_WANTED_ERROR, _SURE_ERROR, _POOR_ERROR = 0.01, 0.04, 0.1
_HEAVIEST_TAIL = 0.7  # Pareto k
_PILOT, _FEWEST, _MOST, _AFFORDABLE_WORK = 250, 2000, 50_000, 5e9
# The variance of the log estimate of the whole likelihood: wanted, and needed at any cost.
_WANTED_VARIANCE, _NEEDED_VARIANCE = 0.05, 1.0
_PROBES, _REPEATS, _MOST_STAGES, _MOST_HANDWRITTEN_PARTICLES = 5, 6, 32, 4096
_SAVED_IN_THE_FIRST_STAGE = 0.8  # of the work of a move, since it takes only one value
_TYPICAL_LEVEL, _ODD_NATS = 0.9, 12.0
_DRAWS_FOR_A_COORDINATE, _MOST_RELABELLED = 10, 5


@dataclass(frozen=True)
class Evidence:
    """The log of the marginal likelihood, and that log's Monte Carlo standard error."""

    log_evidence: float
    error: float


class _Estimator(NamedTuple):
    """`build` gives a thread its own function from the values to a log estimate."""

    build: Callable[[np.random.Generator], Callable[[np.ndarray], float]]
    work: float

    def variance(self, values: np.ndarray) -> float:
        rng = np.random.default_rng(0)
        estimate, probes = self.build(rng), rng.choice(values, _PROBES)
        estimates = [[estimate(each) for _ in range(_REPEATS)] for each in probes]
        return float(np.var(estimates, axis=1, ddof=1).mean())


def _with_new_u(make: Callable[[], Likelihood], cost: float) -> _Estimator:
    def build(rng: np.random.Generator) -> Callable[[np.ndarray], float]:
        likelihood = make()

        def estimate(values: np.ndarray) -> float:
            likelihood.values[:], likelihood.u[:] = values, rng.standard_normal(likelihood.u.shape)
            result = likelihood.estimate(VALUE)
            likelihood.raise_errors()
            return result

        return estimate

    return _Estimator(build, cost)


def _annealed(model: FormulaModel, values: np.ndarray) -> _Estimator:
    moves = tuned_moves(model, values)

    def with_stages(count: int) -> _Estimator:
        def build(rng: np.random.Generator) -> Callable[[np.ndarray], float]:
            return partial(ChainOfU(moves, rng).annealed_estimate, n_stages=count)

        return _Estimator(build, moves.work * (count - _SAVED_IN_THE_FIRST_STAGE))

    # The variance falls as one over the number of stages.
    variance = np.fmin(with_stages(1).variance(values), _MOST_STAGES * _NEEDED_VARIANCE)
    return with_stages(max(math.ceil(variance / _NEEDED_VARIANCE), 1))


def _estimator(model: Model, values: np.ndarray) -> _Estimator:
    if (exact := model.closed_form_likelihood()) is not None:
        return _with_new_u(model.closed_form_likelihood, 2.0 * exact.particles)  # type: ignore[arg-type]
    if not isinstance(model, FormulaModel):
        rng = np.random.default_rng(0)
        points = [Point(each) for each in rng.choice(values, _PROBES)]
        gauge = Gauge(model.likelihood, 0, points, rng, lambda _: None, Limit(new_tally()))
        for count in gauge.ladder("independent", _MOST_HANDWRITTEN_PARTICLES):
            if gauge.measure(None, count).total <= _NEEDED_VARIANCE / 2:
                break
        return _with_new_u(partial(model.likelihood, None, count), work.evaluation(model, count))
    if model.estimators.terms:
        return _annealed(model, values)
    accuracy = Accuracy(*np.sqrt(np.array([_WANTED_VARIANCE, _NEEDED_VARIANCE]) / model.n_groups))
    rule = choose_rule(model, values, accuracy)
    return _with_new_u(rule.estimator, rule.work)


def _labellings(model: Model, values: np.ndarray) -> list[np.ndarray]:
    """Return the draws under each order of a mixture's components, since a fit shows only one."""
    if model.ordered_by is None:
        return [values]
    arrays, labellings = model.split(model.unordered_report(values)), []
    if (count := arrays[model.ordered_by].shape[1]) > _MOST_RELABELLED:
        raise InputError(f"The evidence of a mixture needs at most {_MOST_RELABELLED} components.")
    for order in map(list, itertools.permutations(range(count))):
        cells: dict[str, np.ndarray] = {}
        for variable in model.variables:
            array = arrays[variable.name]
            array = array[:, order] if "component" in variable.coordinates else array
            cells |= dict(zip(variable.scalar_names, array.reshape(len(array), -1).T, strict=True))
        labellings.append(model.values_reporting(cells))
    return labellings


def _is_unreliable(result: Evidence, log_weights: np.ndarray) -> bool:
    if result.error <= _SURE_ERROR:
        return False
    if result.error > _POOR_ERROR or math.isnan(result.error):
        return True
    from arviz_stats.base import array_stats

    # It takes log likelihoods, whose reciprocals are the weights.
    return bool(array_stats.psislw(-log_weights[np.isfinite(log_weights)])[1] > _HEAVIEST_TAIL)


def _log_weights(
    model: Model,
    estimator: _Estimator,
    proposal: Mixture,
    count: int,
    seed: np.random.SeedSequence,
    title: str | None,
) -> np.ndarray:
    (logs, proposed), theta = np.empty((2, count)), np.empty((count, len(model.parameters)))

    def at(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        estimate, prior = estimator.build(rng), NormalisedPrior(model.parameters)
        heights = [prior.log_density(each) + estimate(prior.values) for each in points]
        return np.array(heights)

    def weigh(piece: slice, rng: np.random.Generator) -> None:
        drawn = drawn_from(compiled_mixture(proposal, new_stream(rng)), piece.stop - piece.start)
        theta[piece], proposed[piece] = drawn.theta, drawn.log_densities
        logs[piece] = at(drawn.theta, rng) - drawn.log_densities

    in_pieces(weigh, count, draws_in_a_piece(estimator.work), seed, title)
    # Far out in the proposal's tails the formulas overflow, or give nothing but rounding errors.
    # Those differ wildly from one u to the next, which a true height does not.
    logs[~np.isfinite(logs)] = -np.inf
    if (is_odd := logs > np.quantile(logs, _TYPICAL_LEVEL, method="lower") + _ODD_NATS).any():
        again = at(theta[is_odd], np.random.default_rng(0)) - proposed[is_odd]
        is_repeated = np.abs(again - logs[is_odd]) < _ODD_NATS
        logs[is_odd] = np.where(is_repeated, logs[is_odd], -np.inf)
    return logs


def _mean_of(log_weights: np.ndarray) -> Evidence:
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std(ddof=1) / weights.mean() / math.sqrt(len(weights))
    return Evidence(float(log_weights.max() + np.log(weights.mean())), float(error))


@np.errstate(all="ignore")
def evidence_of(model: Model, posterior: Posterior, seed: int | None) -> Evidence:
    values, fewest = posterior.values, _DRAWS_FOR_A_COORDINATE * (len(model.parameters) + 5)
    if len(np.unique(values, axis=0)) < fewest:
        raise InputError(f"The evidence of this model needs a fit with {fewest} different draws.")
    stream = posterior.stream("evidence")
    if seed is not None:
        stream = np.random.SeedSequence(whole_number(seed, "seed", 0))
    clouds = [to_theta(model.parameters, each) for each in _labellings(model, values)]
    proposal = proposal_for(model, clouds)
    estimator, (first, second) = _estimator(model, values), stream.spawn(2)

    # A pilot sets the number of draws, so that the stopping cannot bias their mean.
    pilot = _mean_of(_log_weights(model, estimator, proposal, _PILOT, first, None))
    wanted = np.fmin(_PILOT * (pilot.error / _WANTED_ERROR) ** 2, _AFFORDABLE_WORK / estimator.work)
    count, title = int(np.clip(wanted, _FEWEST, _MOST)), posterior.title("Weighing the evidence")
    log_weights = _log_weights(model, estimator, proposal, count, second, title)
    if _is_unreliable(result := _mean_of(log_weights), log_weights):
        warnings.warn(
            f"A few of the {count} importance weights carry the evidence, so it is probably too "
            f"low, and by more than its error of {result.error:.2g} says. A fit with more draws "
            "gives a better proposal.",
            SamplingWarning,
            stacklevel=2,
        )
    if isinstance(model, FormulaModel):
        warn_if_constants_are_missing(posterior)
    return result


def evidence(
    model: Model, fit: xr.DataTree, *, seed: int | None = None, progress: bool = True
) -> Evidence:
    """Estimate the marginal likelihood of the data, with normalised priors.

    A difference of two `log_evidence` is a log Bayes factor. It depends on the priors' widths
    however many rows there are, so for one that matters, give priors that you believe.

    Parameters
    ----------
    model : Model
        The model that was fitted. One of your own must include every constant of its likelihood.
    fit : xarray.DataTree
        The result of `sample`, fresh or reopened from disk.
    seed : int, optional
        By default it comes from the fit's draws, so that the same fit gives the same estimate.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    Evidence
        With `log_evidence`, and its Monte Carlo standard `error`.

    Raises
    ------
    InputError
        If the fit is not one of this model, or has too few draws.

    Warns
    -----
    SamplingWarning
        If the estimate is unreliable.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> found = pmhmc.evidence(model, pmhmc.sample(model, seed=1, progress=False))
    >>> round(found.log_evidence, 1), found.error < 0.02
    (-6.8, True)
    """
    return evidence_of(model, Posterior(model, fit, progress), seed)
