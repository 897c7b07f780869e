"""The built-in models, and the classes from which to write your own."""

from pmhmc.models.diffraction import Diffraction
from pmhmc.models.g_and_k import GAndK
from pmhmc.models.gaussian import Gaussian
from pmhmc.models.mixed.glmm import GLMM
from pmhmc.models.mixed.mixture_glmm import MixtureGLMM
from pmhmc.models.mixed_logit import MixedLogit
from pmhmc.models.own.handwritten import EstimatorModel
from pmhmc.models.own.latent_model import LatentModel, Mixture, Normal
from pmhmc.symbolic.formulas import (
    expit,
    log_normal_cdf,
    log_sum_exp,
    normal_log_density,
    softplus,
)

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
