"""Priors as users write them: "normal(0, 10)"."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

from pmhmc.errors import InputError, suggest
from pmhmc.parameters.scalars import Density, Prior

REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)

# Each law's arguments, and the prior that they make. All but the locations must be positive.
_LAWS: dict[str, tuple[tuple[str, ...], Callable[..., Prior]]] = {
    "normal": (("mean", "sd"), lambda m, s: Prior(Density.NORMAL, (m, s, 0))),
    "student_t": (("df", "mean", "scale"), lambda n, m, s: Prior(Density.STUDENT, (m, s, n))),
    "cauchy": (("mean", "scale"), lambda m, s: Prior(Density.STUDENT, (m, s, 1))),
    "half_normal": (("sd",), lambda s: Prior(Density.NORMAL, (0, s, 0), 0)),
    "half_student_t": (("df", "scale"), lambda n, s: Prior(Density.STUDENT, (0, s, n), 0)),
    "half_cauchy": (("scale",), lambda s: Prior(Density.STUDENT, (0, s, 1), 0)),
    "exponential": (("rate",), lambda r: Prior(Density.GAMMA, (1, r, 0), 0)),
    "gamma": (("shape", "rate"), lambda a, r: Prior(Density.GAMMA, (a, r, 0), 0)),
    "inv_gamma": (("shape", "scale"), lambda a, s: Prior(Density.INVERSE_GAMMA, (a, s, 0), 0)),
    "log_normal": (("mean", "sd"), lambda m, s: Prior(Density.FREE_NORMAL, (m, s, 0), 0)),
    "logit_normal": (("mean", "sd"), lambda m, s: Prior(Density.FREE_NORMAL, (m, s, 0), 0, 1)),
    "beta": (("a", "b"), lambda a, b: Prior(Density.BETA, (a, b, 0), 0, 1)),
    "uniform": (("lower", "upper"), lambda low, high: Prior(Density.BETA, (1, 1, 0), low, high)),
}
_LOCATIONS = ("mean", "lower", "upper")
_ALIASES = {name.replace("_", ""): name for name in _LAWS} | {"inversegamma": "inv_gamma"}


def parse_law(text: object, what: str) -> tuple[str, list[float]]:
    """Split "name(1, 2)" into its name and its finite numbers."""
    found = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
    try:
        numbers = [float(part) for part in found[2].split(",")] if found else [math.nan]
    except ValueError:
        numbers = [math.nan]
    if not found or not all(map(math.isfinite, numbers)):
        raise InputError(f'{what} is {text!r}; write a law with numbers, such as "normal(0, 10)".')
    name = found[1].lower()
    return _ALIASES.get(name, name), numbers


def parse_prior(text: object, parameter: str, domain: tuple[float, float] = REAL) -> Prior:
    """Read a prior. Normal, Student and uniform laws are cut off at the parameter's bounds."""
    what = f"The prior of {parameter}"
    name, numbers = parse_law(text, what)
    if name not in _LAWS:
        raise InputError(f"{what} names an unknown law, {name!r}. {suggest(name, _LAWS)}")
    arguments, build = _LAWS[name]
    if len(numbers) != len(arguments):
        raise InputError(f"{what} is {text!r}; write {name}({', '.join(arguments)}).")
    for argument, number in zip(arguments, numbers, strict=True):
        if argument not in _LOCATIONS and number <= 0:
            raise InputError(f"{what} is {text!r}, but its {argument} must be positive.")

    prior = build(*numbers)
    lower, upper = max(prior.lower, domain[0]), min(prior.upper, domain[1])
    can_be_cut = name == "uniform" or prior.density in (Density.NORMAL, Density.STUDENT)
    if lower >= upper or not (can_be_cut or (lower, upper) == (prior.lower, prior.upper)):
        raise InputError(
            f"{what} is {text!r}, which does not fit a parameter that lies between "
            f"{domain[0]:g} and {domain[1]:g}."
        )
    return replace(prior, lower=float(lower), upper=float(upper))


def single_number(text: object, law: str, parameter: str) -> float:
    """Read a joint prior with one positive constant: lkj(2) or dirichlet(1)."""
    name, numbers = parse_law(text, f"The prior of {parameter}")
    if name != law or len(numbers) != 1 or numbers[0] <= 0:
        raise InputError(f"The prior of {parameter} is {text!r}; write {law}(a), with a positive.")
    return numbers[0]


def typical_value(prior: Prior) -> float:
    """Return a value well inside the prior, to start from when nothing better is known."""
    a, b, _ = prior.constants
    if prior.upper < math.inf:
        return (prior.lower + prior.upper) / 2
    if prior.density in (Density.NORMAL, Density.STUDENT):
        return a if prior.contains(a) else prior.lower + b / 2
    if prior.density == Density.FREE_NORMAL:
        return math.exp(a)
    return a / b if prior.density == Density.GAMMA else b / a
