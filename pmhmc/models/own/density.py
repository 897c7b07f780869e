"""Plain targets: a log density, with no data, priors or latent variables."""

from typing import Any

import numpy as np
import sympy

from pmhmc.errors import InputError
from pmhmc.estimators.plain import compiled_density
from pmhmc.estimators.proposals import Proposal
from pmhmc.estimators.target import Likelihood
from pmhmc.models.arguments import whole_number
from pmhmc.models.base import Model
from pmhmc.models.declarations import Declarations
from pmhmc.models.own.comparisons import (
    BRANCHING_ADVICE,
    comparisons_by_value,
    with_numbers_as_conditions,
)
from pmhmc.models.own.handwritten import python_likelihood, source_and_settings
from pmhmc.models.own.members import check_members
from pmhmc.symbolic.codegen import density_source
from pmhmc.symbolic.expressions import Expression
from pmhmc.symbolic.formulas import value

_PROBING_STEP = 0.1


class Density(Model):
    """The base of a plain target: a log density on real vectors, with no data or priors.

    A subclass sets `size`, and defines `log_density` or `value_and_gradient`. The parameters are
    `x[0]`, `x[1]`, ... A value counts as one evaluation, and with its gradient as two. A
    constructor of your own sets what it needs, and then calls `super().__init__()`.

    Attributes
    ----------
    size : int
        The length of x.
    start : float or sequence of float, default 0
        A place where the density is positive, from which to search for its modes.

    Raises
    ------
    InputError
        If a member is missing or misspelt, or the formula cannot be compiled.

    Examples
    --------
    >>> import pmhmc
    >>> class Banana(pmhmc.models.Density):
    ...     size = 2
    ...
    ...     def log_density(self, x):
    ...         return -x[0] ** 2 / 200 - (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2
    >>> Banana().parameter_names
    ['x[0]', 'x[1]']
    """

    size: int
    start: Any = 0.0
    has_latents = False
    is_plain = True

    def log_density(self, x: Any) -> Expression:
        """Return the log density as a formula, which pmhmc differentiates and compiles.

        Parameters
        ----------
        x : ndarray of symbols
            It can be indexed, sliced, summed and multiplied by matrices.

        Returns
        -------
        sympy.Expr
            Up to a constant, in the functions that a `LatentModel` can use.
        """
        raise NotImplementedError

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Compute the log density and its gradient in Python. If defined, no formula is used.

        Parameters
        ----------
        x : ndarray
            A point, of shape `(size,)`.

        Returns
        -------
        value : float
            An `ArithmeticError`, or a result that is not finite, rejects the point.
        gradient : ndarray
            In the shape of `x`. `pmhmc.check_gradients` tests it.
        """
        raise NotImplementedError

    def __init__(self) -> None:
        check_members(self, Density, ("size", "start"))
        kind, title = type(self), type(self).__name__
        self.size = whole_number(getattr(self, "size", None), f"{title}.size")
        declarations = Declarations(None)
        declarations.flat("x", self._starts())
        self._declare(declarations, n_groups=1, n_rows=1)
        self._source: str | None = None
        if kind.value_and_gradient is Density.value_and_gradient:
            if kind.log_density is Density.log_density:
                raise InputError(f"{title} must define log_density or value_and_gradient.")
            self._source = density_source(self._formula(), self.size)
            self.has_compiled_density = True

    def _starts(self) -> np.ndarray:
        try:
            starts = np.broadcast_to(np.array(self.start, float), self.size)
        except (TypeError, ValueError):
            starts = np.array([np.nan])
        if not np.isfinite(starts).all():
            raise InputError(
                f"{type(self).__name__}.start is {self.start!r}; it takes one number, or "
                f"{self.size} of them."
            )
        return starts

    def _formula(self) -> Expression:
        title, symbols = f"{type(self).__name__}.log_density", list(map(value, range(self.size)))
        try:
            with comparisons_by_value():
                formula = self.log_density(np.array(symbols, object))
        except IndexError as error:
            raise InputError(f"{title} cannot index an x of size {self.size}: {error}.") from error
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{title}, which is called on symbols, could not be traced: {error}. Use SymPy's "
                "functions rather than NumPy's or math's, or define value_and_gradient. "
                + BRANCHING_ADVICE
            ) from error
        if not isinstance(formula, sympy.Expr):
            raise InputError(f"{title} must return one formula, not {formula!r}.")
        if stray := formula.free_symbols - set(symbols):
            raise InputError(f"{title} holds symbols with no value: {stray}.")
        if idle := [j for j, symbol in enumerate(symbols) if symbol not in formula.free_symbols]:
            raise InputError(f"{title} does not depend on x[{idle[0]}], so it is not a density.")
        return with_numbers_as_conditions(formula)

    def _checked_value(self, x: np.ndarray, u: np.ndarray) -> tuple[float, Any, Any]:
        with np.errstate(all="ignore"):
            result: Any = self.value_and_gradient(x.copy())
        shapes = [np.shape(part) for part in result] if isinstance(result, (tuple, list)) else None
        if shapes != [(), x.shape]:
            raise InputError(
                f"{type(self).__name__}.value_and_gradient must return a number and a gradient of "
                f"shape {x.shape}; it gave {shapes or type(result).__name__}."
            )
        return result[0], result[1], u

    def likelihood(self, proposal: Proposal | None, n_particles: int) -> Likelihood:
        if self._source is None:
            return python_likelihood(self, self._checked_value, (0,), n_particles=1)
        return compiled_density(self._source, self.size)

    def _size(self) -> list[str]:
        return ["no data"]

    def _content(self) -> list[Any]:
        if self._source is not None:
            return [self._source]
        # One value tells apart functions that differ only in what they read from elsewhere.
        likelihood = self.likelihood(None, 1)
        likelihood.values[:] = self._starts() + _PROBING_STEP / np.arange(1, self.size + 1)
        return [*source_and_settings(self), f"{likelihood.estimate():.6g}"]
