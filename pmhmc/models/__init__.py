"""The built-in models, and the classes from which to write your own."""

from pmhmc.estimators.formulas import (
    expit,
    log_normal_cdf,
    log_sum_exp,
    normal_log_density,
    softplus,
)
from pmhmc.models.custom import LatentModel, Mixture, Normal
from pmhmc.models.diffraction import Diffraction
from pmhmc.models.g_and_k import GAndK
from pmhmc.models.gaussian import Gaussian
from pmhmc.models.glmm import GLMM
from pmhmc.models.handwritten import EstimatorModel
from pmhmc.models.mixed_logit import MixedLogit
from pmhmc.models.mixture_glmm import MixtureGLMM

__all__ = [
    "GLMM",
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
