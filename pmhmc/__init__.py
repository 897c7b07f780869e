"""Pseudo-marginal Hamiltonian Monte Carlo: exact posteriors of latent-variable models.

Build a model from `pmhmc.models` or with `load_model`, draw from its posterior with `sample`, and
read the draws with `summary`. Then come `effects` and `predict`, `compare` for several models,
and the figures of `pmhmc.plots`.

Examples
--------
>>> import pmhmc
>>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
>>> fit = pmhmc.sample(model, seed=1, progress=False)
>>> list(pmhmc.summary(fit).index)
['theta']
"""

import importlib
from typing import TYPE_CHECKING, Any

from pmhmc.errors import DataWarning, InputError, SamplingWarning

if TYPE_CHECKING:
    from pmhmc import models, plots
    from pmhmc.analysis.comparison import compare
    from pmhmc.analysis.effects import effects
    from pmhmc.analysis.evidence import evidence
    from pmhmc.analysis.likelihoods import complete, log_likelihood
    from pmhmc.analysis.predictions import predict
    from pmhmc.fitting.gradient_check import check_gradients
    from pmhmc.fitting.results import summary
    from pmhmc.fitting.sampling import sample
    from pmhmc.models.loading import load_model
    from pmhmc.samplers.own import Sampler

__version__ = "0.3.0"
__all__ = [
    "DataWarning",
    "InputError",
    "Sampler",
    "SamplingWarning",
    "check_gradients",
    "compare",
    "complete",
    "effects",
    "evidence",
    "load_model",
    "log_likelihood",
    "models",
    "plots",
    "predict",
    "sample",
    "summary",
]

# Loaded on first use, so that commands which do not sample start without Numba and SymPy.
_HOMES = {
    "Sampler": "pmhmc.samplers.own",
    "check_gradients": "pmhmc.fitting.gradient_check",
    "compare": "pmhmc.analysis.comparison",
    "complete": "pmhmc.analysis.likelihoods",
    "effects": "pmhmc.analysis.effects",
    "evidence": "pmhmc.analysis.evidence",
    "load_model": "pmhmc.models.loading",
    "log_likelihood": "pmhmc.analysis.likelihoods",
    "predict": "pmhmc.analysis.predictions",
    "sample": "pmhmc.fitting.sampling",
    "summary": "pmhmc.fitting.results",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "plots"):
        return importlib.import_module(f"pmhmc.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pmhmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
