"""The modes of theta, and their shares of the posterior by Laplace's approximation.

After the first climb, others start from the two extremes of the latent law's scales. With these
held large, coefficients settle at what they are within groups, and with them small at their pooled
values. More start from the prior, for as long as new modes keep appearing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pmhmc.errors import InputError
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.faults import describe_faults
from pmhmc.parameters.scalars import draw_from_prior, to_theta, to_values
from pmhmc.samplers.charts import scaled_inverse
from pmhmc.tuning import work
from pmhmc.tuning.climbing import Climber, Summit
from pmhmc.tuning.group_search import GroupModes
from pmhmc.tuning.matrices import normalised
from pmhmc.tuning.objective import Objective

# Modes with less than e^-9 of the best one's mass are left out.
_NEGLIGIBLE = 9.0
_SAME_SQUARED_DISTANCE, _SAME_HEIGHT = 2.0, 0.5
_VALLEY_DEPTH, _PATH = 1.5, np.linspace(0.1, 0.9, 7)
_LARGER_LOG_SCALE, _SMALLER_LOG_SCALE = 3.0, -3.0
# Starts from the prior: some in any case, and more for each mode beyond the first.
_STARTS_IF_CONCAVE, _STARTS_IF_TAME, _STARTS_FOR_OTHERS = 1, 4, 16
_STARTS_FOR_EACH_RIVAL, _MOST_STARTS = 8, 100
# No more than this many begin once the search has cost about a second, as it soon does on large
# data, or where groups have several modes.
_STARTS_AT_ANY_COST, _AFFORDABLE_WORK = 8, 1e9
# A start keeps its logs and logits this near the best mode, and may be this much worse a row.
_FARTHEST_LOG, _DEEPEST_FALL_A_ROW = 4.0, 10.0
_MOST_LOOKS, _MOST_SCALES_TRIED_ALONE = 6, 3
_MODES_THAT_CALL_FOR_A_SCAN, _MOST_SCANS, _MOST_SCANNED_POINTS, _STARTS_FROM_A_SCAN = 3, 3, 4000, 6
# With this many modes, the best must be so many nats above a middling one to be believed.
_MANY_MODES, _STANDING_OUT = 12, 15.0
_DEEPEST_SPUR, _SPUR_WIDTH = 14.0, 1.2


@dataclass
class Mode(Summit):
    groups: GroupModes | None

    @property
    def covariance(self) -> np.ndarray:
        return self.basis @ self.basis.T

    def __post_init__(self) -> None:
        self.shoulders: list[Mode] = []  # lesser summits that no valley parts from this one
        self.whitener = scaled_inverse(self.basis)
        self.log_mass = self.height + np.linalg.slogdet(self.basis)[1]

    @property
    def has_rivals(self) -> bool:
        """Whether some group's latent variable has several modes here."""
        return bool(self.groups and self.groups.rivals)

    def holds(self, summit: Summit) -> bool:
        return summit.height < self.height + _SAME_HEIGHT and self.is_near(summit.theta)

    def is_near(self, theta: np.ndarray) -> bool:
        gap = self.whitener @ (theta - self.theta)
        return bool(gap @ gap < _SAME_SQUARED_DISTANCE)


def shares_of(modes: list[Mode]) -> np.ndarray:
    return normalised(np.array([mode.log_mass for mode in modes]))


def not_finite_error(model: Model, values: np.ndarray) -> InputError:
    place = ", ".join(f"{p.name} = {v:.4g}" for p, v in zip(model.parameters, values, strict=True))
    cause = describe_faults(model, values) or "Check that the model allows every row of the data."
    return InputError(
        f"The model is zero or undefined at the start ({place}). {cause} "
        "If other values would suit every row, give them in init."
    )


