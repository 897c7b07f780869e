"""Fits whose draws are made up, so that a plot's right values are known and nothing is compiled."""

from types import SimpleNamespace

import numpy as np

from pmhmc.fitting.results import build_tree


def chains_about(model, truth=None, spread=0.0, draws=100):
    """Two chains of normal noise about `truth`, or where that is silent, the model's starts."""
    starts = model.report(np.array([[parameter.start for parameter in model.parameters]]))[0]
    centre = dict(zip(model.parameter_names, starts, strict=True))
    assert set(truth or {}) <= set(centre)
    means = np.array([*(centre | (truth or {})).values()])
    noise = np.random.default_rng(0).normal(size=(2, draws, len(means)))
    is_free, is_held = ([name.startswith(start) for name in centre] for start in ("beta", "corr"))
    noise *= spread * np.logical_not(is_held)
    chains = np.where(is_free, means + noise, means * np.exp(noise))
    return [SimpleNamespace(draws=chain, stats={}, latents=None) for chain in chains]


def fit_about(model, truth=None, spread=0.0, draws=100):
    return build_tree(model, chains_about(model, truth, spread, draws), {})
