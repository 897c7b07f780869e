"""NUTS on theta and u together, with Stan's warm-up: dual averaging, and windows for the mass."""

import math
from typing import Any

import numpy as np

from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Lanes1, Struct
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.budget import Limit
from pmhmc.samplers.chain import OnBlock, SelfTuningChain
from pmhmc.samplers.moves import Move, State
from pmhmc.samplers.no_u_turn import Point, Tree, transition, try_one_step
from pmhmc.samplers.options import NutsOptions

# Dual averaging: gamma, t0 and kappa of Hoffman and Gelman, and how far above its start it aims.
_SHRINKAGE, _DELAY, _FORGETTING, _OPTIMISM = 0.05, 10.0, 0.75, 10.0
# A first step is doubled or halved, this often at most, until one step's acceptance crosses this.
_FIRST_ACCEPTANCE, _MOST_DOUBLINGS = 0.8, 60
# Iterations before the first window of the mass, in it, and after the last.
_OPENING, _FIRST_WINDOW, _CLOSING = 75, 25, 50
# A warm-up too short for those has these shares, and a very short one has no window.
_OPENING_SHARE, _CLOSING_SHARE, _FEWEST_FOR_A_WINDOW = 0.15, 0.1, 20
# Variances shrink, as if by this many draws, to this share of the first guess at them. Stan's guess
# is 1, which would swamp the coefficient of a covariate in small units.
_SHRINKING_DRAWS, _SHRUNK_SHARE = 5, 1e-3


class _Learning(Struct):
    tree: Tree
    transition: Bound
    target_acceptance: float
    means: Lanes1
    squares: Lanes1  # summed, about the means
    n_in_window: int = 0
    count: int = 0  # since the step size was restarted
    aim: float = 0.0
    mean_error: float = 0.0
    mean_log_step: float = 0.0


@inline
def _learn_step_size(learning: _Learning) -> None:
    count, error = learning.count, learning.target_acceptance - learning.tree.state.acceptance_rate
    learning.mean_error += (error - learning.mean_error) / (count + _DELAY)
    log_step = learning.aim - learning.mean_error * math.sqrt(count) / _SHRINKAGE
    learning.mean_log_step += (log_step - learning.mean_log_step) * count**-_FORGETTING
    learning.tree.step_size = math.exp(log_step)


@Routine
def _move_and_learn(learning: _Learning, _: int) -> float:
    call(learning.transition, 0)
    if learning.tree.state.adapting:
        learning.count += 1
        _learn_step_size(learning)
        learning.n_in_window += 1
        position, means, squares = learning.tree.chosen.position, learning.means, learning.squares
        for i in range(position.size):
            gap = position[i] - means[i]
            means[i] += gap / learning.n_in_window
            squares[i] += gap * (position[i] - means[i])
    return 0.0


def mass_windows(iterations: int) -> tuple[int, list[int], int]:
    """Return the lengths of the opening, of the windows, which double, and of the closing."""
    if iterations < _FEWEST_FOR_A_WINDOW:
        return iterations, [], 0
    if iterations < _OPENING + _FIRST_WINDOW + _CLOSING:
        opening, closing = int(_OPENING_SHARE * iterations), int(_CLOSING_SHARE * iterations)
        return opening, [iterations - opening - closing], closing
    windows, left, length = [], iterations - _OPENING - _CLOSING, _FIRST_WINDOW
    while left >= 3 * length:  # the last takes in what is too short for another
        windows.append(length)
        left, length = left - length, 2 * length
    return _OPENING, [*windows, left], _CLOSING