class _Search:
    def __init__(self, objective: Objective, on_step: Callable[[], None]) -> None:
        self.objective, self.model = objective, objective.model
        self.climber = Climber(objective, on_step)
        self.modes: list[Mode] = []  # distinct ones, the heaviest first
        self.known: list[Mode] = []  # those, and the summits that count as parts of them

    def is_known(self, summit: Summit) -> bool:
        return any(mode.holds(summit) for mode in self.known)

    def climb_from(self, theta: np.ndarray, basis: np.ndarray) -> None:
        summit = self.climber.climb(theta, basis, self.is_known)
        for look in range(_MOST_LOOKS):
            if summit.height == -np.inf or self.is_known(summit):
                return
            groups, has_changed = self.objective.look_around(summit.theta)
            if not has_changed or look == _MOST_LOOKS - 1:
                break
            before = Mode(**vars(summit), groups=groups)
            summit = self.climber.climb(summit.theta, summit.basis, self.is_known)
            if summit.height > -np.inf and before.is_near(summit.theta):
                break
            self.known.append(before)
        self._add(Mode(**vars(summit), groups=groups))

    def _add(self, new: Mode) -> None:
        self.known.append(new)
        kept = [new]
        for old in self.modes:
            matters = min(old.log_mass, new.log_mass) > self.modes[0].log_mass - _NEGLIGIBLE
            if matters and self._is_relabelled(old, new):
                return
            if not (matters and self._is_joined(old, new)):
                kept.append(old)
            elif new.height < old.height + _SAME_HEIGHT:
                old.shoulders.append(new)
                return
            else:
                new.shoulders += [old, *old.shoulders]
        self.modes = sorted(kept, key=lambda mode: -mode.log_mass)

    def _is_joined(self, first: Mode, second: Mode) -> bool:
        """Whether no valley lies on the straight path between them."""
        floor = min(first.height, second.height) - _VALLEY_DEPTH
        path = first.theta + _PATH[:, None] * (second.theta - first.theta)
        return all(self.objective.value(theta) > floor for theta in path)

    def _is_relabelled(self, first: Mode, second: Mode) -> bool:
        """Whether they differ only in the order of a mixture's components."""
        model = self.model
        if not isinstance(model, FormulaModel) or model.estimators.n_components == 1:
            return False
        prober = self.objective.prober  # type: ignore[attr-defined]
        laws = [prober.law_at(to_values(model.parameters, m.theta))[0] for m in (first, second)]
        ordered = [means[np.argsort(means[:, 0])] for means in laws]
        is_swapped = np.abs(ordered[0] - ordered[1]).max() < 0.5 * np.abs(laws[0] - laws[1]).max()
        return bool(is_swapped) and abs(first.height - second.height) < _SAME_HEIGHT

    def try_extreme_scales(self) -> None:
        if not isinstance(self.model, FormulaModel):
            return
        first, parameters = self.modes[0], self.model.parameters
        estimators = self.model.estimators
        laws = [estimators.generated, *(factor.generated for factor in estimators.outer)]
        priors = {j: parameters[j].prior for law in laws for j in law.law_positions}
        held = np.array([j for j, p in priors.items() if p.lower == 0 and p.upper == np.inf], int)
        start = to_theta(parameters, np.array([p.start for p in parameters]))
        if not len(held):
            return
        larger = np.maximum(first.theta, start) + _LARGER_LOG_SCALE
        smaller = np.minimum(first.theta, start) + _SMALLER_LOG_SCALE
        alone = list(held[:, None]) if 1 < len(held) <= _MOST_SCALES_TRIED_ALONE else []
        for extreme, chosen in [(larger, held), *((smaller, each) for each in (held, *alone))]:
            theta = first.theta.copy()
            theta[chosen] = extreme[chosen]
            self.objective.return_to(first.theta, first.groups)
            foot = self.climber.climb_holding(theta, first.basis, chosen)
            if extreme is smaller:
                self._note_spur(foot, first, chosen)
            self.climb_from(foot.theta, first.basis)

    def _note_spur(self, foot: Summit, mode: Mode, scales: np.ndarray) -> None:
        """A scale that looks well known can still have a long, thin tail towards zero."""
        sds = np.linalg.norm(mode.basis, axis=1)
        if foot.height > mode.height - _DEEPEST_SPUR and (sds[scales] < _SPUR_WIDTH / 2).any():
            is_free = np.array([p.prior.upper < np.inf for p in self.model.parameters])
            is_free[scales] = True  # and with them any correlations
            priors = [p.prior for p in self.model.parameters]
            widths = [p.scale / 2 if p.has_flat_tails else _SPUR_WIDTH for p in priors]
            wider = np.hstack([mode.basis, np.diag(is_free * widths)])
            basis = np.asarray(np.linalg.qr(wider.T, mode="r")).T
            mode.shoulders.append(Mode(foot.theta, foot.height, basis, mode.groups))

    def try_prior(self, theta: np.ndarray) -> None:
        best, parameters = self.modes[0], self.model.parameters
        is_log = np.array([p.prior.lower > -np.inf for p in parameters])
        step = np.where(
            is_log, np.clip(theta - best.theta, -_FARTHEST_LOG, _FARTHEST_LOG), theta - best.theta
        )
        lowest = best.height - _DEEPEST_FALL_A_ROW * (self.model.n_rows + len(theta))
        self.objective.restart(best.theta)
        for _ in range(30):
            if self.objective.value(best.theta + step) > lowest:
                break
            step *= np.where([p.prior.upper < np.inf for p in parameters], 0.9, 0.5)
        self.objective.restart(best.theta + step)
        if best.has_rivals:
            self.objective.look_around(best.theta + step)
        basis = best.basis if self.model.is_log_concave else self.climber.rough_basis
        self.climb_from(best.theta + step, basis)

    def scan(self, rng: np.random.Generator) -> bool:
        """Walk the prior's range of the coordinate on which the modes differ most, a period say.

        Climb from the highest places on the way, and say whether a better mode came of it.
        """
        best, parameters = self.modes[0], self.model.parameters
        sds = np.linalg.norm(best.basis, axis=1)
        spreads = np.std([mode.theta for mode in self.modes], axis=0) / sds
        j, affordable = spreads.argmax(), _AFFORDABLE_WORK / work.evaluation(self.model, 16)
        count = int(np.clip(10 * spreads[j], 100, max(min(_MOST_SCANNED_POINTS, affordable), 100)))
        values = np.sort(draw_from_prior(parameters, rng, 8 * count)[:, j])[4::8]
        path = np.tile(best.theta, (count, 1))
        path[:, j] = [parameters[j].theta_at(value) for value in values]
        self.objective.return_to(best.theta, best.groups)
        heights = np.array([-np.inf, *map(self.objective.value, path), -np.inf])
        tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
        for top in tops[np.argsort(-heights[tops + 1])][:_STARTS_FROM_A_SCAN]:
            self.objective.return_to(best.theta, best.groups)
            self.climb_from(path[top], best.basis)
        return self.modes[0] is not best

    def prior_starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Every other start changes a single coordinate of the best mode."""
        model, parameters = self.model, self.model.parameters
        usual = _STARTS_IF_TAME if model.is_tame else _STARTS_FOR_OTHERS
        usual = _STARTS_IF_CONCAVE if model.is_log_concave else usual
        unit_cost = work.evaluation(model, 16) / (16 * model.n_groups)
        for count in range(_MOST_STARTS):
            rivals = len(self.modes) - 1
            if count >= usual + rivals * min(_STARTS_FOR_EACH_RIVAL, 2 * usual):
                return
            is_dear = self.objective.tally[0] * unit_cost > _AFFORDABLE_WORK
            if count >= _STARTS_AT_ANY_COST and (is_dear or self.modes[0].has_rivals):
                return
            theta = to_theta(parameters, draw_from_prior(parameters, rng, 1)[0])
            if count % 2:
                is_changed = np.arange(len(theta)) == self._widest_disagreement(theta)
                theta = np.where(is_changed, theta, self.modes[0].theta)
            yield theta

    def _widest_disagreement(self, theta: np.ndarray) -> int:
        """Return the coordinate on which the prior's draw is the most sds from the best mode."""
        best = self.modes[0]
        return int(np.argmax(np.abs(theta - best.theta) / np.linalg.norm(best.basis, axis=1)))


