"""Pseudo-marginal Hamiltonian Monte Carlo: exact posteriors of latent-variable models.

Build a model from `pmhmc.models` or with `load_model`, draw from its posterior with `sample`, and
read the draws with `summary`. `averages`, `contrasts` and `variance_shares` answer questions in
the response's units, and `residuals` checks the model. Then come `effects` and `predict`, `compare`
for several models, and the figures of `pmhmc.plots`.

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
    from pmhmc.analysis.answers import averages, contrasts
    from pmhmc.analysis.comparison import compare
    from pmhmc.analysis.effects import effects
    from pmhmc.analysis.evidence import evidence
    from pmhmc.analysis.likelihoods import complete, log_likelihood
    from pmhmc.analysis.predictions import predict
    from pmhmc.analysis.residuals import residuals
    from pmhmc.analysis.shares import variance_shares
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
    "averages",
    "check_gradients",
    "compare",
    "complete",
    "contrasts",
    "effects",
    "evidence",
    "load_model",
    "log_likelihood",
    "models",
    "plots",
    "predict",
    "residuals",
    "sample",
    "summary",
    "variance_shares",
]

# Loaded on first use, so that commands which do not sample start without Numba and SymPy.
_HOMES = {
    "Sampler": "pmhmc.samplers.own",
    "averages": "pmhmc.analysis.answers",
    "check_gradients": "pmhmc.fitting.gradient_check",
    "compare": "pmhmc.analysis.comparison",
    "complete": "pmhmc.analysis.likelihoods",
    "contrasts": "pmhmc.analysis.answers",
    "effects": "pmhmc.analysis.effects",
    "evidence": "pmhmc.analysis.evidence",
    "load_model": "pmhmc.models.loading",
    "log_likelihood": "pmhmc.analysis.likelihoods",
    "predict": "pmhmc.analysis.predictions",
    "residuals": "pmhmc.analysis.residuals",
    "sample": "pmhmc.fitting.sampling",
    "summary": "pmhmc.fitting.results",
    "variance_shares": "pmhmc.analysis.shares",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "plots"):
        return importlib.import_module(f"pmhmc.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pmhmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
