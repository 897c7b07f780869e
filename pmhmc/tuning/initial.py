"""From the user's `init`, which names reported quantities, to values of the parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmhmc.errors import InputError, suggest
from pmhmc.models.base import Model
from pmhmc.parameters.scalars import to_theta, to_values
from pmhmc.symbolic.expressions import indices_of


def flatten_init(model: Model, init: Any) -> dict[str, float]:
    """Give each scalar its own entry. A variable takes one number for all its cells, or a list."""
    if init is None:
        return {}
    if not isinstance(init, Mapping):
        raise InputError('init must map parameter names to values, as in {"mu": 0.5}.')
    cells = {name: [name] for name in model.parameter_names}
    cells |= {variable.name: variable.scalar_names for variable in model.variables}
    flat: dict[str, float] = {}
    for key, given in init.items():
        if key not in cells:
            raise InputError(f"init names {key!r}, which is not a parameter. {suggest(key, cells)}")
        try:
            numbers = np.broadcast_to(np.ravel(np.array(given, float)), len(cells[key]))
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if not np.isfinite(numbers).all():
            raise InputError(f"init gives {key} {given!r}; it takes {len(cells[key])} number(s).")
        flat |= dict(zip(cells[key], numbers.tolist(), strict=True))
    return dict(sorted(flat.items()))


def initial_values(
    model: Model, init: Mapping[str, float], others: np.ndarray | None = None
) -> np.ndarray:
    """Return values that honour `init`, and are `others`, or the model's start, elsewhere."""
    parameters = model.parameters
    values = np.array([p.start for p in parameters] if others is None else others)
    for j, parameter in enumerate(parameters):
        values[j] = init.get(parameter.name, values[j])
        if parameter.name in init and not parameter.prior.contains(values[j]):
            raise InputError(
                f"init gives {parameter.name} {values[j]:g}, but it must lie strictly between "
                f"{parameter.prior.lower:g} and {parameter.prior.upper:g}."
            )
    derived = sorted(init.keys() - {p.name for p in parameters})
    if not derived:
        return values

    # Weights, correlations and most sds are functions of the parameters.
    found = _solve(model, init, derived, values)
    if found is None:
        # With an uncentred covariate, the solution can lie in a valley too narrow to search.
        reported = dict(zip(model.parameter_names, model.unordered_report(values), strict=True))
        found = _solve(model, init, derived, model.values_reporting(reported | dict(init)))
    if found is None:
        raise InputError(f"The values that init gives {', '.join(derived)} are not possible.")
    return found


def _solve(
    model: Model, init: Mapping[str, float], derived: list[str], start: np.ndarray
) -> np.ndarray | None:
    """Move the parameters that `init` leaves free until the derived scalars are as it says."""
    from scipy.optimize import least_squares

    parameters = model.parameters
    if not all(p.prior.contains(value) for p, value in zip(parameters, start, strict=True)):
        return None
    places = [model.parameter_names.index(name) for name in derived]
    wanted = np.array([init[name] for name in derived])
    cells = [cell for variable in model.variables for cell in variable.expressions]
    involved = indices_of("v", *(cells[place] for place in places))
    movable = [j for j in involved if parameters[j].name not in init]
    theta = to_theta(parameters, start)

    def misses(trial: np.ndarray) -> np.ndarray:
        theta[movable] = trial
        reported = model.unordered_report(to_values(parameters, theta))[places]
        return (reported - wanted) / np.where(wanted, np.abs(wanted), 1.0)

    with np.errstate(all="ignore"):
        found = least_squares(misses, theta[movable], xtol=1e-14, gtol=1e-14)
    return to_values(parameters, theta) if np.abs(misses(found.x)).max() <= 1e-6 else None
