"""The first stage: the modes of theta, and their shares of the posterior by Laplace's method.

After the first climb, others start from the extremes of the latent scales. With a factor's scale
held large, coefficients settle at what they are within its levels, and with it small at their
values across them. More start from the prior, for as long as new modes keep appearing.
"""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.matrices import normalised
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.faults import describe_faults
from pmhmc.parameters.scalars import draw_from_prior, to_theta, to_values
from pmhmc.samplers.mechanisms import uses
from pmhmc.tuning import work
from pmhmc.tuning.climbing import MOST_SHRINKS, Climber, Mode
from pmhmc.tuning.group_search import PATH
from pmhmc.tuning.objective import Objective, QuadratureObjective, new_objective
from pmhmc.tuning.options import MODES
from pmhmc.tuning.plan import Context, Plan

logger = logging.getLogger(__name__)

_MOST_REFITS = 6


def not_finite_error(model: Model, values: np.ndarray) -> InputError:
    place = ", ".join(f"{p.name} = {v:.4g}" for p, v in zip(model.parameters, values, strict=True))
    if model.is_plain:
        return InputError(
            f"The density is zero or undefined at the start ({place}), or its gradient is. "
            "Give a place where it is positive, as the class's `start` or in init."
        )
    cause = describe_faults(model, values) or "Check that the model allows every row of the data."
    return InputError(
        f"The model is zero or undefined at the start ({place}). {cause} "
        "If other values would suit every row, give them in init."
    )


