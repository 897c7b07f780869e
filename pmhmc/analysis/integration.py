"""Each group's likelihood at given parameters, and draws of its latent variable.

Both come from the sampler's own estimator, with particles enough to make it all but exact. Its
error is measured by repeating it, at the draws where it should be hardest. `values` is always
(draw, value), with any effects without particles after the parameters.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pmhmc.analysis.pieces import draws_in_a_piece, in_pieces, room_for
from pmhmc.errors import InputError, SamplingWarning
from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.estimators.proposals import Base, Proposal, Refitted
from pmhmc.estimators.target import VALUE, new_tally
from pmhmc.models.base import FormulaModel
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.budget import Limit
from pmhmc.tuning import work
from pmhmc.tuning.group_search import GroupModes
from pmhmc.tuning.noise import Gauge, Point
from pmhmc.tuning.objective import QuadratureObjective

_FEWEST, _MOST = 8, 8192
_EVENLY_PROBED = _MOST_EXTREMES_PROBED = 4
# Up to this dimension, a lattice around each group's mode is best.
_FEW_DIMENSIONS = 2
_AFFORDABLE_WORK = 4e9
# One particle is enough only where the rows are Gaussian.
_EXACT = 1e-7


class Accuracy(NamedTuple):
    """Root mean square errors of a group's log likelihood: wanted, and needed at any cost."""

    wanted: float
    needed: float


FOR_LIKELIHOODS, FOR_EFFECTS = Accuracy(1e-6, 0.05), Accuracy(0.01, 0.1)


@dataclass(frozen=True)
class Rule:
    model: FormulaModel
    proposal: Proposal | None
    count: int
    error: float = np.inf

    def estimator(self) -> ParticleLikelihood:
        return self.model.estimators.likelihood(self.proposal, self.count, draws_effects=False)

    @property
    def work(self) -> float:
        return work.evaluation(self.model, self.count, is_refitted=True)


def _estimate(
    likelihood: ParticleLikelihood, values: np.ndarray, rng: np.random.Generator, mode: int = VALUE
) -> np.ndarray:
    """Return the groups' log estimates from new particles, in lanes."""
    likelihood.workspace.rows.values[:] = values
    likelihood.u[:] = rng.standard_normal(likelihood.u.shape)
    likelihood.estimate(mode)
    assert likelihood.group_log_estimates is not None
    return likelihood.group_log_estimates


def _probes(model: FormulaModel, values: np.ndarray) -> np.ndarray:
    """Return a central draw, some others, and those at the ends of the scales' ranges."""
    estimators, count = model.estimators, len(values)
    ranks = np.argsort(np.argsort(values[:, : len(model.parameters)], axis=0), axis=0)
    places = [np.abs(ranks - count / 2).max(axis=1).argmin()]
    places += np.linspace(0, count - 1, _EVENLY_PROBED).astype(int).tolist()
    for j in [*estimators.law_positions, *estimators.scalar_positions][:_MOST_EXTREMES_PROBED]:
        places += [values[:, j].argmin(), values[:, j].argmax()]
    return values[list(dict.fromkeys(places))]


def _group_modes(model: FormulaModel, probes: np.ndarray) -> tuple[QuadratureObjective, GroupModes]:
    """Search at the first probe where some group has several modes, or else at the very first."""
    size, found = len(model.parameters), []
    for values in probes[:1] if model.is_log_concave else probes:
        objective = QuadratureObjective(model, new_tally(), held_effects=values[size:])
        objective.restart(theta := to_theta(model.parameters, values[:size]))
        found.append((objective, objective.refit(theta)[0]))
        if found[-1][1].covering:
            return found[-1]
    return found[0]


def _candidates(
    model: FormulaModel, gauge: Gauge, probes: np.ndarray
) -> Iterator[tuple[list, int]]:
    """Yield the proposals to try at each N."""
    objective, groups = _group_modes(model, probes)
    refitted, frozen = Refitted(groups.modes), objective.sites(groups)
    if not groups.covering:
        yield [frozen, refitted], 1
    # A site that is refitted covers one mode. Frozen ones, and the latent law itself, cover all.
    bases: list[Base | None] = [frozen, None] if groups.covering else [refitted]
    for count in gauge.ladder("lattice", _MOST, _FEWEST):
        lattices = [gauge.placed(base, "lattice", count) for base in bases]
        yield lattices + [frozen] * (model.dimension > _FEW_DIMENSIONS), count


@np.errstate(all="ignore")
def choose_rule(model: FormulaModel, values: np.ndarray, accuracy: Accuracy) -> Rule:
    """Return the smallest rule that is as accurate as is wanted, or can be afforded."""
    probes = _probes(model, values)
    build = partial(model.estimators.likelihood, draws_effects=False)
    points, rng = [Point(each) for each in probes], np.random.default_rng(0)
    gauge = Gauge(build, model.dimension, points, rng, lambda _: None, Limit(new_tally()))
    for proposals, count in _candidates(model, gauge, probes):
        errors = np.sqrt([gauge.measure(each, count).total / model.n_groups for each in proposals])
        best = int(np.argmin(np.maximum(errors, _EXACT)))
        rule = Rule(model, proposals[best], count, float(errors[best]))
        is_dear = 2 * rule.work * len(values) > _AFFORDABLE_WORK
        if rule.error <= (
            _EXACT if count == 1 else accuracy.needed if is_dear else accuracy.wanted
        ):
            break
    return rule


def _warn_if_rough(rule: Rule, accuracy: Accuracy) -> None:
    if rule.error > 2 * accuracy.needed:
        warnings.warn(
            f"Even with {rule.count} particles, a group's log likelihood has an error of about "
            f"{rule.error:.2g}, so this result is rough. Its latent variable has too many "
            "dimensions, or too many narrow modes.",
            SamplingWarning,
            stacklevel=2,
        )


def group_log_likelihoods(
    rule: Rule, values: np.ndarray, seed: np.random.SeedSequence, title: str | None
) -> np.ndarray:
    """Return (draw, group)."""
    model, result = rule.model, room_for((len(values), rule.model.n_groups))
    _warn_if_rough(rule, FOR_LIKELIHOODS)

    def evaluate(piece: slice, rng: np.random.Generator) -> None:
        likelihood = rule.estimator()
        for draw in range(piece.start, piece.stop):
            lanes = _estimate(likelihood, values[draw], rng)
            result[draw] = model.estimators.layout.unpack_groups(lanes)

    in_pieces(evaluate, len(values), draws_in_a_piece(rule.work), seed, title)
    if (is_undefined := np.isnan(result).any(axis=0)).any():
        label = model.group_labels[int(is_undefined.argmax())]
        raise InputError(
            f"The likelihood of the group {label!r} is undefined at some of the draws."
        )
    return result


def draw_latents(
    rule: Rule, values: np.ndarray, seed: np.random.SeedSequence, title: str | None
) -> np.ndarray:
    """Choose one particle of each group by its weight, and return (draw, group, dimension)."""
    model, result = rule.model, room_for((len(values), rule.model.n_groups, rule.model.dimension))
    _warn_if_rough(rule, FOR_EFFECTS)

    def choose(piece: slice, rng: np.random.Generator) -> None:
        particles = (likelihood := rule.estimator()).workspace
        for draw in range(piece.start, piece.stop):
            particles.uniforms[:] = 1 - rng.random(particles.uniforms.shape)
            _estimate(likelihood, values[draw], rng, CHOOSE)
            result[draw] = model.estimators.layout.unpack_groups(particles.chosen)

    in_pieces(choose, len(values), draws_in_a_piece(rule.work), seed, title)
    return result
