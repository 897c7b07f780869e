"""The target at many values of theta and the same u, which is quicker together than one by one."""

import math

import numpy as np

from pmhmc.estimators.target import COMPLETE, DEFER, EVALUATIONS, VALUE, Likelihood, Target
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct
from pmhmc.samplers.mixture import VOID
from pmhmc.samplers.moves import copy


class Batch(Struct):
    """The target keeps its theta and its region."""

    target: Target
    region: Integers
    mode: int
    shards: Bound
    totals: Floats  # as many as are best evaluated at once
    extra_evaluations: Integers
    saved_theta: Floats
    theta: Floats2
    regions: Integers
    log_densities: Floats
    done: int = 0


@Routine
def evaluate_batch(batch: Batch, count: int) -> float:
    """Fill the next `count` log densities."""
    target, region, end = batch.target, batch.region[0], batch.done + count
    copy(target.theta, batch.saved_theta)
    for first in range(batch.done, end, batch.totals.size):
        together = range(first, min(first + batch.totals.size, end))
        for n in together:
            batch.log_densities[n] = -math.inf
            if batch.regions[n] != VOID:
                batch.region[0] = batch.regions[n]
                for a in range(target.theta.size):
                    target.theta[a] = batch.theta[n, a]
                batch.log_densities[n] = call(target.evaluate, batch.mode)
        if batch.mode == DEFER:
            call(batch.shards, COMPLETE)
            target.tally[EVALUATIONS] += batch.extra_evaluations[0]
            deferred = 0
            for n in together:
                if batch.regions[n] != VOID:
                    batch.log_densities[n] += batch.totals[deferred]
                    deferred += 1
    copy(batch.saved_theta, target.theta)
    batch.region[0], batch.done = region, end
    return count


def new_batch(target: Target, likelihood: Likelihood, count: int | None = None) -> Batch:
    """Make room for `count` values of theta; by default for as many as go at once."""
    shards = likelihood.shards
    totals = shards.struct.totals if shards else np.zeros(1)
    count = len(totals) if count is None else count
    return Batch(
        target=target,
        region=likelihood.region,
        mode=DEFER if shards else VALUE,
        shards=shards or likelihood.estimate,
        totals=totals,
        extra_evaluations=likelihood.extra_evaluations,
        saved_theta=np.zeros_like(target.theta),
        theta=np.zeros((count, len(target.theta))),
        regions=np.zeros(count, np.int64),
        log_densities=np.full(count, -np.inf),
    )
