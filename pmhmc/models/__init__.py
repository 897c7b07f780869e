"""The built-in models, and the classes from which to write your own.

`GLMM` fits mixed models in lme4's notation, and `MixedLogit` panels of choices. `Gaussian`,
`Diffraction`, `MixtureGLMM` and `GAndK` are test beds for samplers. Subclass `LatentModel` to write
a model as formulas, or `EstimatorModel` to write its likelihood estimator by hand. A `Density` is a
plain target, with no data.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmhmc.models.choice.mixed_logit import MixedLogit
    from pmhmc.models.diffraction import Diffraction
    from pmhmc.models.g_and_k import GAndK
    from pmhmc.models.gaussian import Gaussian
    from pmhmc.models.mixed.glmm import GLMM
    from pmhmc.models.mixed.mixture_glmm import MixtureGLMM
    from pmhmc.models.own.density import Density
    from pmhmc.models.own.handwritten import EstimatorModel
    from pmhmc.models.own.latent_model import LatentModel
    from pmhmc.models.own.laws import Mixture, Normal
    from pmhmc.symbolic.formulas import (
        expit,
        log_normal_cdf,
        log_sum_exp,
        normal_log_density,
        softplus,
    )

__all__ = [
    "GLMM",
    "Density",
    "Diffraction",
    "EstimatorModel",
    "GAndK",
    "Gaussian",
    "LatentModel",
    "MixedLogit",
    "Mixture",
    "MixtureGLMM",
    "Normal",
    "expit",
    "log_normal_cdf",
    "log_sum_exp",
    "normal_log_density",
    "softplus",
]

# Loaded on first use, so that a help text can list the families without Numba and SymPy.
_HOMES = {
    "GLMM": "pmhmc.models.mixed.glmm",
    "Density": "pmhmc.models.own.density",
    "Diffraction": "pmhmc.models.diffraction",
    "EstimatorModel": "pmhmc.models.own.handwritten",
    "GAndK": "pmhmc.models.g_and_k",
    "Gaussian": "pmhmc.models.gaussian",
    "LatentModel": "pmhmc.models.own.latent_model",
    "MixedLogit": "pmhmc.models.choice.mixed_logit",
    "Mixture": "pmhmc.models.own.laws",
    "MixtureGLMM": "pmhmc.models.mixed.mixture_glmm",
    "Normal": "pmhmc.models.own.laws",
    "expit": "pmhmc.symbolic.formulas",
    "log_normal_cdf": "pmhmc.symbolic.formulas",
    "log_sum_exp": "pmhmc.symbolic.formulas",
    "normal_log_density": "pmhmc.symbolic.formulas",
    "softplus": "pmhmc.symbolic.formulas",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pmhmc.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
