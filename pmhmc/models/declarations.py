"""A model's parameters, declared one variable at a time, and the quantities that it reports."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from pmhmc.errors import InputError, suggest
from pmhmc.models import inverses
from pmhmc.parameters.laws import (
    POSITIVE,
    REAL,
    ROUGH_SD,
    UNIT,
    increasing_start,
    parse_prior,
    parse_prior_of_a_sum,
    single_number,
    typical_value,
)
from pmhmc.parameters.scalars import Flat, Increasing, JointNormal, Parameter, Prior
from pmhmc.symbolic.expressions import Expression, sqrt, value

Coordinates = dict[str, list]


def scalar_names(name: str, coordinates: Coordinates) -> list[str]:
    if not coordinates:
        return [name]
    cells = itertools.product(*coordinates.values())
    return [f"{name}[{', '.join(map(str, cell))}]" for cell in cells]


@dataclass(frozen=True)
class Variable:
    """A reported array, as one formula in the parameters for each of its cells."""

    name: str
    expressions: list[Expression]
    coordinates: Coordinates = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates.values()))

    @property
    def scalar_names(self) -> list[str]:
        return scalar_names(self.name, self.coordinates)


class StatedPrior(NamedTuple):
    """A prior as it was written, by the user or as a default."""

    name: str  # of what it is on, which need not be a reported cell: "orthogonal_sd[x]"
    law: str
    is_given: bool


def is_list(item: Any) -> bool:
    return isinstance(item, (list, tuple, np.ndarray)) and getattr(item, "ndim", 1) > 0


def vector_coordinates(name: str, laws: Any) -> Coordinates:
    """In a user's model, a list of laws makes a vector, and one law a scalar."""
    if is_list(laws) and not len(laws):
        raise InputError(f"The prior of {name} is an empty list; give a law for each of its cells.")
    return {f"{name}_index": list(range(len(laws)))} if is_list(laws) else {}


def _each(setting: Any, count: int, name: str) -> list:
    if is_list(setting) and len(setting) != count:
        raise InputError(f"{name} takes one value or a list of {count}, not {setting!r}.")
    return list(setting) if is_list(setting) else [setting] * count


