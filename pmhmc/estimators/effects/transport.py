"""The Gaussian transport, which turns part of u into all the effects that have no particles.

With their prior precision Q(theta), and a site exp(s (h'b - b'Ab / 2)) in place of the likelihood,

    P = Q + s A = LL',    b = L'^-1 (L^-1 s h + u).

The estimate is the groups' estimate given b, times b's prior, over that normal law's density. It
is unbiased for any site. The groups' own effects may lead in P: they are then integrated out, and
only the trailing block is drawn. See Osmundsen, Kleppe and Liesenfeld (2021).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmhmc.estimators.effects import cholesky, constraints, tape
from pmhmc.estimators.effects.cholesky import Factor, Pattern, new_factor
from pmhmc.estimators.effects.constraints import GRADIENT_IN_POINT, NOISE, POINT, Constraints
from pmhmc.estimators.effects.tape import Recording, Tape
from pmhmc.estimators.features import CompiledFeatures, Features, measure_moves
from pmhmc.estimators.rows import Rows
from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Integers, Struct

# Where the terms of b'Qb are this large, rounding swamps it, and a chain would climb the errors.
_LARGEST_TERMS = 1e13


class Precision(NamedTuple):
    """Entries of Q's lower triangle: each is a number times a result of the recording."""

    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray
    results: np.ndarray
    are_intrinsic: np.ndarray


@dataclass(frozen=True)
class Elimination:
    """The effects in the order of P's columns, and all that depends on that order alone."""

    effects: np.ndarray  # the number of each column's effect; the groups' own come after the rest
    n_leading: int
    pattern: Pattern
    precision: Precision  # by column, with the entries of the leading block first
    constraints: np.ndarray  # by column
    recording: Recording
    log_determinant: int  # the result that is log |Q|, for the effects that are drawn

    @property
    def work(self) -> float:
        """Of one factorisation, in multiply-adds."""
        return self.pattern.work + (8 + 4 * len(self.constraints)) * len(self.pattern.rows)


@dataclass(frozen=True)
class JointSite:
    """With d the features' moves, h = shifts + d @ responses, and

        s = power / the product over features of (1 - share + share exp(-rate d)).

    A share of 1 makes s a power of the feature, which is exact for Gaussian rows. A smaller one
    levels off, as a curvature does when a dispersion ceases to matter. Before it is used, u is
    stretched along the orthonormal `directions`, in which A is known to be too large.
    """

    elimination: Elimination
    curvatures: np.ndarray  # A, on the pattern of L
    shifts: np.ndarray
    responses: np.ndarray
    features: Features
    anchor: np.ndarray
    shares: np.ndarray
    rates: np.ndarray
    directions: np.ndarray
    stretches: np.ndarray
    power: float = 1.0

    @classmethod
    def flat(cls, elimination: Elimination) -> "JointSite":
        """The site that leaves the prior as the proposal: the non-centred form."""
        none, pattern = np.zeros(0), elimination.pattern
        return cls(
            elimination,
            curvatures=np.zeros(len(pattern.rows)),
            shifts=np.zeros(pattern.size),
            responses=np.zeros((0, 0)),
            features=Features.none(),
            anchor=none,
            shares=none,
            rates=none,
            directions=np.zeros((0, 0)),
            stretches=none,
        )

    def tempered(self, power: float) -> "JointSite":
        return replace(self, power=self.power * power, stretches=self.stretches**power)


class _Transport(Struct):
    """Vectors are in the order of P's columns; `u` and `effects` start at column `first`."""

    region: Integers
    own_region: int
    other_regions: Bound
    estimate_groups: Bound
    is_theta_held: Integers
    rows: Rows
    u: Floats
    grad_u: Floats
    tape: Tape
    play: Bound
    rewind: Bound
    factor: Factor
    constraints: Constraints
    factorise: Bound
    project: Bound
    pull_back_constraints: Bound
    solve_lower: Bound
    solve_upper: Bound
    pull_back_factor: Bound
    first: int
    positions: Integers  # of the effects among the values
    q_rows: Integers
    q_columns: Integers
    q_places: Integers
    q_numbers: Floats
    q_results: Integers
    q_are_intrinsic: Integers
    first_drawn_entry: int
    log_determinant: int
    features: CompiledFeatures
    curvatures: Floats
    shifts: Floats
    responses: Floats2
    shares: Floats
    rates: Floats
    directions: Floats2
    stretches: Floats
    power: float
    # The rest is kept for as long as the parameters stay.
    known_values: Floats
    power_slopes: Floats  # of log s, in each feature
    shift: Floats  # s h
    centre: Floats  # L^-1 s h
    effects: Floats
    by_point: Floats  # the gradient in L'b
    s: float = 0.0
    log_height: float = 0.0


