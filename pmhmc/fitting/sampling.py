"""`sample`: several chains in threads, with a progress bar and a gentle Ctrl-C."""

import json
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any

import numpy as np

from pmhmc.docstrings import listing
from pmhmc.errors import InputError, SamplingWarning
from pmhmc.estimators.target import EVALUATIONS, PARTICLES
from pmhmc.fitting.absorbed_noise import absorbed_noise
from pmhmc.fitting.advice import Mixing, concerns
from pmhmc.fitting.audit import missed_likelihood, missed_modes
from pmhmc.fitting.bases import small_bases
from pmhmc.fitting.chains import ChainResult, burn_in, run_chain
from pmhmc.fitting.results import build_tree
from pmhmc.fitting.running import progress_bar
from pmhmc.machine import available_cores, require_memory
from pmhmc.models.arguments import entropy_of, whole_number
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.threads import on_cores
from pmhmc.samplers.chain import Interrupted
from pmhmc.samplers.mechanisms import uses
from pmhmc.samplers.methods import METHODS
from pmhmc.samplers.own import Sampler
from pmhmc.tuning.compiling import compile_routines
from pmhmc.tuning.options import SECOND_RUN
from pmhmc.tuning.plan import Plan
from pmhmc.tuning.revision import revised
from pmhmc.tuning.settings import Settings, resolve_settings
from pmhmc.tuning.warm_up import make_plan

if TYPE_CHECKING:
    import xarray as xr


class _DefaultText(str):
    """A default that shows in the signature, and can be told from the same value given."""


class _DefaultCount(int):
    """Likewise."""


_USUAL_CHAINS = 4
_FITTED, _USUAL_DRAWS = _DefaultText("fitted"), _DefaultCount(1000)


def _check_request(model: Model, settings: Settings, chains: int, latents: bool) -> None:
    needed = chains * settings.estimated_bytes(model.merged)
    if latents:
        if settings.definition.sampler or settings.budget:
            raise InputError("Latent draws need a compiled method, and draws in place of a budget.")
        if not isinstance(model, FormulaModel) or settings.method == "marginal_hmc":
            raise InputError("Latent draws need a model's formulas, and a method with particles.")
        if not model.has_latents:
            raise InputError("This model has no random term, and so no latent variables to draw.")
        n_effects = model.estimators.n_effects
        needed += 24 * chains * settings.draws * (model.n_groups * model.dimension + n_effects)
    require_memory(needed, "This run", "Ask for fewer particles, draws or chains.")


