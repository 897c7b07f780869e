"""Random walks that sum to zero: rw1(t) and rw2(t, cyclic=TRUE).

Every step from the first time to the last has an effect, and their first or second differences are
independent. Second differences leave a straight line free, so that is a trend of its own.
"""

import math

import numpy as np
from scipy import sparse

from pmhmc.data import Table
from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.limits import STEPS_IN_ANY_CASE
from pmhmc.data.notation import unspaced
from pmhmc.data.relations import Matrices
from pmhmc.data.syntax import columns_in, function_of, operator_of, show
from pmhmc.data.times import Clock, common_step, in_steps, require_few_steps
from pmhmc.data.variables import Variables
from pmhmc.estimators.design import Entries
from pmhmc.estimators.effects.terms import Part, Term
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import Extension, LatentDraws
from pmhmc.models.structures.structure import PRIOR_WIDTH, Axis, Scales, Structure, are_new
from pmhmc.symbolic.expressions import log

_DIFFERENCES = {1: (-1.0, 1.0), 2: (1.0, -2.0, 1.0)}
# By order and whether it is cyclic: a long walk's mean variance is n^(2 order - 1) over this.
_VARIANCE_DIVISORS = {(1, False): 6, (1, True): 12, (2, False): 420, (2, True): 720}


class Walk(Structure):
    """The default prior of `sd` is scaled to the spread of the whole walk."""

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        time, is_cyclic = written.arguments(lambda time, cyclic=False: None).values()
        if operator_of(written.variable(time)) == "PIPE" or is_cyclic not in (True, False):
            raise written.error("takes a time, and cyclic=TRUE or FALSE.")
        self._order, self._is_cyclic = 1 + (function_of(written.call) == "rw2"), bool(is_cyclic)
        self.name = f"{written.prefix}rw{self._order}({unspaced(time)})"
        self._clock = Clock.learn(time, written.variables, is_discrete=True)
        times = self._clock.read(written.variables)
        if len(distinct := np.unique(times)) <= self._order + self._is_cyclic:
            raise written.error(f"needs more than {len(distinct)} different times.")
        step = 1.0 if self._clock.unit == "levels" else common_step(np.diff(distinct))
        self._origin, self._step = distinct[0], step or math.nan
        require_few_steps(written, np.ptp(distinct) / self._step, len(distinct))
        self._steps = np.rint((times - self._origin) / self._step).astype(np.int64)
        self._size, self._has_slope = int(self._steps.max()) + 1, self._order == 2 and not is_cyclic
        if self._has_slope:
            self.n_trends = int(are_new(self._line(self._steps)[:, None], written.fixed)[0])

    def _line(self, steps: np.ndarray) -> np.ndarray:
        return (steps - (self._size - 1) / 2) / math.sqrt((self._size**2 - 1) / 12)

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        unit = scales.units[self.predictor]
        divisor = _VARIANCE_DIVISORS[self._order, self._is_cyclic]
        spread = math.sqrt(self._size ** (2 * self._order - 1) / divisor)
        self._scale = self._sd(declarations, unit / spread, is_open=True)
        self._slope_sd = PRIOR_WIDTH * unit

    def _term(self, steps: np.ndarray) -> Term:
        size, trends, stencil = self._size, self.n_trends, _DIFFERENCES[self._order]
        steps = steps % size if self._is_cyclic else steps
        first, end = min(steps.min(), 0), max(steps.max() + 1, size)
        lattice = np.arange(first, end)
        places = trends + np.where(lattice < 0, end - 1 - lattice, lattice)  # the fitted come first
        starts = np.arange(len(lattice) - self._order * (not self._is_cyclic))
        members = places[(starts[:, None] + np.arange(len(stencil))) % len(lattice)]
        differences = sparse.csr_array(
            (np.tile(stencil, len(starts)), (starts.repeat(len(stencil)), members.ravel()))
        )
        lower = sparse.tril(differences.T @ differences, format="coo")
        rows, columns = (each.astype(np.int64) for each in lower.coords)
        parts = [Part(1 / self._scale**2, rows, columns, lower.data, is_intrinsic=True)]
        design = Entries.one_a_row(self.predictor, places[steps - first])

        constraints = np.zeros((1 + self._has_slope, trends + len(lattice)))
        constraints[0, trends : trends + size] = 1.0
        # `product` is that of the eigenvalues that are not 0.
        if self._has_slope:
            constraints[1, trends : trends + size] = self._line(np.arange(size))
            product = size**2 * (size**2 - 1.0) / 12
        else:
            product = float(size) ** (self._order * (1 + self._is_cyclic))
        log_determinant = math.log(product) - 2 * (size - len(constraints)) * log(self._scale)
        if trends:
            parts.append(Part(self._slope_sd**-2, np.arange(1), np.arange(1)))
            design = Entries.joined(
                design, Entries.one_a_row(self.predictor, 0 * steps, self._line(steps))
            )
            log_determinant -= 2 * math.log(self._slope_sd)
        return Term(
            trends + len(lattice), design, tuple(parts), log_determinant, constraints / size**0.5
        )

    def fitted_term(self) -> Term:
        return self._term(self._steps)

    def level_columns(self, table: Table) -> list[str]:
        return columns_in(self._clock.node)

    def extended(self, variables: Variables) -> Extension:
        offsets = self._clock.read(variables) - self._origin
        if (steps := in_steps(offsets, self._step)) is None:
            is_between = np.array([in_steps(each, self._step) is None for each in offsets[:, None]])
            problem = (
                f"lies between the walk's times, which are {self._clock.in_words(self._step)} "
                "apart."
            )
            raise variables.reject(self._clock.node, is_between, problem)
        reach = np.abs(steps - self._size / 2) - self._size / 2
        if not self._is_cyclic and (is_far := reach > max(STEPS_IN_ANY_CASE, self._size)).any():
            raise variables.reject(self._clock.node, is_far, "is too far from the fitted times.")
        return Extension(self._term(steps))

    @property
    def _times(self) -> np.ndarray:
        return self._origin + self._step * np.arange(self._size)

    def report(self, effects: np.ndarray) -> LatentDraws:
        slopes, walk = effects[:, : self.n_trends].sum(axis=1), effects[:, self.n_trends :]
        whole = walk + np.outer(slopes, self._line(np.arange(self._size)))
        return self._by_level(whole, self._clock.labels(self._times))

    def row_times(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(self._steps), self.axis().positions[self._steps]

    def axis(self) -> Axis:
        return Axis([show(self._clock.node)], self._clock.on_an_axis(self._times))

    def describe(self) -> str:
        return (
            f"It is a {'cyclic ' * self._is_cyclic}random walk that sums to zero over "
            f"{self._size:,} times, {self._clock.in_words(self._step)} apart. Its "
            f"{('first', 'second')[self._order - 1]} differences have the spread sd."
        )
