"""NUTS by nutpie, on a PyMC model."""

import inspect
from typing import Any

import nutpie
import pymc as pm
import pytensor.tensor as pt

from benchmarks.peers.posteriors import Maths, Posterior, Values

MATHS = Maths(pt.exp, pt.log, pt.softplus, pt.logaddexp, pt.dot)


def pymc_model(posterior: Posterior) -> pm.Model:
    with pm.Model(check_bounds=False) as model:
        values = {name: pm.Flat(name, shape=start.shape) for name, start in posterior.start.items()}
        pm.Potential("log_density", posterior.log_density(MATHS, values))
    return model


class Sampler:
    def __init__(
        self, posterior: Posterior, warmup: int, draws: int, backend: str, **options: Any
    ) -> None:
        self.names = [name for name in posterior.start if name != "latent"]
        self.options = {"tune": warmup, "draws": draws, "save_warmup": False, **options}
        # The releases that install on Python 3.11 have a switch in place of `adaptation`.
        if "adaptation" not in inspect.signature(nutpie.sample).parameters:
            is_low_rank = self.options.pop("adaptation") == "low_rank"
            self.options["low_rank_modified_mass_matrix"] = is_low_rank
        self.compiled = nutpie.compile_pymc_model(
            pymc_model(posterior),
            backend=backend,
            gradient_backend="jax" if backend == "jax" else "pytensor",
            initial_points=posterior.start,
            var_names=self.names,
        )
        # Some of the compilation waits for the first call.
        nutpie.sample(self.compiled, tune=20, draws=1, chains=1, maxdepth=1, progress_bar=False)

    def sample(self, chains: int, seed: int) -> tuple[Values, dict[str, float]]:
        trace = nutpie.sample(
            self.compiled,
            chains=chains,
            cores=1,
            seed=seed,
            progress_bar=False,
            **self.options,
        )
        draws = {name: trace.posterior[name].values for name in self.names}
        steps = trace.sample_stats["n_steps"]
        figures = {"gradients_per_draw": float(steps.mean())}
        if self.options["save_warmup"]:
            in_warm_up = trace.warmup_sample_stats["n_steps"].sum()
            figures["sampling_share"] = float(steps.sum() / (steps.sum() + in_warm_up))
        return draws, figures
