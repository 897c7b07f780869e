"""The multinomial no-U-turn transition (Hoffman and Gelman 2014, Betancourt 2017), as in Stan.

A position is one array of lanes: u, and then theta. Momenta are whitened by `scales`, the root of a
diagonal inverse mass. Where the lanes are only padding, the scale, the position and the momentum
are all 0, so padding has no say in the energy or in a U-turn.

A trajectory doubles, forwards or backwards, until it turns. Without recursion, its finished
subtrees lie on a stack: slot 0 is the trajectory so far, and two slots of equal size are merged.
"""

import math

from pmhmc.estimators.target import GRADIENT
from pmhmc.numerics.lanes import lane_sum, spread, weighted, where
from pmhmc.numerics.random import uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Lanes1, Lanes2, Struct
from pmhmc.samplers.hamiltonian import DIVERGENT_ERROR
from pmhmc.samplers.integrators import sum_of_squares
from pmhmc.samplers.moves import State, copy


class Point(Struct):
    position: Lanes1
    gradient: Lanes1  # of the joint log density, u's normal law included
    theta: Floats  # these two are views of the last lanes of those
    grad_theta: Floats
    log_density: float = math.nan  # as the state has it, without that law
    energy: float = math.nan


class Tree(Struct):
    state: State
    scales: Lanes1
    momentum: Lanes1
    draw_momentum: Bound
    tip: Point  # the end that is growing
    other_end: Point
    candidate: Point  # drawn from the newest half
    chosen: Point
    # For each slot, the momenta at its two ends, and the sum of all its momenta.
    firsts: Lanes2
    lasts: Lanes2
    sums: Lanes2
    max_depth: int
    step_size: float = 1.0


@inline
def _assign(source: Point, destination: Point) -> None:
    copy(source.position, destination.position)
    copy(source.gradient, destination.gradient)
    destination.log_density, destination.energy = source.log_density, source.energy


@inline
def _energy(tree: Tree) -> float:
    squares = sum_of_squares(tree.momentum, tree.momentum.size)
    squares += sum_of_squares(tree.tip.position, tree.state.target.u.size)
    return 0.5 * squares - tree.tip.log_density


@inline
def _evaluate(tree: Tree) -> None:
    target, tip = tree.state.target, tree.tip
    copy(tip.position, target.u)
    copy(tip.theta, target.theta)
    tip.log_density = call(target.evaluate, GRADIENT)
    copy(target.grad_theta, tip.grad_theta)
    position, gradient, grad_u = tip.position, tip.gradient, target.grad_u
    for i in range(grad_u.size):
        gradient[i] = grad_u[i] - position[i]


@inline
def _leapfrog(tree: Tree, step: float) -> None:
    position, gradient = tree.tip.position, tree.tip.gradient
    momentum, scales = tree.momentum, tree.scales
    for i in range(scales.size):
        momentum[i] += 0.5 * step * weighted(scales[i], gradient[i])
        position[i] += step * scales[i] * momentum[i]
    _evaluate(tree)
    for i in range(scales.size):
        momentum[i] += 0.5 * step * weighted(scales[i], gradient[i])
    energy = _energy(tree)
    tree.tip.energy = energy if math.isfinite(energy) else math.inf


@inline
def _begin(tree: Tree) -> None:
    """Put the tip, and the choice, at the chain's position with a fresh momentum."""
    target, tip, scales = tree.state.target, tree.tip, tree.scales
    if tree.state.has_gradient:
        _assign(tree.chosen, tip)
    else:
        for i in range(target.u.size):
            tip.position[i] = where(scales[i], target.u[i], 0.0)
        copy(target.theta, tip.theta)
        _evaluate(tree)
    call(tree.draw_momentum, 0)
    for i in range(scales.size):
        tree.momentum[i] = where(scales[i], tree.momentum[i], 0.0)
    tip.energy = _energy(tree)
    _assign(tip, tree.chosen)


@inline
def _finish(tree: Tree) -> None:
    state, chosen = tree.state, tree.chosen
    copy(chosen.position, state.target.u)
    copy(chosen.theta, state.target.theta)
    state.log_density, state.energy, state.has_gradient = chosen.log_density, chosen.energy, True


