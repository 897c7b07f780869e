"""Looking at a model's latent law and groups' likelihoods from NumPy."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pmhmc.estimators.latent import LatentEstimators
from pmhmc.estimators.law import EVALUATE
from pmhmc.estimators.rows import Rows, predict, predictors_of, strips_of, to_groups, to_rows
from pmhmc.estimators.target import EVALUATIONS, PARTICLES, new_tally
from pmhmc.numerics.elementary import absolute, log
from pmhmc.numerics.lanes import lane_sum, lane_zeros, less, spread, where
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats3, Integers, Lanes1, Lanes2, Lanes3, Lanes4, Struct
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.scalars import Parameter

if TYPE_CHECKING:
    from pmhmc.estimators.effects.row_sites import EffectsFit


class _Probe(Struct):
    rows: Rows
    log_densities_and_slopes: Bound
    points: Lanes3  # (block, dimension, point)
    log_densities: Lanes2
    slopes: Lanes3
    # Sums over the points of the rows' slopes in their predictors, where any are asked for.
    coefficients: Lanes4  # (block, component, dimension, point of that component)
    row_sums: Lanes3  # (row and predictor, component, dimension)
    row_products: Lanes3  # (block, component, dimension): those times the predictors, summed


@inline
def _sum_row_slopes(probe: _Probe, block: int) -> None:
    rows, coefficients = probe.rows, probe.coefficients
    n_components, dimension, count = coefficients.shape[1:]
    first, strip_coefficients = rows.block_starts[block] * rows.n_predictors, rows.strip_weights
    for strip in strips_of(rows, block):
        for k in range(n_components):
            for d in range(dimension):
                for i in range(count):
                    strip_coefficients[i] = to_rows(
                        rows, block, strip, coefficients[block, k, d, i]
                    )
                product = spread(0.0)
                for r in predictors_of(rows, block, strip):
                    total = spread(0.0)
                    for i in range(count):
                        term = strip_coefficients[i] * rows.predictor_slopes[k * count + i, r]
                        total += where(less(absolute(term), math.inf), term, 0.0)
                    probe.row_sums[first + r, k, d] = total
                    product += total * rows.predictors[r]
                probe.row_products[block, k, d] += to_groups(rows, block, strip, product)


@Routine
def probe_groups(probe: _Probe, with_row_sums: int) -> float:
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
        if with_row_sums:
            _sum_row_slopes(probe, block)
    return 0.0


class _RowProbe(Struct):
    rows: Rows
    log_densities_and_slopes: Bound
    real: Lanes1
    row_numbers: Integers  # (slot and lane); padding has the row that it repeats
    present: Floats
    predictors: Floats  # three of the rows' own arrays, flat
    shared_slopes: Floats
    particle_slopes: Floats
    additions: Floats3  # (node, row, predictor)
    slopes: Floats3
    totals: Floats


@Routine
def probe_rows(probe: _RowProbe, _: int) -> float:
    """Evaluate the rows with additions to their predictors, at the latent variables in `rows`."""
    rows, numbers, count = probe.rows, probe.row_numbers, probe.rows.n_predictors
    predictors, shared, additions = probe.predictors, probe.shared_slopes, probe.additions
    for block in range(probe.real.size):
        first, last = WIDTH * rows.block_starts[block], WIDTH * rows.block_starts[block + 1]
        for node in range(probe.totals.size):
            predict(rows, block)
            for cell in range(last - first):
                for e in range(count):
                    place = (cell // WIDTH * count + e) * WIDTH + cell % WIDTH
                    predictors[place] += additions[node, numbers[first + cell], e]
            call(probe.log_densities_and_slopes, block)
            by_group = rows.log_densities[0] + log(rows.factors[0])
            probe.totals[node] += lane_sum(where(probe.real[block], by_group, 0.0))
            for cell in range(last - first):
                for e in range(count if probe.present[first + cell] else 0):
                    place = (cell // WIDTH * count + e) * WIDTH + cell % WIDTH
                    slope = shared[place] + probe.particle_slopes[place]
                    probe.slopes[node, numbers[first + cell], e] = slope
    return 0.0


class Prober:
    """Keeps its arrays between calls, so it serves one thread."""

    def __init__(self, estimators: LatentEstimators, tally: np.ndarray | None = None) -> None:
        self.tally = new_tally() if tally is None else tally
        self.estimators = estimators
        size = estimators.n_parameters
        self._law, self._update_law = estimators.new_law(np.zeros(size), lane_zeros(size))
        self._probes: dict[int, Bound] = {}

    def law_at(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each component's mean, Cholesky factor and precision."""
        law = self._law
        law.values[:] = values[: len(law.values)]
        self._update_law(EVALUATE)
        return tuple(lanes[..., 0].copy() for lanes in (law.means, law.scales, law.precisions))

    def _routine(self, n_points: int) -> Bound:
        if n_points not in self._probes:
            estimators, rows = self.estimators, self.estimators.new_rows(n_points)
            shape = (estimators.layout.n_blocks, estimators.dimension, n_points)
            probe = _Probe(
                rows=rows,
                log_densities_and_slopes=estimators.row_densities(rows),
                points=lane_zeros(*shape),
                log_densities=lane_zeros(shape[0], n_points),
                slopes=lane_zeros(*shape),
                coefficients=lane_zeros(0, 0, 0, 0),
                row_sums=lane_zeros(0, 0, 0),
                row_products=lane_zeros(0, 0, 0),
            )
            self._probes[n_points] = probe_groups.bind(probe)
        return self._probes[n_points]

    def _count(self, points: np.ndarray) -> None:
        self.tally[PARTICLES] += points[..., 0].size
        self.tally[EVALUATIONS] += 2 * points.shape[1] // self.estimators.n_components

    def probe(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's log density and its slope at `points`: (group, ..., dimension)."""
        layout, flat = self.estimators.layout, points.reshape(len(points), -1, points.shape[-1])
        routine = self._routine(flat.shape[1])
        probe = routine.struct
        probe.rows.values[:], probe.points[:] = values, layout.pack_groups(flat.mT)
        routine()
        self._count(flat)
        log_densities = layout.unpack_groups(probe.log_densities).reshape(points.shape[:-1])
        return log_densities, layout.unpack_groups(probe.slopes).mT.reshape(points.shape)

    def fit_effects(
        self,
        parameters: Sequence[Parameter],
        values: np.ndarray,
        start: "EffectsFit | None",
        is_final: bool = False,
    ) -> "EffectsFit | None":
        """Fit the site of the effects without particles, if there are any."""
        estimators, layout = self.estimators, self.estimators.layout
        if not estimators.terms:
            return None
        from pmhmc.estimators.effects.row_sites import RowSites  # SciPy's sparse is slow to load

        rows = estimators.new_rows(1)
        probe = _RowProbe(
            rows=rows,
            log_densities_and_slopes=estimators.row_densities(rows),
            real=layout.real,
            row_numbers=layout.rows.ravel(),
            present=layout.present.ravel(),
            predictors=rows.predictors.ravel(),
            shared_slopes=rows.predictor_gradient.ravel(),
            particle_slopes=rows.predictor_slopes.ravel(),
            additions=np.zeros((0, 0, 0)),
            slopes=np.zeros((0, 0, 0)),
            totals=np.zeros(0),
        )

        def row_slopes(values: np.ndarray, additions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows.values[: len(values)], probe.additions = values, additions
            probe.slopes, probe.totals = np.zeros_like(additions), np.zeros(len(additions))
            rows.latents[:, 0] = self.law_at(values)[0][0, :, None]
            probe_rows.bind(probe)()
            self.tally += len(additions) * layout.n_groups, 2 * len(additions)
            return probe.totals, probe.slopes

        means = [j for j in estimators.law_positions if parameters[j].prior.lower == -np.inf]
        scalars = sorted({*estimators.scalar_positions, *means})
        sites = RowSites(estimators.system, row_slopes, estimators.design, parameters, scalars)
        return sites.fit(values, start, is_final)

    def log_laws(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the law's log density less its height, at (group, component, point, dimension)."""
        means, _, precisions = self.law_at(values)
        offsets = points - means[:, None]
        pulls = offsets * precisions if means.shape[1] == 1 else offsets @ precisions
        return -0.5 * np.sum(pulls * offsets, axis=-1)

    def log_posteriors(self, values: np.ndarray, points: np.ndarray) -> tuple:
        """Return x's log posterior, up to a constant, and the likelihood's slope: all finite."""
        log_likelihoods, slopes = self.probe(values, points)
        logs = log_likelihoods + self.log_laws(values, points)
        return np.where(np.isfinite(logs), logs, -1e300), np.where(np.isfinite(slopes), slopes, 0.0)

    def sum_row_slopes(
        self, values: np.ndarray, points: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sum each row's slope in its predictors over points, with the given coefficients.

        Both are (group, component, point, dimension). Returns the sums in lanes, and for each group
        their product with its rows' predictors.
        """
        estimators, (n_groups, n_components, _, dimension) = self.estimators, points.shape
        layout, flat = estimators.layout, points.reshape(n_groups, -1, dimension)
        routine = self._routine(flat.shape[1])
        probe, n_rows = routine.struct, len(layout.present) * estimators.n_predictors
        probe.rows.values[:], probe.points[:] = values, layout.pack_groups(flat.mT)
        probe.coefficients = layout.pack_groups(coefficients.mT)
        probe.row_sums = lane_zeros(n_rows, n_components, dimension)
        probe.row_products = lane_zeros(layout.n_blocks, n_components, dimension)
        routine(True)
        del self._probes[flat.shape[1]]  # its last use, and on large data the largest arrays
        self._count(flat)
        return probe.row_sums, layout.unpack_groups(probe.row_products)
