"""Two built-in models written again as a user would, from the public interface alone."""

from typing import Any, ClassVar

from sympy import exp, log, pi, sin, sqrt

from pmhmc.models import LatentModel, Mixture, Normal


class Diffraction(LatentModel):
    priors: ClassVar = {
        "mu": "normal(0, 10)",
        "sigma": "log_normal(0, 10)",
        "lambda": "log_normal(0, 10)",
    }

    def latent(self, theta: Any) -> Normal:
        return Normal(theta.mu, theta.sigma)

    def log_density(self, theta: Any, x: Any, row: Any) -> Any:
        angle = (row.y - x) / theta["lambda"]
        return log((sin(angle) / angle) ** 2 / (pi * theta["lambda"]))


class MixtureGLMM(LatentModel):
    priors: ClassVar = {
        "beta": "normal(0, 10)",
        "mu_0": "normal(0, 10)",
        "mu_1": "normal(0, 10)",
        "precision_0": "log_normal(0, 10)",
        "precision_1": "log_normal(0, 10)",
        "logit_weight": "normal(0, 10)",
    }
    group = "subject"
    predictors: ClassVar = {"beta": "0 + z1 + z2 + z3 + z4 + z5 + z6 + z7 + z8"}

    def latent(self, theta: Any) -> Mixture:
        first = Normal(theta.mu_0, 1 / sqrt(theta.precision_0))
        second = Normal(theta.mu_1, 1 / sqrt(theta.precision_1))
        return Mixture([exp(theta.logit_weight), 1], [first, second])

    def log_density(self, theta: Any, x: Any, row: Any) -> Any:
        logit = row.beta + x
        return row.y * logit - log(1 + exp(logit))


USER_MODELS: dict[str, Any] = {"diffraction": Diffraction, "mixture_glmm": MixtureGLMM}
