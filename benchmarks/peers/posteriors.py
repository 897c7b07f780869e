"""Joint posteriors of parameters and latents, written once for both PyTensor and JAX.

Each is a log density over unconstrained arrays, with no bounds checks or deterministic nodes to
slow a peer down. The options change the coordinates or the arithmetic, never the posterior:

centring   0 is non-centred, 1 is centred on each group's mean linear predictor, 0.5 is between
whiten     sample R beta, where X = QR; the prior stays on beta
product    one log per group, of the product over its rows, in place of a softplus per row
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from benchmarks.datasets import data_path, model_spec

Values = dict[str, Any]


@dataclass(frozen=True)
class Maths:
    """The few functions that differ between the array libraries."""

    exp: Callable
    log: Callable
    softplus: Callable
    logaddexp: Callable
    dot: Callable


class Posterior(Protocol):
    start: dict[str, np.ndarray]  # the arrays to sample; "latent" holds all the latents

    def log_density(self, maths: Maths, values: Values) -> Any: ...

    def reported(self, draws: Values) -> dict[str, np.ndarray]: ...


def by_group(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Rearrange (row, ...) as (row within group, group, ...), padded with zeros."""
    within = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    padded = np.zeros((within.max() + 1, codes.max() + 1, *values.shape[1:]))
    padded[within, codes] = values
    return padded


def whitening(design: np.ndarray, whiten: bool) -> np.ndarray:
    """Return the matrix that maps the sampled coefficients to beta."""
    if not whiten:
        return np.eye(design.shape[1])
    return np.linalg.inv(np.linalg.qr(design / np.sqrt(len(design)), mode="r"))


def log_normal(values: Any, sd: float = 1.0) -> Any:
    return -0.5 * (values**2).sum() / sd**2


def half_normal_5(maths: Maths, log_sd: Any) -> Any:
    return log_normal(maths.exp(log_sd), 5) + log_sd.sum()


def variance_inv_gamma(maths: Maths, log_sd: Any) -> Any:
    return -2 * log_sd - 1.5 * maths.exp(-2 * log_sd)


def partly_centred(maths: Maths, latent: Any, mean: Any, log_sd: Any, centring: Any) -> tuple:
    """Return x ~ N(mean, sd²) and the log densities of latent ~ N(c mean, sd^2c), c = centring."""
    if np.all(centring == 0):
        return mean + maths.exp(log_sd) * latent, -0.5 * latent**2
    standard = (latent - centring * mean) * maths.exp(-centring * log_sd)
    effect = latent if np.all(centring == 1) else mean + maths.exp(log_sd) * standard
    return effect, -0.5 * standard**2 - centring * log_sd


class BinaryRows:
    """Each group's Bernoulli log likelihood, given the coefficients and its intercept."""

    def __init__(self, design: np.ndarray, y: np.ndarray, codes: np.ndarray) -> None:
        self.present = by_group(np.ones(len(y)), codes)
        self.design = np.asfortranarray(by_group(design, codes).reshape(-1, design.shape[1]))
        self.successes = by_group(y, codes).sum(axis=0)
        self.success_design = y @ design

    def log_likelihoods(
        self, maths: Maths, coefficients: Any, intercepts: list[Any], product: bool
    ) -> tuple[Any, list[Any]]:
        """Return the term that no intercept touches, and the groups' terms for each intercept."""
        predictor = maths.dot(self.design, coefficients).reshape(self.present.shape)
        if product:
            odds = maths.exp(predictor) * self.present
            normalisers = [maths.log(_product(odds, maths.exp(x), self)) for x in intercepts]
        else:
            normalisers = [
                (maths.softplus(predictor + x) * self.present).sum(axis=0) for x in intercepts
            ]
        terms = [x * self.successes - z for x, z in zip(intercepts, normalisers, strict=True)]
        return maths.dot(self.success_design, coefficients), terms


def _product(odds: Any, factor: Any, rows: BinaryRows) -> Any:
    total = 1 + odds[0] * factor
    for row in range(1, len(rows.present)):
        total = total * (1 + odds[row] * factor)
    return total


class RandomIntercept:
    """Toenail, respiratory and epilepsy."""

    def __init__(self, dataset: str, centring: float, whiten: bool, product: bool = False) -> None:
        response, group, self.terms, self.beta_sd, self.log_sd_prior = _GLMMS[dataset]
        table = pd.read_csv(data_path(dataset)).assign(Intercept=1.0)
        self.codes = pd.factorize(table[group], sort=True)[0]
        self.y = table[response].to_numpy(float)
        design = np.column_stack([table[term.split(":")].prod(axis=1) for term in self.terms])
        self.to_beta = whitening(design, whiten)
        design = design @ self.to_beta
        self.group_design = pd.DataFrame(design).groupby(self.codes).mean().to_numpy()
        self.within_design = design - self.group_design[self.codes]
        self.rows = BinaryRows(self.within_design, self.y, self.codes)
        self.is_poisson = model_spec(dataset)["family"] == "poisson"
        self.centring, self.product = centring, product
        self.start = {
            "coefficients": np.zeros(len(self.terms)),
            "log_sd": np.zeros(()),
            "latent": np.zeros(len(self.group_design)),
        }

    def log_density(self, maths: Maths, values: Values) -> Any:
        coefficients, log_sd = values["coefficients"], values["log_sd"]
        mean = maths.dot(self.group_design, coefficients)
        effect, log_latents = partly_centred(maths, values["latent"], mean, log_sd, self.centring)
        rows = self.rows
        if self.is_poisson:
            predictor = maths.dot(rows.design, coefficients).reshape(rows.present.shape)
            exposure = (maths.exp(predictor) * rows.present).sum(axis=0)
            common = maths.dot(rows.success_design, coefficients)
            groups = effect * rows.successes - maths.exp(effect) * exposure
        else:
            common, (groups,) = rows.log_likelihoods(maths, coefficients, [effect], self.product)
        log_prior = log_normal(maths.dot(self.to_beta, coefficients), self.beta_sd)
        return log_prior + self.log_sd_prior(maths, log_sd) + common + (groups + log_latents).sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        beta = draws["coefficients"] @ self.to_beta.T
        named = {f"beta[{term}]": beta[..., index] for index, term in enumerate(self.terms)}
        return named | {"sd[Intercept]": np.exp(draws["log_sd"])}


