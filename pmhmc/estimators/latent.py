"""Formulas and data put together into estimators."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmhmc.estimators import importance
from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.fixed_proposal import bind_fixed_proposal
from pmhmc.estimators.generated import Generated
from pmhmc.estimators.group_peaks import Peaks, climb, new_peaks
from pmhmc.estimators.lattice import on_lattices
from pmhmc.estimators.law import Law, build_law
from pmhmc.estimators.proposals import Base, FixedLaw, Lattice, Proposal, Refitted, Sites
from pmhmc.estimators.rows import Rows
from pmhmc.estimators.site_proposal import bind_site_proposal
from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.routines import Bound, Routine, call
from pmhmc.numerics.structs import Struct
from pmhmc.numerics.vector import WIDTH

_USUAL_NEWTON_STEPS = 3  # for counting work


@dataclass(kw_only=True)
class ParticleLikelihood(Likelihood):
    workspace: importance.Particles
    peaks: Peaks | None = None  # where the sites are refitted


class _Adapted(Struct):
    climb: Bound
    estimate: Bound


@Routine
def _climb_and_estimate(adapted: _Adapted, mode: int) -> float:
    call(adapted.climb, 0)
    return call(adapted.estimate, mode)


class LatentEstimators:
    """A model's packed data and generated code, from which any number of estimators are built.

    `columns` is (row, column) and `design` is (row, predictor, coefficient).
    """

    def __init__(
        self,
        generated: Generated,
        n_values: int,
        group_codes: np.ndarray,
        columns: np.ndarray,
        design: np.ndarray,
    ) -> None:
        self.generated, self.row_code, self.n_values = generated, generated.rows, n_values
        self.dimension, self.n_components = generated.dimension, generated.n_components
        self.scalar_positions, self.law_positions = (
            generated.scalar_positions,
            generated.law_positions,
        )
        self.layout = Layout(group_codes)
        self.refitting_particles = _USUAL_NEWTON_STEPS * (self.dimension + 1)
        self.n_predictors, n_coefficients = design.shape[1:]
        self.coefficients_per_row = n_coefficients

        with np.errstate(all="ignore"):
            lifted = np.array(generated.lift_columns(*columns.T), float).reshape(-1, len(columns)).T
        self._columns = self.layout.pack_rows(lifted)
        packed = self.layout.pack_rows(design)
        self._design = packed.reshape(len(packed) * self.n_predictors, n_coefficients, WIDTH)

    def flat_sites(self) -> Sites:
        return Sites.flat(self.layout.n_groups, self.n_components, self.dimension)

    def new_rows(self, n_particles: int, values: np.ndarray | None = None) -> Rows:
        depth = self.layout.depth * self.n_predictors
        return Rows(
            starts=self.layout.starts,
            present=self.layout.present,
            columns=self._columns,
            design=self._design,
            n_predictors=self.n_predictors,
            values=np.zeros(self.n_values) if values is None else values,
            scalar_positions=self.scalar_positions,
            latents=lane_zeros(self.dimension, n_particles),
            predictors=lane_zeros(depth),
            row_terms=lane_zeros(self.layout.depth * self.row_code.N_ROW_TERMS),
            log_densities=lane_zeros(n_particles),
            factors=lane_zeros(n_particles),
            latent_slopes=lane_zeros(self.dimension, n_particles),
            scalar_slopes=lane_zeros(len(self.scalar_positions), n_particles),
            predictor_slopes=lane_zeros(n_particles, depth),
            predictor_gradient=lane_zeros(depth),
            gradient=lane_zeros(self.n_values),
        )

    def new_law(self, values: np.ndarray, gradient: np.ndarray) -> tuple[Law, Bound]:
        formulas = self.generated.law.law_formulas
        return build_law(formulas, values, gradient, self.n_components, self.dimension)

    def likelihood(
        self, proposal: Proposal | None, n_particles: int, lattice_size: int | None = None
    ) -> ParticleLikelihood:
        """Return a new estimator, with arrays of its own. By default one lattice holds all N."""
        base = (proposal.base if isinstance(proposal, Lattice) else proposal) or self.flat_sites()
        starts = base.starts if isinstance(base, Refitted) else None
        base = self.flat_sites() if isinstance(base, Refitted) else base
        count = n_particles * (1 if isinstance(base, FixedLaw) else self.n_components)
        n_blocks, rows = self.layout.n_blocks, self.new_rows(count)
        law, update_law = self.new_law(rows.values, rows.gradient)
        particles = importance.Particles(
            law=law,
            rows=rows,
            u=lane_zeros(n_blocks, self.dimension, count),
            grad_u=lane_zeros(n_blocks, self.dimension, count),
            node_log_weights=np.full(n_particles, -math.log(n_particles)),
            log_ratios=lane_zeros(count),
            ratio_factors=lane_zeros(count),
            weights=lane_zeros(count),
            uniforms=lane_zeros(n_blocks, 2),
            chosen=lane_zeros(n_blocks, self.dimension),
            chosen_index=lane_zeros(n_blocks),
            chosen_component=lane_zeros(n_blocks),
            region=np.zeros(1, np.int64),
        )
        if isinstance(base, FixedLaw):
            propose, finish = bind_fixed_proposal(particles, base)
        else:
            regions = base if isinstance(base, tuple) else (base,)
            propose, finish = bind_site_proposal(particles, regions, self.layout)
        u, grad_u, sites = particles.u, particles.grad_u, propose.struct
        if isinstance(proposal, Lattice):
            propose, finish, u, grad_u = on_lattices(
                particles, propose, finish, lattice_size or n_particles, proposal.widening
            )
        estimator = importance.Estimator(
            particles=particles,
            update_law=update_law,
            propose=propose,
            log_densities=self.row_code.values_only.bind(rows),
            log_densities_and_slopes=self.row_code.values_and_slopes.bind(rows),
            finish=finish,
            real=self.layout.real,
            group_log_estimates=lane_zeros(n_blocks),
            value_gradient=np.zeros(self.n_values),
        )
        likelihood = ParticleLikelihood(
            estimate=importance.estimate.bind(estimator),
            values=rows.values,
            value_gradient=estimator.value_gradient,
            particles=self.layout.n_groups * count,
            u=u,
            grad_u=grad_u,
            region=particles.region,
            group_log_estimates=estimator.group_log_estimates,
            workspace=particles,
        )
        return likelihood if starts is None else self._refitting(likelihood, sites, starts)

    def quadrature(self, sites: Base, nodes: np.ndarray, weights: np.ndarray) -> ParticleLikelihood:
        """Return the estimator with u pinned to a rule for the standard normal law."""
        pinned = self.likelihood(sites, len(weights))
        pinned.u[:] = np.tile(nodes.T, self.n_components)[:, :, None]
        pinned.workspace.node_log_weights[:] = np.log(weights)
        return replace(pinned, u=lane_zeros(0), grad_u=lane_zeros(0))

    def _refitting(
        self, frozen: ParticleLikelihood, sites: Any, starts: np.ndarray
    ) -> ParticleLikelihood:
        """Make an estimator climb to the groups' modes, and write its `sites`, before it starts."""
        estimator, rows = frozen.estimate.struct, self.new_rows(self.dimension + 1, frozen.values)
        peaks = new_peaks(
            estimator.particles.law,
            estimator.update_law,
            rows,
            self.row_code.values_and_slopes,
            (sites.curvatures, sites.shifts),
        )
        peaks.starts[:] = self.layout.pack_groups(starts)
        adapted = _Adapted(climb=climb.bind(peaks), estimate=frozen.estimate)
        particles = frozen.particles + starts[..., 0].size * self.refitting_particles
        return replace(
            frozen, estimate=_climb_and_estimate.bind(adapted), particles=particles, peaks=peaks
        )
