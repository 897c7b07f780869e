"""The fourth stage: the kind of particles, their number N, and how far to trust the sites.

The default sampler moves theta with u held, so it feels only the part of the noise that changes
with theta: the coupling. It takes the N that makes its draws cheapest, among those with a weak
coupling. Other methods take the fewest particles that bring the whole noise to their own level.
"""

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
from pmhmc.tuning.noise import EXACT, Gauge, ParticleChoice, refresh_rate
from pmhmc.tuning.options import PARTICLES
from pmhmc.tuning.plan import Context, Plan

logger = logging.getLogger(__name__)


def gauge_for(plan: Plan, context: Context) -> Gauge:
    dimension = plan.model.dimension if isinstance(plan.model, FormulaModel) else 0
    return Gauge(plan.model.likelihood, dimension, plan.points, **vars(context))


def most_particles(plan: Plan) -> float:
    budget = plan.account.limit(plan.settings.budget).evaluations
    return min(PARTICLES.most, budget / PARTICLES.fewest_values)


@dataclass(frozen=True)
class _Chooser:
    plan: Plan
    gauge: Gauge
    base: Base | None

    def _felt(self, choice: ParticleChoice) -> float:
        return choice.group_noise.coupling if self.plan.blends else choice.group_noise.total

    def _kinds(self) -> list[str]:
        if self.plan.settings.particles != "auto":
            return [self.plan.settings.particles]
        if not (self.gauge.suits_lattices and uses("lattices")):
            return ["independent"]
        return ["lattice"] if isinstance(self.base, Refitted) else ["independent", "lattice"]

    def _tempered(self, kind: str, count: int) -> Base | None:
        """Raise each multimodal group's site to the power at which its noise is least."""
        model, base, gauge = self.plan.model, self.base, self.gauge
        if not (self.plan.has_multimodal_groups and isinstance(base, tuple)):
            return base
        if gauge.limit.is_reached or not uses("tempered groups"):
            return base
        assert isinstance(model, FormulaModel)
        trials = (tuple(sites.tempered(power) for sites in base) for power in PARTICLES.powers)
        noises = [gauge.measure(gauge.placed(each, kind, count), count).by_group for each in trials]
        quietest = model.estimators.layout.unpack_groups(np.argmin(noises, axis=0))
        powers = np.take(PARTICLES.powers, quietest)
        if kind == "independent":  # a few draws do not show a narrow proposal's rare, large weights
            powers /= 2
        return tuple(sites.tempered(powers[:, None]) for sites in base)

    def _rewidened(self, first: ParticleChoice) -> ParticleChoice:
        """Try narrower lattices, and failing that wider ones, for as long as the noise falls."""
        best = first
        for factor in (1 / PARTICLES.widening_step, PARTICLES.widening_step):
            while isinstance(lattice := best.proposal, Lattice):
                is_needed = self._felt(best) > PARTICLES.trifling_noise
                if not is_needed or self.gauge.limit.is_reached or not uses("rewidening"):
                    return best
                lattice = replace(lattice, widening=factor * lattice.widening)
                other = self.gauge.measured(lattice, best.count)
                if self._felt(other) >= self._felt(best):
                    break
                best = other
            if best is not first:
                break
        return best

    def _rungs(self, kind: str, most: float = math.inf) -> Iterator[ParticleChoice]:
        """Yield measured choices with more and more particles.

        Where groups have several modes, a small N looks efficient while each particle stays in its
        mode. So choices with few effective particles are passed over, unless no other is left.
        """
        is_multimodal, gauge = self.plan.has_multimodal_groups, self.gauge
        fewest = PARTICLES.effective_among_modes if is_multimodal else 1
        if isinstance(self.base, Refitted):
            fewest = max(fewest, PARTICLES.fewest_if_refitted * gauge.dimension**2)
        base, passed_over = self._tempered(kind, 2 * fewest), None
        for count in gauge.ladder(kind, min(most, most_particles(self.plan)), fewest):
            choice = gauge.measured(gauge.placed(base, kind, count), count)
            if is_multimodal or not isinstance(base, (tuple, Refitted)):
                choice = self._rewidened(choice)
            variances = choice.group_noise.by_group.ravel()[: self.plan.model.n_groups]
            if is_multimodal and np.quantile(variances, PARTICLES.share_of_groups) > 1 / fewest:
                passed_over = choice
            else:
                passed_over = None
                yield choice
        if passed_over:
            yield passed_over

    def _cost_of_a_draw(self, count: int, coupling: float = 0.0) -> float:
        """Predict the work for an effective draw by jumps, if their log ratio is normal."""
        acceptance = math.erfc(math.sqrt(PARTICLES.mixture_misfit + coupling) / 2)
        draws = (2 / acceptance - 1) * math.exp(coupling)
        value = work.evaluation(self.plan.model, count, isinstance(self.base, Refitted))
        return draws * ((1 + 2 * refresh_rate(coupling)) * value + work.FOR_EACH_DRAW)

    def with_count(self, count: int) -> ParticleChoice:
        """Choose all but N."""
        is_single = count == 1 and self.plan.settings.particles == "auto"
        kinds = ["independent"] if is_single else self._kinds()
        proposals = [self.gauge.placed(self._tempered(kind, count), kind, count) for kind in kinds]
        choices = (self._rewidened(self.gauge.measured(each, count)) for each in proposals)
        return min(choices, key=self._felt)

    def cheapest_weakly_coupled(self, most_cost: float) -> ParticleChoice | None:
        """Climb each ladder until even an exact estimate would cost more than the best so far."""
        best, least, kinds, weak = None, most_cost, self._kinds(), PARTICLES.weak_coupling
        for kind in kinds[-1:] if self.plan.has_multimodal_groups else kinds:
            if best and self._cost_of_a_draw(next(self.gauge.ladder(kind, 0))) > least:
                break
            for choice in self._rungs(kind):
                felt, count = self._felt(choice), choice.count
                if felt <= weak and (cost := self._cost_of_a_draw(count, felt)) < least:
                    best, least = choice, cost
                # Independent particles lessen the noise only in proportion to their number.
                needed = count * max(felt / weak, 2) if kind == "independent" else count + 1
                if self._cost_of_a_draw(math.ceil(needed)) > least or kind != kinds[-1]:
                    break
        return best and self._rewidened(best)

    def fewest_for(self, variance: float) -> ParticleChoice:
        """Return the fewest particles that bring the noise to a variance, or else the quietest."""
        found: list[ParticleChoice] = []
        for kind in reversed(self._kinds()):
            for choice in self._rungs(kind, found[-1].count if found else math.inf):
                if choice.group_noise.total <= variance:
                    break
            found.append(choice)
        return min(found, key=lambda each: (max(each.group_noise.total, variance), each.count))


