"""Adaptive multiple importance sampling.

Each round draws from a mixture fitted to the rounds before it. All draws are weighed against the
average of all the mixtures.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from calibration.design import Array
from calibration.frames import Frame
from calibration.mixture import Mixture
from calibration.summary import Reference, summarise

TOLERABLE_FAILURES = 0.01

# From points, their frame and the round: log densities (NaN on a failure), and the quantities.
Target = Callable[[Array, Frame, int], tuple[Array, dict[str, Array]]]


@dataclass(frozen=True)
class Sample:
    reference: Reference
    points: Array
    weights: Array
    mixture: Mixture


def importance_sample(
    target: Target, mixture: Mixture, rng: np.random.Generator, count: int, most_rounds: int
) -> Sample:
    """Take rounds of `count` draws, until the summary is precise."""
    size = len(mixture.components[0].centre)
    points, log_proposal = np.empty((0, size)), np.empty(0)
    coordinates = {part.frame: (points, np.empty(0)) for part in mixture.components}
    mixtures, results = [], []
    for k in range(most_rounds):
        drawn = mixture.draw(rng, count)
        results += [target(part, frame, k) for frame, part in drawn.items()]
        fresh = np.vstack(list(drawn.values()))
        points, new = np.vstack([points, fresh]), {each: each.enter(fresh) for each in coordinates}
        mixtures.append(mixture)
        log_proposal = np.concatenate(
            [
                np.logaddexp(log_proposal, mixture.log_density(coordinates)),
                logsumexp([each.log_density(new) for each in mixtures], axis=0),
            ]
        )
        for frame, (positions, log_jacobian) in coordinates.items():
            coordinates[frame] = np.r_[positions, new[frame][0]], np.r_[log_jacobian, new[frame][1]]

        log_weights = np.concatenate([densities for densities, _ in results]) - log_proposal
        has_failed = np.isnan(log_weights)
        weights = softmax(np.where(has_failed, -np.inf, log_weights))
        counted = np.flatnonzero(weights)
        values = {
            name: np.concatenate([each[name] for _, each in results])[counted]
            for name in results[0][1]
        }
        found = summarise(values, weights[counted], counted)
        if k and found.is_precise:
            break
        mixture = mixture.refit(coordinates, weights).refit(coordinates, weights)
    failures = has_failed.mean()
    demand = {f"no likelihood at {failures:.0%} of the draws": failures <= TOLERABLE_FAILURES}
    return Sample(found.demanding(demand), points, weights, mixture)
