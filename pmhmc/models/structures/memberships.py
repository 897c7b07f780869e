"""Rows that belong to several levels at once: (1 | mm(a, b, weights=cbind(wa, wb)))."""

import numpy as np

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.relations import Ids, Matrices
from pmhmc.data.syntax import columns_in, function_of
from pmhmc.data.variables import Variables
from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.terms import Term
from pmhmc.models.prediction import Extension, LatentFactor, Seen
from pmhmc.models.structures.levels import Levels


class Memberships(Levels):
    """As in brms, a row's weights are scaled to sum to 1 unless `scale` is false."""

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        given = written.arguments(lambda *groups, weights=None, scale=True: None)
        self._members, self._is_scaled = given["groups"], bool(given["scale"])
        weights = given["weights"]
        self._weights = weights.args if function_of(weights) in ("cbind", "c") else []
        if weights is not None and len(self._weights) != len(self._members):
            raise written.error("takes weights=cbind(...), with a column for each of its factors.")
        ids = Ids(self.grouping.labels)
        self._codes = self._places(ids, written.variables)
        self._shares = self._read_shares(written.variables)
        self.labels = ids.labels

    def _places(self, ids: Ids, variables: Variables) -> np.ndarray:
        """Return (member, row). Labels that `ids` lacks are added to it."""
        every = map(variables.levels_found, self._members)
        return np.array([ids.add_labels(found.levels)[found.codes] for found in every])

    def _read_shares(self, variables: Variables) -> np.ndarray:
        shares = np.ones((len(self._members), len(variables.table)))
        for node, row in zip(self._weights, shares, strict=False):
            row[:] = variables.numbers(node)
            if (row < 0).any():
                raise variables.reject(node, row < 0, "is a negative weight.")
        if not self._is_scaled and self._weights:
            return shares
        if (is_empty := shares.sum(axis=0) == 0).any():
            raise variables.reject(self._weights[0], is_empty, "is 0, as are the other weights.")
        return shares / shares.sum(axis=0)

    def _term(self, codes: np.ndarray, shares: np.ndarray, columns: np.ndarray, count: int) -> Term:
        designs = (self.design(c, s[:, None] * columns) for c, s in zip(codes, shares, strict=True))
        return self.independent(Entries.joined(*designs), count)

    def fitted_term(self) -> Term:
        return self._term(self._codes, self._shares, self.columns, len(self.labels))

    def level_columns(self, table: Table) -> list[str]:
        return [name for node in (*self._members, *self._weights) for name in columns_in(node)]

    def extended(self, variables: Variables) -> Extension:
        codes = self._places(ids := Ids(self.labels), variables)
        columns = self.new_columns(variables)
        term = self._term(codes, self._read_shares(variables), columns, len(ids.labels))
        return Extension(
            term, Seen(self.name, self.labels, [ids.labels[k] for k in np.unique(codes)])
        )

    def factor(self) -> LatentFactor | None:
        return None

    def describe(self) -> str:
        return f"{super().describe()} A row gets a weighted sum of its levels' effects."
