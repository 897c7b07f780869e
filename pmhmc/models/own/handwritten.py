"""Users' own estimators, written in Python, with or without their gradients."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from pmhmc.data import read_table
from pmhmc.errors import InputError
from pmhmc.estimators.proposals import Proposal
from pmhmc.estimators.target import GRADIENT, Likelihood
from pmhmc.models.arguments import numbers_or_answers
from pmhmc.models.base import Model, Priors
from pmhmc.models.declarations import Declarations, vector_coordinates
from pmhmc.models.own.members import check_members
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.routines import C_SIGNATURE, Bound

_PROBING_PARTICLES = 16


class EstimatorModel(Model):
    """The base of a model whose likelihood estimator you write in Python.

    A subclass sets `priors`, and defines `noise_shape` and `estimate`. `pmhmc.check_gradients`
    tests the gradients, which only HMC and NUTS need. A biased estimate gives a wrong posterior,
    which nothing can detect.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns, optional
        Needed if the class names `columns` or a `group`.
    priors : mapping of str to str, optional
        Laws that replace those of the class.

    Attributes
    ----------
    priors : mapping of str to str or list of str
        The parameters' names and default priors, in the order in which theta holds them. A list
        of laws makes a vector, whose cells follow one another.
    columns : sequence of str, optional
        The columns to read into `self.data`, a mapping of arrays.
    group : str, optional
        A column of labels, to read into `self.data` as codes 0, 1, ...
    start : mapping of str to float, optional
        Rough values for parameters, where the priors' centres would be hopeless.

    Raises
    ------
    InputError
        If a member is misspelt, or the data, a column or the priors are missing.

    Examples
    --------
    >>> import numpy as np, pmhmc
    >>> class Shifted(pmhmc.models.EstimatorModel):
    ...     columns = ["y"]
    ...     priors = {"mean": "normal(0, 10)"}
    ...
    ...     def noise_shape(self, n_particles):
    ...         return len(self.data["y"]), n_particles
    ...
    ...     def estimate(self, theta, u):
    ...         gaps = self.data["y"][:, None] - (theta[0] + u)
    ...         weights = np.exp(-(gaps**2) / 2)
    ...         slopes = gaps * weights / weights.sum(axis=1, keepdims=True)
    ...         return np.log(weights.mean(axis=1)).sum(), np.array([slopes.sum()]), slopes
    >>> table = pmhmc.check_gradients(Shifted({"y": [0.4, 1.9, 1.1]}))
    >>> print(table["error"].max() < 1e-6)
    True
    """

    columns: ClassVar[Sequence[str]] = ()
    group: str | None = None
    priors: ClassVar[Mapping[str, Any]] = {}
    start: ClassVar[Mapping[str, Any]] = {}

    @abstractmethod
    def noise_shape(self, n_particles: int) -> tuple[int, ...]:
        """Return the shape of u, an array of independent standard normal variables.

        Parameters
        ----------
        n_particles : int
            N. The estimate should grow more precise with it.

        Returns
        -------
        tuple of int
            The shape of the `u` that `estimate` is given.
        """

    @abstractmethod
    def estimate(
        self, theta: np.ndarray, u: np.ndarray
    ) -> float | tuple[float, np.ndarray, np.ndarray]:
        """Return the log of an unbiased estimate of the likelihood, and its gradients.

        Parameters
        ----------
        theta : ndarray
            The parameters' natural values, in the order of `priors`.
        u : ndarray
            The standard normal variables, in the shape that `noise_shape` gave.

        Returns
        -------
        log_estimate : float
            An `ArithmeticError`, or a result that is not finite, rejects the proposal.
        grad_theta, grad_u : ndarray, optional
            The gradients of that log, in the shapes of `theta` and `u`. Without them, use a method
            such as "pm_mh".
        """

    def __init__(self, data: Any = None, *, priors: Priors = None) -> None:
        check_members(self, EstimatorModel, ("priors", "group", "columns", "start"))
        if not self.priors:
            raise InputError(f"{type(self).__name__} has no parameters: give it priors.")
        self.data: dict[str, np.ndarray] = {}
        n_rows = n_groups = 1
        if data is not None:
            table = read_table(data).complete([*self.columns, *filter(None, [self.group])])
            self.data = {name: numbers_or_answers(table, name) for name in self.columns}
            n_rows = n_groups = len(table)
            if self.group:
                self.data[self.group], labels = table.groups(self.group)
                n_groups = len(labels)
        elif self.columns or self.group:
            raise InputError(f"{type(self).__name__} needs the argument 'data'.")
        declarations = Declarations(priors)
        for name, law in self.priors.items():
            declarations.array(name, vector_coordinates(name, law), law, self.start.get(name))
        self._declare(declarations, n_groups, n_rows)

    def _content(self) -> list[Any]:
        source, *settings = source_and_settings(self)
        return [source, *self.data.values(), *settings]

    def checked_estimate(self, theta: np.ndarray, u: np.ndarray) -> tuple[float, Any, Any]:
        with np.errstate(all="ignore"):
            result: Any = self.estimate(theta.copy(), u.copy())
        if isinstance(result, Real) or (isinstance(result, np.ndarray) and not result.ndim):
            return float(result), None, None
        shapes = [np.shape(part) for part in result] if isinstance(result, tuple) else None
        if shapes != [(), theta.shape, u.shape]:
            raise InputError(
                f"{type(self).__name__}.estimate must return a number, alone or with "
                f"gradients of shapes {theta.shape} and {u.shape}; "
                f"it gave {shapes or type(result).__name__}."
            )
        return result

    def likelihood(self, proposal: Proposal | None, n_particles: int) -> Likelihood:
        shape = tuple(np.atleast_1d(self.noise_shape(n_particles)))
        return python_likelihood(self, self.checked_estimate, shape, n_particles)


def source_and_settings(model: Model) -> list[Any]:
    """Return what can be known of a function written in Python, for a fingerprint."""
    try:
        source = inspect.getsource(type(model))
    except (OSError, TypeError):
        source = type(model).__qualname__
    plain = (np.ndarray, str, int, float)
    own = (item for name, item in sorted(vars(model).items()) if not name.endswith("fingerprint"))
    return [source, *(item for item in own if isinstance(item, plain))]


def python_likelihood(
    model: Model,
    function: Callable[[np.ndarray, np.ndarray], tuple[float, Any, Any]],
    shape: tuple[int, ...],
    n_particles: int,
) -> Likelihood:
    """Let compiled code call a function of the values and of a u of this shape."""
    size = int(math.prod(shape))
    values, value_gradient = np.zeros((2, len(model.parameters)))
    u, grad_u = lane_zeros(lanes_to_hold(size)), lane_zeros(lanes_to_hold(size))
    noise, by_noise = (lanes.reshape(-1)[:size].reshape(shape) for lanes in (u, grad_u))
    errors: list[BaseException] = []

    def call_back(_: Any, mode: int) -> float:
        if errors or not np.isfinite(values).all():
            return math.nan
        try:
            log_estimate, by_value, by_u = function(values, noise)
            if by_value is not None:
                value_gradient[:], by_noise[...] = by_value, by_u
            elif mode == GRADIENT and math.isfinite(log_estimate):
                raise no_gradients_error(model, "this")
            return float(log_estimate)
        except ArithmeticError:
            return math.nan
        except BaseException as error:
            errors.append(error)
            return math.nan

    estimate = Bound(C_SIGNATURE(call_back))
    arrays = (values, value_gradient, max(size, 1), u, grad_u)
    return Likelihood(estimate, *arrays, n_particles=n_particles, errors=errors)


def lacks_gradients(model: Model) -> bool:
    """Whether a hand-written estimator returns only its value, as one call at its start tells."""
    if not isinstance(model, EstimatorModel):
        return False
    start = np.array([parameter.start for parameter in model.parameters], float)
    u = np.random.default_rng(0).normal(size=model.noise_shape(_PROBING_PARTICLES))
    try:
        value, by_value, _ = model.checked_estimate(start, u)
    except Exception:  # the run itself reports it, if it also happens where the run goes
        return False
    return by_value is None and math.isfinite(value)


def no_gradients_error(model: Model, needing: str) -> InputError:
    return InputError(
        f"{type(model).__name__}.estimate returns no gradients, and {needing} needs them. Return "
        "(log_estimate, grad_theta, grad_u), or use pm_mh, correlated_pm_mh or pm_slice."
    )
