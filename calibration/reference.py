"""The reference for one factor: importance sampling, with the likelihood by quadrature."""

from dataclasses import replace

import numpy as np

from calibration.design import Array
from calibration.frames import Frame
from calibration.importance import importance_sample
from calibration.mixture import Mixture
from calibration.modes import NEGLIGIBLE_LOG_MASS, Mode, coarse_rule, find_modes
from calibration.posterior import Posterior
from calibration.summary import TOLERABLE_ERROR, Reference

WANTED_RULE_ERROR = 0.03  # in posterior sds
RULES = (1, 3, 5, 7, 11, 17, 27, 41, 61)
RULE_CHECKS = 32
MOST_ROUNDS, LEAST_ROUND = 12, 600
# Small problems have the hardest shapes, and their draws are cheap.
ROWS_TIMES_DRAWS, LARGEST_ROUND = 200_000, 2000
SLIGHT_LOG_MASS = 6
# With few binary rows a group, a coarse rule has false modes at large sds, where it errs this much.
MISLEADING_RULE_ERROR = 2
SEARCH_RULES = {1: 11, 2: 5}  # for a second search, by the number of effects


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


def _near_tops(modes: list[Mode], rng: np.random.Generator) -> Array:
    """A lesser mode may need a finer rule, and checks drawn from the posterior can miss it."""
    return np.vstack(
        [
            mode.frame.leave(rng.multivariate_normal(mode.centre, mode.covariance, RULE_CHECKS))
            for mode in modes
            if mode.log_mass > modes[0].log_mass - SLIGHT_LOG_MASS
        ]
    )


@np.errstate(all="ignore")
def compute_reference(posterior: Posterior, seed: int = 0) -> Reference:
    """Return the posterior's summary, and whatever casts doubt on it."""
    rng, nodes = np.random.default_rng(seed), coarse_rule(posterior)
    modes = find_modes(posterior, nodes)
    error = _rule_error(posterior, _near_tops(modes, rng), modes[0].frame.predictor, nodes)
    if error > MISLEADING_RULE_ERROR:
        modes = find_modes(posterior, SEARCH_RULES[posterior.n_effects])
    log_masses = [float(mode.log_mass - modes[0].log_mass) for mode in modes]
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE_LOG_MASS]
    mixture = Mixture.about(modes, list(range(posterior.n_effects)))
    guess = modes[0].frame.predictor
    count = int(np.clip(ROWS_TIMES_DRAWS // len(guess), LEAST_ROUND, LARGEST_ROUND))
    nodes = _choose_rule(posterior, _near_tops(modes, rng), guess, RULES[0])[0]

    def target(points: Array, frame: Frame, _: int) -> tuple[Array, dict[str, Array]]:
        return posterior.log_density(points, frame.predictor, nodes), posterior.quantities(points)

    while True:
        sample = importance_sample(target, mixture, rng, count, MOST_ROUNDS)
        checks = rng.choice(sample.points, RULE_CHECKS, p=sample.weights)
        rule_error = _rule_error(posterior, checks, guess, nodes)
        if rule_error <= TOLERABLE_ERROR or nodes == RULES[-1]:
            break
        nodes = _choose_rule(posterior, checks, guess, RULES[RULES.index(nodes) + 1])[0]
        mixture = sample.mixture

    found = replace(
        sample.reference, nodes=nodes, rule_error=rule_error, mode_log_masses=log_masses
    )
    return found.demanding({f"quadrature error {rule_error:.2f} sd": rule_error <= TOLERABLE_ERROR})
