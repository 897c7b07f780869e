"""Predicting the alternatives of choice situations."""

from dataclasses import dataclass

import numpy as np

from pmhmc.data.choice import Alternatives
from pmhmc.models.choice.tastes import Tastes
from pmhmc.models.prediction import Membership, RowsToPredict, Theta


@dataclass(kw_only=True)
class ChoiceRows(RowsToPredict):
    """An alternative that is not on offer is never chosen, and its utility is NaN."""

    tastes: Tastes
    attributes: np.ndarray  # (offer, D + P)
    offers: np.ndarray  # the rows on offer, situation by situation
    starts: np.ndarray  # where each situation starts among them
    owners: np.ndarray  # the situation of each

    @classmethod
    def of(cls, rows: Alternatives, tastes: Tastes) -> "ChoiceRows":
        offers = np.flatnonzero(rows.is_offered)
        offers = offers[np.argsort(rows.situations[offers], kind="stable")]
        _, starts, owners = np.unique(
            rows.situations[offers], return_index=True, return_inverse=True
        )
        return cls(
            positions=rows.positions,
            is_complete=rows.is_complete,
            memberships=[Membership(*rows.people) if rows.people else None],
            kinds=("mean", "response", "linear"),
            tastes=tastes,
            attributes=rows.attributes[offers],
            offers=offers,
            starts=starts,
            owners=owners,
        )

    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        (x,), dimension = latents, len(self.tastes.names)
        # One person faces a whole situation, even where the data do not say who.
        coefficients = self.tastes.coefficients(x[:, self.offers[self.starts]])[:, self.owners]
        utilities = np.einsum("srd,rd->sr", coefficients, self.attributes[:, :dimension])
        if "beta" in theta:
            utilities += theta["beta"] @ self.attributes[:, dimension:].T
        predicted = np.full(x.shape[:2], np.nan if kind == "linear" else 0.0)
        if kind == "linear":
            predicted[:, self.offers] = utilities
        elif kind == "mean":
            odds = np.exp(self._below_the_best(utilities))
            predicted[:, self.offers] = odds / self._by_situation(np.add, odds)
        else:
            # Beside a huge utility the noise would be rounded away, and leave a tie.
            felt = self._below_the_best(utilities) + rng.gumbel(size=utilities.shape)
            predicted[:, self.offers] = self._below_the_best(felt) == 0
        return predicted

    def _by_situation(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        return operation.reduceat(values, self.starts, axis=1)[:, self.owners]

    def _below_the_best(self, utilities: np.ndarray) -> np.ndarray:
        return utilities - self._by_situation(np.maximum, utilities)
