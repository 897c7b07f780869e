"""Plain warnings about a finished run, each with something to try."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmhmc.fitting import diagnostics
from pmhmc.fitting.chains import ChainResult
from pmhmc.tuning.plan import Plan

HIGHEST_R_HAT, FEWEST_EFFECTIVE_PER_CHAIN = 1.02, 100
_FEWEST_AMONG_MODES = 16
_LEAST_MORE_DRAWS, _MOST_MORE_DRAWS = 4, 50


def _smaller_steps(plan: Plan) -> str:
    if plan.settings.definition.sampler:
        return "smaller steps"
    if step_size := getattr(plan.options, "step_size", None):
        return f"a smaller step (step_size={step_size / 4:.2g}), or leave the step to be tuned"
    given = getattr(plan.settings.options, "target_acceptance", None) or 0.0
    if plan.schedule is None and plan.settings.definition.can_blend and not given:
        return "the default settings, or target_acceptance=0.99"
    if given < 0.95:
        return "target_acceptance=0.95"
    return f"target_acceptance={1 - (1 - given) / 5:.4g}, or firmer priors"


class Mixing(NamedTuple):
    """Diagnostics of the chains, cut to one length. Each array has an entry for each scalar."""

    draws: np.ndarray
    bulk: np.ndarray
    tail: np.ndarray
    r_hat: np.ndarray
    n_divergent: int

    @classmethod
    def of(cls, results: Sequence[ChainResult]) -> "Mixing":
        count = min(len(result.draws) for result in results)
        draws = np.array([result.draws[:count] for result in results])
        bulk, tail, r_hat = diagnostics.measure(draws, "ess_bulk", "ess_tail", "r_hat")
        n_divergent = sum(np.sum(result.stats.get("diverging", 0)) for result in results)
        return cls(
            draws, np.fmin(bulk, np.inf), np.fmin(tail, np.inf), np.fmax(r_hat, 1.0), n_divergent
        )

    @property
    def least_ess(self) -> np.ndarray:
        return np.minimum(self.bulk, self.tail)

    @property
    def effective_share(self) -> float:
        return self.least_ess.min() / self.draws[..., 0].size


def concerns(plan: Plan, results: Sequence[ChainResult], mixing: Mixing) -> Iterator[str]:
    draws, _, _, r_hat, diverged = mixing
    effective = mixing.least_ess
    settings, names = plan.settings, plan.model.parameter_names
    is_default = settings.method == "pm_hmc" and settings.n_particles == "auto" and plan.schedule
    defaults = "" if is_default else ", or pm_hmc with its default settings"
    wanted = FEWEST_EFFECTIVE_PER_CHAIN * len(draws)
    factor = min(max(2 * wanted / effective.min(), _LEAST_MORE_DRAWS), _MOST_MORE_DRAWS)
    more_draws = int(float(f"{max(factor * settings.draws, 500):.1g}"))
    longer = f"draws={more_draws} and warmup={max(2 * settings.warmup, 500)}{defaults}"
    if settings.budget is not None:
        more = replace(settings.budget, amount=float(f"{factor * settings.budget.amount:.2g}"))
        longer = f"budget={more.amount if more.unit == 'seconds' else str(more)!r}{defaults}"
    if settings.init:
        longer = f"leaving out init, which may lie in a minor mode, or {longer}"

    stuck = [str(index) for index, chain in enumerate(draws) if diagnostics.is_stuck(chain)]
    if stuck:
        yield (
            f"Chain {', '.join(stuck)} got stuck, so the draws do not represent the posterior. "
            f"Try {longer if is_default else defaults.removeprefix(', or ')}."
        )
    if diverged:
        made = sum(np.count_nonzero(r.stats.get("n_steps", np.ones(len(r.draws)))) for r in results)
        yield (
            f"{diverged} of {made} trajectories diverged, so a narrow part of "
            f"the posterior may be under-explored. Try {_smaller_steps(plan)}."
        )
    if r_hat.max() > HIGHEST_R_HAT:
        yield (
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}. "
            f"Try {longer}; if it stays high, give firmer priors."
        )
    if effective.min() < wanted:
        yield (
            f"There are only {effective.min():.0f} effective draws of {names[effective.argmin()]}. "
            f"Try {longer}."
        )
    is_few = plan.particles.count < _FEWEST_AMONG_MODES
    if plan.has_multimodal_groups and is_few and settings.method != "marginal_hmc":
        yield (
            "Some groups' latent variables have several modes, between which so few particles "
            'rarely move, however good the diagnostics look. Try pm_hmc with n_particles="auto".'
        )
