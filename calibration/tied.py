"""Quadrature for small groups of heavy-tailed rows, whose intercept may have a mode at each row.

The line is cut half way between the points where a mode can be: each row's residual, and 0. About
each such anchor, u = anchor + width sinh(t), and t gets a Gauss-Legendre rule.
"""

import numpy as np
from scipy.special import roots_legendre

from calibration.design import Array, Design
from calibration.families import Own
from calibration.likelihood import Likelihood

# The rule's cost grows with the square of a group's size.
LARGEST_GROUP, MOST_ROWS = 6, 250
# The standard normal prior leaves nothing beyond this.
FARTHEST = 8.0


def may_be_tied(design: Design) -> bool:
    is_small = np.bincount(design.groups).max() <= LARGEST_GROUP and len(design.y) <= MOST_ROWS
    return design.family == "student_t" and list(design.random) == ["Intercept"] and bool(is_small)


class TiedLikelihood(Likelihood):
    def __call__(self, fixed: Array, factor: Array, own: Own, guess: Array, nodes: int) -> Array:
        sd = self._reach[0, 0] * factor[0, 0, 0]
        members = self._members.tolil().rows
        # A short group's spare anchors are the last row here, which is 0.
        places = np.full((max(map(len, members)) + 1, len(members)), -1)
        for group, rows in enumerate(members):
            places[: len(rows), group] = rows
        residuals = np.vstack([(self.rows.y - fixed) / sd, 0 * sd])
        anchors = np.sort(np.clip(residuals[places], -FARTHEST, FARTHEST), axis=0)
        rim = np.full_like(anchors[:1], FARTHEST)
        cuts = np.concatenate([-rim, (anchors[1:] + anchors[:-1]) / 2, rim])
        width = 1 / np.hypot(1, sd / own["sigma"].min(axis=0))
        lows, highs = (np.arcsinh((ends - anchors) / width) for ends in (cuts[:-1], cuts[1:]))

        log_areas = np.full(anchors.shape[1:], -np.inf)
        points, weights = (each[:, None, None] for each in roots_legendre(nodes))
        for anchor, low, high in zip(anchors, lows, highs, strict=True):
            t = (high + low) / 2 + (high - low) / 2 * points
            us = anchor + width * np.sinh(t)
            heights = np.array([self.log_joint(fixed, factor, own, u[None]) for u in us])
            top = heights.max(axis=0)
            area = (weights * np.cosh(t) * np.exp(heights - top)).sum(axis=0) * (high - low) / 2
            with np.errstate(divide="ignore"):
                log_areas = np.logaddexp(log_areas, top + np.log(area * width))
        return log_areas.sum(axis=0) + self.family.constant(self.rows, own).sum(axis=0)