class _Search:
    """The modes that the climbs so far have found, and the ways to start more."""

    def __init__(self, objective: Objective, context: Context) -> None:
        self.objective, self.model, self.rng = objective, objective.model, context.rng
        self.climber = Climber(objective, context.on_block, context.limit)
        self.modes: list[Mode] = []  # distinct ones, the heaviest first
        self.known: list[Mode] = []  # those, and the places that count as parts of them
        self.n_climbs = 0

    def is_known(self, place: Mode) -> bool:
        return any(
            place.height < mode.height + MODES.same_height
            and mode.squared_distance(place.theta) < MODES.same_place
            for mode in self.known
        )

    def climb_from(self, theta: np.ndarray, basis: np.ndarray) -> None:
        """Climb, and refit the objective there, until that no longer moves the mode."""
        self.n_climbs += 1
        mode = self.climber.climb(theta, basis, self.is_known, is_first=not self.modes)
        for _ in range(_MOST_REFITS):
            if mode.height == -np.inf or self.is_known(mode):
                return
            if self.modes and self.climber.limit.is_reached:  # it stopped short of any mode
                return
            mode.groups, has_changed = self.objective.refit(mode.theta)
            if not has_changed:
                break
            before, mode = mode, self.climber.climb(mode.theta, mode.basis, self.is_known)
            mode.groups = before.groups
            if before.squared_distance(mode.theta) < MODES.same_place:
                mode = mode if mode.height > -np.inf else before
                break
            self.known.append(before)
        self._add(mode)

    def _add(self, new: Mode) -> None:
        """Of two modes with no valley between them, the lesser becomes a minor mode."""
        self.known.append(new)
        kept = [new]
        for old in self.modes:
            matters = min(old.log_mass, new.log_mass) > self.modes[0].log_mass - MODES.negligible
            if matters and self._is_relabelled(old, new):
                return
            if not (matters and self._is_joined(old, new)):
                kept.append(old)
            elif new.height < old.height + MODES.same_height or new.log_mass < old.log_mass:
                old.minor_modes.append(new)
                return
            else:
                new.minor_modes += [old, *old.minor_modes]
        self.modes = sorted(kept, key=lambda mode: -mode.log_mass)

    def _is_joined(self, first: Mode, second: Mode) -> bool:
        """Whether no valley lies on the straight path between them."""
        floor = min(first.height, second.height) - MODES.valley
        path = first.theta + PATH[:, None] * (second.theta - first.theta)
        return all(self.objective.value(theta) > floor for theta in path)

    def _is_relabelled(self, first: Mode, second: Mode) -> bool:
        """Whether they differ only in the order of a mixture's components."""
        objective, parameters = self.objective, self.model.parameters
        if not isinstance(objective, QuadratureObjective) or objective.model.n_components == 1:
            return False
        laws = [objective.prober.law_at(to_values(parameters, m.theta))[0] for m in (first, second)]
        ordered = [means[np.argsort(means[:, 0])] for means in laws]
        is_swapped = np.abs(ordered[0] - ordered[1]).max() < np.abs(laws[0] - laws[1]).max() / 2
        return bool(is_swapped) and abs(first.height - second.height) < MODES.same_height

    def try_extreme_scales(self) -> None:
        """Hold all of them large, then all small, then each alone small and large."""
        first, parameters = self.modes[0], self.model.parameters
        positions = self.model.latent_positions if isinstance(self.model, FormulaModel) else []
        scales = self._scales_among(positions)
        if not len(scales) or not uses("extreme scales"):
            return
        usual = to_theta(parameters, np.array([p.start for p in parameters]))
        large = np.maximum(first.theta, usual) + MODES.extreme
        small = np.minimum(first.theta, usual) - MODES.extreme
        alone = list(scales[:, None]) if 1 < len(scales) <= MODES.most_scales_alone else []
        for extreme, held in [*product((large, small), [scales]), *product((small, large), alone)]:
            if self.climber.limit.is_reached:
                return
            theta = first.theta.copy()
            theta[held] = extreme[held]
            self.objective.return_to(first.groups)
            self.objective.rescale(theta)
            start = self.climber.climb_holding(theta, first.basis, held)
            if extreme is small:
                self._note_thin_tail(start, first, held)
            self.climb_from(start.theta, first.basis)

    def try_narrow_rows(self) -> None:
        """Start with the rows' own scales small, where heavy tails let a group side with some rows.

        The groups are searched there first, since their nearest modes may lie between the rows.
        """
        model, best = self.model, self.modes[0]
        if not isinstance(model, FormulaModel) or model.is_log_concave or model.is_tame:
            return
        own = self._scales_among(model.estimators.scalar_positions)
        if len(own) and not self.climber.limit.is_reached and uses("narrow rows"):
            theta = best.theta.copy()
            theta[own] -= MODES.extreme
            self.objective.return_to(best.groups)
            self.objective.refit(theta)
            self.climb_from(theta, self.climber.rough_basis)

    def _scales_among(self, positions: Iterable[int]) -> np.ndarray:
        priors = {j: self.model.parameters[j].prior for j in positions}
        return np.array([j for j, p in priors.items() if p.lower == 0 and p.upper == np.inf], int)

    def _note_thin_tail(self, end: Mode, mode: Mode, scales: np.ndarray) -> None:
        """A chain that strays into a tail which the curvature hides is trapped there."""
        is_high, width = end.height > mode.height - MODES.deepest_tail, MODES.tail_width
        if is_high and (mode.sds[scales] < width / 2).any() and uses("thin tails"):
            priors = [p.prior for p in self.model.parameters]
            is_free = np.array([prior.upper < np.inf for prior in priors])
            is_free[scales] = True  # and with them any correlations
            widths = [prior.scale / 2 if prior.has_flat_tails else width for prior in priors]
            wider = np.hstack([mode.basis, np.diag(is_free * widths)])
            basis = np.asarray(np.linalg.qr(wider.T, mode="r")).T
            mode.minor_modes.append(Mode(end.theta, end.height, basis))

    def try_prior_starts(self) -> None:
        """Every other start changes only the coordinate on which the draw is furthest out."""
        model, parameters, count = self.model, self.model.parameters, 0
        for_each_mode = MODES.prior_starts[0 if model.is_log_concave else 1 if model.is_tame else 2]
        while count < for_each_mode * min(len(self.modes), MODES.many_modes):
            if self.climber.limit.is_reached:
                return
            best, count = self.modes[0], count + 1
            # Groups with several modes make each climb dear, and ripples that pass for modes.
            if best.has_multimodal_groups and count > max(MODES.prior_starts):
                return
            step = to_theta(parameters, draw_from_prior(parameters, self.rng, 1)[0]) - best.theta
            if count % 2 == 0:
                step *= np.arange(len(step)) == np.argmax(np.abs(step) / best.sds)
            theta = self._believable_start(step)
            self.objective.restart(theta)
            if best.has_multimodal_groups:
                self.objective.refit(theta)
            self.climb_from(theta, best.basis if model.is_log_concave else self.climber.rough_basis)

    def _believable_start(self, step: np.ndarray) -> np.ndarray:
        """Step away from the best mode, but not so far that the density is absurdly low."""
        best, priors = self.modes[0], [p.prior for p in self.model.parameters]
        is_log = np.array([prior.lower > -np.inf for prior in priors])
        step = np.where(is_log, np.clip(step, -MODES.farthest_log, MODES.farthest_log), step)
        lowest = best.height - MODES.deepest_start * (self.model.n_rows + len(step))
        # A logit is seldom to blame, so it shrinks slowly.
        shrinkage = np.where([prior.upper < np.inf for prior in priors], 0.9, 0.5)
        self.objective.restart(best.theta)
        for _ in range(MOST_SHRINKS):
            if self.objective.value(best.theta + step) > lowest:
                break
            step *= shrinkage
        return best.theta + step

    def scan(self) -> bool:
        """Walk the prior's range of the coordinate on which the modes differ most, a period say.

        Climb from the highest places on the way, and say whether a better mode came of it.
        """
        best, parameters, limit = self.modes[0], self.model.parameters, self.climber.limit
        spreads = np.std([mode.theta for mode in self.modes], axis=0) / best.sds
        j = spreads.argmax()
        count = int(np.clip(MODES.scan_density * spreads[j], *MODES.scan_points))
        # Every eighth of the sorted draws: nearly the prior's quantiles.
        values = np.sort(draw_from_prior(parameters, self.rng, 8 * count)[:, j])[4::8]
        path = np.tile(best.theta, (count, 1))
        path[:, j] = [parameters[j].theta_at(value) for value in values]
        self.objective.return_to(best.groups)
        heights = np.array([-np.inf if limit.is_reached else self.objective.value(t) for t in path])
        rises = np.diff(heights, prepend=-np.inf, append=-np.inf)
        tops = np.flatnonzero((rises[:-1] > 0) & (rises[1:] <= 0))
        for top in tops[np.argsort(-heights[tops])][: MODES.starts_from_a_scan]:
            self.objective.return_to(best.groups)
            self.climb_from(path[top], best.basis)
        return self.modes[0] is not best


