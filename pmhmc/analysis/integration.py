"""Each group's likelihood at given parameters, and draws of its latent variable.

Both come from the sampler's own estimator, with particles enough to make it all but exact. Its
error is measured by repeating it, at the draws where it should be hardest. `values` is always
(draw, value), with the effects of any further factors after the parameters.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmhmc.analysis.pieces import draws_in_a_piece, in_pieces, room_for
from pmhmc.errors import InputError, SamplingWarning
from pmhmc.estimators.importance import CHOOSE
from pmhmc.estimators.latent import ParticleLikelihood
from pmhmc.estimators.lattice import usual_widening
from pmhmc.estimators.prober import Prober
from pmhmc.estimators.proposals import Base, Lattice, Proposal, Refitted
from pmhmc.estimators.target import VALUE
from pmhmc.models.base import FormulaModel
from pmhmc.tuning import work
from pmhmc.tuning.group_search import GroupModes, search_groups
from pmhmc.tuning.sites import features_to_follow, fit_sites

_SIZES = 2 ** np.arange(3, 14)
_EVENLY_PROBED, _MOST_EXTREMES_PROBED, _FEWEST_REPEATS = 4, 4, 200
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
    proposal: Proposal
    count: int
    error: float = np.inf

    def estimator(self) -> ParticleLikelihood:
        return self.model.estimators.likelihood(self.proposal, self.count, draws_outer=False)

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


def _group_modes(model: FormulaModel, probes: np.ndarray) -> tuple[np.ndarray, GroupModes]:
    """Return the first probe at which some group has several modes, or else the very first."""
    estimators, prober, found = model.estimators, Prober(model.estimators), []
    climbing = Rule(model, Refitted(estimators.flat_sites().shifts), 1).estimator()
    peaks = climbing.peaks
    assert peaks is not None
    for values in probes:
        peaks.starts[:] = prober.law_at(values)[0][..., None]
        _estimate(climbing, values, np.random.default_rng(0))
        if model.is_log_concave:
            return values, GroupModes.reached_by(peaks, estimators.layout)
        found.append(search_groups(peaks, prober, estimators.layout, values))
        if found[-1].rivals:
            return values, found[-1]
    return probes[0], found[0]


def _candidates(model: FormulaModel, probes: np.ndarray, sds: np.ndarray) -> Iterator[list[Rule]]:
    """Yield the rules of each size."""
    values, groups = _group_modes(model, probes)
    refitted, has_many_dimensions = Refitted(groups.modes), model.dimension > _FEW_DIMENSIONS
    if not groups.rivals:
        yield [Rule(model, refitted, 1)]
    frozen: list[Base] = []
    if groups.rivals or has_many_dimensions:
        features = features_to_follow(model.estimators, model.parameters, sds + np.inf)
        frozen.append(fit_sites(Prober(model.estimators), values, sds, groups, features))
    # A site that is refitted covers one mode. Frozen ones, and the latent law itself, cover all.
    bases: list[Base | None] = [*frozen, None] if groups.rivals else [refitted]
    for size in map(int, _SIZES):
        widening = usual_widening(size, model.dimension)
        proposals: list[Proposal] = [Lattice(base, widening) for base in bases]
        if has_many_dimensions:
            proposals += frozen
        yield [Rule(model, proposal, size) for proposal in proposals]


def _measured(rule: Rule, probes: np.ndarray, rng: np.random.Generator) -> Rule:
    likelihood, layout = rule.estimator(), rule.model.estimators.layout
    repeats = 2 + _FEWEST_REPEATS // (len(probes) * layout.n_groups)
    estimates = [
        [layout.unpack_groups(_estimate(likelihood, values, rng)) for _ in range(repeats)]
        for values in probes
    ]
    error = np.sqrt(np.var(estimates, axis=1, ddof=1).mean())
    return replace(rule, error=float(error) if np.isfinite(error) else np.inf)


@np.errstate(all="ignore")
def choose_rule(model: FormulaModel, values: np.ndarray, accuracy: Accuracy) -> Rule:
    """Return the smallest rule that is as accurate as is wanted, or can be afforded."""
    probes, rng = _probes(model, values), np.random.default_rng(0)
    sds = np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
    for rules in _candidates(model, probes, sds):
        rule = min((_measured(each, probes, rng) for each in rules), key=lambda each: each.error)
        is_dear = 2 * rule.work * len(values) > _AFFORDABLE_WORK
        limit = _EXACT if rule.count == 1 else accuracy.needed if is_dear else accuracy.wanted
        if rule.error <= limit:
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
