"""Generated code and data put together into estimators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators import importance
from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.crossing import OuterFactor, bind_exchange, preceded_by
from pmhmc.estimators.design import Entries, pack_design
from pmhmc.estimators.fixed_proposal import bind_fixed_proposal
from pmhmc.estimators.generated import Generated
from pmhmc.estimators.group_peaks import Peaks, new_peaks, with_climbs
from pmhmc.estimators.importance import Particles, bind_estimator, new_particles
from pmhmc.estimators.lattice import on_lattices
from pmhmc.estimators.law import Law, build_law
from pmhmc.estimators.proposals import (
    Base,
    FixedLaw,
    Lattice,
    OuterSites,
    Proposal,
    Refitted,
    Sites,
)
from pmhmc.estimators.rows import Rows, new_rows, over_all_strips
from pmhmc.estimators.site_proposal import bind_site_proposal
from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.routines import Bound
from pmhmc.numerics.vector import WIDTH

_USUAL_NEWTON_STEPS = 3  # for counting work


@dataclass(kw_only=True)
class ParticleLikelihood(Likelihood):
    workspace: importance.Particles
    peaks: Peaks | None = None  # where the sites are refitted


class LatentEstimators:
    """A model's packed data and generated code, from which any number of estimators are built.

    `columns` is (row, column) and `design` is (row, predictor, coefficient). The values are the
    parameters' and then the effects of the `outer` factors.
    """

    def __init__(
        self,
        generated: Generated,
        n_parameters: int,
        group_codes: np.ndarray,
        columns: np.ndarray,
        design: np.ndarray,
        outer: Sequence[OuterFactor] = (),
    ) -> None:
        self.generated, self.outer, self.n_parameters = generated, tuple(outer), n_parameters
        self.n_further = sum(factor.positions.size for factor in outer)
        self.n_values = n_parameters + self.n_further
        self.dimension, self.n_components = generated.dimension, generated.n_components
        self.scalar_positions = generated.scalar_positions
        self.law_positions = generated.law_positions
        self.refitting_particles = _USUAL_NEWTON_STEPS * (self.dimension + 1)
        self.layout, self.n_predictors = Layout(group_codes), design.shape[1]

        with np.errstate(all="ignore"):
            lifted = np.array(generated.lift_columns(*columns.T), float).reshape(-1, len(columns)).T
        self._columns = self.layout.pack_rows(lifted)
        parts = zip(Entries.none(), *(factor.entries() for factor in outer), strict=True)
        self._design = pack_design(self.layout, design, Entries(*map(np.concatenate, parts)))
        self.coefficients_per_row = self._design.cost(len(columns))

    def flat_sites(self) -> Sites:
        return Sites.flat(self.layout.n_groups, self.n_components, self.dimension)

    def new_rows(self, n_particles: int, like: Rows | None = None, depth: int = 0) -> Rows:
        """Rows that are `like` others share their values and gradients."""
        return new_rows(
            self.layout,
            self._design,
            self._columns,
            values=like.values if like else np.zeros(self.n_values),
            gradient=like.gradient if like else lane_zeros(self.n_parameters),
            entry_gradient=like.entry_gradient if like else np.zeros(self.n_values),
            scalar_positions=self.scalar_positions,
            n_row_terms=self.generated.rows.N_ROW_TERMS,
            latents_shape=(self.dimension, n_particles),
            depth=depth or self.layout.depth,
        )

    def row_densities(self, rows: Rows, with_slopes: bool = True) -> Bound:
        """Return the routine that evaluates a block's rows at the particles in `rows`."""
        code = self.generated.rows
        generated = code.values_and_slopes if with_slopes else code.values_only
        if not (longest := self.layout.longest_own_strip):
            return generated.bind(rows)
        side = self.new_rows(len(rows.factors), rows, longest)
        return over_all_strips(generated, rows, side, with_slopes)

    def new_law(self, values: np.ndarray, gradient: np.ndarray) -> tuple[Law, Bound]:
        formulas = self.generated.law.law_formulas
        return build_law(formulas, values, gradient, self.n_components, self.dimension)

    def likelihood(
        self,
        proposal: Proposal | None,
        n_particles: int,
        lattice_size: int | None = None,
        draws_outer: bool = True,
    ) -> ParticleLikelihood:
        """Return a new estimator, with arrays of its own. By default one lattice holds all N.

        Without `draws_outer`, the further factors' effects are left as they stand among the values.
        """
        outer = self.outer if draws_outer else ()
        base = (proposal.base if isinstance(proposal, Lattice) else proposal) or self.flat_sites()
        count = n_particles * (1 if isinstance(base, FixedLaw) else self.n_components)
        lattice_size = (lattice_size or n_particles) if isinstance(proposal, Lattice) else 1
        shape = (self.layout.n_blocks, self.dimension, count // lattice_size)
        n_outer = sum(factor.n_lanes for factor in outer)
        noise = lane_zeros(2, n_outer + math.prod(shape))  # u and its gradient
        group_noise = noise[:, n_outer:].reshape(2, *shape, WIDTH)

        rows, region = self.new_rows(count), np.zeros(1, np.int64)
        law, update_law = self.new_law(rows.values, rows.gradient)
        nodes = lane_zeros(2, *shape[:2], count) if isinstance(proposal, Lattice) else group_noise
        particles = new_particles(law, rows, nodes, n_particles, region)
        regions = self._regions(base)
        if isinstance(base, FixedLaw):
            propose, finish = bind_fixed_proposal(particles, base)
        else:
            propose, finish = bind_site_proposal(particles, regions, self.layout)
        sites = propose.struct
        if isinstance(proposal, Lattice):
            propose, finish = on_lattices(
                particles, propose, finish, group_noise, proposal.widening
            )
        densities = self.row_densities(rows, with_slopes=False), self.row_densities(rows)
        estimate = bind_estimator(particles, update_law, (propose, finish), densities, self.layout)
        estimator, peaks = estimate.struct, None
        if isinstance(base, Refitted):
            probes = self.new_rows(self.dimension + 1, rows)
            peaks = new_peaks(law, update_law, probes, self.row_densities(probes), sites)
            peaks.starts[:] = self.layout.pack_groups(base.starts)
            estimate, count = (
                with_climbs(peaks, estimate),
                count + self.n_components * self.refitting_particles,
            )
        if outer:
            estimate = _after_outer_factors(outer, regions[0].outer, particles, noise, estimate)
        return ParticleLikelihood(
            estimate=estimate,
            values=rows.values[: self.n_parameters],
            value_gradient=rows.entry_gradient[: self.n_parameters],
            particles=self.layout.n_groups * count + self.n_further,
            u=noise[0] if outer else group_noise[0],
            grad_u=noise[1] if outer else group_noise[1],
            region=region,
            n_particles=n_particles,
            extra_evaluations=peaks.evaluations if peaks else np.zeros(1, np.int64),
            group_u=group_noise[0],
            group_log_estimates=estimator.group_log_estimates,
            workspace=particles,
            peaks=peaks,
        )

    def _regions(self, base: Base) -> tuple[Sites, ...]:
        if isinstance(base, (Sites, tuple)):
            return base if isinstance(base, tuple) else (base,)
        return (replace(self.flat_sites(), outer=base.outer if isinstance(base, Refitted) else ()),)

    def quadrature(
        self, sites: Base, nodes: np.ndarray, weights: np.ndarray, draws_outer: bool = True
    ) -> ParticleLikelihood:
        """Return the estimator with the groups' u pinned to a rule, and any other u to 0."""
        pinned = self.likelihood(sites, len(weights), draws_outer=draws_outer)
        pinned.group_u[:] = np.tile(nodes.T, self.n_components)[:, :, None]
        pinned.workspace.node_log_weights[:] = np.log(weights)
        return replace(pinned, u=lane_zeros(0), grad_u=lane_zeros(0), group_u=lane_zeros(0))


def _after_outer_factors(
    factors: Sequence[OuterFactor],
    sites: Sequence[OuterSites],
    inner: Particles,
    noise: np.ndarray,
    estimate: Bound,
) -> Bound:
    """Make an estimator draw the further factors' effects first, from the start of `noise`."""
    sites = sites or [OuterSites.flat(each.n_levels, each.dimension) for each in factors]
    parts = np.split(noise, np.cumsum([each.n_lanes for each in factors]), axis=1)
    for factor, own, part in reversed(list(zip(factors, sites, parts, strict=False))):
        draw = _outer_estimator(factor, own, inner, part)
        estimate = preceded_by(draw, estimate, factor, own.basis, inner.rows)
    return estimate


def _outer_estimator(
    factor: OuterFactor, own: OuterSites, inner: Particles, noise: np.ndarray
) -> Bound:
    """Return an estimator with one particle a level, whose rows are its sites' links."""
    layout, design = own.layout, own.links
    rows = new_rows(
        layout,
        design,
        lane_zeros(0, 0),
        values=inner.rows.values,
        gradient=lane_zeros(len(inner.rows.gradient)),
        entry_gradient=inner.rows.entry_gradient,
        scalar_positions=np.zeros(0, np.int64),
        n_row_terms=0,
        latents_shape=(factor.dimension, 1),
        depth=layout.depth,
    )
    law, update_law = build_law(
        factor.generated.law.law_formulas, rows.values, rows.gradient, 1, factor.dimension
    )
    nodes = noise.reshape(2, layout.n_blocks, factor.dimension, 1, WIDTH)
    particles = new_particles(law, rows, nodes, 1, inner.region)
    proposal = bind_site_proposal(particles, (own.sites,), layout)
    positions = np.where(layout.real[:, None], layout.pack_groups(factor.positions), -1)
    exchange = bind_exchange(rows, positions)
    return bind_estimator(
        particles, update_law, proposal, (exchange, exchange), layout, is_last=False
    )
