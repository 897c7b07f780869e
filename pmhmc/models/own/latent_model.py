"""Users' own models, written as formulas."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import sympy
from scipy.linalg import block_diag

from pmhmc.data import (
    Table,
    formula_columns,
    formula_words,
    linear_design,
    read_table,
)
from pmhmc.data.design import plain_terms
from pmhmc.data.latent_terms import latent_terms
from pmhmc.data.variables import Variables, has_learnt_numbers, reference_levels
from pmhmc.errors import InputError, suggest
from pmhmc.estimators.effects.terms import Term
from pmhmc.models.arguments import numbers_or_answers
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import (
    Declarations,
    is_list,
    root_mean_squares,
    scalar_names,
    vector_coordinates,
)
from pmhmc.models.own.comparisons import (
    BRANCHING_ADVICE,
    comparisons_by_value,
    with_numbers_as_conditions,
)
from pmhmc.models.own.latent_terms import groups_term, with_latents_in_predictors
from pmhmc.models.own.laws import Mixture, Normal, components_of
from pmhmc.models.own.members import check_members
from pmhmc.models.own.prediction import OwnRows
from pmhmc.models.prediction import ROW, Inputs, LatentFactor, Membership, Observed, RowsToPredict
from pmhmc.models.structures.reading import Reader
from pmhmc.models.structures.structure import Scales, extensions, needed_columns
from pmhmc.symbolic.expressions import Component, Expression, Formulas
from pmhmc.symbolic.formulas import column, latent, predictor
from pmhmc.symbolic.on_arrays import as_function

_PARAMETERS_OF_TERMS = ("sd", "variance", "corr", "rho", "partial_rho", "range", "spatial")
_INDEXING_ADVICE = (
    'For a coefficient at each level of a column, use predictors: {"b": "0 + factor(item)"} '
    "makes row.b the coefficient of the row's item."
)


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


class LatentModel(FormulaModel):
    """The base of a model that you write as formulas, which pmhmc differentiates and compiles.

    A subclass sets `priors`, and defines `latent` and `log_density`. For `pmhmc.predict` it can
    also define `mean(theta, x, row)`, the formula of a row's expected response, and
    `simulate(theta, x, row, rng)`, which gets NumPy arrays of one shape and draws responses.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        The columns that the formulas read hold numbers, or yes and no.
    priors : mapping of str to str, optional
        Laws that replace those of the class.
    matrices : mapping, optional
        The graphs, covariances and pedigrees that the predictors' terms name, as in `GLMM`.

    Attributes
    ----------
    priors : mapping of str to str or list of str
        The parameters' names and default priors, whose supports are their ranges. A list of laws,
        such as `3 * ["normal(0, 1)"]`, makes a vector.
    group : str, optional
        The column whose rows share a latent variable. Without it, each row has its own.
    predictors : mapping of str to str, optional
        Right-hand sides of formulas. `{"beta": "1 + dose"}` makes `beta` a vector of
        coefficients, and `row.beta` the row's linear predictor. They take `GLMM`'s latent terms
        too: with `"1 + ar1(day)"` a fit has `sd[beta:ar1(day)]`, whose prior can be in `priors`.
    start : mapping of str to float, optional
        Rough values for parameters, where the priors' centres would be hopeless.
    response : str, optional
        The column that the model explains, which new data need not have.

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

    priors: ClassVar[Mapping[str, Any]] = {}
    group: str | None = None
    predictors: ClassVar[Mapping[str, str]] = {}
    start: ClassVar[Mapping[str, Any]] = {}
    response: str | None = None
    has_all_constants = False

    @abstractmethod
    def latent(self, theta: Any) -> Normal | Mixture:
        """Return the law of a group's latent variable.

        Parameters
        ----------
        theta : namespace
            The parameters as symbols, or for vectors arrays of them: `theta.name`.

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
            The parameters as symbols, or for vectors arrays of them: `theta.name`.
        x : symbol, or tuple of symbols
            The latent variable; a tuple if its mean is a list.
        row : namespace
            The columns and linear predictors as symbols: `row.dose`, or `row["dose in mg"]`.

        Returns
        -------
        sympy.Expr
            Continuous in `theta` and `x`. Only comparisons of models need its constants.
        """

    def __init__(self, data: Any, *, priors: Priors = None, matrices: Any = None) -> None:
        check_members(self, LatentModel, ("priors", "group", "predictors", "start"))
        table, title = read_table(data), type(self).__name__
        parsed = [plain_terms(terms, table, True).fixed for terms in self.predictors.values()]
        self._has_terms = any(each.bars or each.calls for each in parsed)
        named = [
            name
            for name, each in zip(self.predictors, parsed, strict=True)
            if each.intercept or each.terms
        ]
        for name in (*named, *self.start):
            if name not in self.priors:
                raise InputError(f"{title} has no prior for {name!r}. {suggest(name, self.priors)}")
        if not self.priors:
            raise InputError(f"{title} has no parameters: give it a mapping called priors.")

        # Which rows are complete depends on the columns read, so the formulas are traced first.
        *_, used = self._trace(self._placeholders(), self.log_density)
        needed = [
            name for terms in self.predictors.values() for name in formula_columns(terms, table)
        ]
        table = table.complete([*used, *needed, *filter(None, [self.group])])

        of_terms = {key: law for key, law in self.priors.items() if self._is_of_a_term(key)}
        declarations = Declarations(
            {**of_terms, **priors} if isinstance(priors, Mapping) else priors or of_terms
        )
        designs = []
        self._codings: dict[str, Any] = {}
        for name, terms in self.predictors.items():
            matrix, labels, *self._codings[name] = linear_design(table, terms, may_be_latent=True)
            cells, scales = {f"{name}_term": labels}, 1 / root_mean_squares(matrix)
            declarations.array(name, cells, self.priors.get(name, []), self.start.get(name), scales)
            designs.append(matrix)
        scalars: dict[str, Expression] = {}
        for name, cells in self._coordinates().items():
            symbols = declarations.array(name, cells, self.priors[name], self.start.get(name))
            scalars.update(zip(scalar_names(name, cells), map(sympy.sympify, symbols), strict=True))
        reader = self._read_terms(table, designs, matrices, declarations)
        law, log_density, used = self._trace(scalars, self.log_density)
        stacked, dimension = block_diag(*designs) if designs else np.zeros((0, 0)), len(law[0].mean)
        design = stacked.reshape(len(designs), len(table), stacked.shape[1]).swapaxes(0, 1)
        if self.structures:
            log_density, self._entrances = with_latents_in_predictors(
                log_density, dimension, len(designs)
            )
            spare = sum(each.predictor >= len(designs) for each in self._entrances)
            design = np.pad(design, ((0, 0), (0, spare), (0, 0)))

        terms_of = {name: formula_words(terms) for name, terms in self.predictors.items()}
        priors_in_use = [parameter.prior for parameter in declarations.parameters]
        specified = [law, log_density, used, self.group, terms_of, priors_in_use]
        self._define(
            declarations,
            Formulas(law, log_density),
            np.array([numbers_or_answers(table, name) for name in used]).reshape(-1, len(table)).T,
            identity=[*specified, *table.identity(), *reader.matrices.identity],
            design=design,
            groups=table.groups(self.group) if self.group else None,
            latent_names=[f"x{d}" for d in range(dimension)] if dimension > 1 else None,
        )
        learnt = {key: item for _, each in self._codings.values() for key, item in each.items()}
        self.suits_other_rows = not (has_learnt_numbers(learnt) or self.structures)
        self.reference_levels = reference_levels(learnt)
        self._row_name, self._positions, self._used = table.row_name, table.positions, used
        coded = [each for each, _ in self._codings.values()]
        covariates = [name for name in used if name != self.response]
        covariates += [name for each in coded for name in each.columns]
        self._inputs = Inputs(table.as_read(), coded, covariates)
        self.estimators  # noqa: B018 (formulas that cannot be compiled should fail here)

    def _read_terms(
        self, table: Table, designs: list[np.ndarray], matrices: Any, declarations: Declarations
    ) -> Reader:
        """Their default priors take a change of 1 in a predictor to be a notable one."""
        formulas = {f"{name}:": coded.formula for name, (coded, _) in self._codings.items()}
        reader, variables = Reader(matrices), Variables(table, "; ".join(self.predictors.values()))
        self.structures = [
            e for term in latent_terms(formulas, designs, variables) for e in reader(term)
        ]
        self._learnt_by_terms = variables.learnt
        reader.matrices.check_all_used()
        for each in self.structures:
            if each.is_residual:
                raise InputError(
                    f"{each.name} needs a GLMM's residuals. For a latent series write ar1()."
                )
            each.declare(declarations, Scales([1.0] * len(designs), np.ones((len(table), 1))))
        return reader

    def _is_of_a_term(self, key: str) -> bool:
        return self._has_terms and key.partition("[")[0] in _PARAMETERS_OF_TERMS

    def _own_term(self) -> Term:
        starts = [each.start for each in self.parameters]
        return groups_term(
            self._group_codes, self._columns, self._entrances, self.formulas.components[0], starts
        )

    def _coordinates(self) -> dict[str, dict[str, list]]:
        """Return those of each parameter in theta, which has all but the predictors'."""
        own = (
            name
            for name in self.priors
            if name not in self.predictors and not self._is_of_a_term(name)
        )
        return {name: vector_coordinates(name, self.priors[name]) for name in own}

    def _placeholders(self) -> dict[str, Expression]:
        cells = (scalar_names(*each) for each in self._coordinates().items())
        return {name: sympy.Dummy(name) for names in cells for name in names}

    def _gathered(self, scalar: Callable[[str], Any], name: str) -> Any:
        """Look a parameter up, through its cells if it is a vector."""
        if cells := self._coordinates().get(name):
            return np.array([scalar(cell) for cell in scalar_names(name, cells)])
        return scalar(name)

    def groups_factor(self) -> LatentFactor:
        return super().groups_factor()._replace(name=self.group or ROW)

    def observed(self) -> Observed:
        columns = dict(zip(self._used, self._columns.T, strict=True))
        if self.response is None:
            return Observed(self._positions, None, None, columns)
        if self.response not in self._used:
            raise InputError(
                f"{type(self).__name__}.response is {self.response!r}, which log_density does not "
                f"read. {suggest(self.response, self._used)}"
            )
        return Observed(self._positions, self.response, columns.pop(self.response), columns)

    def inputs(self) -> Inputs:
        return self._inputs

    @property
    def can_simulate(self) -> bool:
        return callable(getattr(self, "simulate", None))

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        members: Membership | None = Membership(self._group_codes, self.group_labels)
        variables = None
        if table is None:
            positions, is_complete = self._positions, np.ones(self.n_rows, bool)
            columns = dict(zip(self._used, self._columns.T, strict=True))
            edges = np.cumsum([0, *(len(coded.names) for coded, _ in self._codings.values())])
            matrices = [self._design[:, k, slice(*ends)] for k, ends in enumerate(pairwise(edges))]
        else:
            names = [name for name in self._used if name != self.response and table.has(name)]
            group = self.group if self.group and reads_groups and table.has(self.group) else None
            terms = [name for coded, _ in self._codings.values() for name in coded.columns]
            terms += needed_columns(self.structures, table, reads_groups)
            positions = table.positions
            is_complete = table.predictable([*names, *terms, *filter(None, [group])])
            table = table.select(is_complete)
            variables = Variables(table, "; ".join(self.predictors.values()), self._learnt_by_terms)
            columns = {name: numbers_or_answers(table, name) for name in names}
            matrices = [
                coded.apply(Variables(table, coded.formula.text, learnt)).matrix
                for coded, learnt in self._codings.values()
            ]
            members = Membership(*table.groups(group)) if group else None
            if not self.group:
                members = Membership(np.arange(len(table)), None)
        methods = self._predicting_methods()
        return OwnRows(
            positions=positions,
            is_complete=is_complete,
            memberships=[members],
            extensions=extensions(self.structures, variables, reads_groups),
            kinds=tuple(methods),
            title=type(self).__name__,
            methods=methods,
            columns=columns,
            matrices=dict(zip(self.predictors, matrices, strict=True)),
        )

    def _predicting_methods(self) -> dict[str, Callable[..., Any]]:
        title, methods = type(self).__name__, {}

        def look_up(arrays: dict[str, np.ndarray], name: str) -> np.ndarray:
            if name not in arrays:
                raise InputError(
                    f"{title} reads {name!r} to predict, which must be in the data and be read by "
                    f"log_density too. {suggest(name, arrays)}"
                )
            return arrays[name]

        if callable(mean := getattr(self, "mean", None)):
            scalars = self._placeholders()
            _, formula, used = self._trace(scalars, mean)
            symbols = [*scalars.values(), *map(latent, range(self.dimension))]
            symbols += [
                *map(predictor, range(len(self.predictors))),
                *map(column, range(len(used))),
            ]
            function = as_function([formula], symbols)
            methods["mean"] = lambda theta, x, row, _: function(
                *map(theta.get, scalars), *x, *(look_up(row, n) for n in (*self.predictors, *used))
            )[0]
        if callable(simulate := getattr(self, "simulate", None)):
            methods["response"] = lambda theta, x, row, rng: simulate(
                Names(partial(self._gathered, partial(look_up, theta))),
                x if self._is_vector else x[0],
                Names(partial(look_up, row)),
                rng,
            )
        return methods

    def _trace(
        self, scalars: dict[str, Expression], method: Callable[..., Expression]
    ) -> tuple[tuple, Expression, list]:
        """Call `latent` and another method on symbols. Also return the columns that it reads."""
        title, used = type(self).__name__, []

        def parameter(name: str) -> Expression:
            if name not in scalars:
                advice = suggest(name, scalars)
                if name in self.predictors:
                    advice = f"Use row.{name}: predictors picks and sums the row's coefficients."
                elif self._is_of_a_term(name):
                    advice = "That name belongs to the predictors' terms, so give yours another."
                raise InputError(f"{title} has no scalar parameter {name!r}. {advice}")
            return scalars[name]

        def cell(name: str) -> Expression:
            if name in self.predictors:
                return predictor(list(self.predictors).index(name))
            if name not in used:
                used.append(name)
            return column(used.index(name))

        theta = Names(partial(self._gathered, parameter))
        try:
            with comparisons_by_value():
                law = self.latent(theta)
                components = components_of(law)
                x = tuple(map(latent, range(len(components[0].mean))))
                first = law.components[0] if isinstance(law, Mixture) else law
                self._is_vector = is_list(first.mean)
                formula = method(theta, x if self._is_vector else x[0], Names(cell))
        except (TypeError, IndexError) as error:
            advice = f"Use SymPy's functions rather than NumPy's or math's. {BRANCHING_ADVICE}"
            if "subscriptable" in str(error) or "indices" in str(error):
                advice = f"{_INDEXING_ADVICE} {BRANCHING_ADVICE}"
            elif isinstance(error, IndexError):
                advice = "A vector has a cell for each law in its list, numbered from 0."
            raise InputError(
                f"{title}'s formulas, which are called on symbols, could not be traced: {error}. "
                f"{advice}"
            ) from error
        if not isinstance(formula, sympy.Expr):
            raise InputError(f"{title}.{method.__name__} must return a formula, not {formula!r}.")
        entries = [sympy.sympify(entry) for part in components for entry in _entries(part)]
        known = {*scalars.values(), *x, *map(cell, (*used, *self.predictors))}
        if stray := set().union(*(e.free_symbols for e in (formula, *entries))) - known:
            raise InputError(f"{title}'s formulas hold symbols with no value: {stray}.")
        return components, with_numbers_as_conditions(formula), used


def _entries(component: Component) -> list:
    return [component.weight, *component.mean_and_scale]
