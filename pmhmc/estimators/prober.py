"""Looking at a model's latent law and groups' likelihoods from NumPy."""

import numpy as np

from pmhmc.estimators.latent import LatentEstimators
from pmhmc.estimators.law import EVALUATE
from pmhmc.estimators.rows import Rows, predict
from pmhmc.numerics.elementary import log
from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Lanes2, Lanes3, Struct


class _Probe(Struct):
    rows: Rows
    log_densities_and_slopes: Bound
    points: Lanes3  # (block, dimension, point)
    log_densities: Lanes2
    slopes: Lanes3


@Routine
def probe_groups(probe: _Probe, _: int) -> float:
    """Evaluate each group's log density, and its slope in x, at given points."""
    rows = probe.rows
    n_blocks, dimension, n_points = probe.points.shape
    for block in range(n_blocks):
        for d in range(dimension):
            for i in range(n_points):
                rows.latents[d, i] = probe.points[block, d, i]
        predict(rows, block)
        call(probe.log_densities_and_slopes, block)
        for i in range(n_points):
            probe.log_densities[block, i] = rows.log_densities[i] + log(rows.factors[i])
            for d in range(dimension):
                probe.slopes[block, d, i] = rows.latent_slopes[d, i]
    return 0.0


class Prober:
    """Keeps its arrays between calls, so it serves one thread."""

    def __init__(self, estimators: LatentEstimators) -> None:
        self._estimators = estimators
        size = estimators.n_values
        self._law, self._update_law = estimators.new_law(np.zeros(size), lane_zeros(size))
        self._probes: dict[int, Bound] = {}

    def law_at(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each component's mean, Cholesky factor and precision."""
        law = self._law
        law.values[:] = values
        self._update_law(EVALUATE)
        return tuple(lanes[..., 0].copy() for lanes in (law.means, law.scales, law.precisions))

    def _routine(self, n_points: int) -> Bound:
        if n_points not in self._probes:
            estimators, rows = self._estimators, self._estimators.new_rows(n_points)
            shape = (estimators.layout.n_blocks, estimators.dimension, n_points)
            probe = _Probe(
                rows=rows,
                log_densities_and_slopes=estimators.row_code.values_and_slopes.bind(rows),
                points=lane_zeros(*shape),
                log_densities=lane_zeros(shape[0], n_points),
                slopes=lane_zeros(*shape),
            )
            self._probes[n_points] = probe_groups.bind(probe)
        return self._probes[n_points]

    def probe(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's log density and its slope at `points`: (group, ..., dimension)."""
        layout, flat = self._estimators.layout, points.reshape(len(points), -1, points.shape[-1])
        routine = self._routine(flat.shape[1])
        probe = routine.struct
        probe.rows.values[:], probe.points[:] = values, layout.pack_groups(flat.mT)
        routine()
        log_densities = layout.unpack_groups(probe.log_densities).reshape(points.shape[:-1])
        return log_densities, layout.unpack_groups(probe.slopes).mT.reshape(points.shape)
