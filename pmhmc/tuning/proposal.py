"""The second stage: sites for the latent variables at each mode, and points around the modes."""

import logging
from dataclasses import replace

import numpy as np

from pmhmc.estimators.proposals import Base, Refitted, Sites
from pmhmc.parameters.scalars import to_values
from pmhmc.samplers.mechanisms import uses
from pmhmc.tuning.climbing import MOST_SHRINKS, Mode
from pmhmc.tuning.noise import Point
from pmhmc.tuning.objective import Objective, QuadratureObjective
from pmhmc.tuning.options import PROPOSAL
from pmhmc.tuning.plan import Context, Plan

logger = logging.getLogger(__name__)


def _dispersed(objective: Objective, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Draw values around a mode, coming closer until they are not far less likely than promised."""
    noise = PROPOSAL.spread * rng.normal(size=len(mode.theta))
    # Among many coordinates that spread would leave the typical set, so the radius is capped.
    noise *= np.minimum(1.0, np.sqrt((len(noise) + PROPOSAL.most_excess) / (noise @ noise)))
    step, promised_fall = mode.basis @ noise, noise @ noise / 2
    for _ in range(MOST_SHRINKS):
        if mode.height - objective.value(mode.theta + step) < 1 + PROPOSAL.spread * promised_fall:
            break
        step /= PROPOSAL.spread
    return to_values(objective.model.parameters, mode.theta + step)


def _steady_scales(plan: Plan, modes: list[Mode]) -> tuple[int, ...]:
    """List the parameters that are known well enough for the sites to follow them."""
    is_steady = np.max([mode.sds for mode in modes], axis=0) < PROPOSAL.steady_sd
    is_steady &= [not each.prior.has_flat_tails for each in plan.parameters]
    return tuple(np.flatnonzero(is_steady)) if uses("following sites") else ()


def _would_extrapolate(sites: Sites, mode: Mode) -> bool:
    """Whether the sites' power changes much over the posterior.

    Frozen sites that are too narrow in a tail underestimate the likelihood there, so that neither
    warm-up nor the chains would go and see.
    """
    rates, features = sites.power_responses, sites.features
    sds = mode.sds[features.positions] * np.isfinite(features.floors)
    return bool(np.mean(np.abs(rates) @ sds[: rates.shape[2]]) > PROPOSAL.most_extrapolation)


def fit_proposal(plan: Plan, context: Context) -> Plan:
    objective, modes = plan.objective, plan.modes[: plan.n_regions]
    assert objective is not None
    count, sites, points = max(PROPOSAL.n_points // len(modes), 2), [], []
    for region, mode in enumerate(modes):
        objective.return_to(mode.groups)
        if isinstance(objective, QuadratureObjective) and plan.settings.proposal == "fitted":
            groups, _ = objective.refit(mode.theta, is_final=True)
            sites.append(objective.sites(groups, mode.sds, _steady_scales(plan, modes)))
        points.append(
            [Point(_dispersed(objective, mode, context.rng), region) for _ in range(count)]
        )

    base: Base | None = tuple(sites) or plan.particles.proposal  # type: ignore[assignment]
    options = plan.options
    if plan.has_multimodal_groups:
        logger.info("Proposal: some groups' latent variables have several modes.")
        options = options if plan.blends else options.for_multimodal_groups(len(plan.parameters))
    elif sites and plan.blends and _would_extrapolate(sites[0], modes[0]):
        assert modes[0].groups is not None
        starts, is_unique = modes[0].groups.modes, len(modes) == 1 or plan.model.is_log_concave
        if is_unique and starts.shape[2] <= 2 and uses("refitted sites"):
            base = Refitted(starts, tuple(each.joint for each in sites), frozen=tuple(sites))
    if sites:
        how = "refitted unless they are exact" if isinstance(base, Refitted) else "frozen"
        logger.info("Proposal: Gaussian sites at %d mode(s), %s.", len(sites), how)
    return replace(
        plan,
        options=options,
        particles=replace(plan.particles, proposal=base),
        points=[point for in_turn in zip(*points, strict=True) for point in in_turn],
    )
