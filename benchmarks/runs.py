"""Measure whole sampling runs: time, and each parameter's moments and diagnostics."""

import importlib
from typing import Any

import numpy as np

from benchmarks.clock import timed
from benchmarks.datasets import model_spec, reference_posterior


def run_pmhmc(dataset: str, seed: int, chains: int, warmup: int, draws: int) -> dict[str, Any]:
    """Default settings, through the public interface."""
    result: dict[str, Any] = {}
    with timed(result, "import"):
        import pmhmc
        from pmhmc.fitting.results import scalar_draws
    options: dict[str, Any] = {"cores": 1, "seed": seed, "progress": False}
    with timed(result, "compile"):
        pmhmc.sample(pmhmc.load_model(model_spec(dataset)), chains=1, draws=10, **options)
        model = pmhmc.load_model(model_spec(dataset))
    with timed(result, "seconds"):
        fit = pmhmc.sample(model, chains=chains, warmup=warmup, draws=draws, **options)
    result["gradients_per_draw"] = float(fit["sample_stats"]["n_steps"].mean())
    names, scalars = scalar_draws(fit["posterior"])
    by_name = dict(zip(names, np.moveaxis(scalars, -1, 0), strict=True))
    return result | {"posterior": describe(dataset, by_name)}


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
        from benchmarks.peers.posteriors import build_posterior

        library = importlib.import_module(f"benchmarks.peers.with_{peer}")
    with timed(result, "compile"):
        posterior = build_posterior(dataset, **formulation)
        sampler = library.Sampler(posterior, warmup, draws, **options)
    with timed(result, "seconds"):
        samples, result["gradients_per_draw"] = sampler.sample(chains, seed)
    return result | {"posterior": describe(dataset, posterior.reported(samples))}


def describe(dataset: str, draws: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """Summarise (chain, draw) arrays, for the parameters of the reference if there is one."""
    from arviz_stats.base import array_stats

    return {
        name: {
            "mean": float(draws[name].mean()),
            "sd": float(draws[name].std()),
            "ess": float(array_stats.ess(draws[name], method="bulk")),
            # Two halves give a single chain an R-hat too.
            "r_hat": float(array_stats.rhat(_at_least_two_chains(draws[name]))),
        }
        for name in reference_posterior(dataset) or draws
    }


def _at_least_two_chains(draws: np.ndarray) -> np.ndarray:
    return draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
