"""What a researcher's own sampler is written against: its base class, and the target it sees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pmhmc.errors import InputError
from pmhmc.estimators.target import GRADIENT, VALUE, Likelihood, Target


class FlatTarget:
    """The extended posterior on flat float arrays. Every evaluation is counted.

    The density to leave invariant is `log_density(theta, u) - u @ u / 2`.

    Attributes
    ----------
    covariance : ndarray
        A rough posterior covariance of the unconstrained theta.
    warmup : int
        How many of the first draws are dropped. Adapt during these only. Read it at every draw:
        when warm-up has had its share of a budget, it falls to the number made so far.
    warmup_progress : float
        The share of warm-up that has passed before this draw: of its draws, or of its part of a
        budget if that is more. It is 1 for the draws that are kept. Schedules should follow it.
    """

    def __init__(
        self,
        compiled: Target,
        likelihood: Likelihood,
        is_noise: np.ndarray,
        covariance: np.ndarray,
        warmup: int,
        on_evaluation: Callable[[bool], None],
    ) -> None:
        self.covariance, self.warmup = covariance.copy(), warmup
        self.warmup_progress = 0.0
        self._likelihood, self._on_evaluation = likelihood, on_evaluation
        self._evaluate, self._places = compiled.evaluate, np.flatnonzero(is_noise)
        self._theta, self._grad_theta = compiled.theta, compiled.grad_theta
        self._u, self._grad_u = compiled.u.reshape(-1), compiled.grad_u.reshape(-1)
        self._start = self._theta.copy(), self._u[self._places]

    @property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A theta near the mode, or at `init`, and a u that suits it."""
        return self._start[0].copy(), self._start[1].copy()

    def log_density(self, theta: np.ndarray, u: np.ndarray) -> float:
        """Return log prior + log estimate, without u's normal density; -inf where undefined."""
        return self._at(theta, u, VALUE)

    def gradient(self, theta: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return `log_density` and its gradients, in new arrays; -inf and zeros where undefined."""
        value = self._at(theta, u, GRADIENT)
        by_theta, by_u = self._grad_theta.copy(), self._grad_u[self._places]
        if math.isfinite(value) and np.isfinite(by_theta).all() and np.isfinite(by_u).all():
            return value, by_theta, by_u
        return -math.inf, np.zeros_like(by_theta), np.zeros_like(by_u)

    def _at(self, theta: np.ndarray, u: np.ndarray, mode: int) -> float:
        given, wanted = (np.shape(theta), np.shape(u)), (self._theta.shape, self._places.shape)
        if given != wanted:
            raise InputError(
                f"The target takes theta and u of shapes {wanted[0]} and {wanted[1]}, like those "
                f"of target.start; it was given {given[0]} and {given[1]}."
            )
        self._theta[:], self._u[self._places] = theta, u
        value = self._evaluate(mode)
        self._likelihood.raise_errors()
        self._on_evaluation(math.isfinite(value))
        return value if math.isfinite(value) else -math.inf


class Sampler(ABC):
    """The base of a sampler that you write in plain NumPy.

    A subclass defines `chain`. Give an instance to `sample`, or name the class there or in a config
    as "walk.py:Walk" or "package.module:Walk": its constructor's arguments are then the method's
    options. Each chain runs on its own copy of the instance.

    Raises
    ------
    InputError
        From `sample`, if `chain` ends or yields anything but a finite theta of the right shape.

    Examples
    --------
    >>> import numpy as np, pmhmc
    >>> class Walk(pmhmc.Sampler):
    ...     def __init__(self, scale=0.5):
    ...         self.scale = scale
    ...
    ...     def chain(self, target, rng):
    ...         theta, u = target.start
    ...         value = target.log_density(theta, u)
    ...         while True:
    ...             moved = theta + self.scale * rng.normal(size=theta.shape)
    ...             new = target.log_density(moved, rng.normal(size=u.shape))
    ...             if np.log(rng.random()) < new - value:
    ...                 theta, value = moved, new
    ...             yield theta
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> fit = pmhmc.sample(model, Walk(1.2), draws=2000, seed=1, progress=False)
    >>> fit["posterior"]["theta"].shape
    (4, 2000)
    """

    def prepare(self, target: FlatTarget) -> None:  # noqa: B027
        """Optionally compile, before `chain`. Neither its time nor its evaluations count.

        Parameters
        ----------
        target : FlatTarget
            The very one that `chain` will get.
        """

    @abstractmethod
    def chain(self, target: FlatTarget, rng: np.random.Generator) -> Iterator[Any]:
        """Yield draws of the unconstrained theta, for ever.

        Parameters
        ----------
        target : FlatTarget
            `start` is a first `(theta, u)`. `log_density(theta, u)` is log prior + log estimate,
            without u's standard normal density, and `gradient(theta, u)` returns `(value,
            grad_theta, grad_u)`. `covariance` is a rough one of theta. The first `warmup` draws
            are dropped, while `warmup_progress` rises to 1.
        rng : numpy.random.Generator
            The source of all randomness, if a seed is to repeat the draws.

        Returns
        -------
        generator
            Of theta, or of `(theta, statistics)` with a mapping of names to numbers, such as
            `acceptance_rate`, for the fit's `sample_stats`.
        """
