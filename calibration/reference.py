"""Posterior moments by adaptive importance sampling, with their errors.

Each round draws from a mixture fitted to the rounds before it. All draws are weighed against the
average of all the mixtures (adaptive multiple importance sampling).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from calibration.design import Array
from calibration.frames import Frame
from calibration.mixture import Mixture
from calibration.modes import find_modes
from calibration.posterior import Posterior

# Errors are in posterior sds.
WANTED_ERROR, TOLERABLE_ERROR = 0.025, 0.05
WANTED_RULE_ERROR = 0.03
WANTED_ESS, TOLERABLE_ESS = 1200, 400
TOLERABLE_FAILURES = 0.01
RULES = (1, 3, 5, 7, 11, 17, 27, 41, 61)
RULE_CHECKS = 32
MOST_ROUNDS, LEAST_ROUND = 12, 600
# Small problems have the hardest shapes, and their draws are cheap.
ROWS_TIMES_DRAWS, LARGEST_ROUND = 300_000, 3000
SLIGHT_LOG_MASS, NEGLIGIBLE_LOG_MASS = 6, 20


@dataclass(frozen=True)
class Reference:
    """`error` is each mean's Monte Carlo error in sds; `doubts` say why not to trust the whole."""

    mean: dict[str, float]
    sd: dict[str, float]
    error: dict[str, float]
    ess: float
    nodes: int
    rule_error: float
    mode_log_masses: list[float]
    doubts: list[str]


def _rule_error(posterior: Posterior, points: Array, guess: Array, nodes: int) -> float:
    """Return the sd of a finer rule's log weights, which bounds how far it would move a mean."""
    if posterior.family.is_normal:
        return 0.0
    coarse, fine = (posterior.log_density(points, guess, k) for k in (nodes, 2 * nodes + 3))
    return float(np.std(fine - coarse))


def _choose_rule(
    posterior: Posterior, points: Array, guess: Array, least: int
) -> tuple[int, float]:
    for nodes in RULES[RULES.index(least) :]:
        if (error := _rule_error(posterior, points, guess, nodes)) <= WANTED_RULE_ERROR:
            break
    return nodes, error


class _Sample:
    """The draws of all rounds so far."""

    def __init__(self, posterior: Posterior, frames: list[Frame], nodes: int) -> None:
        self.posterior, self.nodes = posterior, nodes
        size = posterior.n_scales + posterior.X.shape[1]
        self.points, self.log_target = np.empty((0, size)), np.empty(0)
        self.coordinates = {frame: (self.points, np.empty(0)) for frame in frames}
        self.mixtures: list[Mixture] = []
        self.log_proposal = np.empty(0)

    def extend(self, mixture: Mixture, rng: np.random.Generator, count: int) -> None:
        drawn = mixture.draw(rng, count)
        densities = [
            self.posterior.log_density(p, f.predictor, self.nodes) for f, p in drawn.items()
        ]
        points = np.vstack(list(drawn.values()))
        new = {frame: frame.enter(points) for frame in self.coordinates}
        self.mixtures.append(mixture)
        self.log_proposal = np.concatenate(
            [
                np.logaddexp(self.log_proposal, mixture.log_density(self.coordinates)),
                logsumexp([each.log_density(new) for each in self.mixtures], axis=0),
            ]
        )
        self.points = np.vstack([self.points, points])
        self.log_target = np.concatenate([self.log_target, *densities])
        for frame, (positions, log_jacobian) in self.coordinates.items():
            self.coordinates[frame] = (
                np.vstack([positions, new[frame][0]]),
                np.concatenate([log_jacobian, new[frame][1]]),
            )

    def weights(self) -> Array:
        log_weights = self.log_target - self.log_proposal
        return softmax(np.where(np.isnan(log_weights), -np.inf, log_weights))


def _moments(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    mean = values @ weights
    squares = (values - mean[:, None]) ** 2
    variance = squares @ weights
    return mean, np.sqrt(variance), np.sqrt(squares @ weights**2 / variance)


@np.errstate(all="ignore")
def compute_reference(posterior: Posterior, seed: int = 0) -> Reference:
    """Return the posterior's means and sds, and whatever casts doubt on them."""
    rng, modes = np.random.default_rng(seed), find_modes(posterior)
    log_masses = [float(mode.log_mass - modes[0].log_mass) for mode in modes]
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE_LOG_MASS]
    frames, mixture = [mode.frame for mode in modes], Mixture.about(modes)
    guess = frames[0].predictor
    count = int(np.clip(ROWS_TIMES_DRAWS // len(guess), LEAST_ROUND, LARGEST_ROUND))
    # A lesser mode may need a finer rule, and checks drawn from the posterior can miss it.
    near_tops = [
        mode.frame.leave(rng.multivariate_normal(mode.centre, mode.covariance, RULE_CHECKS))
        for mode in modes
        if mode.log_mass > modes[0].log_mass - SLIGHT_LOG_MASS
    ]
    nodes = _choose_rule(posterior, np.vstack(near_tops), guess, RULES[0])[0]

    while True:
        sample = _Sample(posterior, frames, nodes)
        for _ in range(MOST_ROUNDS):
            sample.extend(mixture, rng, count)
            weights, values = sample.weights(), posterior.quantities(sample.points)
            mean, sd, error = _moments(np.array(list(values.values())), weights)
            ess = 1 / (weights @ weights)
            if len(sample.mixtures) > 1 and ess >= WANTED_ESS and error.max() <= WANTED_ERROR:
                break
            mixture = mixture.refit(sample.coordinates, weights).refit(sample.coordinates, weights)
        checks = rng.choice(sample.points, RULE_CHECKS, p=weights)
        rule_error = _rule_error(posterior, checks, guess, nodes)
        if rule_error <= TOLERABLE_ERROR or nodes == RULES[-1]:
            break
        nodes = _choose_rule(posterior, checks, guess, RULES[RULES.index(nodes) + 1])[0]

    failures = np.isnan(sample.log_target).mean()
    demands = {
        f"Monte Carlo error {error.max():.2f} sd": error.max() <= TOLERABLE_ERROR,
        f"ESS {ess:.0f}": ess >= TOLERABLE_ESS,
        f"quadrature error {rule_error:.2f} sd": rule_error <= TOLERABLE_ERROR,
        f"no likelihood at {failures:.0%} of the draws": failures <= TOLERABLE_FAILURES,
    }
    means, sds, errors = (dict(zip(values, r.tolist(), strict=True)) for r in (mean, sd, error))
    doubts = [doubt for doubt, is_met in demands.items() if not is_met]
    return Reference(means, sds, errors, float(ess), nodes, rule_error, log_masses, doubts)