class NutsMove(Move):
    is_hamiltonian = True

    def __init__(self, state: State, is_noise: np.ndarray, options: NutsOptions) -> None:
        n_noise, dimension = len(state.target.u), len(state.target.theta)
        n_lanes, n_slots = n_noise + lanes_to_hold(dimension), options.max_depth + 1

        def theta_part(lanes: np.ndarray) -> np.ndarray:
            return lanes[n_noise:].reshape(-1)[:dimension]

        def new_point() -> Point:
            position, gradient = lane_zeros(2, n_lanes)
            theta, grad_theta = theta_part(position), theta_part(gradient)
            return Point(position=position, gradient=gradient, theta=theta, grad_theta=grad_theta)

        scales, momentum, means, squares = lane_zeros(4, n_lanes)
        scales[:n_noise], self._theta_scales = (
            is_noise.reshape(state.target.u.shape),
            theta_part(scales),
        )
        self._theta_scales[:] = 1.0
        firsts, lasts, sums = lane_zeros(3, n_slots, n_lanes)
        self._tree = Tree(
            state=state,
            scales=scales,
            momentum=momentum,
            draw_momentum=normal_filler(state.stream, momentum),
            tip=new_point(),
            other_end=new_point(),
            candidate=new_point(),
            chosen=new_point(),
            firsts=firsts,
            lasts=lasts,
            sums=sums,
            max_depth=options.max_depth,
        )
        self._learning = _Learning(
            tree=self._tree,
            transition=transition.bind(self._tree),
            target_acceptance=options.target_acceptance,
            means=means,
            squares=squares,
        )
        self._try_one_step, self._first_variances = try_one_step.bind(self._tree), scales**2
        super().__init__(_move_and_learn.bind(self._learning))

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self._theta_scales[:] = np.sqrt(np.diag(covariance))
        self._first_variances = self._tree.scales**2
        self._restart_step_size()

    def _restart_step_size(self) -> None:
        tree, learning, bound = self._tree, self._learning, math.log(_FIRST_ACCEPTANCE)
        is_short = self._try_one_step() > bound
        for _ in range(_MOST_DOUBLINGS):
            tree.step_size *= 2 if is_short else 0.5
            if (self._try_one_step() > bound) != is_short:
                break
        learning.count, learning.mean_error = 0, 0.0
        learning.mean_log_step = math.log(tree.step_size)
        learning.aim = math.log(_OPTIMISM * tree.step_size)

    def open_window(self) -> None:
        self._learning.n_in_window = 0
        self._learning.means[:] = self._learning.squares[:] = 0.0

    def close_window(self) -> None:
        """A window that a limit has left too short goes on into the next."""
        if (count := self._learning.n_in_window) < _FEWEST_FOR_A_WINDOW // 2:
            return
        total = count * self._learning.squares / (count - 1)
        total += _SHRINKING_DRAWS * _SHRUNK_SHARE * self._first_variances
        self._tree.scales[:] = np.sqrt(total / (count + _SHRINKING_DRAWS))
        self._restart_step_size()
        self.open_window()

    def freeze(self) -> None:
        self._tree.step_size = math.exp(self._learning.mean_log_step)

    def tuning(self) -> dict[str, Any]:
        return {"step_size": self._tree.step_size}


class NutsChain(SelfTuningChain):
    theta_move: NutsMove

    def warm_up(
        self, iterations: int, covariance: np.ndarray, on_block: OnBlock | None, limit: Limit
    ) -> None:
        """Each part gets the share of the limit that it has of the iterations."""
        move, (opening, windows, closing) = self.theta_move, mass_windows(iterations)
        ends = np.cumsum([opening, *windows]) / max(iterations, 1)
        first, *others = [limit.part(end) if end else limit for end in ends]
        move.set_shape(self.state.target.theta, covariance)
        self.state.adapting = True
        self.run(opening, on_block, first)
        move.open_window()
        for length, end in zip(windows, others, strict=True):
            self.run(length, on_block, end)
            move.close_window()
        self.run(closing, on_block, limit)
        self.state.adapting = False
        move.freeze()


def nuts(parts: Assembly, options: NutsOptions) -> NutsChain:
    likelihood = parts.estimator()
    state = parts.state(likelihood)
    return NutsChain(state, likelihood, NutsMove(state, parts.is_noise(likelihood), options))