_GLMMS = {
    "toenail": (
        *("severe", "patient", ["Intercept", "terbinafine", "time", "terbinafine:time"]),
        *(10, half_normal_5),
    ),
    "respiratory": (
        *("infection", "child"),
        ["Intercept", "age", "female", "height", "xero", "stunted", "cosine", "sine"],
        *(100, variance_inv_gamma),
    ),
    "epilepsy": (
        *("seizures", "subject"),
        ["Intercept", "lbase", "progabide", "lbase:progabide", "lage", "V4"],
        *(10, half_normal_5),
    ),
}


def mixture_rows() -> BinaryRows:
    table = pd.read_csv(data_path("mixture_glmm"))
    codes = pd.factorize(table["subject"], sort=True)[0]
    return BinaryRows(table.filter(like="z").to_numpy(), table["y"].to_numpy(float), codes)


class Mixture:
    """The label is summed out. Each component has a non-centred latent, or they share one."""

    def __init__(self, shared_latent: bool, product: bool) -> None:
        self.rows = mixture_rows()
        self.shared_latent, self.product = shared_latent, product
        self.start = {
            "beta": np.zeros(self.rows.design.shape[1]),
            "mu": np.array([-1.0, 1.0]),
            "log_precision": np.zeros(2),
            "logit_weight": np.zeros(()),
            "latent": np.zeros((1 if shared_latent else 2, len(self.rows.successes))),
        }

    def log_density(self, maths: Maths, values: Values) -> Any:
        latent, logit = values["latent"], values["logit_weight"]
        sd = maths.exp(-0.5 * values["log_precision"])
        effects = [values["mu"][k] + sd[k] * latent[0 if self.shared_latent else k] for k in (0, 1)]
        common, (first, second) = self.rows.log_likelihoods(
            maths, values["beta"], effects, self.product
        )
        groups = maths.logaddexp(first + logit, second) - maths.softplus(logit)
        log_prior = sum(log_normal(values[name], 10) for name in values if name != "latent")
        return log_prior + log_normal(latent) + common + groups.sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        beta, mu = draws["beta"], draws["mu"]
        logit = np.where(mu[..., 0] < mu[..., 1], 1, -1) * draws["logit_weight"]
        return {f"beta[z{index + 1}]": beta[..., index] for index in range(beta.shape[-1])} | {
            "mu[0]": mu.min(axis=-1),
            "mu[1]": mu.max(axis=-1),
            "weight[0]": 1 / (1 + np.exp(-logit)),
        }


class MixedLogit:
    """Electricity. Utilities are differences from the chosen alternative."""

    def __init__(self, centring: float, product: bool) -> None:
        spec = model_spec("electricity")
        self.attributes = spec["random"]
        table = pd.read_csv(spec["data"]).sort_values([spec["situation"], spec["choice"]])
        n_situations = table[spec["situation"]].nunique()
        offers = table[self.attributes].to_numpy(float).reshape(n_situations, -1, 6)
        people = table[spec["person"]].to_numpy().reshape(n_situations, -1)[:, 0]
        codes = pd.factorize(people, sort=True)[0]
        # (alternative, attribute, situation, person), so that the long axis is contiguous.
        differences = by_group(offers[:, :-1] - offers[:, -1:], codes)
        self.differences = np.ascontiguousarray(differences.transpose(2, 3, 0, 1))
        self.present = by_group(np.ones(n_situations), codes)
        self.centring, self.product = centring, product
        self.start = {
            "mean": np.zeros(6),
            "log_sd": np.zeros(6),
            "latent": np.zeros((6, codes.max() + 1)),
        }

    def log_density(self, maths: Maths, values: Values) -> Any:
        mean, log_sd = values["mean"], values["log_sd"]
        tastes, log_latents = partly_centred(
            maths, values["latent"], mean[:, None], log_sd[:, None], self.centring
        )
        odds = sum(
            maths.exp(sum(tastes[index] * values for index, values in enumerate(alternative)))
            for alternative in self.differences
        )
        normalisers = 1 + odds * self.present
        if self.product:
            normalisers = normalisers[0::3] * normalisers[1::3] * normalisers[2::3]
        log_prior = log_normal(mean, 10) + half_normal_5(maths, log_sd)
        return log_prior + log_latents.sum() - maths.log(normalisers).sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        return {
            f"{kind}[{attribute}]": values[..., index]
            for kind, values in (("mean", draws["mean"]), ("sd", np.exp(draws["log_sd"])))
            for index, attribute in enumerate(self.attributes)
        }
