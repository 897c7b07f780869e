"""A revised plan, for a second run where the first mixed poorly in spite of warm-up.

The first run's draws are thrown away, so it only serves as a longer warm-up.
"""

import logging
from dataclasses import replace

import numpy as np

from pmhmc.numerics.random import new_stream
from pmhmc.samplers.mixture import Mixture, compiled_mixture, looked_up
from pmhmc.tuning.options import MOVES, SECOND_RUN
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.students import FEWEST_TO_FIT, Sample, fit_students

logger = logging.getLogger(__name__)


def _widened(
    mixture: Mixture, theta: np.ndarray, log_densities: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """Add components where posterior / mixture is over e times its median, since jumps stick."""
    proposed = looked_up(compiled_mixture(mixture, new_stream(rng)), theta).log_densities
    log_ratios = np.nan_to_num(log_densities - proposed)
    lacking = -np.expm1(np.minimum(np.median(log_ratios) + 1 - log_ratios, 0.0))
    if np.count_nonzero(lacking) < FEWEST_TO_FIT:
        return mixture
    # A stuck chain's repeats are one point, or a component would shrink onto it.
    points, owners = np.unique(theta, axis=0, return_inverse=True)
    frame, sample = (
        mixture.regions[0].map,
        Sample(points, np.bincount(owners, lacking / lacking.sum())),
    )
    return mixture.joined_by(fit_students(frame, sample, SECOND_RUN.new_weight, rng))


def revised(
    plan: Plan,
    theta: np.ndarray,
    log_densities: np.ndarray,
    effective_share: float,
    has_diverged: bool,
    rng: np.random.Generator,
) -> Plan:
    """Make more moves a draw, with a wider mixture, and after a divergence with shorter steps."""
    old = plan.schedule
    assert old is not None
    wanted = np.round(MOVES.effective_share / np.float64(effective_share))
    repeats = float(np.clip(wanted, 1, SECOND_RUN.most_repeats))
    logger.info(
        "Second run, with %g times the moves: %.0f%% of the first's draws were effective%s.",
        *(repeats, 100 * effective_share, ", and it diverged" * has_diverged),
    )
    schedule = replace(
        old,
        mixture=_widened(old.mixture, theta, log_densities, rng) if old.jumps else old.mixture,
        step_size=old.length / old.n_steps / (SECOND_RUN.refinement if has_diverged else 1),
        trajectories=repeats * old.trajectories,
        jumps=repeats * old.jumps,
        renewals=repeats * old.renewals,
        refreshes=repeats * old.refreshes,
    )
    return replace(plan, schedule=schedule)
