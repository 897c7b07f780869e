"""The reference for structured terms: that for several factors, with more care for small sds."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.crossed.proposal import first_proposal
from calibration.design import Array
from calibration.frames import Frame
from calibration.importance import importance_sample
from calibration.mixture import Component, Coordinates, Mixture
from calibration.structured.posterior import StructuredPosterior
from calibration.summary import Reference

ROUND, VALUES_AT_ONCE = 1200, 24
# Draws of the effects for each value of the scales, by round.
EFFECT_DRAWS = (8, 8, 16, 16, 32, 32, 64, 64)
# The share of the draws that go down the tail of each log sd, and how far.
TAIL_SHARE, TAIL_REACH = 0.15, 1.5


@dataclass(frozen=True)
class TailedMixture(Mixture):
    """Keeps a component on the way to each sd's zero, which refitting would draw into the bulk."""

    sd_places: list[int]

    def _defended(self) -> list[Component]:
        main = max(self.components, key=lambda each: each.share)
        share = TAIL_SHARE * sum(each.share for each in self.components)
        tails = [
            Component(main.frame, share, main.centre - step, main.shape + np.outer(step, step))
            for step in TAIL_REACH * np.eye(len(main.centre))[self.sd_places]
        ]
        return Mixture(self.components + tails)._defended()

    def refit(self, coordinates: Coordinates, weights: Array) -> Mixture:
        return replace(self, components=super().refit(coordinates, weights).components)


@np.errstate(all="ignore")
def compute_structured_reference(posterior: StructuredPosterior, seed: int = 0) -> Reference:
    """Return the posterior's summary, and whatever casts doubt on it."""
    rng, (first, log_masses) = np.random.default_rng(seed), first_proposal(posterior)

    def target(scales: Array, _: Frame, k: int) -> tuple[Array, dict[str, Array]]:
        inside = np.flatnonzero((scales == np.clip(scales, *posterior.bounds.T)).all(axis=1))
        heights = np.full(len(scales), -np.inf)
        beta = np.zeros((len(scales), posterior.population.X.shape[1]))
        for part in np.array_split(inside, len(inside) // VALUES_AT_ONCE):
            heights[part], beta[part] = posterior.estimate(scales[part], rng, EFFECT_DRAWS[k])
        heights[inside] += posterior.log_prior(scales[inside])
        return heights, posterior.quantities(scales, beta)

    mixture = TailedMixture(first.components, posterior.sd_places)
    sample = importance_sample(target, mixture, rng, ROUND, len(EFFECT_DRAWS))
    return replace(sample.reference, mode_log_masses=log_masses)