def _run_chains(
    plan: Plan,
    rngs: list,
    cores: int,
    show: Callable[..., None],
    latents: bool,
) -> tuple[list[ChainResult], bool]:
    """Return the chains' results, and whether Ctrl-C cut them short."""
    submitted, stop, interrupted = threading.Event(), threading.Event(), False

    def on_block(count: int) -> None:
        show(advance=count)
        if stop.is_set():
            raise Interrupted

    def run(index: int) -> ChainResult:
        submitted.wait()  # a Ctrl-C inside `submit` would lose that chain's draws
        with on_cores(max((cores + index) // len(rngs), 1)):
            return run_chain(plan, index, rngs[index], on_block, latents)

    with ThreadPoolExecutor(cores) as pool:
        futures = []
        try:
            futures = [pool.submit(run, index) for index in range(len(rngs))]
            submitted.set()
            while (state := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                if any(future.exception() for future in state.done):
                    break
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
            submitted.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures if not future.cancelled()], interrupted


def _fullest_rectangle(results: list[ChainResult]) -> list[ChainResult]:
    """Of unequal chains, keep those that give the most draws once cut to one length."""
    lengths = sorted((len(result.draws) for result in results), reverse=True)
    _, shortest = max(((rank * n, n) for rank, n in enumerate(lengths, 1)), default=(0, 0))
    return [result for result in results if len(result.draws) >= max(shortest, 1)]


def _second_plan(
    plan: Plan, results: list[ChainResult], mixing: Mixing, rng: np.random.Generator
) -> Plan | None:
    """The default sampler tries once more if it mixed poorly, unless it has a budget to keep."""
    settings, share, has_diverged = plan.settings, mixing.effective_share, bool(mixing.n_divergent)
    if plan.schedule is None or settings.budget or settings.draws < SECOND_RUN.fewest_draws:
        return None
    if (share >= SECOND_RUN.poor_share and not has_diverged) or not uses("second run"):
        return None
    theta = np.vstack([result.theta for result in results])
    log_densities = np.concatenate([result.stats["lp"] for result in results])
    return revised(plan, theta, log_densities, share, has_diverged, rng)


@listing("methods", {name: method.summary for name, method in METHODS.items()})
def sample(
    model: Model,
    method: str | Sampler = "pm_hmc",
    *,
    n_particles: int | str = "auto",
    particles: str | None = None,
    proposal: str = _FITTED,
    draws: int = _USUAL_DRAWS,
    budget: float | str | None = None,
    warmup: int = 500,
    chains: int = _USUAL_CHAINS,
    cores: int | None = None,
    seed: int | None = None,
    init: Mapping[str, Any] | None = None,
    progress: bool = True,
    latents: bool = False,
    **method_options: Any,
) -> "xr.DataTree":
    """Draw from a model's posterior.

    An option that is given stays fixed, and the others are tuned in warm-up. Ctrl-C ends the run
    and returns the draws made so far. If the default sampler mixes poorly it runs once more, with
    more moves in a draw. What warm-up chose is logged at the level INFO, under "pmhmc".

    Parameters
    ----------
    model : Model
        One of `pmhmc.models`, or an instance of your own subclass.
    method : str or Sampler, default "pm_hmc"
        A `pmhmc.Sampler` of your own, its name as "path/to/file.py:Name" or
        "package.module:Name", or one of:

        {methods}
    n_particles : int or "auto", default "auto"
        N, the number of particles from which each group's likelihood is estimated. It affects
        the speed, and not the posterior.
    particles : {"auto", "independent", "lattice"}, optional
        How a group's particles are placed. Left out, it is "independent" where N is given, and
        else "auto".
    proposal : str, default "fitted"
        The particles' distribution: "fitted" to each group, "prior", or a fixed one like
        "normal(0, 3)". "nuts" takes the non-centred form, unless it is given "fitted".
    draws : int, default 1000
        The number of draws kept from each chain.
    budget : float or str, optional
        Seconds for each chain, or a count such as "50000 evaluations", in place of `draws`. Warm-up
        takes at most half. The chains are cut to the shortest, and end at two million draws.
    warmup : int, default 500
        The number of tuning iterations. The default sampler's chains share one warm-up, whose
        length grows with this.
    chains : int, default 4
        The number of chains.
    cores : int, optional
        How many cores to use; by default all, or one for a `Sampler`, which holds Python's lock.
        Chains run side by side, and on large data the warm-up and each chain share out their
        groups. The draws do not depend on it.
    seed : int, optional
        The same seed gives the same draws on the same kind of processor.
    init : mapping, optional
        Where to start, as in `{"beta[time]": 0, "sd": 1}`; by default near the mode.
    progress : bool, default True
        Whether to show a bar on standard error.
    latents : bool, default False
        Whether to draw each group's latent variable too, as `x`. With several grouping factors,
        each has its own, such as `x_person`.
    **method_options
        HMC takes `step_size`, `n_steps`, `mass` ("dense", "diag" or "unit"), `target_acceptance`,
        `hops`, and `integrator` ("strang" or "exponential"), or for "pm_nose_hoover" `thermostat`
        ("both" or "theta"). Random walks take `scale`, and "correlated_pm_mh" also `correlation`.
        "pm_slice" and "particle_gibbs" take `theta_update` ("joint", "one_at_a_time", "hmc" or
        "slice"), with that move's options. "nuts" takes `target_acceptance` and `max_depth`. A
        `Sampler` that is named takes its constructor's.

    Returns
    -------
    xarray.DataTree
        In ArviZ's schema, with the groups `posterior`, `sample_stats` and, with `latents`,
        `latent`. Its attributes say what was chosen, such as `n_particles` and `seed`.

    Raises
    ------
    InputError
        If an option is unknown, out of range or does not suit the model, if the run would not fit
        in memory, or if the likelihood is not finite at the start.

    Warns
    -----
    SamplingWarning
        If the draws may not represent the posterior. The message says what to try.

    Examples
    --------
    >>> import pmhmc
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> fit = pmhmc.sample(model, chains=2, seed=1, progress=False)
    >>> fit["posterior"]["theta"].shape
    (2, 1000)
    """
    common: dict[str, Any] = {
        "n_particles": n_particles,
        "particles": particles,
        "proposal": proposal,
        "draws": draws,
        "budget": budget,
        "warmup": warmup,
        "chains": chains,
        "cores": cores,
        "seed": seed,
        "init": init,
        "progress": progress,
        "latents": latents,
    }
    given = {
        key: item
        for key, item in common.items()
        if not isinstance(item, (_DefaultText, _DefaultCount))
    }
    return build_tree(model, *run_sampler(model, method, **given, **method_options))


def run_sampler(
    model: Model,
    method: str | Sampler = "pm_hmc",
    *,
    chains: int = _USUAL_CHAINS,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    latents: bool = False,
    **options: Any,
) -> tuple[list[ChainResult], dict[str, Any]]:
    """Do the work of `sample`, and return the chains and attributes that make its tree."""
    settings = resolve_settings(model, method, options)
    chains = whole_number(chains, "chains")
    usual_cores = 1 if settings.definition.sampler else available_cores()
    cores = usual_cores if cores is None else whole_number(cores, "cores")
    entropy = entropy_of(seed)
    shared_rng, *rngs = map(np.random.default_rng, entropy.spawn(chains + 1))
    _check_request(model, settings, chains, latents)

    with progress_bar(progress, "Compiling") as show:
        asked = time.perf_counter()
        compile_routines(model, settings, cores)
        began = time.perf_counter()
        show(description="Warming up")
        with on_cores(cores):
            plan = make_plan(model, settings, shared_rng)
        show(
            description=f"Sampling, N = {plan.particles.count}",
            total=None if settings.budget else chains * (burn_in(plan) + settings.draws),
        )
        results, interrupted = _run_chains(plan, rngs, cores, show, latents)
        kept, spent = _fullest_rectangle(results) if interrupted else results, list(results)
        mixing = Mixing.of(kept) if kept else None
        if mixing and not interrupted and (second := _second_plan(plan, kept, mixing, shared_rng)):
            show(description="Sampling again, for longer", completed=0)
            results, is_cut_short = _run_chains(second, rngs, cores, show, latents)
            spent += results
            if not is_cut_short:  # or else the first run stands, with its warnings
                plan, kept, mixing = second, results, Mixing.of(results)
        ended = time.perf_counter()
        began += sum(each.preparing_seconds for each in results) / min(cores, chains)  # compiling

    shared = plan.account.tally
    own = [(each.particle_evals, sum(each.evaluations.values())) - shared for each in spent]
    tally = shared + np.sum(own, axis=0, dtype=int)
    attributes = {
        "method": settings.method,
        "n_particles": plan.particles.count,
        "n_particles_reason": plan.particles.reason,
        "particles": plan.particles.kind,
        "seed": str(entropy.entropy),
        "settings": json.dumps(settings.canonical(), default=repr),
        "tuning": json.dumps([result.tuning for result in kept]),
        "seconds": ended - began,
        "compile_seconds": began - asked,
        "particle_evals": int(tally[PARTICLES]),
        "evaluations": int(tally[EVALUATIONS]),
        "interrupted": int(interrupted),
    }
    if model.particle_factor:
        attributes["particle_factor"] = model.particle_factor
    messages: list[str] = []
    if mixing:
        messages += *missed_modes(plan, kept), *missed_likelihood(plan, kept)
        messages += *concerns(plan, kept, mixing), *small_bases(plan, kept)
        messages += absorbed_noise(plan, kept)
    if interrupted:
        count = min((len(result.draws) for result in kept), default=0)
        messages.insert(0, f"Interrupted: kept {count} draws from {len(kept)} chain(s).")
    attributes["sampling_warnings"] = json.dumps(messages)
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return kept, attributes