@inline
def _condition(t: _Transport) -> None:
    """Factorise P, and find the centre."""
    results, entries, vector = t.tape.results, t.factor.entries, t.factor.vector
    for j in range(t.known_values.size):
        t.known_values[j] = results[j] = t.rows.values[j]
    call(t.play, 0)
    measure_moves(t.features, t.rows.values, 0)
    s, shift, moves = t.power, t.shift, t.features.moves
    for i in range(shift.size):
        shift[i] = t.shifts[i]
    for j in range(moves.size):
        part = t.shares[j] * math.exp(-t.rates[j] * moves[j])
        s /= 1.0 - t.shares[j] + part
        t.power_slopes[j] = t.rates[j] * part / (1.0 - t.shares[j] + part)
        move, responses = moves[j], t.responses
        for i in range(shift.size):
            shift[i] += responses[j, i] * move
    t.s, curvatures = s, t.curvatures
    places, numbers, sources = t.q_places, t.q_numbers, t.q_results
    for p in range(entries.size):
        entries[p] = s * curvatures[p]
    for e in range(places.size):
        entries[places[e]] += numbers[e] * results[sources[e]]
    t.log_height = 0.5 * results[t.log_determinant] - call(t.factorise, 0)
    for i in range(shift.size):
        vector[i] = shift[i] = s * shift[i]
    call(t.solve_lower, 0)
    centre = t.centre
    for i in range(centre.size):
        centre[i] = vector[i]
    for k in range(t.stretches.size):
        t.log_height += math.log(t.stretches[k])


@inline
def _stretch(t: _Transport, source: Floats, skipped: int, out: Floats, first: int) -> None:
    """Add to `out` what the stretches add to `source`. Each is read from an index on."""
    directions = t.directions
    for k in range(t.stretches.size):
        along = 0.0
        for i in range(directions.shape[1]):
            along += directions[k, i] * source[skipped + i]
        along *= t.stretches[k] - 1.0
        for i in range(directions.shape[1]):
            out[first + i] += along * directions[k, i]


@inline
def _product(effects: Floats, row: int, column: int, is_intrinsic: int) -> float:
    """Return what an entry of Q multiplies in b'Qb. Differences keep a smooth walk's digits."""
    if is_intrinsic:
        return -((effects[row] - effects[column]) ** 2)
    return effects[row] * effects[column] * (1.0 if row == column else 2.0)


@inline
def _draw(t: _Transport) -> float:
    """Put the effects among the values, and return the log of their prior over their proposal."""
    vector, centre, effects, u, first = t.factor.vector, t.centre, t.effects, t.u, t.first
    squares = 0.0
    for i in range(u.size):
        vector[first + i] = u[i]
        squares += u[i] * u[i]
    squares -= call(t.project, NOISE)
    for i in range(u.size):
        vector[first + i] = centre[first + i] + u[i]
    _stretch(t, u, 0, vector, first)
    call(t.project, POINT)
    call(t.solve_upper, first)
    values, positions = t.rows.values, t.positions
    for i in range(u.size):
        values[positions[i]] = effects[first + i] = vector[first + i]
    rows, columns, numbers, sources = t.q_rows, t.q_columns, t.q_numbers, t.q_results
    results, are_intrinsic, terms = t.tape.results, t.q_are_intrinsic, 0.0
    for e in range(t.first_drawn_entry, rows.size):
        product = _product(effects, rows[e], columns[e], are_intrinsic[e])
        term = numbers[e] * results[sources[e]] * product
        squares -= term
        terms += abs(term)
    return t.log_height + 0.5 * squares if terms < _LARGEST_TERMS else math.nan


@inline
def _pull_back_to_u(t: _Transport) -> None:
    """Leave in the factor's vector the gradient in the centre."""
    vector, effects, u, grad_u, first = t.factor.vector, t.effects, t.u, t.grad_u, t.first
    by_value, positions, results = t.rows.entry_gradient, t.positions, t.tape.results
    for i in range(u.size):
        vector[first + i] = by_value[positions[i]]
    rows, columns, numbers, sources = t.q_rows, t.q_columns, t.q_numbers, t.q_results
    for e in range(t.first_drawn_entry, rows.size):
        entry = numbers[e] * results[sources[e]]
        vector[rows[e]] -= entry * effects[columns[e]]
        if rows[e] != columns[e]:
            vector[columns[e]] -= entry * effects[rows[e]]
    call(t.solve_lower, first)
    by_point = t.by_point
    for i in range(first, vector.size):
        by_point[i] = vector[i]
    call(t.project, GRADIENT_IN_POINT)
    projected, is_constrained = t.constraints.projected, t.constraints.basis.shape[0] > 0
    for i in range(u.size):
        grad_u[i] = vector[first + i] + (projected[NOISE, first + i] if is_constrained else u[i])
    _stretch(t, vector, first, grad_u, 0)