@np.errstate(all="ignore")
def find_modes(
    objective: Objective,
    start: np.ndarray,
    rng: np.random.Generator,
    on_step: Callable[[], None] = lambda: None,
) -> tuple[list[Mode], bool]:
    """Return the modes that matter, the heaviest first, and leave the objective at that one.

    Also say whether there were so many, none standing out, that a better one may have been missed.
    """
    search, theta = _Search(objective, on_step), to_theta(objective.model.parameters, start)
    objective.restart(theta)
    objective.look_around(theta)
    search.climb_from(theta, search.climber.rough_basis)
    if not search.modes:
        raise not_finite_error(objective.model, start)
    search.try_extreme_scales()
    for theta in search.prior_starts(rng):
        search.try_prior(theta)
    for _ in range(_MOST_SCANS):
        if len(search.modes) < _MODES_THAT_CALL_FOR_A_SCAN or not search.scan(rng):
            break
    best, middling = search.modes[0], search.modes[len(search.modes) // 2]
    is_unfinished = (
        len(search.modes) >= _MANY_MODES and best.log_mass < middling.log_mass + _STANDING_OUT
    )
    objective.return_to(best.theta, best.groups)
    return [
        mode for mode in search.modes if mode.log_mass > best.log_mass - _NEGLIGIBLE
    ], is_unfinished
