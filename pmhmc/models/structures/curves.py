"""What splines and Gaussian processes share: a function of covariates, in a basis, with `by`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.limits import MOST_BASIS_FUNCTIONS, MOST_CELLS
from pmhmc.data.notation import unspaced
from pmhmc.data.numerals import spell
from pmhmc.data.relations import Matrices
from pmhmc.data.syntax import column_of, columns_in, function_of, show
from pmhmc.data.variables import Factor, Variables
from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.terms import Part, Term, level_design
from pmhmc.models.declarations import root_mean_squares
from pmhmc.models.prediction import Extension, LatentDraws
from pmhmc.models.structures.structure import Axis, Structure
from pmhmc.symbolic.expressions import Expression

_MOST_DIMENSIONS, _MOST_REPORTED = 3, 200


class Curve(Structure):
    """A numeric `by` multiplies it. Each level of a factor gets a curve of its own.

    As in mgcv, the first level of an ordered factor gets none.
    """

    is_curve = True
    signature: ClassVar[Callable[..., None]]

    def __init__(self, written: LatentTerm, matrices: Matrices, level: int | None = None) -> None:
        super().__init__(written, matrices)
        options, variables = written.arguments(type(self).signature), written.variables
        self._nodes = [written.variable(node) for node in options.pop("x")]
        if not 1 <= len(self._nodes) <= _MOST_DIMENSIONS:
            raise written.error(
                f"takes 1 to {_MOST_DIMENSIONS} covariates, and its options by name."
            )
        self.by, self._level, self._by_size = options.pop("by"), level, 1.0
        self.covariates = [name for node in (*self._nodes, self.by) for name in columns_in(node)]
        self.name = f"{written.prefix}{function_of(written.call)}({unspaced(*self._nodes)})"
        if level is not None:
            self.name += f":{unspaced(self.by)}[{variables.factor(self.by).levels[level]}]"
        elif self.by is not None:
            self.name += f":{unspaced(self.by)}"
            self._by_size = float(root_mean_squares(variables.numbers(self.by)))
        self._x, self._multipliers = self._read(variables)
        self._distinct, k = np.unique(self._x, axis=0), options["k"]
        if k is not None and not (isinstance(k, float) and k.is_integer() and k > 1):
            raise written.error("takes a whole number above 1 for k.")
        if (np.ptp(self._x, axis=0) == 0).any():
            raise written.error("needs covariates that vary.")
        self._learn(written, **options | {"k": k and int(k)})

    @classmethod
    def read(cls, written: LatentTerm, matrices: Matrices) -> list[Self]:
        by, table = written.arguments(cls.signature)["by"], written.variables.table
        if (
            by is None
            or not isinstance(factor := written.variables.predictor(written.variable(by)), Factor)
            or factor.is_logical
        ):
            return [cls(written, matrices)]
        is_ordered = bool(column_of(by)) and table.is_marked_as_ordered(by.name)
        return [cls(written, matrices, level) for level in range(is_ordered, len(factor.levels))]

    def _require_room(self, written: LatentTerm, count: int) -> None:
        if count > MOST_BASIS_FUNCTIONS or count * len(self._x) > MOST_CELLS / 10:
            raise written.error(
                f"has {count:,} basis functions for {len(self._x):,} rows. The limits are "
                f"{MOST_BASIS_FUNCTIONS:,}, and {MOST_CELLS // 10:,} for their product. Lower k."
            )

    @abstractmethod
    def _learn(self, written: LatentTerm, **options: Any) -> None:
        """Choose the basis."""

    @abstractmethod
    def basis(self, x: np.ndarray) -> np.ndarray:
        """Take (row, covariate), and return (row, effect)."""

    @abstractmethod
    def _precision(self) -> tuple[tuple[Part, ...], Expression]:
        """Return its parts, and its log determinant."""

    @abstractmethod
    def _finer(self) -> tuple[np.ndarray, int]:
        """Return the functions that a larger basis would add, at the fitted rows, and its k."""

    def omitted(self) -> tuple[np.ndarray, int]:
        """They shrink with their frequency, as a prior would have them."""
        functions, k = self._finer()
        return functions * self._multipliers[:, None], k

    def doubt(self, reported: dict[str, float]) -> str | None:
        """Say if the basis does not suit these posterior medians."""
        return None

    def _read(self, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
        x = np.column_stack([*map(variables.numbers, self._nodes)])
        if self._level is not None:
            return x, 1.0 * (variables.factor(self.by).codes == self._level)
        if self.by is None:
            return x, np.ones(len(x))
        return x, variables.numbers(self.by) / self._by_size

    def _design(self, x: np.ndarray, multipliers: np.ndarray) -> Entries:
        columns = self.basis(x) * multipliers[:, None]
        return level_design(
            np.zeros(len(x), np.int64), columns, [self.predictor] * columns.shape[1]
        )

    def fitted_term(self) -> Term:
        size, design = self.basis(self._x[:1]).shape[1], self._design(self._x, self._multipliers)
        return Term(size, design, *self._precision(), levels=np.zeros(len(self._x), np.int64))

    def level_columns(self, table: Table) -> list[str]:
        return []

    def extended(self, variables: Variables) -> Extension:
        return Extension(replace(self.term, design=self._design(*self._read(variables))))

    @property
    def _points(self) -> np.ndarray:
        own = np.unique(self._x[self._multipliers != 0], axis=0)
        return own[np.unique(np.linspace(0, len(own) - 1, _MOST_REPORTED).round().astype(int))]

    def report(self, effects: np.ndarray) -> LatentDraws:
        labels = [",".join(map(spell, point)) for point in self._points.tolist()]
        return self._by_level(effects @ self.basis(self._points).T / self._by_size, labels)

    def axis(self) -> Axis:
        names = [*map(show, self._nodes)]
        return Axis(names, self._points[:, 0] if len(names) == 1 else self._points)