@inline
def _pull_back_to_theta(t: _Transport) -> None:
    factor, effects, first, by_value = t.factor, t.effects, t.first, t.rows.entry_gradient
    starts, rows, by_entry, vector = factor.starts, factor.rows, factor.adjoints, factor.vector
    by_point = t.by_point
    for j in range(first):
        vector[j] = 0.0
    for j in range(vector.size):
        for p in range(starts[j], starts[j + 1]):
            by_entry[p] = -effects[rows[p]] * by_point[j]
        if j >= first:
            by_entry[starts[j]] -= factor.entries[starts[j]]
    call(t.pull_back_constraints, 0)
    call(t.solve_upper, 0)  # which gives the gradient in s h
    by_log_s, centre, shift = 0.0, t.centre, t.shift
    for j in range(vector.size):
        by_log_s += vector[j] * shift[j]
        for p in range(starts[j], starts[j + 1]):
            by_entry[p] -= vector[rows[p]] * centre[j]
    call(t.pull_back_factor, 0)
    by_s, curvatures, responses = 0.0, t.curvatures, t.responses
    for p in range(by_entry.size):
        by_s += by_entry[p] * curvatures[p]
    for j in range(t.rates.size):
        by_move = 0.0
        for i in range(vector.size):
            by_move += vector[i] * responses[j, i]
        by_move = t.s * by_move + (by_log_s + t.s * by_s) * t.power_slopes[j]
        by_value[t.features.positions[j]] += by_move * t.features.slopes[j]

    by_result, places, rows, columns = t.tape.adjoints, t.q_places, t.q_rows, t.q_columns
    for e in range(places.size):  # the leading effects stay 0
        product = 0.5 * _product(effects, rows[e], columns[e], t.q_are_intrinsic[e])
        by_result[t.q_results[e]] += t.q_numbers[e] * (by_entry[places[e]] - product)
    by_result[t.log_determinant] += 0.5
    call(t.rewind, 0)
    for j in range(t.known_values.size):
        by_value[j] += by_result[j]
        by_result[j] = 0.0


@Routine
def _estimate(t: _Transport, mode: int) -> float:
    if t.region[0] > t.own_region and t.own_region >= 0:
        return call(t.other_regions, mode)
    for j in range(t.known_values.size):
        if t.known_values[j] != t.rows.values[j]:
            _condition(t)
            break
    total = _draw(t)
    total += call(t.estimate_groups, mode)
    if mode == GRADIENT:
        _pull_back_to_u(t)
        if not t.is_theta_held[0]:
            _pull_back_to_theta(t)
    return total


def with_transport(
    sites: tuple[JointSite, ...],
    estimate_groups: Bound,
    rows: Rows,
    noise: np.ndarray,
    region: np.ndarray,
    is_theta_held: np.ndarray,
) -> Bound:
    """Make an estimator draw the effects first. `noise` holds their u and its gradient, flat."""
    estimate, n_parameters = estimate_groups, len(rows.gradient)
    for index, site in reversed(list(enumerate(sites))):
        elimination, precision = site.elimination, site.elimination.precision
        recorded, factor = elimination.recording.new_tape(), new_factor(elimination.pattern)
        shift, centre, effects, by_point = np.zeros((4, len(site.shifts)))
        first = elimination.n_leading
        held = constraints.new_constraints(factor, elimination.constraints, first)
        transport = _Transport(
            region=region,
            own_region=index if index + 1 < len(sites) else -1,  # the last serves all that remain
            other_regions=estimate,
            estimate_groups=estimate_groups,
            is_theta_held=is_theta_held,
            rows=rows,
            u=noise[0],
            grad_u=noise[1],
            tape=recorded,
            play=tape.play.bind(recorded),
            rewind=tape.rewind.bind(recorded),
            factor=factor,
            constraints=held,
            factorise=constraints.factorise.bind(held),
            project=constraints.project.bind(held),
            pull_back_constraints=constraints.pull_back.bind(held),
            solve_lower=held.solve_lower,
            solve_upper=held.solve_upper,
            pull_back_factor=cholesky.pull_back_factor.bind(factor),
            first=first,
            positions=n_parameters + elimination.effects[first:],
            q_rows=precision.rows,
            q_columns=precision.columns,
            q_places=elimination.pattern.places(precision.rows, precision.columns),
            q_numbers=precision.numbers,
            q_results=precision.results,
            q_are_intrinsic=precision.are_intrinsic,
            first_drawn_entry=int(np.count_nonzero(precision.rows < first)),
            log_determinant=elimination.log_determinant,
            features=site.features.compiled(site.anchor[None]),
            curvatures=site.curvatures,
            shifts=site.shifts,
            responses=site.responses,
            shares=site.shares,
            rates=site.rates,
            directions=site.directions,
            stretches=site.stretches,
            power=site.power,
            known_values=np.full(n_parameters, np.nan),
            power_slopes=np.zeros(len(site.rates)),
            shift=shift,
            centre=centre,
            effects=effects,
            by_point=by_point,
        )
        estimate = _estimate.bind(transport)
    return estimate
