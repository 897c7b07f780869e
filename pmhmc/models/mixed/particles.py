"""Which of a mixed model's factors gets the particles, if any does."""

from collections.abc import Sequence

from pmhmc.models.structures.levels import Levels
from pmhmc.models.structures.structure import Structure

# Particles may make a factorisation this many times as dear, and add this much work for each row.
_DEARER, _WORK_FOR_A_ROW = 2, 10


def particle_factor(
    structures: Sequence[Structure], n_parameters: int, n_rows: int
) -> Levels | None:
    """Take the plain factor with the most levels, unless it would fill a series' or a map's factor.

    Its effects are eliminated first, which links all the others that one of its levels meets.
    """
    plain = [each for each in structures if type(each) is Levels]
    largest = max(reversed(plain), key=lambda each: len(each.labels), default=None)
    if all(each.is_curve or each in plain for each in structures):
        return largest
    from pmhmc.estimators.effects.forms import (  # SciPy's sparse is slow to load
        System,
        within_the_limit,
    )

    every = System([each.term for each in structures], None, n_parameters, n_rows)
    least = within_the_limit(every.exact_elimination()).pattern.work
    if not largest or any(each.is_residual for each in structures):
        return None
    others = [each.term for each in structures if each is not largest]
    affordable = int(_DEARER * least + _WORK_FOR_A_ROW * n_rows)
    return (
        largest
        if System(others, largest.term, n_parameters, n_rows).exact_elimination(affordable)
        else None
    )
