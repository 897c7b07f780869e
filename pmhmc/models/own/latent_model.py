"""Users' own models, written as formulas."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy
from scipy.linalg import block_diag

from pmhmc.data import (
    MOST_LATENT_DIMENSIONS,
    formula_columns,
    formula_words,
    linear_design,
    read_table,
)
from pmhmc.errors import InputError, suggest
from pmhmc.models.arguments import numbers_or_answers
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations, root_mean_squares
from pmhmc.models.own.comparisons import (
    BRANCHING_ADVICE,
    comparisons_by_value,
    with_numbers_as_conditions,
)
from pmhmc.models.own.members import check_members
from pmhmc.symbolic.expressions import Component, Expression, Formulas
from pmhmc.symbolic.formulas import column, latent, predictor

_INDEXING_ADVICE = (
    'For a coefficient at each level of a column, use predictors: {"b": "0 + factor(item)"} '
    "makes row.b the coefficient of the row's item."
)


@dataclass(frozen=True)
class Normal:
    """A normal latent variable, or a vector of them, for `LatentModel.latent` to return.

    Parameters
    ----------
    mean : formula, or list of formulas
        A list makes the latent variable a vector, of at most 64.
    sd : formula, or list
        One for each mean. For correlated variables, give the rows of the lower Cholesky factor.

    Raises
    ------
    InputError
        When the model is built, if the sds do not match the means.

    Examples
    --------
    >>> from pmhmc.models import Normal
    >>> Normal(0, 2)
    Normal(mean=0, sd=2)
    >>> correlated = Normal([0, 0], [[1], [0.6, 0.8]])
    """

    mean: Any
    sd: Any

    def _component(self, weight: Expression) -> Component:
        means, sds = (_as_list(part) for part in (self.mean, self.sd))
        if len(means) > MOST_LATENT_DIMENSIONS:
            raise InputError(
                f"The latent variable has {len(means)} dimensions, and the limit is "
                f"{MOST_LATENT_DIMENSIONS}. Make the effects that groups share into predictors."
            )
        rows = [list(sd) if _is_list(sd) else [0] * d + [sd] for d, sd in enumerate(sds)]
        if [len(row) for row in rows] != list(range(1, len(means) + 1)):
            raise InputError(
                "Normal needs one sd for each mean, or Cholesky rows of 1, 2, ... items."
            )
        return Component(weight, tuple(means), tuple(map(tuple, rows)))


@dataclass(frozen=True)
class Mixture:
    """A mixture of normal laws, for `LatentModel.latent` to return.

    The component's label is summed out. Components are reported as sampled, and not put in order.

    Parameters
    ----------
    weights : sequence of formulas
        One for each component. They are divided by their sum.
    components : sequence of Normal
        All of one dimension.

    Raises
    ------
    InputError
        When the model is built, if the weights or the dimensions do not match.

    Examples
    --------
    >>> from pmhmc.models import Mixture, Normal
    >>> with_outliers = Mixture([0.9, 0.1], [Normal(0, 1), Normal(0, 5)])
    """

    weights: Sequence[Any]
    components: Sequence[Normal]


def _is_list(item: Any) -> bool:
    return isinstance(item, (list, tuple))


def _as_list(item: Any) -> list:
    return list(item) if _is_list(item) else [item]


class Names:
    """Gives `names.dose` and `names["dose in mg"]` from one look-up function."""

    def __init__(self, look_up: Callable[[str], Any]) -> None:
        self.__look_up = look_up

    def __getitem__(self, name: str) -> Any:
        return self.__look_up(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__look_up(name)


def _components(law: Any) -> tuple[Component, ...]:
    mixture = law if isinstance(law, Mixture) else Mixture([1], [law])
    if not all(isinstance(part, Normal) for part in mixture.components):
        raise InputError(f"latent() must return a Normal, or a Mixture of them, not {law!r}.")
    sizes = {len(_as_list(part.mean)) for part in mixture.components}
    if len(mixture.weights) != len(mixture.components) or len(sizes) != 1:
        raise InputError("A Mixture needs one weight a component, and components of one size.")
    total = sympy.sympify(sum(mixture.weights))
    pairs = zip(mixture.components, mixture.weights, strict=True)
    return tuple(part._component(weight / total) for part, weight in pairs)


class LatentModel(FormulaModel):
    """The base of a model that you write as formulas, which pmhmc differentiates and compiles.

    A subclass sets `priors`, and defines `latent` and `log_density`.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        The columns that the formulas read hold numbers, or yes and no.
    priors : mapping of str to str, optional
        Laws that replace those of the class.

    Attributes
    ----------
    priors : mapping of str to str
        The parameters' names and default priors, whose supports are their ranges.
    group : str, optional
        The column whose rows share a latent variable. Without it, each row has its own.
    predictors : mapping of str to str, optional
        Right-hand sides of formulas. `{"beta": "1 + dose"}` makes `beta` a vector of
        coefficients, and `row.beta` the row's linear predictor.
    start : mapping of str to float, optional
        Rough values for parameters, where the priors' centres would be hopeless.

    Raises
    ------
    InputError
        If a member is misspelt, a column or a prior is missing, or a formula cannot be compiled.

    Examples
    --------
    >>> from sympy import exp
    >>> from pmhmc.models import LatentModel, Normal
    >>> class Counts(LatentModel):
    ...     group = "site"
    ...     priors = {"level": "normal(0, 5)", "spread": "half_normal(1)"}
    ...
    ...     def latent(self, theta):
    ...         return Normal(theta.level, theta.spread)
    ...
    ...     def log_density(self, theta, x, row):
    ...         return row.y * x - exp(x)
    >>> Counts({"y": [2, 3, 0, 1], "site": list("aabb")})
    <Counts: 4 rows, 2 groups, 2 parameters>
    """

    priors: ClassVar[Mapping[str, str]] = {}
    group: str | None = None
    predictors: ClassVar[Mapping[str, str]] = {}
    start: ClassVar[Mapping[str, float]] = {}

    @abstractmethod
    def latent(self, theta: Any) -> Normal | Mixture:
        """Return the law of a group's latent variable.

        Parameters
        ----------
        theta : namespace
            The scalar parameters as symbols: `theta.name`.

        Returns
        -------
        Normal or Mixture
            Any other law is a function of a normal one, applied in `log_density`.
        """

    @abstractmethod
    def log_density(self, theta: Any, x: Any, row: Any) -> Expression:
        """Return a row's log density, given its group's latent variable.

        It is called on symbols, and not on each row, so it branches with `sympy.Piecewise`.

        Parameters
        ----------
        theta : namespace
            The scalar parameters as symbols: `theta.name`.
        x : symbol, or tuple of symbols
            The latent variable; a tuple if its mean is a list.
        row : namespace
            The columns and linear predictors as symbols: `row.dose`, or `row["dose in mg"]`.

        Returns
        -------
        sympy.Expr
            Continuous in `theta` and `x`. Constants may be left out.
        """

    def __init__(self, data: Any, *, priors: Priors = None) -> None:
        check_members(self, LatentModel, ("priors", "group", "predictors", "start"))
        table, title = read_table(data), type(self).__name__
        for name in (*self.predictors, *self.start):
            if name not in self.priors:
                raise InputError(f"{title} has no prior for {name!r}. {suggest(name, self.priors)}")
        if not self.priors:
            raise InputError(f"{title} has no parameters: give it a mapping called priors.")

        # Which rows are complete depends on the columns read, so the formulas are traced first.
        scalars = {name: sympy.Dummy(name) for name in self.priors if name not in self.predictors}
        *_, used = self._trace(scalars)
        needed = [
            name for terms in self.predictors.values() for name in formula_columns(terms, table)
        ]
        table = table.complete([*used, *needed, *filter(None, [self.group])])

        declarations, matrices = Declarations(priors), []
        for name, terms in self.predictors.items():
            matrix, labels = linear_design(table, terms)
            cells, scales = {f"{name}_term": labels}, 1 / root_mean_squares(matrix)
            declarations.array(name, cells, self.priors[name], self.start.get(name), scales)
            matrices.append(matrix)
        scalars = {
            name: sympy.sympify(declarations.scalar(name, self.priors[name], self.start.get(name)))
            for name in scalars
        }
        law, log_density, used = self._trace(scalars)
        stacked = block_diag(*matrices) if matrices else np.zeros((0, 0))
        design = stacked.reshape(len(matrices), len(table), stacked.shape[1]).swapaxes(0, 1)

        dimension = len(law[0].mean)
        terms_of = {name: formula_words(terms) for name, terms in self.predictors.items()}
        priors_in_use = [parameter.prior for parameter in declarations.parameters]
        specified = [law, log_density, used, self.group, terms_of, priors_in_use]
        self._define(
            declarations,
            Formulas(law, log_density),
            np.array([numbers_or_answers(table, name) for name in used]).reshape(-1, len(table)).T,
            identity=[*specified, *table.identity()],
            design=design,
            groups=table.groups(self.group) if self.group else None,
            latent_names=[f"x{d}" for d in range(dimension)] if dimension > 1 else None,
        )
        self._row_name = table.row_name
        self.estimators  # noqa: B018 (formulas that cannot be compiled should fail here)

    def _trace(self, scalars: dict[str, Expression]) -> tuple[tuple, Expression, list]:
        """Call the user's methods on symbols. Returns their results and the columns they read."""
        title, used = type(self).__name__, []

        def parameter(name: str) -> Expression:
            if name not in scalars:
                advice = suggest(name, scalars)
                if name in self.predictors:
                    advice = f"Use row.{name}: predictors picks and sums the row's coefficients."
                raise InputError(f"{title} has no scalar parameter {name!r}. {advice}")
            return scalars[name]

        def cell(name: str) -> Expression:
            if name in self.predictors:
                return predictor(list(self.predictors).index(name))
            if name not in used:
                used.append(name)
            return column(used.index(name))

        try:
            with comparisons_by_value():
                law = self.latent(Names(parameter))
                components = _components(law)
                x = tuple(map(latent, range(len(components[0].mean))))
                is_vector = _is_list((law.components[0] if isinstance(law, Mixture) else law).mean)
                log_density = self.log_density(
                    Names(parameter), x if is_vector else x[0], Names(cell)
                )
        except TypeError as error:
            advice = f"Use SymPy's functions rather than NumPy's or math's. {BRANCHING_ADVICE}"
            if "subscriptable" in str(error) or "indices" in str(error):
                advice = f"{_INDEXING_ADVICE} {BRANCHING_ADVICE}"
            raise InputError(
                f"{title}'s formulas, which are called on symbols, could not be traced: {error}. "
                f"{advice}"
            ) from error
        if not isinstance(log_density, sympy.Expr):
            raise InputError(f"{title}.log_density must return a formula, not {log_density!r}.")
        entries = [sympy.sympify(entry) for part in components for entry in _entries(part)]
        known = {*scalars.values(), *x, *map(cell, (*used, *self.predictors))}
        if stray := set().union(*(e.free_symbols for e in (log_density, *entries))) - known:
            raise InputError(f"{title}'s formulas hold symbols with no value: {stray}.")
        return components, with_numbers_as_conditions(log_density), used


def _entries(component: Component) -> list:
    return [component.weight, *component.mean_and_scale]