def _chosen(plan: Plan, gauge: Gauge) -> ParticleChoice:
    base, settings = plan.particles.base, plan.settings
    if isinstance(base, Refitted):
        is_free = settings.n_particles == "auto" and settings.particles != "independent"
        base = base if is_free and gauge.measure(base.frozen, 1).total > EXACT else base.frozen
    chooser = _Chooser(plan, gauge, base)
    if settings.n_particles != "auto":
        return gauge.with_other_noise(chooser.with_count(settings.n_particles))
    why = ", and to average over groups' several modes" * plan.has_multimodal_groups
    if noise := settings.definition.noise or (not gauge.dimension and PARTICLES.handwritten_noise):
        reason = f"the fewest to bring the variance of the log estimate to {noise:g}{why}"
        return replace(chooser.fewest_for(noise), reason=reason)

    values, least_work = PARTICLES.dearest_draw
    most_cost = max(values * work.evaluation(plan.model, 1), least_work)
    # Only jumps pass between modes, and they need a weak coupling at any cost.
    if plan.has_multimodal_groups or sum(m.share > PARTICLES.notable_share for m in plan.modes) > 1:
        most_cost = math.inf
    reason = "the cheapest to make the estimate nearly exact"
    if not (choice := chooser.cheapest_weakly_coupled(most_cost)):
        choice, reason = chooser.fewest_for(math.inf), "the fewest that will do"
    return replace(gauge.with_other_noise(choice), reason=reason + why)


def choose_particles(plan: Plan, context: Context) -> Plan:
    settings, model, sites = plan.settings, plan.model, plan.particles.base
    if settings.method == "marginal_hmc":
        assert isinstance(model, FormulaModel) and sites is not None
        exact = exact_likelihood(model, sites, plan.points, plan.account.tally)
        return replace(plan, exact_likelihood=exact)
    are_given = settings.n_particles != "auto" and settings.particles == "independent"
    if are_given and not (plan.blends or plan.has_multimodal_groups):
        return plan
    choice = _chosen(plan, gauge_for(plan, context))
    logger.info(
        "Particles: %d, %s: %s. The log estimate has variance %.2g, of which theta feels %.2g.",
        *(choice.count, choice.kind, choice.reason),
        *(choice.group_noise.total + choice.other_noise.total, choice.coupling),
    )
    return replace(plan, particles=choice)
