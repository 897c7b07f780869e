"""A grouping factor whose levels have independent effects: (1 + x | g)."""

import numpy as np

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.relations import Matrices
from pmhmc.data.variables import Variables
from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.terms import Relation, Term, level_design, level_term, precision_of
from pmhmc.models.declarations import Declarations
from pmhmc.models.inverses import Cells
from pmhmc.models.prediction import (
    Extension,
    LatentDraws,
    LatentFactor,
    Membership,
    Seen,
    with_new_levels,
)
from pmhmc.models.structures.random_effects import RandomEffects
from pmhmc.models.structures.structure import Scales, Structure
from pmhmc.symbolic.expressions import Expression
from pmhmc.symbolic.on_arrays import at_values


class Grouped(Structure):
    """The base of the terms that have a bar."""

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        assert written.grouping and written.coded
        self.grouping, self.coded = written.grouping, written.coded
        self.name, self.labels = self.grouping.name, self.grouping.labels
        self.covariates = self.coded.columns
        # The sampler's effects multiply `columns`, and are `mixing` times the user's.
        self.columns, self.mixing = self.grouping.covariates, np.eye(len(self.grouping.predictors))

    def precision(self) -> tuple[np.ndarray, Expression]:
        """Return that of one level's effects, and its log determinant."""
        raise NotImplementedError

    def design(self, codes: np.ndarray, columns: np.ndarray) -> Entries:
        return level_design(codes, columns, self.grouping.predictors)

    def independent(self, design: Entries, n_levels: int, codes: np.ndarray | None = None) -> Term:
        return level_term(design, Relation.identity(n_levels), *self.precision(), codes)

    def fitted_term(self) -> Term:
        codes = self.grouping.codes
        return self.independent(self.design(codes, self.columns), len(self.labels), codes)

    def level_columns(self, table: Table) -> list[str]:
        return self.coded.grouping_columns(table)

    def new_columns(self, variables: Variables) -> np.ndarray:
        return self.coded.covariates(variables) @ np.linalg.inv(self.mixing)

    def extended(self, variables: Variables) -> Extension:
        found, rows = self.coded.levels(variables), np.arange(len(variables.table))
        members = Membership(found.codes, found.levels) if found else Membership(rows, None)
        codes, count = with_new_levels(self.labels, members)
        term = self.independent(self.design(codes, self.new_columns(variables)), count)
        return Extension(term, Seen(self.name, self.labels, members.labels))

    def report(self, effects: np.ndarray) -> LatentDraws:
        by_level = effects.reshape(len(effects), len(self.labels), len(self.mixing))
        names, factor = self.grouping.effect_names, self.grouping.tag[1:]
        return LatentDraws(by_level @ np.linalg.inv(self.mixing).T, self.labels, names, factor)

    def row_variance(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """It is the mean of z' covariance z, over the levels that each row has (Johnson, 2014)."""
        size, design = len(self.mixing), self.term.design
        design = design.where(design.predictors == 0)
        levels, effects = np.divmod(design.positions, size)
        pairs, places = np.unique(design.rows * len(self.labels) + levels, return_inverse=True)
        z = np.zeros((len(pairs), size))
        np.add.at(z, (places, effects), design.numbers * np.sqrt(shares[design.rows]))
        precision = at_values(self.precision()[0].ravel().tolist(), values).reshape(-1, size, size)
        return np.einsum("sab,ab->s", np.linalg.inv(precision), z.T @ z)

    def describe(self) -> str:
        names = ", ".join(self.grouping.effect_names)
        return f"Each of its {len(self.labels):,} levels has its own {names}."


class Levels(Grouped):
    """Only this class itself, and none derived from it, can have particles."""

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        self._effects = effects = RandomEffects(declarations, self.grouping, scales)
        self.columns, self.mixing, self.law = effects.columns, effects.mixing, effects.law

    def precision(self) -> tuple[np.ndarray, Expression]:
        return precision_of(self.law)

    def as_declared(self, reported: Cells) -> Cells:
        return self._effects.as_declared(reported)

    def factor(self) -> LatentFactor | None:
        return LatentFactor(self.name, self.labels, self.grouping.codes, (self.law,))

    def describe(self) -> str:
        correlated = " and the correlation corr" * bool(self.grouping.pairs)
        return (
            f"{super().describe()} These effects are normal about 0, with the spread "
            f"sd{correlated}."
        )
