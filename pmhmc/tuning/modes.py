"""The first stage: the modes of theta, and their shares of the posterior by Laplace's method.

After the first climb, others start from the extremes of the latent scales. With a factor's scale
held large, coefficients settle at what they are within its levels, and with it small at their
pooled values. More start from the prior, for as long as new modes keep appearing.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.matrices import normalised
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.faults import describe_faults
from pmhmc.parameters.scalars import draw_from_prior, to_theta, to_values
from pmhmc.samplers.mechanisms import uses
from pmhmc.tuning import work
from pmhmc.tuning.climbing import NEGLIGIBLE, Climber, Mode
from pmhmc.tuning.objective import Objective, QuadratureObjective, new_objective
from pmhmc.tuning.plan import Context, Plan

logger = logging.getLogger(__name__)

_SAME_SQUARED_DISTANCE, _SAME_HEIGHT = 2.0, 0.5
_VALLEY_DEPTH, _PATH = 1.5, np.linspace(0.1, 0.9, 7)
_EXTREME = 3.0
_STARTS_IF_CONCAVE, _STARTS_IF_TAME, _STARTS_FOR_OTHERS = 1, 4, 16
_MOST_WORK, _LEAST_EVALUATIONS = 1e9, 30_000
_FARTHEST_LOG, _DEEPEST_FALL_A_ROW = 4.0, 10.0
_MOST_REFITS, _MOST_SCALES_TRIED_ALONE = 6, 4
_MODES_THAT_CALL_FOR_A_SCAN, _MOST_SCANS, _MOST_SCANNED_POINTS, _STARTS_FROM_A_SCAN = 3, 3, 4000, 6
_MANY_MODES, _STANDING_OUT = 12, 15.0
_DEEPEST_TAIL, _TAIL_WIDTH = 14.0, 1.2
_MOST_REGIONS, _REACH = 8, 8.0


def not_finite_error(model: Model, values: np.ndarray) -> InputError:
    place = ", ".join(f"{p.name} = {v:.4g}" for p, v in zip(model.parameters, values, strict=True))
    cause = describe_faults(model, values) or "Check that the model allows every row of the data."
    return InputError(
        f"The model is zero or undefined at the start ({place}). {cause} "
        "If other values would suit every row, give them in init."
    )


class _Search:
    def __init__(self, objective: Objective, context: Context) -> None:
        self.objective, self.model, self.rng = objective, objective.model, context.rng
        self.climber = Climber(objective, context.on_block, context.limit)
        self.modes: list[Mode] = []  # distinct ones, the heaviest first
        self.known: list[Mode] = []  # those, and the places that count as parts of them
        self.n_climbs = 0

    def is_known(self, place: Mode) -> bool:
        return any(
            place.height < mode.height + _SAME_HEIGHT
            and mode.squared_distance(place.theta) < _SAME_SQUARED_DISTANCE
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
            if before.squared_distance(mode.theta) < _SAME_SQUARED_DISTANCE:
                mode = mode if mode.height > -np.inf else before
                break
            self.known.append(before)
        self._add(mode)

    def _add(self, new: Mode) -> None:
        self.known.append(new)
        kept = [new]
        for old in self.modes:
            matters = min(old.log_mass, new.log_mass) > self.modes[0].log_mass - NEGLIGIBLE
            if matters and self._is_relabelled(old, new):
                return
            if not (matters and self._is_joined(old, new)):
                kept.append(old)
            elif new.height < old.height + _SAME_HEIGHT or new.log_mass < old.log_mass:
                old.minor_modes.append(new)
                return
            else:
                new.minor_modes += [old, *old.minor_modes]
        self.modes = sorted(kept, key=lambda mode: -mode.log_mass)

    def _is_joined(self, first: Mode, second: Mode) -> bool:
        """Whether no valley lies on the straight path between them."""
        floor = min(first.height, second.height) - _VALLEY_DEPTH
        path = first.theta + _PATH[:, None] * (second.theta - first.theta)
        return all(self.objective.value(theta) > floor for theta in path)

    def _is_relabelled(self, first: Mode, second: Mode) -> bool:
        """Whether they differ only in the order of a mixture's components."""
        objective, parameters = self.objective, self.model.parameters
        if not isinstance(objective, QuadratureObjective) or objective.model.n_components == 1:
            return False
        laws = [objective.prober.law_at(to_values(parameters, m.theta))[0] for m in (first, second)]
        ordered = [means[np.argsort(means[:, 0])] for means in laws]
        is_swapped = np.abs(ordered[0] - ordered[1]).max() < 0.5 * np.abs(laws[0] - laws[1]).max()
        return bool(is_swapped) and abs(first.height - second.height) < _SAME_HEIGHT

    def try_extreme_scales(self) -> None:
        """Hold all of them large, then all small, then each alone small and large."""
        first, parameters = self.modes[0], self.model.parameters
        positions = self.model.latent_positions if isinstance(self.model, FormulaModel) else []
        priors = {j: parameters[j].prior for j in positions}
        scales = np.array([j for j, p in priors.items() if p.lower == 0 and p.upper == np.inf], int)
        if not len(scales) or not uses("extreme scales"):
            return
        start = to_theta(parameters, np.array([p.start for p in parameters]))
        larger = np.maximum(first.theta, start) + _EXTREME
        smaller = np.minimum(first.theta, start) - _EXTREME
        alone = list(scales[:, None]) if 1 < len(scales) <= _MOST_SCALES_TRIED_ALONE else []
        trials = [(larger, scales), *((smaller, each) for each in (scales, *alone))]
        for extreme, held in trials + [(larger, each) for each in alone]:
            if self.climber.limit.is_reached:
                return
            theta = first.theta.copy()
            theta[held] = extreme[held]
            self.objective.return_to(first.groups)
            foot = self.climber.climb_holding(theta, first.basis, held)
            if extreme is smaller:
                self._note_thin_tail(foot, first, held)
            self.climb_from(foot.theta, first.basis)

    def _note_thin_tail(self, foot: Mode, mode: Mode, scales: np.ndarray) -> None:
        """A scale that looks well known can still have a long, thin tail towards zero."""
        is_high = foot.height > mode.height - _DEEPEST_TAIL
        if is_high and (mode.sds[scales] < _TAIL_WIDTH / 2).any() and uses("thin tails"):
            priors = [p.prior for p in self.model.parameters]
            is_free = np.array([prior.upper < np.inf for prior in priors])
            is_free[scales] = True  # and with them any correlations
            widths = [p.scale / 2 if p.has_flat_tails else _TAIL_WIDTH for p in priors]
            wider = np.hstack([mode.basis, np.diag(is_free * widths)])
            basis = np.asarray(np.linalg.qr(wider.T, mode="r")).T
            mode.minor_modes.append(Mode(foot.theta, foot.height, basis))

    def prior_starts(self) -> Iterator[np.ndarray]:
        """Every other start changes only the coordinate on which the draw is furthest out."""
        model, parameters, count = self.model, self.model.parameters, 0
        usual = _STARTS_IF_TAME if model.is_tame else _STARTS_FOR_OTHERS
        usual = _STARTS_IF_CONCAVE if model.is_log_concave else usual
        while count < usual * len(self.modes) and not self.climber.limit.is_reached:
            best, count = self.modes[0], count + 1
            step = to_theta(parameters, draw_from_prior(parameters, self.rng, 1)[0]) - best.theta
            if count % 2 == 0:
                step *= np.arange(len(step)) == np.argmax(np.abs(step) / best.sds)
            yield step

    def try_step(self, step: np.ndarray) -> None:
        """Climb from a step away from the best mode, shortened until the start is not absurd."""
        best, parameters = self.modes[0], self.model.parameters
        is_log = np.array([p.prior.lower > -np.inf for p in parameters])
        step = np.where(is_log, np.clip(step, -_FARTHEST_LOG, _FARTHEST_LOG), step)
        lowest = best.height - _DEEPEST_FALL_A_ROW * (self.model.n_rows + len(step))
        self.objective.restart(best.theta)
        for _ in range(30):
            if self.objective.value(best.theta + step) > lowest:
                break
            step *= np.where([p.prior.upper < np.inf for p in parameters], 0.9, 0.5)
        self.objective.restart(best.theta + step)
        if best.has_multimodal_groups:
            self.objective.refit(best.theta + step)
        basis = best.basis if self.model.is_log_concave else self.climber.rough_basis
        self.climb_from(best.theta + step, basis)

    def scan(self) -> bool:
        """Walk the prior's range of the coordinate on which the modes differ most, a period say.

        Climb from the highest places on the way, and say whether a better mode came of it.
        """
        best, parameters = self.modes[0], self.model.parameters
        spreads = np.std([mode.theta for mode in self.modes], axis=0) / best.sds
        j, heights = spreads.argmax(), [-np.inf]
        count = int(np.clip(10 * spreads[j], 100, _MOST_SCANNED_POINTS))
        values = np.sort(draw_from_prior(parameters, self.rng, 8 * count)[:, j])[4::8]
        path = np.tile(best.theta, (count, 1))
        path[:, j] = [parameters[j].theta_at(value) for value in values]
        self.objective.return_to(best.groups)
        for theta in path:
            heights.append(
                -np.inf if self.climber.limit.is_reached else self.objective.value(theta)
            )
        rises = np.diff([*heights, -np.inf])
        tops = np.flatnonzero((rises[:-1] > 0) & (rises[1:] <= 0))
        for top in tops[np.argsort(-np.array(heights)[tops + 1])][:_STARTS_FROM_A_SCAN]:
            self.objective.return_to(best.groups)
            self.climb_from(path[top], best.basis)
        return self.modes[0] is not best


def _far_apart(modes: list[Mode]) -> list[Mode]:
    """A mode within the reach of a heavier one becomes a minor mode of that."""
    kept: list[Mode] = []
    for mode in modes:
        near = next((m for m in kept if m.squared_distance(mode.theta) < _REACH**2), None)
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
    affordable = max(_MOST_WORK / work.of_a_particle(model), _LEAST_EVALUATIONS)
    search.climber.limit = context.limit.capped(affordable)
    search.try_extreme_scales()
    for step in search.prior_starts() if uses("prior starts") else ():
        search.try_step(step)
    search.climber.limit = context.limit.capped(affordable)
    for _ in range(_MOST_SCANS):
        if len(search.modes) < _MODES_THAT_CALL_FOR_A_SCAN or not (uses("scan") and search.scan()):
            break

    best, middling = search.modes[0], search.modes[len(search.modes) // 2]
    is_doubtful = best.log_mass < middling.log_mass + _STANDING_OUT
    modes = [mode for mode in search.modes if mode.log_mass > best.log_mass - NEGLIGIBLE]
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
        n_regions=min(len(modes), _MOST_REGIONS) if has_regions else 1,
        is_search_unfinished=len(search.modes) >= _MANY_MODES and is_doubtful,
    )
