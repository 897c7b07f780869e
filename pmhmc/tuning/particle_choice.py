"""The fourth stage: the kind of particles, their number N, and how far to trust the sites."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators.proposals import Base, Lattice, Refitted
from pmhmc.models.base import FormulaModel
from pmhmc.samplers.mechanisms import uses
from pmhmc.tuning import work
from pmhmc.tuning.marginal import exact_likelihood
from pmhmc.tuning.noise import Gauge, Noise, ParticleChoice, refresh_rate
from pmhmc.tuning.plan import Context, Plan

logger = logging.getLogger(__name__)

WEAK_COUPLING = 0.5
_MOST_PARTICLES, _FEWEST_AFFORDABLE_VALUES = 1024, 1000
_WIDENING_STEP, _MOST_WIDENING_STEPS, _TRIFLING = 1.25, 5, 1e-2
_LONG_TRAJECTORIES, _CHEAP_DRAW = 30.0, 3e5
_FEWEST_AMONG_MODES = 32
_POWERS = np.array([1, 1 / 3, 1 / 10, 0])
_HANDWRITTEN_NOISE, _EXACT = 2.0, 1e-6


def gauge_for(plan: Plan, context: Context) -> Gauge:
    dimension = plan.model.dimension if isinstance(plan.model, FormulaModel) else 0
    return Gauge(plan.model.likelihood, dimension, plan.points, **vars(context))


def most_particles(plan: Plan) -> float:
    """A counted budget must leave room for some draws."""
    budget = plan.account.limit(plan.settings.budget).evaluations
    return min(_MOST_PARTICLES, budget / _FEWEST_AFFORDABLE_VALUES)


@dataclass(frozen=True)
class Chooser:
    plan: Plan
    gauge: Gauge
    base: Base | None

    def _felt(self, choice: ParticleChoice) -> float:
        """The default's moves of theta hold u, and so feel only the coupling."""
        assert choice.noise is not None
        return choice.noise.coupling if self.plan.blends else choice.noise.total

    def _kinds(self) -> list[str]:
        if self.plan.settings.particles != "auto":
            return [self.plan.settings.particles]
        if not (self.gauge.suits_lattices and uses("lattices")):
            return ["independent"]
        return ["lattice"] if isinstance(self.base, Refitted) else ["independent", "lattice"]

    def _tempered(self, kind: str, count: int) -> Base | None:
        """Weaken each multimodal group's site, towards the latent law, to lessen its noise."""
        model, base, gauge = self.plan.model, self.base, self.gauge
        if not (self.plan.has_multimodal_groups and isinstance(base, tuple)):
            return base
        if gauge.limit.is_reached or not uses("tempered groups"):
            return base
        assert isinstance(model, FormulaModel)
        trials = (tuple(sites.tempered(power) for sites in base) for power in _POWERS)
        variances = [
            gauge.measure(gauge.placed(each, kind, count), count).by_group for each in trials
        ]
        powers = _POWERS[model.estimators.layout.unpack_groups(np.argmin(variances, axis=0))]
        # A few draws do not show the rare, large weights of too narrow a normal law.
        caution = 0.5 if kind == "independent" else 1.0
        return tuple(sites.tempered(caution * powers[:, None]) for sites in base)

    def _rewidened(self, choice: ParticleChoice) -> ParticleChoice:
        """Try narrower lattices, and failing that wider ones, for as long as the noise falls."""
        if not isinstance(choice.proposal, Lattice) or self._felt(choice) < _TRIFLING:
            return choice
        for factor in (1 / _WIDENING_STEP, _WIDENING_STEP) * uses("rewidening"):
            first = choice
            for _ in range(_MOST_WIDENING_STEPS):
                if self._felt(choice) < _TRIFLING or self.gauge.limit.is_reached:
                    return choice
                lattice = replace(choice.proposal, widening=factor * choice.proposal.widening)
                if self._felt(other := self.gauge.measured(lattice, choice.count)) > self._felt(
                    choice
                ):
                    break
                choice = other
            if choice is not first:
                break
        return choice

    def _rungs(self, kind: str, most: float, fewest: int = 1) -> Iterator[ParticleChoice]:
        """Yield measured choices with more and more particles.

        Where groups have several modes, a small N looks efficient while each particle stays in
        its mode. Nine groups in ten must then have some thirty effective particles.
        """
        is_multimodal, gauge = self.plan.has_multimodal_groups, self.gauge
        if isinstance(self.base, Refitted):  # whose gradient is only as good as its quadrature
            fewest = max(fewest, 5 * gauge.dimension**2)
        fewest, choice = max(fewest, _FEWEST_AMONG_MODES * is_multimodal), None
        base = self._tempered(kind, 2 * fewest)
        for count in gauge.ladder(kind, min(most, most_particles(self.plan)), fewest):
            choice = gauge.measured(gauge.placed(base, kind, count), count)
            if is_multimodal or not isinstance(base, (tuple, Refitted)):
                choice = self._rewidened(choice)
            assert choice.noise is not None
            variances = choice.noise.by_group.ravel()[: self.plan.model.n_groups]
            if not is_multimodal or np.quantile(variances, 0.9) <= 1 / _FEWEST_AMONG_MODES:
                yield choice
                choice = None
        if choice:
            yield choice

    def _work(self, count: int) -> float:
        return work.evaluation(self.plan.model, count, isinstance(self.base, Refitted))

    def _cost_of_a_draw(self, count: int, coupling: float) -> float:
        """Predict the work for an effective draw by jumps, from a fairly good mixture."""
        acceptance = math.erfc(math.sqrt(0.1 + (coupling := min(coupling, 50.0))) / 2)
        draws = (2 / acceptance - 1) * math.exp(coupling)
        return draws * ((1 + 2 * refresh_rate(coupling)) * self._work(count) + work.FOR_EACH_DRAW)

    def with_count(self, count: int) -> ParticleChoice:
        """Choose all but N."""
        is_single = count == 1 and self.plan.settings.particles == "auto"
        kinds = ["independent"] if is_single else self._kinds()
        proposals = [self.gauge.placed(self._tempered(kind, count), kind, count) for kind in kinds]
        choices = (self._rewidened(self.gauge.measured(each, count)) for each in proposals)
        return min(choices, key=self._felt)

    def cheapest_quiet(self, most_cost: float, fewest: int = 1) -> ParticleChoice | None:
        """Return the choice with the cheapest draw by jumps, of those with a weak coupling."""
        best, least, kinds = None, most_cost, self._kinds()
        for kind in kinds[-1:] if self.plan.has_multimodal_groups else kinds:
            for choice in self._rungs(kind, _MOST_PARTICLES, fewest):
                felt, count = self._felt(choice), choice.count
                if felt <= WEAK_COUPLING and (cost := self._cost_of_a_draw(count, felt)) < least:
                    best, least = choice, cost
                # Independent particles lessen the noise only in proportion to their number.
                next_count = (
                    count * max(felt / WEAK_COUPLING, 2) if kind == "independent" else count + 1
                )
                if self._cost_of_a_draw(next_count, 0.0) > least or kind != kinds[-1]:
                    break
            if best and self._cost_of_a_draw(3, 0.0) > least:
                break
        return best and self._rewidened(best)

    def fewest_for(self, variance: float) -> ParticleChoice:
        """Return the fewest particles that bring the noise to a variance, or else the quietest."""
        found: list[ParticleChoice] = []
        for kind in reversed(self._kinds()):
            for choice in self._rungs(kind, found[-1].count if found else _MOST_PARTICLES):
                if (choice.noise or Noise()).total <= variance:
                    break
            found.append(choice)
        return min(
            found, key=lambda each: (max((each.noise or Noise()).total, variance), each.count)
        )


