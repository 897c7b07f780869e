"""The joint posteriors of an ordinal, a zero-inflated and a survival model with one factor.

The covariates are centred and whitened, and their groups' means go into the mean of the effects,
which `centring` treats as in posteriors.py.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import data_path
from benchmarks.peers.posteriors import (
    Maths,
    Values,
    by_group,
    half_normal_5,
    log_normal,
    partly_centred,
    whitening,
)


class OneFactor(ABC):
    dataset: str
    group: str
    covariates: tuple[str, ...]
    centring: Any  # one number, or one for each group

    def __init__(self, centring: float) -> None:
        self.table, self.centring = pd.read_csv(data_path(self.dataset)), centring
        self.codes = pd.factorize(self.table[self.group], sort=True)[0]
        design = self.table.assign(Intercept=1.0)[["Intercept", *self.covariates]].to_numpy(float)
        self.to_beta = whitening(design, True)
        design = design @ self.to_beta
        self.group_design = pd.DataFrame(design).groupby(self.codes).mean().to_numpy()
        self.within_design = design - self.group_design[self.codes]
        self.start = {
            "coefficients": np.zeros(design.shape[1]),
            "log_sd": np.zeros(()),
            "latent": np.zeros(len(self.group_design)),
        }

    def effects(self, maths: Maths, values: Values) -> tuple[Any, Any]:
        """Return the groups' mean predictors, and the latents' log densities."""
        mean = maths.dot(self.group_design, values["coefficients"])
        return partly_centred(maths, values["latent"], mean, values["log_sd"], self.centring)

    def log_density(self, maths: Maths, values: Values) -> Any:
        effects, log_latents = self.effects(maths, values)
        common = half_normal_5(maths, values["log_sd"]) + log_latents.sum()
        return common + self.log_prior_and_likelihood(maths, values, effects)

    @abstractmethod
    def log_prior_and_likelihood(self, maths: Maths, values: Values, effects: Any) -> Any:
        """The prior is that of all but the sd."""

    def log_prior_of_beta(self, maths: Maths, values: Values) -> Any:
        return log_normal(maths.dot(self.to_beta, values["coefficients"]), 10)

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        beta = np.moveaxis(draws["coefficients"] @ self.to_beta.T, -1, 0)
        names = (f"beta[{term}]" for term in ("Intercept", *self.covariates))
        return dict(zip(names, beta, strict=True)) | {"sd[Intercept]": np.exp(draws["log_sd"])}


class Wine(OneFactor):
    """The thresholds are cuts less an intercept. The cuts are sums of gaps, and 0 at `anchor`.

    That counts from 0, and may lie between two cuts. The logit's chance of a level is that of being
    below its upper cut, times that of being above its lower one, times 1 - exp(-gap).
    """

    dataset, group, covariates = "wine", "judge", ("warm", "contact")

    def __init__(self, centring: float, anchor: float) -> None:
        super().__init__(centring)
        self.levels, ranks = np.unique(self.table["rating"], return_inverse=True)
        n_cuts = len(self.levels) - 1
        gaps = np.arange(n_cuts - 1)
        self.to_cuts = np.tri(n_cuts, n_cuts - 1, -1) - np.clip(anchor - gaps, 0, 1)
        self.inner_counts = np.bincount(ranks)[1:-1].astype(float)
        with_upper, with_lower = np.flatnonzero(ranks < n_cuts), np.flatnonzero(ranks > 0)
        rows = np.concatenate([with_upper, with_lower])
        self.row_design = np.asfortranarray(self.within_design[rows])
        self.row_codes = self.codes[rows]
        cuts = np.concatenate([ranks[with_upper], ranks[with_lower] - 1])
        self.gap_design = np.asfortranarray(self.to_cuts[cuts])
        self.signs = np.repeat([1.0, -1.0], [len(with_upper), len(with_lower)])
        self.start["log_gaps"] = np.zeros(len(gaps))

    def log_prior_and_likelihood(self, maths: Maths, values: Values, effects: Any) -> Any:
        coefficients, gaps = values["coefficients"], maths.exp(values["log_gaps"])
        beyond = maths.dot(self.row_design, coefficients) + effects[self.row_codes]
        beyond = self.signs * (beyond - maths.dot(self.gap_design, gaps))
        between = self.inner_counts * maths.log(1 - maths.exp(-gaps)) + values["log_gaps"]
        thresholds = maths.dot(self.to_cuts, gaps) - maths.dot(self.to_beta[0], coefficients)
        log_prior = log_normal(thresholds, 10)
        log_prior += log_normal(maths.dot(self.to_beta[1:], coefficients), 10)
        # Doubled, or PyTensor would make it a softplus, whose slope takes a second exponential.
        return log_prior + between.sum() - maths.log(2 + maths.exp(beyond + np.log(2))).sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        named, cuts = super().reported(draws), np.exp(draws["log_gaps"]) @ self.to_cuts.T
        intercept = named.pop("beta[Intercept]")
        return named | {
            f"threshold[{below}|{self.levels[k + 1]}]": cuts[..., k] - intercept
            for k, below in enumerate(self.levels[:-1])
        }


class Owls(OneFactor):
    """The counts' gamma functions are one log for each value up to the largest count.

    With `by_size`, `centring` is that of a nest of average size, and its odds follow the size.
    """

    dataset, group, covariates = "owls", "nest", ("satiated", "arrival")

    def __init__(self, centring: float, by_size: bool) -> None:
        super().__init__(centring)
        if by_size:
            sizes = np.bincount(self.codes)
            self.centring = centring * sizes / (centring * sizes + (1 - centring) * sizes.mean())
        calls, offset = self.table["calls"].to_numpy(), np.log(self.table["brood"].to_numpy(float))
        self.positive, self.zeros = (
            (np.asfortranarray(self.within_design[rows]), self.codes[rows], offset[rows])
            for rows in (calls > 0, calls == 0)
        )
        self.y = calls[calls > 0].astype(float)
        self.steps = np.arange(calls.max(), dtype=float)
        self.n_beyond = (calls[:, None] > self.steps).sum(axis=0, dtype=float)
        self.start |= {"log_dispersion": np.zeros(()), "logit_zero": np.zeros(())}

    def log_prior_and_likelihood(self, maths: Maths, values: Values, effects: Any) -> Any:
        log_size, logit = values["log_dispersion"], values["logit_zero"]
        size = maths.exp(log_size)
        positive, zeros = (
            maths.dot(design, values["coefficients"]) + effects[codes] + offset
            for design, codes, offset in (self.positive, self.zeros)
        )
        counts = self.y * positive - (self.y + size) * maths.log(size + maths.exp(positive))
        by_chance = maths.exp(size * (log_size - maths.log(size + maths.exp(zeros))))
        nothing = maths.exp(logit) + by_chance
        rising = self.n_beyond * maths.log(size + self.steps)
        # The uniform prior of the zeros' share counts as two more rows.
        common = logit - (len(self.table) + 2) * maths.softplus(logit)
        log_prior = self.log_prior_of_beta(maths, values) + log_normal(log_size, 2)
        common += len(self.y) * size * log_size
        return log_prior + common + counts.sum() + rising.sum() + maths.log(nothing).sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        return super().reported(draws) | {
            "dispersion": np.exp(draws["log_dispersion"]),
            "zero": 1 / (1 + np.exp(-draws["logit_zero"])),
        }


class Kidney(OneFactor):
    """The rows are a table with a column for each patient."""

    dataset, group, covariates = "kidney", "patient", ("age", "female")

    def __init__(self, centring: float) -> None:
        super().__init__(centring)
        log_times = np.log(self.table["time"].to_numpy(float))
        self.log_times, self.events, self.present = (
            by_group(each, self.codes)
            for each in (log_times, self.table["event"], np.ones_like(log_times))
        )
        padded = by_group(self.within_design, self.codes)
        self.row_design = np.asfortranarray(padded.reshape(-1, padded.shape[2]))
        typical = log_times.mean()
        self.start["coefficients"][0] = typical / self.to_beta[0, 0]
        self.start["latent"] += centring * typical
        self.start["log_shape"] = np.zeros(())

    def log_prior_and_likelihood(self, maths: Maths, values: Values, effects: Any) -> Any:
        log_shape = values["log_shape"]
        within = maths.dot(self.row_design, values["coefficients"]).reshape(self.present.shape)
        log_hazards = maths.exp(log_shape) * (self.log_times - within - effects)
        rows = self.events * log_hazards - self.present * maths.exp(log_hazards)
        log_prior = self.log_prior_of_beta(maths, values) + log_normal(log_shape)
        return log_prior + self.events.sum() * log_shape + rows.sum()

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        return super().reported(draws) | {"shape": np.exp(draws["log_shape"])}


FAMILY_POSTERIORS = {each.dataset: each for each in (Wine, Owls, Kidney)}
