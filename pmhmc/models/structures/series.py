"""Stationary Markov series: ar1(t | g), ou(t | g), and correlated residuals, ar(t | g).

Each time that has rows has an effect. Given the one before it, with which its correlation is r, an
effect is normal with mean r times that one, and variance sd^2 (1 - r^2).
"""

import math
import warnings
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from pmhmc.data import Table
from pmhmc.data.grammar import Literal
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.notation import unspaced
from pmhmc.data.relations import Matrices
from pmhmc.data.syntax import Node, columns_in, function_of, operator_of, show, without_brackets
from pmhmc.data.times import SECONDS_IN_A_DAY, Clock, common_step, in_steps, require_few_steps
from pmhmc.data.variables import Variables, cross
from pmhmc.errors import DataWarning
from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.tape import Vector, total
from pmhmc.estimators.effects.terms import Part, Term
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import FAMILIES
from pmhmc.models.inverses import Cells
from pmhmc.models.prediction import (
    Extension,
    LatentDraws,
    LatentFactor,
    Membership,
    Seen,
    with_new_levels,
)
from pmhmc.models.structures.structure import Axis, Scales, Structure
from pmhmc.parameters.laws import POSITIVE
from pmhmc.symbolic.expressions import Expression, exp, log
from pmhmc.symbolic.on_arrays import at_values

# Continuous times closer than this share of their span are one.
_TIE = 1e-9


def _without_intercept(node: Node) -> Node | None:
    """Return the t of glmmTMB's 0 + t, t + 0 or t - 1."""
    if operator_of(node) in ("PLUS", "MINUS"):
        for time, other in ((node.left, node.right), (node.right, node.left)):
            if isinstance(other, Literal) and other.value == (operator_of(node) == "MINUS"):
                return time
    return None


def _parts_of(node: Node) -> list[Node]:
    """Return the variables of a:b."""
    node = without_brackets(node)
    return _parts_of(node.left) + _parts_of(node.right) if operator_of(node) == "COLON" else [node]