def _covers(heavier: Mode, mode: Mode) -> bool:
    """Whether its sites will serve the other too.

    Wide sites for groups with several modes do. The narrow ones of a mode without such groups must
    then get no region, since they would hide whatever part of the heavier mode's tail fell in it.
    """
    is_wider = heavier.has_multimodal_groups and not mode.has_multimodal_groups
    return is_wider or bool(heavier.squared_distance(mode.theta) < MODES.reach**2)


def _far_apart(modes: list[Mode]) -> list[Mode]:
    """A mode that a heavier one covers becomes a minor mode of that."""
    kept: list[Mode] = []
    for mode in modes:
        near = next((each for each in kept if _covers(each, mode)), None)
        if near:
            near.minor_modes += [mode, *mode.minor_modes]
        else:
            kept.append(mode)
    return kept


def find_modes(plan: Plan, context: Context) -> Plan:
    model, objective = plan.model, new_objective(plan.model, plan.account.tally)
    search, theta = _Search(objective, context), to_theta(model.parameters, plan.initial_values)
    objective.restart(theta)
    objective.refit(theta)
    search.climb_from(theta, search.climber.rough_basis)
    if not search.modes:
        raise not_finite_error(model, plan.initial_values)
    affordable = max(MODES.most_work / work.of_a_particle(model), MODES.least_evaluations)
    search.climber.limit = context.limit.capped(affordable)
    search.try_extreme_scales()
    search.try_narrow_rows()
    if uses("prior starts"):
        search.try_prior_starts()
    search.climber.limit = context.limit.capped(affordable)  # the scans get as much again
    is_gaining = len(search.modes) >= MODES.modes_for_a_scan and uses("scan")
    while is_gaining:
        is_gaining = search.scan()

    best, middling = search.modes[0], search.modes[len(search.modes) // 2]
    is_doubtful = best.log_mass < middling.log_mass + MODES.standing_out
    modes = [mode for mode in search.modes if mode.log_mass > best.log_mass - MODES.negligible]
    for mode, share in zip(modes, normalised(np.array([m.log_mass for m in modes])), strict=True):
        mode.share = share
    logger.info(
        "Modes: %d from %d climbs, with shares %s by their curvature.",
        *(len(modes), search.n_climbs, ", ".join(f"{mode.share:.2g}" for mode in modes)),
    )
    if plan.blends:
        modes = _far_apart(modes)
    has_regions = plan.blends and len(modes) > 1 and uses("regions")
    return replace(
        plan,
        objective=objective,
        modes=modes,
        n_regions=min(len(modes), MODES.most_regions) if has_regions else 1,
        is_search_unfinished=len(search.modes) >= MODES.many_modes and is_doubtful,
    )
