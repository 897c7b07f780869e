"""Generated code and data put together into estimators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pmhmc.estimators import importance
from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.design import pack_design
from pmhmc.estimators.effects.terms import Term, joined_designs
from pmhmc.estimators.effects.transport import with_transport
from pmhmc.estimators.fixed_proposal import bind_fixed_proposal
from pmhmc.estimators.generated import Generated
from pmhmc.estimators.group_peaks import Peaks, new_peaks, with_climbs
from pmhmc.estimators.importance import bind_estimator, new_particles
from pmhmc.estimators.lattice import on_lattices
from pmhmc.estimators.law import Law, build_law
from pmhmc.estimators.proposals import (
    Base,
    FixedLaw,
    Lattice,
    Proposal,
    Refitted,
    Sites,
)
from pmhmc.estimators.rows import Rows, new_rows, over_all_strips
from pmhmc.estimators.shards import in_shards, shard_edges
from pmhmc.estimators.site_proposal import bind_site_proposal
from pmhmc.estimators.target import Likelihood
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.routines import Bound
from pmhmc.numerics.vector import WIDTH

if TYPE_CHECKING:
    from pmhmc.estimators.effects.forms import System

_USUAL_NEWTON_STEPS = 3  # for counting work


@dataclass(kw_only=True)
class ParticleLikelihood(Likelihood):
    workspace: importance.Particles
    peaks: Peaks | None = None  # where the sites are refitted


class LatentEstimators:
    """A model's packed data and generated code, from which any number of estimators are built.

    `columns` is (row, column) and `design` is (row, predictor, coefficient). The values are the
    parameters' and then the effects of the `terms`, which have no particles. `own_term` says how
    the groups' latent variables enter the predictors, for the transport to allow for.
    """

    def __init__(
        self,
        generated: Generated,
        n_parameters: int,
        group_codes: np.ndarray,
        columns: np.ndarray,
        design: np.ndarray,
        terms: Sequence[Term] = (),
        own_term: Term | None = None,
    ) -> None:
        self.generated, self.n_parameters, self.design = generated, n_parameters, design
        self.terms, self._own_term = tuple(terms), own_term
        self.n_effects = sum(term.size for term in terms)
        self.n_values = n_parameters + self.n_effects
        self.dimension, self.n_components = generated.dimension, generated.n_components
        self.scalar_positions = generated.scalar_positions
        self.law_positions = generated.law_positions
        self.refitting_particles = _USUAL_NEWTON_STEPS * (self.dimension + 1)
        self.layout, self.n_predictors = Layout(group_codes), design.shape[1]

        with np.errstate(all="ignore"):
            lifted = np.array(generated.lift_columns(*columns.T), float).reshape(-1, len(columns)).T
        self._columns = self.layout.pack_rows(lifted)
        self._design = pack_design(self.layout, design, joined_designs(self.terms, n_parameters))
        self.coefficients_per_row = self._design.cost(len(columns))

    @cached_property
    def system(self) -> "System":
        from pmhmc.estimators.effects.forms import System  # SciPy's sparse is slow to load

        return System(self.terms, self._own_term, self.n_parameters, self.layout.n_rows)

    @property
    def transport_work(self) -> float:
        return self.system.form.elimination.work if self.terms else 0.0

    def flat_sites(self) -> Sites:
        return Sites.flat(self.layout.n_groups, self.n_components, self.dimension)

    def new_rows(self, n_particles: int, like: Rows | None = None, depth: int = 0) -> Rows:
        """Rows that are `like` others share their values and gradients."""
        return new_rows(
            self.layout,
            self._design,
            self._columns,
            span=like.span if like else np.array([0, self.layout.n_blocks]),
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
        draws_effects: bool = True,
    ) -> ParticleLikelihood:
        """Return a new estimator, with arrays of its own. By default one lattice holds all N.

        Without `draws_effects`, the terms' effects follow the parameters in its `values`.
        """
        n_effects = self.n_effects * draws_effects
        base = (proposal.base if isinstance(proposal, Lattice) else proposal) or self.flat_sites()
        count = n_particles * (1 if isinstance(base, FixedLaw) else self.n_components)
        lattice_size = (lattice_size or n_particles) if isinstance(proposal, Lattice) else 1
        shape = (self.layout.n_blocks, self.dimension, count // lattice_size)
        noise = lane_zeros(2, lanes_to_hold(n_effects) + math.prod(shape))  # u and its gradient
        group_noise = noise[:, lanes_to_hold(n_effects) :].reshape(2, *shape, WIDTH)

        rows, (region, is_theta_held) = self.new_rows(count), np.zeros((2, 1), np.int64)
        law, update_law = self.new_law(rows.values, rows.gradient)
        nodes = lane_zeros(2, *shape[:2], count) if isinstance(proposal, Lattice) else group_noise
        particles = new_particles(law, rows, nodes, n_particles, region)
        regions = (
            base
            if isinstance(base, tuple)
            else (base if isinstance(base, Sites) else self.flat_sites(),)
        )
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
            estimate = with_climbs(peaks, estimate)
            count = count + self.n_components * self.refitting_particles
        extra, shards = peaks.evaluations if peaks else np.zeros(1, np.int64), None
        if (edges := shard_edges(self.layout, count * self.dimension, self.n_values)) is not None:
            estimate = shards = in_shards(edges, estimate, rows, region, extra)
        if n_effects:
            given = base.joints if isinstance(base, Refitted) else [each.joint for each in regions]
            joints = tuple(each or self.system.flat_site for each in given)
            flat = noise.reshape(2, -1)[:, :n_effects]
            estimate = with_transport(joints, estimate, rows, flat, region, is_theta_held)
        return ParticleLikelihood(
            estimate=estimate,
            values=rows.values[: self.n_values - n_effects],
            value_gradient=rows.entry_gradient[: self.n_parameters],
            particles=self.layout.n_groups * count + self.n_effects,
            u=noise[0] if n_effects else group_noise[0],
            grad_u=noise[1] if n_effects else group_noise[1],
            region=region,
            n_particles=n_particles,
            is_theta_held=is_theta_held,
            extra_evaluations=extra,
            shards=shards,
            group_u=group_noise[0],
            group_log_estimates=estimator.group_log_estimates,
            workspace=particles,
            peaks=peaks,
        )

    def quadrature(
        self, sites: Base, nodes: np.ndarray, weights: np.ndarray, draws_effects: bool = True
    ) -> ParticleLikelihood:
        """Return the estimator with the groups' u pinned to a rule, and any other u to one draw."""
        pinned = self.likelihood(sites, len(weights), draws_effects=draws_effects)
        pinned.other_u[:] = np.random.default_rng(0).normal(size=pinned.other_u.shape)
        pinned.group_u[:] = np.tile(nodes.T, self.n_components)[:, :, None]
        pinned.workspace.node_log_weights[:] = np.log(weights)
        return replace(pinned, u=lane_zeros(0), grad_u=lane_zeros(0), group_u=lane_zeros(0))
