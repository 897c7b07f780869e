"""The verdict on each setting, that is one model, method and N, from its seeds together."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pmhmc.grid.store.accuracy import MEAN_TOLERANCE, SD_TOLERANCE, STANDARD_ERRORS, Moments
from pmhmc.grid.store.folder import CELL_DIMS

MAX_R_HAT = 1.05
MIN_ESS = 100

# From best to worst.
VERDICTS = {
    "right": (
        f"Every posterior mean is within {MEAN_TOLERANCE} reference sd of the reference, every "
        f"posterior sd is within a factor of {SD_TOLERANCE}, R-hat across seeds is at most "
        f"{MAX_R_HAT}, and the seeds hold at least {MIN_ESS} effective draws together."
    ),
    "unchecked": "R-hat and ESS pass, but the model has no reference to compare with.",
    "unconverged": (
        "R-hat or ESS fails, or a mean or sd is outside its tolerance by no more than chance "
        "explains. A longer run would tell."
    ),
    "wrong": (
        f"R-hat and ESS pass, but a mean or sd is outside its tolerance, and more than "
        f"{STANDARD_ERRORS} Monte Carlo standard errors from the reference."
    ),
    "stuck": "At least one chain froze.",
    "failed": "At least one seed crashed, so the others may be the lucky ones.",
}
PASSING = ["right", "unchecked"]


def verdicts(root: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> xr.DataArray:
    """Judge every setting of a cube.

    Parameters
    ----------
    root
        The cube's root, with `status`, `ess_bulk`, `ess_tail` and `r_hat`.
    groups
        Each model's statistics by parameter, and its reference. The draws are not read.

    Returns
    -------
    xarray.DataArray
        Text by (model, method, N): a key of `VERDICTS`, or "absent" where there is no cell.
    """
    return judgements(root, groups)["verdict"]


def judgements(root: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return `verdict`, and `why`: a few words on each setting that did not pass."""
    dims = CELL_DIMS[:3]
    status, bulk, tail = (
        root[name].transpose(*CELL_DIMS).values for name in ("status", "ess_bulk", "ess_tail")
    )
    ess = np.nansum(np.where(status == "ok", np.fmin(bulk, tail), 0), axis=-1)
    r_hat = root["r_hat"].transpose(*dims).values
    models, methods, counts, seeds = (root[dim].values for dim in CELL_DIMS)
    moments = {
        index: Moments(groups[str(model)])
        for index, model in enumerate(models)
        if (status[index] == "ok").any()
    }
    verdict, why = (np.full(r_hat.shape, "", object) for _ in range(2))
    for at in np.ndindex(r_hat.shape):
        verdict[at], why[at] = _judge_chains(status[at], r_hat.item(at), ess[at]) or _judge_moments(
            moments[at[0]], methods[at[1]], counts[at[2]], list(seeds[status[at] == "ok"])
        )
    coords = {dim: root[dim].values for dim in dims}
    return xr.Dataset({"verdict": (dims, verdict), "why": (dims, why)}, coords)


def _judge_chains(status: np.ndarray, r_hat: float, ess: float) -> tuple[str, str] | None:
    """These come first: the moments of chains that have not mixed say nothing of a bias."""
    ok, stuck, failed = (np.sum(status == each) for each in ("ok", "stuck", "failed"))
    if (status == "absent").all():
        return "absent", ""
    if stuck:
        return "stuck", f"{stuck} of {ok + stuck} chains froze"
    if failed:
        return "failed", f"{failed} of {ok + failed} seeds crashed" if ok else "no seed finished"
    if r_hat > MAX_R_HAT:
        return "unconverged", f"R-hat is {r_hat:.3g}"
    if ess < MIN_ESS:
        return "unconverged", f"only {int(ess)} effective draws"
    return None


def _judge_moments(
    moments: Moments, method: str, n_particles: int, seeds: list[int]
) -> tuple[str, str]:
    if miss := moments.worst_miss(method, n_particles, seeds):
        return ("wrong" if miss.beyond_chance else "unconverged"), miss.description
    return ("right" if moments.checked.any() else "unchecked"), ""
