"""NUTS by Stan, through rstan. One program serves all the random-intercept models."""

import hashlib
import json
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers.posteriors import RandomIntercept, Values, variance_inv_gamma
from benchmarks.peers.rscript import FOLDER, run_script

PROGRAM = FOLDER / "random_intercept.stan"


def compiled_program() -> Path:
    """Compile the program, unless the user's cache has it."""
    sources = PROGRAM.read_bytes() + (FOLDER / "stan_compile.R").read_bytes()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pmhmc-benchmarks")
    path = cache / f"stan-{hashlib.sha256(sources).hexdigest()[:10]}.rds"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        run_script("stan_compile.R", str(PROGRAM), str(path))
    return path


class Sampler:
    def __init__(self, posterior: RandomIntercept, warmup: int, draws: int) -> None:
        data = {
            "n_rows": len(posterior.y),
            "n_groups": len(posterior.group_design),
            "n_terms": len(posterior.terms),
            "y": posterior.y.astype(int).tolist(),
            "group": (posterior.codes + 1).tolist(),
            "within_design": posterior.within_design.tolist(),
            "group_design": posterior.group_design.tolist(),
            "to_beta": posterior.to_beta.tolist(),
            "beta_sd": posterior.beta_sd,
            "centring": posterior.centring,
            "is_poisson": int(posterior.is_poisson),
            "has_variance_prior": int(posterior.log_sd_prior is variance_inv_gamma),
        }
        program = str(compiled_program())
        self.request = {"program": program, "data": data, "warmup": warmup, "draws": draws}

    def sample(self, chains: int, seed: int) -> tuple[Values, dict[str, float]]:
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "draws.json")
            request = self.request | {"chains": chains, "seed": seed, "out": str(out)}
            run_script("stan_sample.R", stdin=json.dumps(request))
            result = json.loads(out.read_text())
        # The last axis holds the coefficients, log_sd and the log density.
        draws = np.array(result["draws"]).swapaxes(0, 1)
        # Stan's own clock, which counts CPU time, leaves out the start of R.
        figures = dict.fromkeys(("seconds", "seconds_cpu"), result["seconds"])
        figures["gradients_per_draw"] = result["n_steps"]
        return {"coefficients": draws[..., :-2], "log_sd": draws[..., -2]}, figures
