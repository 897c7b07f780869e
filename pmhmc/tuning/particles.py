"""Choosing the kind of particles, their number N and a lattice's widening."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmhmc.estimators.lattice import usual_widening
from pmhmc.estimators.proposals import Base, Lattice, Proposal, Refitted
from pmhmc.models.base import FormulaModel
from pmhmc.samplers.methods import Method, pm_hmc
from pmhmc.samplers.options import HamiltonianOptions
from pmhmc.tuning import work
from pmhmc.tuning.noise import SILENCE, Gauge, Noise

# Up to this much coupling, theta moves almost as it would on the exact likelihood.
WEAK_COUPLING = 0.5
_MOST_PARTICLES = 1024
_INDEPENDENT_COUNTS = [2**power for power in range(11)]
_LATTICE_COUNTS = {
    1: [3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024],
    2: [8, 13, 21, 34, 55, 89, 144, 233, 377, 610, 987],
    3: [14, 26, 38, 59, 101, 199, 397, 797],
}
_WIDENING_STEP, _MOST_WIDENING_STEPS = 1.25, 5
# Noise that is not worth another measurement.
_TRIFLING = 1e-3
# A draw by long trajectories on one particle costs about this many of its values.
_LONG_TRAJECTORIES = 30.0
# A weak coupling is also the safest, and is bought whenever an effective draw costs less than this.
_CHEAP_DRAW = 3e5
# Where groups have several modes, a small N looks efficient while each particle stays in its mode.
# Nine groups in ten must then have some thirty effective particles.
_FEWEST_AMONG_RIVALS, _GROUP_VARIANCE_AMONG_RIVALS = 32, 1 / 30
_TEMPERINGS = np.array([1, 1 / 3, 1 / 10, 0])
_HANDWRITTEN_NOISE = 2.0
_PILOT_ITERATIONS, _PILOT_STEPS = 90, 3


@dataclass(frozen=True)
class ParticleChoice:
    proposal: Proposal | None
    count: int
    noise: Noise | None = None
    reason: str = "given"

    @property
    def kind(self) -> str:
        return "lattice" if isinstance(self.proposal, Lattice) else "independent"

    @property
    def is_refitted(self) -> bool:
        base = self.proposal.base if isinstance(self.proposal, Lattice) else self.proposal
        return isinstance(base, Refitted)

    def described(self) -> dict[str, Any]:
        widening = (
            {"widening": self.proposal.widening} if isinstance(self.proposal, Lattice) else {}
        )
        return {"particles": self.kind, "refitted_sites": self.is_refitted, **widening}


def refresh_rate(noise: Noise) -> float:
    """Return how often a draw needs fresh u, so that theta does not remember the old."""
    return min(max(8 * noise.coupling, 1 / 32), 1.0)


@dataclass(frozen=True)
class Chooser:
    """`kind` is the option `particles`. With `holds_u`, moves of theta feel only the coupling."""

    gauge: Gauge
    base: Base | None
    kind: str
    has_rivals: bool
    holds_u: bool

    def _felt(self, choice: ParticleChoice) -> float:
        assert choice.noise is not None
        return choice.noise.coupling if self.holds_u else choice.noise.total

    def _measured(self, proposal: Proposal | None, count: int) -> ParticleChoice:
        return ParticleChoice(proposal, count, self.gauge.measure(proposal, count))

    def _dimension(self) -> int:
        model = self.gauge.parts.model
        return model.estimators.dimension if isinstance(model, FormulaModel) else 0

    def _kinds(self) -> list[str]:
        if self.kind != "auto":
            return [self.kind]
        if isinstance(self.base, Refitted):
            return ["lattice"]
        return (
            ["independent", "lattice"] if self._dimension() in _LATTICE_COUNTS else ["independent"]
        )

    def _proposal(self, kind: str, count: int, base: Base | None) -> Proposal | None:
        return (
            Lattice(base, usual_widening(count, self._dimension())) if kind == "lattice" else base
        )

    def _tempered(self, kind: str, count: int) -> Base | None:
        """Weaken each group's site, towards the latent law, as far as that lessens its noise."""
        model, base = self.gauge.parts.model, self.base
        if not (self.has_rivals and isinstance(base, tuple) and isinstance(model, FormulaModel)):
            return base
        variances = []
        for power in _TEMPERINGS:
            tempered = tuple(sites.tempered(power) for sites in base)
            variances.append(
                self.gauge.measure(self._proposal(kind, count, tempered), count).by_group
            )
        powers = _TEMPERINGS[model.estimators.layout.unpack_groups(np.argmin(variances, axis=0))]
        # A few draws do not show the rare, large weights of too narrow a normal law.
        caution = 0.5 if kind == "independent" else 1.0
        return tuple(sites.tempered(caution * powers[:, None]) for sites in base)

    def _rewidened(self, choice: ParticleChoice) -> ParticleChoice:
        """Try narrower lattices, and failing that wider ones, for as long as the noise falls."""
        for factor in (1 / _WIDENING_STEP, _WIDENING_STEP):
            first = choice
            for _ in range(_MOST_WIDENING_STEPS):
                if not isinstance(choice.proposal, Lattice) or self._felt(choice) < 10 * _TRIFLING:
                    return choice
                lattice = replace(choice.proposal, widening=factor * choice.proposal.widening)
                if self._felt(other := self._measured(lattice, choice.count)) > self._felt(choice):
                    break
                choice = other
            if choice is not first:
                break
        return choice

    def _ladder(self, kind: str, is_affordable: Callable[[int], bool]) -> Iterator[ParticleChoice]:
        """Yield measured choices with more and more particles."""
        counts = _INDEPENDENT_COUNTS
        if kind == "lattice":
            counts = _LATTICE_COUNTS.get(self._dimension(), _INDEPENDENT_COUNTS[3:])
        if isinstance(self.base, Refitted):  # whose gradient is only as good as its quadrature
            counts = counts[2:]
        if self.has_rivals:
            counts = [count for count in counts if count >= _FEWEST_AMONG_RIVALS]
        base = (
            self._tempered(kind, counts[min(2, len(counts) - 1)])
            if is_affordable(counts[0])
            else None
        )
        is_fitted = isinstance(base, (tuple, Refitted)) and not self.has_rivals
        for count in counts:
            if not is_affordable(count):
                return
            choice = self._measured(self._proposal(kind, count, base), count)
            choice = choice if is_fitted else self._rewidened(choice)
            if count == counts[-1] or self._visits_all_modes(choice):
                yield choice

    def _visits_all_modes(self, choice: ParticleChoice) -> bool:
        if not self.has_rivals or choice.noise is None:
            return True
        variances = choice.noise.by_group.ravel()[: self.gauge.parts.model.n_groups]
        return bool(np.quantile(variances, 0.9) <= _GROUP_VARIANCE_AMONG_RIVALS)

    def _work(self, count: int) -> float:
        return work.evaluation(self.gauge.parts.model, count, isinstance(self.base, Refitted))

    def _cost_of_a_draw(self, choice: ParticleChoice) -> float:
        """Predict the work for an effective draw by jumps, from a fairly good atlas."""
        assert choice.noise is not None
        felt = min(self._felt(choice), 50.0)
        acceptance = math.erfc(math.sqrt(0.1 + felt) / 2)
        evaluations = 1 + 2 * refresh_rate(choice.noise)
        draws = (2 / acceptance - 1) * math.exp(felt)
        return draws * (evaluations * self._work(choice.count) + work.FOR_EACH_DRAW)

    def with_count(self, count: int) -> ParticleChoice:
        """Choose all but N."""
        kinds = self._kinds() if count > 1 or self.kind != "auto" else ["independent"]
        proposals = [self._proposal(kind, count, self._tempered(kind, count)) for kind in kinds]
        return min(
            (self._rewidened(self._measured(each, count)) for each in proposals), key=self._felt
        )

    def _quietest_for_its_cost(self, most_cost: float) -> ParticleChoice | None:
        best, least = None, most_cost

        def is_affordable(count: int) -> bool:
            silent = ParticleChoice(None, count, SILENCE)
            return self._cost_of_a_draw(silent) < least

        kinds = self._kinds()
        for kind in kinds:
            for choice in self._ladder(kind, is_affordable):
                felt, cost = self._felt(choice), self._cost_of_a_draw(choice)
                if cost < least and felt <= WEAK_COUPLING:
                    best, least = choice, cost
                # Independent particles lessen the noise only in proportion to their number.
                needed = math.ceil(choice.count * felt / WEAK_COUPLING)
                if kind == "independent" and (len(kinds) > 1 or not is_affordable(needed)):
                    break
        return best and self._rewidened(best)

    def _fewest_for(self, variance: float) -> ParticleChoice:
        best: ParticleChoice | None = None
        for kind in reversed(self._kinds()):
            most = best.count if best else _MOST_PARTICLES
            for choice in self._ladder(kind, most.__ge__):
                is_quiet = choice.noise is not None and choice.noise.total <= variance
                if is_quiet or (best is None and 2 * choice.count > _MOST_PARTICLES):
                    best = choice
                    break
        assert best is not None
        return best

    def _pilot_efficiency(self, choice: ParticleChoice, covariance: np.ndarray) -> float:
        """Return the squared step size that can be kept up, for a unit of work.

        The step counts twice: the coupling of theta to u that shortens it also slows the slowest
        oscillation, by the same factor, and so lengthens the trajectory that is needed.
        """
        parts = replace(self.gauge.parts, proposal=choice.proposal, n_particles=choice.count)
        chain = pm_hmc(parts, HamiltonianOptions(n_steps=_PILOT_STEPS, target_acceptance=0.8))
        chain.set_shape(parts.theta, covariance)
        chain.state.adapting = True
        statistics = chain.run(_PILOT_ITERATIONS, self.gauge.on_block).statistics
        settled = slice(_PILOT_ITERATIONS // 3, None)
        rate = statistics["acceptance_rate"][settled].mean()
        step = np.median(statistics["step_size"][settled]) * rate
        shared = 3 / math.sqrt(self._dimension())
        return float(step**2 / (choice.count + shared))

    def _by_pilot_runs(self, covariance: np.ndarray) -> ParticleChoice:
        best, most_efficient = None, 0.0
        for choice in self._ladder(self._kinds()[0], lambda _: True):
            if best and choice.count > 4 * best.count:
                break
            efficiency = self._pilot_efficiency(choice, covariance)
            # In a near tie more particles win, for they hold up better in the posterior's tails.
            if efficiency >= 0.92 * most_efficient:
                best = choice
            elif efficiency < 0.85 * most_efficient:
                break
            most_efficient = max(most_efficient, efficiency)
        assert best is not None
        return best

    def choose(
        self, method: Method, covariance: np.ndarray, has_several_modes: bool
    ) -> ParticleChoice:
        """Choose N too."""
        rivals = ", and to average over groups' several modes" if self.has_rivals else ""
        variance = method.noise or (None if self._dimension() else _HANDWRITTEN_NOISE)
        if variance is not None:
            reason = f"the fewest to bring the variance of the log estimate to {variance:g}{rivals}"
            return replace(self._fewest_for(variance), reason=reason)
        most_cost = max(_LONG_TRAJECTORIES * self._work(1), _CHEAP_DRAW)
        if self.has_rivals or has_several_modes:
            most_cost = math.inf
        if quiet := self._quietest_for_its_cost(most_cost):
            return replace(quiet, reason=f"the cheapest to make the estimate nearly exact{rivals}")
        if self.has_rivals:
            reason = "enough to average over groups' several modes"
            return replace(self._fewest_for(math.inf), reason=reason)
        return replace(self._by_pilot_runs(covariance), reason="the most efficient in pilot runs")
