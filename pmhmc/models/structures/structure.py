"""What a structure is: a design, a precision, default priors, and a way to reach new rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.relations import Matrices
from pmhmc.data.variables import Variables
from pmhmc.estimators.effects.terms import Term
from pmhmc.models.declarations import Declarations
from pmhmc.models.inverses import Cells
from pmhmc.models.prediction import Extension, LatentDraws, LatentFactor
from pmhmc.symbolic.expressions import Expression

# Default priors have this many times the sd that the information in a single row would leave.
PRIOR_WIDTH = 5.0
# The unit of an own parameter's log or logit. There the data often bound only one side.
OWN_UNIT = 0.5
# Where a series stands for the rows' noise, they keep this share of its sd, so as to have a
# density. That changes their variance in its eighth digit.
NUGGET = 1e-4
_ALIASED = 1e-8


class Scales(NamedTuple):
    """What default priors depend on."""

    units: Sequence[float]  # the size of a notable change in each linear predictor
    emphasis: np.ndarray  # a column of the roots of the rows' weights, with a mean square of 1


class Axis(NamedTuple):
    """Where a structure's reported levels lie, for a picture."""

    names: list[str]
    positions: np.ndarray  # (level,), or (level, dimension) for a surface
    lines: np.ndarray | None = None  # the series that each belongs to
    # Whether to draw it about its own mean, which the data cannot tell from the intercept.
    is_centred: bool = False


class Structure(ABC):
    """One latent term of a model. Its constructor reads the fitted rows.

    Its first `n_trends` effects are unpenalised, with wide priors that no parameter affects.
    """

    name: str
    n_trends = 0
    # Whether it is part of the mean, and so keeps its fitted effects in every prediction.
    is_curve = False
    # Whether it stands for the rows' own noise.
    is_residual = False
    covariates: Sequence[str] = ()  # the columns that every prediction needs

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        self.predictor = written.predictor

    @classmethod
    def read(cls, written: LatentTerm, matrices: Matrices) -> list[Self]:
        return [cls(written, matrices)]

    @abstractmethod
    def declare(self, declarations: Declarations, scales: Scales) -> None:
        """Declare the parameters, with their default priors."""

    @abstractmethod
    def fitted_term(self) -> Term: ...

    @cached_property
    def term(self) -> Term:
        return self.fitted_term()

    def acts(self, with_groups: bool) -> bool:
        """Whether a prediction has its effects, if it has or lacks those of groups."""
        return with_groups or self.is_curve or self.is_residual

    @abstractmethod
    def level_columns(self, table: Table) -> list[str]:
        """Return the columns of new data that say which effects a row has."""

    @abstractmethod
    def extended(self, variables: Variables) -> Extension:
        """Return the term of new rows. Its effects are the fitted ones, and then any new."""

    @abstractmethod
    def report(self, effects: np.ndarray) -> LatentDraws:
        """Put (draw, effect) in the user's terms."""

    @abstractmethod
    def describe(self) -> str:
        """Say in a sentence or two what the effects and the parameters are."""

    def factor(self) -> LatentFactor | None:
        """Return the levels that cross-validation can leave out, each with an effect of its own."""
        return None

    def row_variance(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray | None:
        """Return the variance that its law adds to the main predictor, at (draw, parameter).

        The rows are averaged with these shares. A walk or a curve has no such variance.
        """
        return None

    def row_times(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each fitted row's series, and its time as on the `axis`, if it runs in time."""
        return None

    def axis(self) -> Axis | None:
        return None

    def as_declared(self, reported: Cells) -> Cells:
        """Undo any `restate` of its variables."""
        return {}

    def held(self, values: np.ndarray, effects: Mapping["Structure", np.ndarray]) -> np.ndarray:
        """Return its part of the values at which a likelihood is taken, as (draw, effect)."""
        return effects[self]

    def _sd(self, declarations: Declarations, size: float, is_open: bool = False) -> Expression:
        """`size` is the sd that moves the predictor by a unit. An open one may be far larger."""
        width = PRIOR_WIDTH * size
        law = f"half_student_t(3, {width})" if is_open else f"half_normal({width})"
        return declarations.scales("sd", {"effect": [self.name]}, law, size / 2)[0]

    def _scalar(
        self, declarations: Declarations, variable: str, law: str, start: float, domain: Any
    ) -> Expression:
        cells = {f"{variable}_of": [self.name]}
        return declarations.array(variable, cells, law, start, domain=domain)[0]

    def _by_level(self, effects: np.ndarray, labels: list[str]) -> LatentDraws:
        return LatentDraws(effects[..., None], labels, ["Intercept"], self.name)


def are_new(columns: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Mark the columns that the fixed effects do not already span."""
    sizes = np.linalg.norm(fixed, axis=0)
    left = columns - fixed / sizes @ np.linalg.lstsq(fixed / sizes, columns)[0]
    return np.linalg.norm(left, axis=0) > _ALIASED * np.linalg.norm(columns, axis=0)


def needed_columns(structures: Sequence[Structure], table: Table, reads_groups: bool) -> list[str]:
    """List those of new data that the structures will read."""
    levels = (each.level_columns(table) for each in structures if each.acts(reads_groups))
    return [
        name for names in (*(each.covariates for each in structures), *levels) for name in names
    ]


def extensions(
    structures: Sequence[Structure], variables: Variables | None, reads_groups: bool
) -> list[Extension | None]:
    """Without `variables`, they are for the fitted rows."""
    return [
        (each.extended(variables) if variables else Extension(each.term))
        if each.acts(reads_groups)
        else None
        for each in structures
    ]
