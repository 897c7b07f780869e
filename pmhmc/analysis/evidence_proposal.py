"""A proposal for the evidence: the sampler's kind of mixture, fitted to a fit's draws."""

from dataclasses import replace

import numpy as np

from pmhmc.estimators.target import new_tally
from pmhmc.models.base import Model
from pmhmc.numerics.random import new_stream
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.mixture import Mixture, Student, compiled_mixture, looked_up
from pmhmc.samplers.triangular_map import TriangularMap
from pmhmc.tuning.climbing import MANY_COORDINATES, Climber
from pmhmc.tuning.objective import new_objective
from pmhmc.tuning.students import Sample, fit_students

_COUNTS, _MOST_DRAWS = (1, 2, 4, 8), 4000
_TRUSTS = (0.3, 1, 3, 10, 100)  # in the curvature, as multiples of that in the draws
# The share, freedom and width of the components that guard the tails.
_GUARD_SHARE, _GUARD_FREEDOM, _GUARD_WIDTH = 0.15, 3, 1.3


def _root_of(*parts: np.ndarray) -> np.ndarray:
    """Return a root of the sum of part' part, which is never formed, to keep its digits."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r")).T


def _root_by_curvature(model: Model, frame: TriangularMap) -> np.ndarray:
    objective = new_objective(model, new_tally())
    objective.restart(frame.centre)
    objective.refit(frame.centre)
    climber = Climber(objective, lambda _: None, Limit(objective.tally))
    return climber.whitened(frame.centre, objective.gradient(frame.centre)[1], frame.matrix)[0]


def _fitted(model: Model, draws: np.ndarray) -> list[Student]:
    """Fit several numbers of components, and keep those that do best on held-out draws."""
    points, rng = draws[:: -(-len(draws) // _MOST_DRAWS)], np.random.default_rng(0)
    is_held_out = np.arange(len(points)) * 20 // len(points) % 4 == 0
    training, centre = points[~is_held_out], points.mean(axis=0)
    frame = TriangularMap.linear(centre, _root_of((points - centre) / len(points) ** 0.5), 0)
    sample = Sample(training, np.full(len(training), 1 / len(training)))
    trials = [fit_students(frame, sample, 1.0, rng, count) for count in _COUNTS]
    if len(centre) > MANY_COORDINATES:  # the curvature then tells more than the draws can
        [single], guess = trials[0], _root_by_curvature(model, frame)
        roots = [_root_of(single.root.T, t**0.5 * guess.T) / (1 + t) ** 0.5 for t in _TRUSTS]
        trials += [[replace(single, root=root)] for root in roots]

    def score(students: list[Student]) -> float:
        compiled = compiled_mixture(Mixture.of(students), new_stream(rng))
        return looked_up(compiled, points[is_held_out]).log_densities.mean()

    return max(trials, key=score)


def proposal_for(model: Model, clouds: list[np.ndarray]) -> Mixture:
    """Give each cloud of draws an equal share, and add heavier tails."""
    students = []
    for core in (each for cloud in clouds for each in _fitted(model, cloud)):
        guard = Student(
            _GUARD_SHARE * core.weight, _GUARD_FREEDOM, core.centre, _GUARD_WIDTH * core.root
        )
        students += [replace(core, weight=(1 - _GUARD_SHARE) * core.weight), guard]
    return Mixture.of(students)
