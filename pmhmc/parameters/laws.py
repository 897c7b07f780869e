"""Priors as users write them: "normal(0, 10)"."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmhmc.errors import InputError, suggest
from pmhmc.parameters.scalars import Density, Prior

REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
ROUGH_SD = 3.0  # of a threshold or a flat parameter, for starting places alone

# Each law's arguments, and the prior that they make. All but the locations must be positive.
_LAWS: dict[str, tuple[tuple[str, ...], Callable[..., Prior]]] = {
    "normal": (("mean", "sd"), Prior.normal),
    "student_t": (("df", "mean", "scale"), Prior.student),
    "cauchy": (("mean", "scale"), lambda mean, scale: Prior.student(1, mean, scale)),
    "half_normal": (("sd",), lambda sd: Prior.normal(0, sd, lower=0)),
    "half_student_t": (("df", "scale"), lambda df, scale: Prior.student(df, 0, scale, lower=0)),
    "half_cauchy": (("scale",), lambda scale: Prior.student(1, 0, scale, lower=0)),
    "exponential": (("rate",), lambda rate: Prior.gamma(1, rate)),
    "gamma": (("shape", "rate"), Prior.gamma),
    "inv_gamma": (("shape", "scale"), Prior.inverse_gamma),
    "log_normal": (("mean", "sd"), Prior.free_normal),
    "logit_normal": (("mean", "sd"), lambda mean, sd: Prior.free_normal(mean, sd, upper=1)),
    "beta": (("a", "b"), Prior.beta),
    "uniform": (("lower", "upper"), lambda lower, upper: Prior.beta(1, 1, lower, upper)),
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
    if prior.upper < math.inf:
        return (prior.lower + prior.upper) / 2
    if prior.density in (Density.NORMAL, Density.STUDENT):
        return prior.location if prior.contains(prior.location) else prior.lower + prior.scale / 2
    if prior.density == Density.FREE_NORMAL:
        return math.exp(prior.location)
    return prior.shape / prior.rate if prior.density == Density.GAMMA else prior.scale / prior.shape


def parse_prior_of_a_sum(text: object, cell: str) -> Prior:
    """Read one of the laws that `Increasing` takes."""
    law = parse_prior(text, cell)
    is_uniform = law.density == Density.BETA and law.shape == law.second_shape == 1
    if not (is_uniform or law.density in (Density.NORMAL, Density.STUDENT)):
        raise InputError(
            f"The prior of {cell} is {text!r}; it takes normal, student_t, cauchy or uniform."
        )
    return law


def increasing_start(starts: np.ndarray, laws: tuple[Prior, ...], name: str) -> np.ndarray:
    """Return an increasing sequence that the laws allow: `starts`, if that is one."""
    if all(law.contains(start) for law, start in zip(laws, starts, strict=True)):
        return starts
    lowest = np.maximum.accumulate([law.lower for law in laws])
    highest = np.minimum.accumulate([law.upper for law in laws][::-1])[::-1]
    if (lowest >= highest).any():
        raise InputError(f"The priors of {name} allow no increasing order.")
    finite = np.abs([bound for bound in (*lowest, *highest) if np.isfinite(bound)])
    lowest, highest = np.clip([lowest, highest], *(finite.max() + ROUGH_SD) * np.array([-1, 1]))
    return lowest + (highest - lowest) * np.arange(1, len(laws) + 1) / (len(laws) + 1)