@inline
def _push(tree: Tree, slot: int) -> None:
    momentum, firsts, lasts, sums = tree.momentum, tree.firsts, tree.lasts, tree.sums
    for i in range(momentum.size):
        firsts[slot, i] = lasts[slot, i] = sums[slot, i] = momentum[i]


@inline
def _merge(tree: Tree, old: int) -> bool:
    """Join the next slot to this one, and say whether the two have turned.

    Besides the whole, each part is checked with the nearest point of the other: else a nearly
    periodic orbit can hide its turn at the seam.
    """
    firsts, lasts, sums, new = tree.firsts, tree.lasts, tree.sums, old + 1
    whole_from = whole_to = early_from = early_to = late_from = late_to = spread(0.0)
    for i in range(tree.scales.size):
        first, before, after, last = firsts[old, i], lasts[old, i], firsts[new, i], lasts[new, i]
        whole, early, late = (
            sums[old, i] + sums[new, i],
            sums[old, i] + after,
            before + sums[new, i],
        )
        whole_from, whole_to = whole_from + whole * first, whole_to + whole * last
        early_from, early_to = early_from + early * first, early_to + early * after
        late_from, late_to = late_from + late * before, late_to + late * last
        sums[old, i], lasts[old, i] = whole, last
    return not (
        min(lane_sum(whole_from), lane_sum(whole_to)) > 0
        and min(lane_sum(early_from), lane_sum(early_to)) > 0
        and min(lane_sum(late_from), lane_sum(late_to)) > 0
    )


@inline
def _change_ends(tree: Tree) -> None:
    tip, other, firsts, lasts = tree.tip, tree.other_end, tree.firsts, tree.lasts
    for i in range(tree.scales.size):
        tip.position[i], other.position[i] = other.position[i], tip.position[i]
        tip.gradient[i], other.gradient[i] = other.gradient[i], tip.gradient[i]
        firsts[0, i], lasts[0, i] = lasts[0, i], firsts[0, i]
        tree.momentum[i] = lasts[0, i]


@inline
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inline
def _grow(tree: Tree, n_leaves: int, step: float, first_energy: float) -> float:
    """Build a subtree in slot 1. Return its log weight, or -inf if it turns or diverges."""
    state, log_weight, slot = tree.state, -math.inf, 0
    for leaf in range(n_leaves):
        _leapfrog(tree, step)
        gain = first_energy - tree.tip.energy
        state.n_steps += 1
        state.acceptance_rate += math.exp(min(gain, 0.0))
        if not gain > -DIVERGENT_ERROR:
            state.diverging, state.nonfinite = True, not math.isfinite(gain)
            return -math.inf
        log_weight = _log_add(log_weight, gain)
        if uniform(state.stream) < math.exp(gain - log_weight):
            _assign(tree.tip, tree.candidate)
        slot += 1
        _push(tree, slot)
        completed = leaf  # each trailing 1 in binary is a subtree that this leaf completes
        while completed & 1:
            slot, completed = slot - 1, completed >> 1
            if _merge(tree, slot):
                return -math.inf
    return log_weight


@Routine
def transition(tree: Tree, _: int) -> float:
    state = tree.state
    _begin(tree)
    _assign(tree.tip, tree.other_end)
    _push(tree, 0)
    first_energy, log_weight, step = tree.tip.energy, 0.0, tree.step_size
    state.n_steps, state.acceptance_rate, state.step_size = 0, 0.0, step
    state.accepted = state.diverging = state.nonfinite = False
    for depth in range(tree.max_depth):
        if uniform(state.stream) < 0.5:
            _change_ends(tree)
            step = -step
        new_log_weight = _grow(tree, 1 << depth, step, first_energy)
        if new_log_weight == -math.inf:
            break
        # Favouring the new half takes the chain further, and is still exact.
        if uniform(state.stream) < math.exp(new_log_weight - log_weight):
            _assign(tree.candidate, tree.chosen)
            state.accepted = True
        log_weight = _log_add(log_weight, new_log_weight)
        if _merge(tree, 0):
            break
    state.acceptance_rate /= state.n_steps
    _finish(tree)
    return 0.0


@Routine
def try_one_step(tree: Tree, _: int) -> float:
    """Return the log acceptance ratio of a single step, and stay in place."""
    _begin(tree)
    _leapfrog(tree, tree.step_size)
    _finish(tree)
    return tree.chosen.energy - tree.tip.energy