class _Series(Structure):
    is_discrete: bool
    sd: Expression

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        time, group, order = written.arguments(lambda time, gr=None, p=1: None).values()
        time, variables = without_brackets(written.variable(time)), written.variables
        if order != 1:
            raise written.error("is of order 1. For a second time scale, add another term.")
        if operator_of(time) == "PIPE":
            time, group = time.left, time.right
        self._counts_levels = _without_intercept(time) is not None
        time = _without_intercept(time) or time
        if function_of(time) in ("factor", "as.factor", "numFactor") and time.args:
            time, self._counts_levels = time.args[0], True
        self._groups = [] if group is None else _parts_of(written.variable(group))
        subject = unspaced(time) + ("" if group is None else f"|{unspaced(group)}")
        self.name = f"{written.prefix}{function_of(written.call)}({subject})"

        self._clock = Clock.learn(time, variables, self.is_discrete)
        members = self._members(variables)
        self._labels, self._series = members.labels or [], members.codes
        times = self._clock.read(variables)
        self._origin, self._tick = times.min(), _TIE * np.ptp(times) or 1.0
        self._points, self._codes = np.unique(self._keys(self._series, times), return_inverse=True)
        is_linked = np.diff(self._points.real) == 0
        gaps = np.diff(self._points.imag)[is_linked]
        if not len(gaps):
            raise written.error("needs a series with two different times.")
        self._span = np.bincount(self._points.real[1:][is_linked].astype(int), gaps).max()
        self._learn(written, times, gaps)

    def _members(self, variables: Variables) -> Membership:
        """Rows that do not say which series they belong to each have a new one."""
        if not self._groups:
            return Membership(np.zeros(len(variables.table), np.int64), [""])
        if variables.is_new_data and not self._group_columns(variables.table):
            return Membership(np.arange(len(variables.table)), None)
        found = cross([*map(variables.levels_found, self._groups)])
        return Membership(found.codes, found.levels)

    def _keys(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Complex numbers sort by the series, and then by the time."""
        if not self.is_discrete:
            times = self._origin + self._tick * np.rint((times - self._origin) / self._tick)
        return series + 1j * times

    @abstractmethod
    def _learn(self, written: LatentTerm, times: np.ndarray, gaps: np.ndarray) -> None:
        """Check the fitted times, and find their scale."""

    @abstractmethod
    def _correlations(self, gaps: np.ndarray) -> Expression:
        """Return a vector of formulas, or None if the gaps are not allowed."""

    def _term(self, points: np.ndarray, codes: np.ndarray) -> Term | None:
        order = np.argsort(points)
        is_linked = np.diff(points.real[order]) == 0
        earlier = order[:-1][is_linked]
        later = order[1:][is_linked]
        firsts = order[np.r_[True, ~is_linked]]
        distances = points.imag[later] - points.imag[earlier]
        gaps, cells, counts = np.unique(distances, return_inverse=True, return_counts=True)
        if (r := self._correlations(gaps)) is None:
            return None
        left = 1 - r * r
        precision = 1 / (self.sd**2 * left)
        parts = (
            Part(1 / self.sd**2, firsts, firsts),
            Part(precision, later, later, cells=cells),
            Part(precision * r * r, earlier, earlier, cells=cells),
            Part(
                precision * r, np.maximum(earlier, later), np.minimum(earlier, later), -1.0, cells
            ),
        )
        log_determinant = -2 * len(points) * log(self.sd) - total(Vector(counts) * log(left))
        return Term(len(points), Entries.one_a_row(self.predictor, codes), parts, log_determinant)

    def fitted_term(self) -> Term:
        term = self._term(self._points, self._codes)
        assert term is not None
        return term

    def _group_columns(self, table: Table) -> list[str]:
        names = [name for node in self._groups for name in columns_in(node)]
        return names if all(map(table.has, names)) else []

    def level_columns(self, table: Table) -> list[str]:
        return columns_in(self._clock.node) + self._group_columns(table)

    def extended(self, variables: Variables) -> Extension:
        return self._extended(variables, self._members(variables), self._clock.read(variables))

    def _extended(self, variables: Variables, members: Membership, times: np.ndarray) -> Extension:
        keys = self._keys(with_new_levels(self._labels, members)[0], times)
        points = np.r_[self._points, np.setdiff1d(keys, self._points)]
        order = np.argsort(points)
        if (term := self._term(points, order[np.searchsorted(points[order], keys)])) is None:
            problem = "is not a whole number of steps from the other times of its series."
            raise variables.reject(self._clock.node, ~np.isin(keys, self._points), problem)
        return Extension(
            term, Seen(":".join(map(show, self._groups)), self._labels, members.labels)
        )

    def _level_labels(self) -> list[str]:
        times = self._clock.labels(self._points.imag)
        series = (self._labels[int(k)] for k in self._points.real)
        return [f"{g}:{t}" for g, t in zip(series, times, strict=True)] if self._groups else times

    def report(self, effects: np.ndarray) -> LatentDraws:
        return self._by_level(effects, self._level_labels())

    def factor(self) -> LatentFactor | None:
        return LatentFactor(self.name, self._level_labels(), self._codes)

    def row_variance(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return at_values([self.sd], values)[:, 0] ** 2

    def row_times(self) -> tuple[np.ndarray, np.ndarray]:
        return self._series, self.axis().positions[self._codes]

    def axis(self) -> Axis:
        lines = np.array(self._labels)[self._points.real.astype(int)] if self._groups else None
        positions = self._clock.on_an_axis(self._points.imag)
        return Axis([show(self._clock.node)], positions, lines, is_centred=lines is None)

    def _count(self) -> str:
        series = f"{len(self._labels):,} independent series" if self._groups else "a series"
        return f"{series} with {len(self._points):,} times"


class Autoregression(_Series):
    """Numbers count as they stand. Dates and levels count in the steps that they come in.

    The default prior is on the correlation of one such step, so the unit of time leaves it alone.
    """

    is_discrete = True

    def _learn(self, written: LatentTerm, times: np.ndarray, gaps: np.ndarray) -> None:
        clock, variables = self._clock, written.variables
        if (
            self._counts_levels
            and clock.unit == "numbers"
            and np.ptp(steps := np.diff(np.unique(times))) > 1e-3 * steps.min()
        ):
            warnings.warn(
                f"{show(written.call)} counts one step from each time to the next, as glmmTMB "
                f"does, though they are unevenly spaced. For their distances, write {self.name}.",
                DataWarning,
                stacklevel=2,
            )
            self._clock = replace(
                clock, unit="levels", levels=variables.levels_found(clock.node).levels
            )
            times = self._clock.read(variables)
            self._points, self._codes = np.unique(
                self._keys(self._series, times), return_inverse=True
            )
            self._step, self._units_in_a_step = 1.0, 1
            return
        is_as_given = clock.unit == "numbers" and not self._counts_levels
        if is_as_given and (is_fraction := times != times.round()).any():
            cure = f"Count them in steps, or for continuous time write ou({show(clock.node)})."
            raise variables.reject(clock.node, is_fraction, f"is not a whole number. {cure}")
        self._step = 1.0 if clock.unit == "levels" else common_step(gaps) or math.nan
        require_few_steps(written, self._span / self._step, len(np.unique(times)))
        self._units_in_a_step = round(self._step) if is_as_given else 1

    def _declare_rho(self, declarations: Declarations) -> None:
        units = self._units_in_a_step
        self._is_restated = units > 1 and not declarations.has_prior("rho", self.name)
        # Over an even number of units, a correlation's sign would not show.
        lowest = 0 if units % 2 == 0 and not self._is_restated else -1
        rho = self._scalar(
            declarations,
            "rho",
            "uniform(-1, 1)",
            0.5 ** (1 if self._is_restated else 1 / units),
            (lowest, 1),
        )
        self._rho, self._distance = rho, self._step / (1 if self._is_restated else units)
        if self._is_restated:
            declarations.restate("rho", [rho * (rho * rho) ** ((1 / units - 1) / 2)])

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        self.sd = self._sd(declarations, scales.units[self.predictor])
        self._declare_rho(declarations)

    def as_declared(self, reported: Cells) -> Cells:
        rho, power = reported[name := f"rho[{self.name}]"], self._units_in_a_step
        return {name: np.sign(rho) * np.abs(rho) ** power} if self._is_restated else {}

    def _correlations(self, gaps: np.ndarray) -> Expression:
        steps = in_steps(gaps, self._distance)
        return None if steps is None or not steps.all() else self._rho ** Vector(steps)

    def _lag(self) -> str:
        return self._clock.in_words(self._step / self._units_in_a_step)

    def describe(self) -> str:
        return (
            f"It is {self._count()}. Its effects have the spread sd, and the correlation rho at a "
            f"distance of {self._lag()}."
        )


class Residuals(Autoregression):
    """The series takes the place of a Gaussian family's noise, and its sd is `sigma`."""

    is_residual = True

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        if (is_repeat := np.bincount(self._codes)[self._codes] > 1).any():
            problem = (
                "is repeated within a series. Name each series' factor after a bar, or use ar1."
            )
            raise written.variables.reject(self._clock.node, is_repeat, problem)

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        self._declare_rho(declarations)
        self.sd = FAMILIES["gaussian"].own[0].declare(declarations, scales.units[0]).value

    def level_columns(self, table: Table) -> list[str]:
        has_times = all(map(table.has, columns_in(self._clock.node)))
        return super().level_columns(table) if has_times else []

    def extended(self, variables: Variables) -> Extension:
        """Rows without times have independent residuals."""
        if self.level_columns(variables.table):
            return super().extended(variables)
        rows = np.arange(len(variables.table))
        return Extension(self._extended(variables, Membership(rows, None), 0.0 * rows).term)

    def describe(self) -> str:
        return (
            f"The residuals are {self._count()}, with the correlation rho at a distance of "
            f"{self._lag()}."
        )


class OrnsteinUhlenbeck(_Series):
    """The default prior of `range` runs from the usual gap to the length of a series."""

    is_discrete = False

    def _learn(self, written: LatentTerm, times: np.ndarray, gaps: np.ndarray) -> None:
        self._unit = SECONDS_IN_A_DAY if self._clock.unit == "seconds" else 1
        self._bounds = np.log(np.array([np.median(gaps), self._span]) / self._unit)

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        self.sd = self._sd(declarations, scales.units[self.predictor])
        centre, width = self._bounds.mean(), max(np.ptp(self._bounds) / 4, 1.0)
        law = f"log_normal({centre}, {width})"
        self._range = self._scalar(declarations, "range", law, math.exp(centre), POSITIVE)

    def _correlations(self, gaps: np.ndarray) -> Expression:
        return exp(Vector(-gaps / self._unit) / self._range)

    def describe(self) -> str:
        days = ", in days" * (self._unit > 1)
        return (
            f"It is {self._count()}. Its effects have the spread sd, and the correlation "
            f"exp(−distance / range){days}."
        )
