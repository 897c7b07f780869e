"""The warning that a log-normal coefficient has the wrong sign.

Its log would sink as far as the prior lets it, and the fit would look sound while ignoring the
attribute. A logit in which everybody shares all coefficients shows that before any sampling.
"""

import warnings

import numpy as np

from pmhmc.data import ChoiceDesign
from pmhmc.errors import DataWarning
from pmhmc.models.choice.tastes import LAWS
from pmhmc.models.declarations import root_mean_squares

# The gain in log likelihood that amounts to three standard errors.
_CLEAR_GAIN = 4.5
# A little shrinkage keeps the estimates finite where an attribute decides every choice.
_RIDGE = 1e-3
_MOST_STEPS, _SETTLED = 100, 1e-4


def _pooled_logit(differences: np.ndarray, is_rival: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the best shared coefficients and their log likelihood, by Newton's method."""

    def evaluate(beta: np.ndarray) -> tuple[float, np.ndarray]:
        advantages = np.where(is_rival, differences @ beta, -np.inf)
        normalisers = np.logaddexp.reduce(advantages, axis=1, initial=0.0)
        return -normalisers.sum() - _RIDGE * beta @ beta / 2, np.exp(
            advantages - normalisers[:, None]
        )

    beta = np.zeros(differences.shape[2])
    height, chances = evaluate(beta)
    for _ in range(_MOST_STEPS):
        weighted = differences * chances[..., None]
        means = weighted.sum(axis=1)
        information = np.tensordot(weighted, differences, ((0, 1), (0, 1))) - means.T @ means
        slope = -means.sum(axis=0) - _RIDGE * beta
        step = np.linalg.solve(information + _RIDGE * np.eye(len(beta)), slope)
        while step @ slope > _SETTLED and (reached := evaluate(beta + step))[0] < height:
            step /= 2
        if step @ slope <= _SETTLED:
            break
        beta, (height, chances) = beta + step, reached
    return beta, height


def warn_of_wrong_signs(design: ChoiceDesign, signs: np.ndarray) -> None:
    if not signs.any():
        return
    n_fixed, differences = len(design.fixed_names), design.differences
    differences = differences / root_mean_squares(differences[design.available])
    beta, height = _pooled_logit(differences, design.available)
    for d in np.flatnonzero(beta[n_fixed:] * signs < 0):
        _, without = _pooled_logit(np.delete(differences, n_fixed + d, axis=2), design.available)
        if height - without > _CLEAR_GAIN:
            name, sign = design.random_names[d], signs[d]
            forced, wanted = ("positive", "negative")[::sign]
            warnings.warn(
                f"The law {LAWS[sign]} makes everybody's coefficient of {name!r} {forced}, but the "
                f"choices clearly want it {wanted}, so the fit will push it to 0. In 'random', "
                f"give it the law {LAWS[-sign]!r}, or 'normal'.",
                DataWarning,
                stacklevel=3,
            )
