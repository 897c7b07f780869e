"""The laws that a user's latent variable can have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from pmhmc.data import MOST_LATENT_DIMENSIONS
from pmhmc.errors import InputError
from pmhmc.models.declarations import is_list
from pmhmc.symbolic.expressions import Component, Expression


@dataclass(frozen=True)
class Normal:
    """A normal latent variable, or a vector of them, for `LatentModel.latent` to return.

    Parameters
    ----------
    mean : formula, or list of formulas
        A list makes the latent variable a vector, of at most 64.
    sd : formula, or list
        One for each mean. For correlated variables, give the rows of the lower Cholesky factor.

    Raises
    ------
    InputError
        When the model is built, if the sds do not match the means.

    Examples
    --------
    >>> from pmhmc.models import Normal
    >>> Normal(0, 2)
    Normal(mean=0, sd=2)
    >>> correlated = Normal([0, 0], [[1], [0.6, 0.8]])
    """

    mean: Any
    sd: Any

    def _component(self, weight: Expression) -> Component:
        means, sds = (_as_list(part) for part in (self.mean, self.sd))
        if len(means) > MOST_LATENT_DIMENSIONS:
            raise InputError(
                f"The latent variable has {len(means)} dimensions, and the limit is "
                f"{MOST_LATENT_DIMENSIONS}. Make the effects that groups share into predictors."
            )
        rows = [list(sd) if is_list(sd) else [0] * d + [sd] for d, sd in enumerate(sds)]
        if [len(row) for row in rows] != list(range(1, len(means) + 1)):
            raise InputError(
                "Normal needs one sd for each mean, or Cholesky rows of 1, 2, ... items."
            )
        return Component(weight, tuple(means), tuple(map(tuple, rows)))


@dataclass(frozen=True)
class Mixture:
    """A mixture of normal laws, for `LatentModel.latent` to return.

    The component's label is summed out. Components are reported as sampled, and not put in order.

    Parameters
    ----------
    weights : sequence of formulas
        One for each component. They are divided by their sum.
    components : sequence of Normal
        All of one dimension.

    Raises
    ------
    InputError
        When the model is built, if the weights or the dimensions do not match.

    Examples
    --------
    >>> from pmhmc.models import Mixture, Normal
    >>> with_outliers = Mixture([0.9, 0.1], [Normal(0, 1), Normal(0, 5)])
    """

    weights: Sequence[Any]
    components: Sequence[Normal]


def _as_list(item: Any) -> list:
    return list(item) if is_list(item) else [item]


def components_of(law: Any) -> tuple[Component, ...]:
    mixture = law if isinstance(law, Mixture) else Mixture([1], [law])
    if not all(isinstance(part, Normal) for part in mixture.components):
        raise InputError(f"latent() must return a Normal, or a Mixture of them, not {law!r}.")
    sizes = {len(_as_list(part.mean)) for part in mixture.components}
    if len(mixture.weights) != len(mixture.components) or len(sizes) != 1:
        raise InputError("A Mixture needs one weight a component, and components of one size.")
    total = sympy.sympify(sum(mixture.weights))
    pairs = zip(mixture.components, mixture.weights, strict=True)
    return tuple(part._component(weight / total) for part, weight in pairs)
