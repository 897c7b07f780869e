"""A revised plan, for a second run where the first mixed poorly in spite of warm-up."""

import logging
from dataclasses import replace

import numpy as np

from pmhmc.numerics.random import new_stream
from pmhmc.samplers.mixture import compiled_mixture, looked_up
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.students import FEWEST_TO_FIT, Sample, fit_students

logger = logging.getLogger(__name__)

POOR_SHARE, _WANTED_SHARE, _MOST_FACTOR, FEWEST_DRAWS = 0.17, 0.5, 4, 250
_NEW_WEIGHT = 0.3


def revised(
    plan: Plan,
    theta: np.ndarray,
    log_densities: np.ndarray,
    effective_share: float,
    has_diverged: bool,
    rng: np.random.Generator,
) -> Plan:
    """Make more moves a draw, and add components where the first run's draws were stuck."""
    schedule = plan.schedule
    assert schedule is not None
    factor, mixture = (
        float(np.clip(round(_WANTED_SHARE / effective_share), 1, _MOST_FACTOR)),
        schedule.mixture,
    )
    if schedule.jumps:
        proposed = looked_up(compiled_mixture(mixture, new_stream(rng)), theta).log_densities
        log_ratios = np.nan_to_num(log_densities - proposed)
        lacking = -np.expm1(np.minimum(np.median(log_ratios) + 1 - log_ratios, 0.0))
        if np.count_nonzero(lacking) >= FEWEST_TO_FIT:
            sample = Sample(theta, lacking / lacking.sum())
            mixture = mixture.joined_by(
                fit_students(mixture.regions[0].map, sample, _NEW_WEIGHT, rng)
            )
    logger.info(
        "Second run, with %g times the moves: %.0f%% of the first's draws were effective%s.",
        *(factor, 100 * effective_share, ", and it diverged" * has_diverged),
    )
    schedule = replace(
        schedule,
        mixture=mixture,
        step_size=min(schedule.step_size, schedule.length) / (3 if has_diverged else 1),
        **{
            name: factor * getattr(schedule, name)
            for name in ("trajectories", "jumps", "refreshes")
        },
    )
    return replace(plan, schedule=schedule)
