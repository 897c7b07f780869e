"""Kaplan-Meier curves, and censoring for simulated times."""

import numpy as np


def kaplan_meier(
    times: np.ndarray, events: np.ndarray, weights: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Return the share that is still without an event after each of the times `at`."""
    distinct, places = np.unique(times, return_inverse=True)
    at_risk = np.bincount(places, weights)[::-1].cumsum()[::-1]
    curve = np.cumprod(np.clip(1 - np.bincount(places, weights * events) / at_risk, 0, 1))
    return np.append(1.0, curve)[np.searchsorted(distinct, at, side="right")]


def censoring_times(
    times: np.ndarray, events: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (count, row): when each row's follow-up would have ended.

    A censored row shows that. For the others it is drawn from the censoring times' own
    Kaplan-Meier curve, given that it came no earlier than the event.
    """
    distinct = np.unique(times)
    followed = kaplan_meier(times, 1 - events, weights, distinct)
    before = np.append(1.0, followed)[np.searchsorted(distinct, times)]
    places = np.searchsorted(-followed, -before * rng.random((count, len(times))))
    return np.where(events == 1, np.append(distinct, np.inf)[places], times)
