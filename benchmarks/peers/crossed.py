"""The joint posterior of a model with several random intercepts, in coordinates that suit NUTS.

A covariate that is constant within a factor's levels goes into the mean of their effects, as does
the effect of a factor in which they are nested. Each level is then centred on that mean by the
share of its precision that its data give. The share comes from a pilot estimate of the sds, which
the peers get for nothing. The coefficients are whitened.
"""

from dataclasses import dataclass
from math import gcd, prod
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import data_path, model_spec
from benchmarks.peers.posteriors import Maths, Values, half_normal_5, log_normal, whitening

# The response, the covariates, and the factors with their pilot sds, the coarsest first.
_MODELS = {
    "verbagg": ("yes", ["anger", "male", "behaviour", "situation"], {"item": 0.6, "person": 1.4}),
    "grouseticks": ("ticks", ["year", "height"], {"location": 0.5, "brood": 0.8, "chick": 0.55}),
    "immunisation": (
        *("immunised", ["older", "rural", "indigenous"]),
        {"community": 1.1, "mother": 2.4},
    ),
    "insteval": ("rating", ["service"], {"department": 0.09, "lecturer": 0.5, "student": 0.33}),
}
_BERNOULLI_INFORMATION = 0.15  # a typical p (1 - p)
_FACTORS_A_LOG = 8


@dataclass
class Factor:
    name: str
    pilot_sd: float
    codes: np.ndarray  # each row's level
    first_rows: np.ndarray  # a row of each level
    place: slice  # among the latents
    design: np.ndarray  # the covariates that make the levels' mean
    parent: "Factor | None"
    centring: Any = 0.0


def _design(table: pd.DataFrame, covariates: list[str]) -> pd.DataFrame:
    columns = {"Intercept": np.ones(len(table))}
    for name in covariates:
        if pd.api.types.is_numeric_dtype(table[name]):
            columns[name] = table[name]
        else:
            levels = sorted(table[name].unique())[1:]
            columns |= {f"{name}[{level}]": table[name] == level for level in levels}
    return pd.DataFrame(columns).astype(float)


class Crossed:
    def __init__(self, dataset: str, centred: bool) -> None:
        response, covariates, pilot_sds = _MODELS[dataset]
        table = pd.read_csv(data_path(dataset))
        self.y, self.family = table[response].to_numpy(float), model_spec(dataset)["family"]
        named = _design(table, covariates)
        self.terms, design = list(named), named.to_numpy()
        shift = np.eye(len(self.terms))
        shift[0, 1:] = -design[:, 1:].mean(axis=0)
        white = whitening(design @ shift, True)
        self.to_beta, left = shift @ white, design @ shift

        self.factors: list[Factor] = []
        end = 0
        for name, pilot_sd in pilot_sds.items():
            _, first, codes = np.unique(table[name], return_index=True, return_inverse=True)
            own = left[first] * (left[first][codes] == left).all(axis=0)
            left = left - own[codes]
            around = (f for f in self.factors[::-1] if (f.codes[first][codes] == f.codes).all())
            place = slice(end, end := end + len(first))
            parent = next(around, None)
            self.factors.append(Factor(name, pilot_sd, codes, first, place, own @ white, parent))
        self.row_design = np.asfortranarray(left @ white) if left.any() else None
        parents = {factor.parent.name for factor in self.factors if factor.parent}
        self.innermost = [factor for factor in self.factors if factor.name not in parents]
        if centred:
            self._choose_centring()
        self.is_full_table = self._is_full_table()
        self.start = {
            "coefficients": np.zeros(len(self.terms)),
            "log_sd": np.zeros(len(self.factors) + (self.family == "gaussian")),  # sigma is last
            "latent": np.zeros(end),
        }

    def _choose_centring(self) -> None:
        by_row = {
            "bernoulli": np.full_like(self.y, _BERNOULLI_INFORMATION),
            "poisson": self.y + 0.25,
            "gaussian": np.full_like(self.y, 1 / self.y.var()),
        }[self.family]
        from_within: dict[str, np.ndarray] = {}
        for factor in self.factors[::-1]:
            information = from_within.get(factor.name, np.bincount(factor.codes, by_row))
            factor.centring = information / (information + factor.pilot_sd**-2)
            if parent := factor.parent:
                passed = information * (1 - factor.centring)
                from_within[parent.name] = np.bincount(parent.codes[factor.first_rows], passed)

    def _is_full_table(self) -> bool:
        """Whether the rows are each pair of two factors' levels once, with no other covariate."""
        if len(self.innermost) != 2 or self.row_design is not None:
            return False
        return bool((pd.crosstab(*(f.codes for f in self.innermost)) == 1).all(axis=None))

    def effects(self, maths: Maths, values: Values) -> tuple[Values, Values]:
        """Return each factor's effects with their means, and without them."""
        effects, deviations = {}, {}
        for index, factor in enumerate(self.factors):
            mean = maths.dot(factor.design, values["coefficients"])
            if parent := factor.parent:
                mean = mean + effects[parent.name][parent.codes[factor.first_rows]]
            log_ratio = values["log_sd"][index] - np.log(factor.pilot_sd)
            stretch = maths.exp((1 - factor.centring) * log_ratio)
            deviation = stretch * (values["latent"][factor.place] - factor.centring * mean)
            effects[factor.name], deviations[factor.name] = mean + deviation, deviation
        return effects, deviations

    def log_density(self, maths: Maths, values: Values) -> Any:
        beta, log_sd = maths.dot(self.to_beta, values["coefficients"]), values["log_sd"]
        effects, deviations = self.effects(maths, values)
        total = log_normal(beta, 10) + half_normal_5(maths, log_sd)
        for index, factor in enumerate(self.factors):
            total += log_normal(deviations[factor.name]) * maths.exp(-2 * log_sd[index])
            total -= np.sum(factor.centring) * log_sd[index]
        return total + self._log_likelihood(maths, values, effects)

    def _log_likelihood(self, maths: Maths, values: Values, effects: Values) -> Any:
        if self.family == "bernoulli" and self.is_full_table:
            return self._table_log_likelihood(maths, effects)
        predictor = sum(effects[factor.name][factor.codes] for factor in self.innermost)
        if self.row_design is not None:
            predictor = predictor + maths.dot(self.row_design, values["coefficients"])
        if self.family == "gaussian":
            log_sigma = values["log_sd"][-1]
            squares = log_normal(self.y - predictor)
            return squares * maths.exp(-2 * log_sigma) - len(self.y) * log_sigma
        odds = maths.exp(predictor)
        normalisers = odds if self.family == "poisson" else maths.log(1 + odds)
        return (self.y * predictor - normalisers).sum()

    def _table_log_likelihood(self, maths: Maths, effects: Values) -> Any:
        """An exponential for each level and a log for several rows, in place of both a row."""
        down, across = (maths.exp(effects[factor.name]) for factor in self.innermost)
        step = gcd(len(self.innermost[0].first_rows), _FACTORS_A_LOG)
        normalisers = prod(1 + down[k::step, None] * across for k in range(step))
        successes = sum(
            maths.dot(np.bincount(factor.codes, self.y), effects[factor.name])
            for factor in self.innermost
        )
        return successes - maths.log(normalisers).sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        names = [f"beta[{term}]" for term in self.terms]
        names += [f"sd[Intercept|{factor.name}]" for factor in self.factors]
        names += ["sigma"] * (self.family == "gaussian")
        columns = [draws["coefficients"] @ self.to_beta.T, np.exp(draws["log_sd"])]
        return dict(zip(names, np.moveaxis(np.concatenate(columns, -1), -1, 0), strict=True))