def holds_groups(choice: ParticleChoice) -> bool:
    """Whether theta given any likely u of the groups is nearly theta's posterior."""
    return (choice.noise or Noise()).coupling <= WEAK_COUPLING


def with_other_noise(choice: ParticleChoice, gauge: Gauge) -> ParticleChoice:
    return replace(choice, other_noise=gauge.measure(choice.proposal, choice.count, False))


def _chosen(plan: Plan, context: Context) -> ParticleChoice:
    gauge, base, settings = gauge_for(plan, context), plan.particles.proposal, plan.settings
    assert not isinstance(base, Lattice)
    if isinstance(base, Refitted):
        is_free = settings.n_particles == "auto" and settings.particles != "independent"
        base = base if is_free and gauge.measure(base.frozen, 1).total > _EXACT else base.frozen
    chooser = Chooser(plan, gauge, base)
    if settings.n_particles != "auto":
        return with_other_noise(chooser.with_count(settings.n_particles), gauge)
    why = ", and to average over groups' several modes" * plan.has_multimodal_groups
    if variance := settings.definition.noise or (0 if gauge.dimension else _HANDWRITTEN_NOISE):
        reason = f"the fewest to bring the variance of the log estimate to {variance:g}{why}"
        return replace(chooser.fewest_for(variance), reason=reason)

    # Only jumps pass between modes, and they need a weak coupling at any cost.
    needs_jumps = plan.has_multimodal_groups or sum(mode.share > 1e-3 for mode in plan.modes) > 1
    most_cost = max(_LONG_TRAJECTORIES * work.evaluation(plan.model, 1), _CHEAP_DRAW)
    choice = chooser.cheapest_quiet(math.inf if needs_jumps else most_cost)
    reason = (
        "the cheapest to make the estimate nearly exact" if choice else "the fewest that will do"
    )
    return replace(
        with_other_noise(choice or chooser.fewest_for(math.inf), gauge), reason=reason + why
    )


def check_in_tails(plan: Plan, context: Context) -> Plan:
    """A posterior that was not as its curvature promised may be noisier too, where its draws lie."""
    before, is_free = (
        plan.particles,
        plan.settings.n_particles == "auto" and not plan.exact_likelihood,
    )
    gauge = replace(gauge_for(plan, context), points=plan.trial.points)
    if (
        not (gauge.points and gauge.dimension and is_free)
        or context.limit.is_reached
        or not uses("tail particles")
    ):
        return plan
    chooser = Chooser(plan, gauge, before.base)
    choice = chooser.cheapest_quiet(8 * chooser._cost_of_a_draw(before.count, 0.0), before.count)
    choice = with_other_noise(choice or gauge.measured(before.proposal, before.count), gauge)
    logger.info(
        "Particles: %d, for the tails, where theta feels a variance of %.2g.",
        choice.count,
        choice.coupling,
    )
    return replace(plan, particles=replace(choice, reason=before.reason))


def choose_particles(plan: Plan, context: Context) -> Plan:
    settings, model = plan.settings, plan.model
    if settings.method == "marginal_hmc":
        assert isinstance(model, FormulaModel)
        return replace(
            plan,
            exact_likelihood=exact_likelihood(
                model, plan.particles.proposal, plan.points, plan.account.tally
            ),
        )
    are_given = settings.n_particles != "auto" and settings.particles == "independent"
    if are_given and not (plan.blends or plan.has_multimodal_groups):
        return plan
    choice = _chosen(plan, context)
    logger.info(
        "Particles: %d, %s: %s. The log estimate has variance %.2g, of which theta feels %.2g.",
        *(choice.count, choice.kind, choice.reason),
        *((choice.noise or Noise()).total + choice.other_noise.total, choice.coupling),
    )
    return replace(plan, particles=choice)
