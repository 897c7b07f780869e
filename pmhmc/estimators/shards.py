"""A large likelihood in shards of groups, which cores share and which fit in the cache.

The shards depend on the data alone, and are added in their order, so the number of cores changes
no digit. Values that are known in advance can be *deferred*: each shard is then evaluated at all of
them while it is in the cache.
"""

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.rows import Rows
from pmhmc.estimators.target import COMPLETE, DEFER, GRADIENT, MOST_DEFERRED, VALUE
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Shared, Struct, for_another_thread
from pmhmc.numerics.threads import Team, current_cores, run_parts
from pmhmc.numerics.vector import WIDTH

# Work is counted in passes over a row, which take about a nanosecond.
_WORK_IN_A_SHARD, _LEAST_WORK, _MOST_SHARDS = 25_000, 100_000, 512
_PASSES_FOR_A_ROW, _ROWS_FOR_A_GROUP = 3, 4
# Each shard copies all values and has a gradient of its own, so it must do this much for each.
_WORK_FOR_A_VALUE = 16


def shard_edges(layout: Layout, n_particles: int, n_values: int) -> np.ndarray | None:
    """Return the blocks at which shards of even work begin and end, unless it is all too little."""
    rows = layout.block_starts + _ROWS_FOR_A_GROUP * np.arange(layout.n_blocks + 1)
    work = rows * WIDTH * (_PASSES_FOR_A_ROW + n_particles)
    count = min(work[-1] // max(_WORK_IN_A_SHARD, _WORK_FOR_A_VALUE * n_values), _MOST_SHARDS)
    if work[-1] < _LEAST_WORK or min(count, layout.n_blocks) < 2:
        return None
    count = 1 << (int(count).bit_length() - 1)  # which most numbers of cores divide
    return np.unique(np.searchsorted(work, np.arange(count + 1) * work[-1] // count))


class _Table(Struct):
    """The values to evaluate, and what each shard makes of each."""

    edges: Integers
    values: Floats2
    regions: Integers
    estimates: Floats2
    extra_evaluations: Floats2
    gradients: Floats2
    count: int = 0


class _Part(Struct):
    """One thread's estimator, and the arrays that it reads and writes."""

    table: Shared[_Table]
    estimate: Bound
    rows: Rows
    region: Integers
    extra_evaluations: Integers
    first: int = 0
    end: int = 0


@Routine
def _evaluate_part(part: _Part, mode: int) -> float:
    table, rows = part.table, part.rows
    values, gradient, tabled = rows.values, rows.entry_gradient, table.values
    for shard in range(part.first, part.end):
        rows.span[0], rows.span[1] = table.edges[shard], table.edges[shard + 1]
        for n in range(table.count):
            for j in range(values.size):
                values[j] = tabled[n, j]
            part.region[0] = table.regions[n]
            table.estimates[shard, n] = call(part.estimate, mode)
            table.extra_evaluations[shard, n] = part.extra_evaluations[0]
        gradients = table.gradients
        for j in range(gradient.size if mode == GRADIENT else 0):
            gradients[shard, j] = gradient[j]
    return 0.0


class _Shards(Struct):
    table: _Table
    team: Team
    entry: int
    parts: Integers
    rows: Rows
    region: Integers
    extra_evaluations: Integers
    totals: Floats  # of the values that were last completed


@inline
def _complete(shards: _Shards, mode: int) -> None:
    table, gradient = shards.table, shards.rows.entry_gradient
    run_parts(shards.team, shards.entry, shards.parts, mode)
    gradients, n_shards = table.gradients, table.estimates.shape[0]
    for n in range(table.count):
        total = extra = 0.0
        for shard in range(n_shards):
            total += table.estimates[shard, n]
            extra += table.extra_evaluations[shard, n]
        shards.totals[n] = total
        shards.extra_evaluations[0] += int(extra) // n_shards
    for shard in range(n_shards if mode == GRADIENT else 0):
        for j in range(gradient.size):
            gradient[j] = gradients[shard, j] + (gradient[j] if shard else 0.0)
    table.count = 0


@Routine
def _estimate(shards: _Shards, mode: int) -> float:
    table, values, shards.extra_evaluations[0] = shards.table, shards.rows.values, 0
    if mode != COMPLETE:
        tabled, n = table.values, table.count
        for j in range(values.size):
            tabled[n, j] = values[j]
        table.regions[n], table.count = shards.region[0], n + 1
    if mode == DEFER:
        return 0.0
    _complete(shards, VALUE if mode == COMPLETE else mode)
    return shards.totals[0]


def in_shards(
    edges: np.ndarray, estimate: Bound, rows: Rows, region: np.ndarray, extra: np.ndarray
) -> Bound:
    """Take an estimator with the arrays that it works on, and return one that works on them too."""
    count, cores = len(edges) - 1, current_cores()
    table = _Table(
        edges=edges,
        values=np.zeros((MOST_DEFERRED, len(rows.values))),
        regions=np.zeros(MOST_DEFERRED, np.int64),
        estimates=np.zeros((count, MOST_DEFERRED)),
        extra_evaluations=np.zeros((count, MOST_DEFERRED)),
        gradients=np.zeros((count, len(rows.values))),
    )
    whole = _Part(table=table, estimate=estimate, rows=rows, region=region, extra_evaluations=extra)
    parts = [for_another_thread(whole, {}) for _ in range(min(cores.count, count))]
    for index, part in enumerate(parts):
        part.first, part.end = index * count // len(parts), (index + 1) * count // len(parts)
    shards = _Shards(
        table=table,
        team=cores.team(len(parts)),
        entry=_evaluate_part.compile().address,
        parts=np.array([part.address for part in parts], np.int64),
        rows=rows,
        region=region,
        extra_evaluations=extra,
        totals=np.zeros(MOST_DEFERRED),
    )
    shards.kept_alive["each part"] = parts
    return _estimate.bind(shards)