class Declarations:
    """Collects parameters, giving each the user's prior if there is one, else the default.

    Coefficients of linear predictors must be declared first. Defaults, starts and scales are given
    once for a whole variable or as lists. A start of None leaves the choice to the prior.
    """

    def __init__(self, priors: Mapping[str, str] | None) -> None:
        if priors is not None and not isinstance(priors, Mapping):
            raise InputError('priors must map names to laws, as in {"beta": "normal(0, 10)"}.')
        self._priors = dict(priors or {})
        self._keys: list[str] = []
        self.parameters: list[Parameter] = []
        self.variables: list[Variable] = []
        self.stated_priors: list[StatedPrior] = []
        self.by_default: set[str] = set()  # the names of arrays' cells and scales with no given law
        self.given_to_sums: list[tuple[str, Prior]] = []  # by the cells of increasing variables
        self._inverses: list[Callable[[inverses.Cells], np.ndarray]] = []  # one a parameter

    def has_prior(self, name: str, label: str | None = None) -> bool:
        """Whether the user gave a law to a variable, or to its cell with this label."""
        return name in self._priors or (label is not None and f"{name}[{label}]" in self._priors)

    def _given(self, *keys: str) -> Any:
        self._keys += keys
        return next((self._priors[key] for key in keys if key in self._priors), None)

    def _law(self, name: str, given: Any, default: str) -> Any:
        """Choose between the two, and note the choice."""
        law = default if given is None else given
        self.stated_priors.append(StatedPrior(name, law, given is not None))
        return law

    def _add(
        self,
        name: str,
        prior: Prior,
        start: float | None,
        scale: float = 1.0,
        inverse: Callable[[inverses.Cells], np.ndarray] | None = None,
    ) -> Expression:
        """`inverse` finds the parameter from the declared cells, if it is not one of them."""
        self._inverses.append(inverse or itemgetter(name))
        if start is None or not prior.contains(start):
            start = typical_value(prior)
        self.parameters.append(Parameter(name, prior, float(start), float(scale)))
        return value(len(self.parameters) - 1)

    def values_declaring(self, cells: inverses.Cells) -> np.ndarray:
        """Return (..., parameter), from the variables' cells as they were before any `restate`."""
        with np.errstate(all="ignore"):
            return np.stack([inverse(cells) for inverse in self._inverses], axis=-1)

    def report(self, name: str, expressions: list, coordinates: Coordinates | None) -> list:
        """Cells under a name that is taken lengthen that variable, as a second factor's sds do."""
        earlier = next((variable for variable in self.variables if variable.name == name), None)
        if earlier is not None:
            earlier.expressions.extend(expressions)
            for dimension, labels in (coordinates or {}).items():
                earlier.coordinates[dimension] = earlier.coordinates[dimension] + labels
        elif expressions:
            self.variables.append(Variable(name, list(expressions), dict(coordinates or {})))
        return expressions

    def restate(self, name: str, expressions: list[Expression]) -> None:
        """Report other formulas in the cells of a variable that were declared last."""
        for variable in self.variables:
            if variable.name == name and expressions:
                variable.expressions[-len(expressions) :] = expressions

    def array(
        self,
        name: str,
        coordinates: Coordinates,
        default: str | list[str],
        start: Any = None,
        scale: Any = 1.0,
        domain: tuple[float, float] = REAL,
        joint: JointNormal | None = None,
    ) -> list[Expression]:
        """The cells that keep their defaults share `joint`, whose marginals those must be."""
        names = scalar_names(name, coordinates)
        self._keys.append(name)
        settings = (default, self._priors.get(name), start, scale)
        symbols, by_cell = [], (_each(setting, len(names), name) for setting in settings)
        for cell, law, given, guess, size in zip(names, *by_cell, strict=True):
            if coordinates and cell in self._priors:
                given = self._priors[cell]
            self._keys.append(cell)
            prior = parse_prior(self._law(cell, given, law), cell, domain)
            symbols.append(self._add(cell, prior, guess, size))
            if given is None:
                self.by_default.add(cell)
                self.parameters[-1] = replace(self.parameters[-1], joint=joint)
        return self.report(name, symbols, coordinates)

    def scalar(self, name: str, default: str, start: Any = None, **options: Any) -> Expression:
        return self.array(name, {}, default, start, **options)[0]

    def flat(self, name: str, starts: np.ndarray) -> list[Expression]:
        """Declare a vector that has no prior."""
        coordinates, symbols = vector_coordinates(name, starts), []
        for cell, start in zip(scalar_names(name, coordinates), starts.tolist(), strict=True):
            symbols.append(self._add(cell, Prior.normal(start, ROUGH_SD), start))
            self.parameters[-1] = replace(self.parameters[-1], joint=Flat())
        return self.report(name, symbols, coordinates)

    def scales(
        self,
        name: str,
        coordinates: Coordinates,
        default: str | list[str],
        start: Any,
        variance: str = "variance",
        sampled_as: list[str] | None = None,
    ) -> list[Expression]:
        """Declare standard deviations. One whose prior is on the variance is sampled as that.

        `sampled_as` names the parameters, where the report will be restated and they are not it.
        """
        cells = scalar_names(name, coordinates)
        settings = (_each(setting, len(cells), name) for setting in (default, start))
        sds = []
        for cell, alias, law, guess in zip(cells, sampled_as or cells, *settings, strict=True):
            squared = variance + cell.removeprefix(name)
            for keys in ((cell, squared), (name, variance)):
                if all(key in self._priors for key in keys):
                    raise InputError(f"priors gives both {keys[0]} and {keys[1]}; keep one.")
            self._keys += [cell, squared, name, variance]
            key = next((key for key in self._keys[-4:] if key in self._priors), cell)
            prior = parse_prior(self._priors.get(key, law), key, POSITIVE)
            is_squared = key in (squared, variance)
            self._law(squared if is_squared else alias, self._priors.get(key), law)
            if is_squared:
                inverse = partial(inverses.square, cell)
                sds.append(sqrt(self._add(squared, prior, guess**2, guess**2, inverse)))
            else:
                sds.append(self._add(alias, prior, guess, guess, itemgetter(cell)))
            if key not in self._priors:
                self.by_default.add(alias)
        return self.report(name, sds, coordinates)

    def increasing(
        self,
        name: str,
        coordinates: Coordinates,
        default: str,
        starts: np.ndarray,
        anchor: int,
        origin: np.ndarray,
    ) -> np.ndarray:
        """Declare an increasing sequence, as its member at `anchor` and the gaps between members.

        The laws are those of the members less `origin` @ the parameters declared so far. Returns
        the matrix that sums the new parameters to the members.
        """
        cells, places = scalar_names(name, coordinates), np.arange(len(starts))
        texts = [self._given(cell, name) for cell in cells]
        laws = tuple(
            parse_prior_of_a_sum(self._law(cell, text or None, default), cell)
            for cell, text in zip(cells, texts, strict=True)
        )
        below, above = places[:, None] <= places, places[:, None] >= places
        sums = 1.0 * (above & (places > anchor)) - (below & (places < anchor)) + (places == anchor)
        starts = increasing_start(starts, laws, name)
        symbols = []
        for k, (cell, start) in enumerate(zip(cells, np.linalg.solve(sums, starts), strict=True)):
            if k == anchor:
                symbols.append(self._add(cell, Prior.normal(start, ROUGH_SD), start))
            else:
                upper = k + (k < anchor)
                inverse = partial(inverses.gap, cells[upper - 1], cells[upper])
                gap = f"gap{cell.removeprefix(name)}"
                symbols.append(self._add(gap, Prior.gamma(2, 2 / start), start, start, inverse))
        joint = Increasing(np.hstack([np.tile(-origin, (len(sums), 1)), sums]), laws)
        self.parameters[len(origin) :] = [
            replace(each, joint=joint) for each in self.parameters[len(origin) :]
        ]
        for cell, text, law in zip(cells, texts, laws, strict=True):
            if text is None:
                self.by_default.add(cell)
            else:
                self.given_to_sums.append((cell, law))
        members = [sum(int(w) * s for w, s in zip(row, symbols, strict=True)) for row in sums]
        self.report(name, members, coordinates)
        return sums

    def weights(self, n_components: int) -> list[Expression]:
        """Declare a mixture's weights, by breaking a stick."""
        if n_components == 1:
            return [1]
        default = "dirichlet(1)" if n_components > 2 else "logit_normal(0, 10)"
        law = self._law("weight", self._given("weight") or None, default)
        weights: list[Expression] = []
        left: Expression = 1
        for k in range(n_components - 1):
            later = n_components - 1 - k
            if n_components == 2 and "dirichlet" not in str(law).lower():
                prior = parse_prior(law, "weight", UNIT)
            else:
                mass = single_number(law, "dirichlet", "weight")
                prior = Prior.beta(mass, mass * later, *UNIT)
            inverse = partial(inverses.share, [f"weight[{j}]" for j in range(k, n_components)])
            share = self._add(f"stick[{k}]", prior, 1 / (later + 1), inverse=inverse)
            weights.append(left * share)
            left *= 1 - share
        return self.report("weight", [*weights, left], {"component": list(range(n_components))})

    def correlation_factor(
        self, cell: Callable[[int, int], str], blocks: list[list[int]], start: np.ndarray
    ) -> np.ndarray:
        """Declare an LKJ correlation matrix for each block, and return their factor, in formulas.

        Under that law the partial correlations of a C-vine are independent and beta-distributed.
        `cell` labels a pair, and `start` is the Cholesky factor of a covariance to start from. A
        pair that is a whole block can have a prior of its own.
        """
        factor, pairs = np.eye(len(start), dtype=object), []
        for block in (sorted(block) for block in blocks if len(block) > 1):
            own = [f"corr[{cell(*block)}]"] if len(block) == 2 else []
            given = self._given(*own, "corr") or None
            for row, a in enumerate(block):
                for level, b in enumerate(block[:row]):
                    law = self._law(f"corr[{cell(b, a)}]", given, "lkj(1)")
                    shape = single_number(law, "lkj", "corr") + (len(block) - 2 - level) / 2
                    prior = Prior.beta(shape, shape, lower=-1.0, upper=1.0)
                    guess = start[a, b] / np.linalg.norm(start[a, b:])
                    among = itertools.combinations([*block[:level], b, a], 2)
                    names = [f"corr[{cell(*pair)}]" for pair in among]
                    inverse = partial(inverses.partial_correlation, names, level + 2)
                    part = self._add(f"partial_corr[{cell(b, a)}]", prior, guess, inverse=inverse)
                    factor[a, b] = factor[a, a] * part
                    factor[a, a] *= sqrt(1 - part**2)
                    pairs.append((b, a))
        self.report(
            "corr",
            [factor[a] @ factor[b] for a, b in pairs],
            {"pair": [cell(*pair) for pair in pairs]},
        )
        return factor

    def check_all_priors_used(self) -> None:
        for key in self._priors:
            if key not in self._keys:
                advice = suggest(key, dict.fromkeys(self._keys))
                raise InputError(f"priors names {key!r}, which is not a parameter here. {advice}")


def unit_information_sds(design: np.ndarray) -> np.ndarray:
    """Return the coefficients' standard errors if all rows together told as much as one.

    Priors in these units are equally weak however the covariates are scaled or centred.
    """
    if design.shape[1] == 0:
        return np.zeros(0)
    sizes = root_mean_squares(design)
    root = np.linalg.qr(design / sizes, mode="r")
    return math.sqrt(len(design)) * np.linalg.norm(np.linalg.pinv(root), axis=1) / sizes


def root_mean_squares(design: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.mean(design**2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)
