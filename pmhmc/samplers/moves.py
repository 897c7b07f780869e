"""What all Markov moves have in common.

Between moves, `target.theta` and `target.u` hold the chain's position and `log_density` their log
prior + log estimate. A move works on them in place and puts them back if it is rejected.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.estimators.target import Target
from pmhmc.numerics.random import uniform
from pmhmc.numerics.routines import Bound, inline
from pmhmc.numerics.structs import Floats, Lanes1, Struct

# The log of a step size moves by its error in acceptance, times gain / (reversals + delay).
_GAIN, _GAIN_DELAY = 2.0, 3.0
# Loosening a tuner forgets all but this many reversals: enough to keep it from overshooting.
_REVERSALS_KEPT = 8
# Bounds that only keep a runaway step size positive and finite.
_SMALLEST_STEP, _LARGEST_STEP = 1e-12, 1e12


class State(Struct):
    """The fields from `accepted` on describe the latest move of theta.

    `diverging` and `n_steps` gather over all the trajectories of a draw.
    """

    target: Target
    stream: Lanes1
    log_density: float = math.nan
    has_gradient: bool = False
    adapting: bool = False
    accepted: bool = False
    acceptance_rate: float = 1.0
    nonfinite: bool = False
    diverging: bool = False
    energy: float = math.nan
    n_steps: int = 0
    step_size: float = math.nan
    jump_rate: float = math.nan


@dataclass
class Move:
    step: Bound

    # Whether it fills in the state's `diverging`, `energy`, `n_steps` and `step_size`.
    is_hamiltonian = False
    # Whether it fills in `jump_rate`.
    has_jumps = False

    def set_shape(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        """Take a new estimate of the posterior's mean and covariance."""

    def review(self, theta: np.ndarray, statistics: dict[str, np.ndarray]) -> None:
        """Learn from a window of draws made with the present settings."""

    def tuning(self) -> dict[str, Any]:
        return {}


@inline
def copy(source: Any, destination: Any) -> None:
    """Copy as much as both hold: a move that leaves u alone has an empty array to save it in."""
    for i in range(min(source.size, destination.size)):
        destination[i] = source[i]


@inline
def accepts(state: State, log_ratio: float) -> bool:
    """The Metropolis test. A proposal that is not finite is rejected, and counted."""
    state.nonfinite = not math.isfinite(log_ratio)
    state.acceptance_rate = 0.0 if state.nonfinite else math.exp(min(log_ratio, 0.0))
    state.accepted = uniform(state.stream) < state.acceptance_rate
    return bool(state.accepted)


class Tuner(Struct):
    """Stochastic approximation of the step sizes that give a wanted acceptance rate.

    The gain falls only when the error changes sign (Kesten's rule), so a step that starts wrong by
    orders of magnitude is corrected at a steady pace.
    """

    sizes: Floats
    reversals: Floats
    last_errors: Floats
    wanted: float
    smallest: float
    largest: float


def new_tuner(
    sizes: np.ndarray,
    wanted: float,
    smallest: float = _SMALLEST_STEP,
    largest: float = _LARGEST_STEP,
) -> Tuner:
    reversals, last_errors = np.zeros((2, len(sizes)))
    return Tuner(
        sizes=sizes,
        reversals=reversals,
        last_errors=last_errors,
        wanted=wanted,
        smallest=smallest,
        largest=largest,
    )


def loosen(tuner: Tuner) -> None:
    """Let the sizes move again, after a change to what they scale."""
    np.minimum(tuner.reversals, _REVERSALS_KEPT, out=tuner.reversals)


@inline
def tune(tuner: Tuner, index: int, acceptance: float) -> None:
    error = acceptance - tuner.wanted
    if error * tuner.last_errors[index] < 0:
        tuner.reversals[index] += 1
    tuner.last_errors[index] = error
    size = tuner.sizes[index] * math.exp(_GAIN * error / (tuner.reversals[index] + _GAIN_DELAY))
    tuner.sizes[index] = min(max(size, tuner.smallest), tuner.largest)
