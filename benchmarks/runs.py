"""Measure whole sampling runs: time, and each parameter's moments and diagnostics."""

import importlib
import resource
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clock import timed
from benchmarks.datasets import model_spec, reference_posterior
from benchmarks.jobs import unpin
from benchmarks.peers.rscript import run_script
from benchmarks.simulated import simulated_model

ROWS_TO_COMPILE_ON = 8000
NEGLIGIBLE_SHARE = 0.02


def run_pmhmc(
    dataset: str, rows: int = 0, release: str | None = None, cores: int = 1, **options: Any
) -> dict[str, Any]:
    """Sample through the public interface. With `rows`, `dataset` is a shape to simulate."""
    result: dict[str, Any] = {}
    unpin(cores)
    if release:
        sys.path.insert(0, release)
    with timed(result, "import"):
        from numba.core.event import install_timer

        import pmhmc
    if release and not Path(pmhmc.__file__).is_relative_to(release):
        raise RuntimeError(f"pmhmc came from {pmhmc.__file__}, and not from {release}.")

    def build(rows: int) -> Any:
        return simulated_model(dataset, rows) if rows else pmhmc.load_model(model_spec(dataset))

    sample = partial(pmhmc.sample, cores=cores, progress=False)
    with timed(result, "compile"):
        brief = {key: value for key, value in options.items() if key != "budget"}
        sample(build(min(rows, ROWS_TO_COMPILE_ON)), **brief | {"chains": 1, "draws": 10})
    # The full run may need code that the brief one did not, and is then timed again.
    for _ in range(2):
        times: dict[str, float] = {}
        compiling: list[float] = []
        with timed(times, "build"):
            model = build(rows)
        with install_timer("numba:run_pass", compiling.append), timed(times, "seconds"):
            fit = sample(model, **options)
        if sum(compiling) <= NEGLIGIBLE_SHARE * times["seconds"]:
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result["peak_mib"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
    result["n_particles"] = int(fit.attrs["n_particles"])
    result["particle_evals"] = int(fit.attrs["particle_evals"])
    result["evaluations"] = int(fit.attrs.get("evaluations", 0))  # which 0.1 does not count
    return result | times | {"posterior": describe(dataset, _scalars(fit["posterior"]))}


def _scalars(posterior: Any) -> dict[str, np.ndarray]:
    """Each scalar's (chain, draw) array. pmhmc's own function is private, and moves in releases."""
    scalars = {}
    for name, variable in posterior.data_vars.items():
        array = variable.transpose("chain", "draw", ...)
        for cell in np.ndindex(array.shape[2:]):
            labels = [
                str(array[dim].values[at]) for dim, at in zip(array.dims[2:], cell, strict=True)
            ]
            scalars[f"{name}[{', '.join(labels)}]" if cell else name] = array.values[(..., *cell)]
    return scalars


def run_lmer(dataset: str) -> dict[str, float]:
    spec = model_spec(dataset)
    return {"seconds": float(run_script("lmer.R", spec["data"], spec["formula"]))}


def run_peer(
    peer: str,
    dataset: str,
    formulation: dict[str, Any],
    options: dict[str, Any],
    seed: int,
    chains: int,
    warmup: int,
    draws: int,
) -> dict[str, Any]:
    result: dict[str, Any] = {}
    with timed(result, "import"):
        from benchmarks.peers.formulations import build_posterior

        library = importlib.import_module(f"benchmarks.peers.with_{peer}")
    with timed(result, "compile"):
        posterior = build_posterior(dataset, **formulation)
        sampler = library.Sampler(posterior, warmup, draws, **options)
    with timed(result, "seconds"):
        samples, figures = sampler.sample(chains, seed)
    return result | figures | {"posterior": describe(dataset, posterior.reported(samples))}


def describe(dataset: str, draws: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """Summarise (chain, draw) arrays, for the parameters of the reference if there is one."""
    from arviz_stats.base import array_stats

    return {
        name: {
            "mean": float(draws[name].mean()),
            "sd": float(draws[name].std()),
            "ess": float(
                np.min(
                    [
                        array_stats.ess(draws[name], method="bulk"),
                        array_stats.ess(draws[name], method="tail", prob=(0.05, 0.95)),
                    ]
                )
            ),
            # Two halves give a single chain an R-hat too.
            "r_hat": float(array_stats.rhat(_at_least_two_chains(draws[name]))),
        }
        for name in reference_posterior(dataset) or draws
    }


def _at_least_two_chains(draws: np.ndarray) -> np.ndarray:
    return draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
