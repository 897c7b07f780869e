"""Plain warnings about a finished run, each with something to try."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pmhmc.inference import diagnostics
from pmhmc.inference.results import scalar_draws

_HIGHEST_R_HAT, _FEWEST_EFFECTIVE_PER_CHAIN = 1.02, 100


def concerns(fit: xr.DataTree, is_ragged: bool) -> Iterator[str]:
    names, draws = scalar_draws(fit["posterior"])
    if not draws.size:
        return
    statistics, n_particles = fit["sample_stats"], fit.attrs["n_particles"]
    more_particles = f"more particles (n_particles={4 * n_particles})"

    stuck = [str(index) for index, chain in enumerate(draws) if diagnostics.is_stuck(chain)]
    if stuck:
        yield (
            f"Chain {', '.join(stuck)} got stuck, so the draws do not represent the posterior. "
            f"Try {more_particles}, or leave the step size and the proposal to be tuned."
        )
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        yield (
            f"{count} of {statistics['diverging'].size} trajectories diverged, so a narrow part of "
            f"the posterior may be under-explored. Try target_acceptance=0.95 or {more_particles}."
        )
    r_hat = np.nan_to_num(diagnostics.r_hat(draws), nan=1.0)
    if r_hat.max() > _HIGHEST_R_HAT:
        yield (
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}. Try "
            "more warmup and draws; if it stays high, look for several modes or give firmer priors."
        )
    effective = np.nan_to_num(diagnostics.ess_bulk(draws), nan=np.inf)
    if effective.min() < _FEWEST_EFFECTIVE_PER_CHAIN * len(draws):
        yield (
            f"There are only {effective.min():.0f} effective draws of {names[effective.argmin()]}. "
            f"Try more draws, or {more_particles}."
        )
    if is_ragged and n_particles < 16 and fit.attrs["method"] != "marginal_hmc":
        yield (
            "Some groups' latent variables have several modes, between which so few particles "
            'rarely move, however good the diagnostics look. Try pm_hmc with n_particles="auto".'
        )
