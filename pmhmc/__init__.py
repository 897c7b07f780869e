"""Pseudo-marginal Hamiltonian Monte Carlo: exact posteriors of latent-variable models.

Build a model from `pmhmc.models` or with `load_model`, draw from its posterior with `sample`, and
read the draws with `summary`.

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
    from pmhmc import models
    from pmhmc.fitting.gradient_check import check_gradients
    from pmhmc.fitting.results import summary
    from pmhmc.fitting.sampling import sample
    from pmhmc.models.loading import load_model
    from pmhmc.samplers.own import Sampler

__version__ = "0.1.0"
__all__ = [
    "DataWarning",
    "InputError",
    "Sampler",
    "SamplingWarning",
    "check_gradients",
    "load_model",
    "models",
    "sample",
    "summary",
]

# Loaded on first use, so that commands which do not sample start without Numba and SymPy.
_HOMES = {
    "Sampler": "pmhmc.samplers.own",
    "check_gradients": "pmhmc.fitting.gradient_check",
    "load_model": "pmhmc.models.loading",
    "sample": "pmhmc.fitting.sampling",
    "summary": "pmhmc.fitting.results",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return importlib.import_module("pmhmc.models")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pmhmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
