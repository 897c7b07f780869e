"""A structure's levels as groups, so that a level's own effect can be integrated out.

Given all the others, effect i is normal with mean b_i - (Qb)_i / Q_ii and variance 1 / Q_ii. Its
place among the values takes that mean. Its sd is one more value, which a further predictor brings
to its rows, where it multiplies the group's standard normal latent variable.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.prior import Prior
from pmhmc.models.structures.structure import Structure


class LeftOut:
    """It stands in for the structure, whose first effects must be those of its factor's levels."""

    def __init__(self, structure: Structure, n_levels: int, sd_predictor: int) -> None:
        self._structure, self._count, whole = structure, n_levels, structure.term
        own = whole.design.where(whole.design.positions < n_levels)
        sds = own._replace(
            predictors=np.full(len(own.rows), sd_predictor), positions=whole.size + own.positions
        )
        self.term = replace(
            whole, size=whole.size + n_levels, design=Entries.joined(whole.design, sds)
        )

    def held(self, values: np.ndarray, effects: Mapping[Structure, np.ndarray]) -> np.ndarray:
        prior, count = Prior([self._structure.term], values.shape[1]), self._count
        held = np.pad(effects[self._structure], ((0, 0), (0, count)))
        for row, entries in zip(held, prior.entries_at(values), strict=True):
            precisions = prior.diagonal(entries)[:count]
            row[:count] -= prior.times(entries, row[: prior.size])[:count] / precisions
            row[prior.size :] = precisions**-0.5
        return held
