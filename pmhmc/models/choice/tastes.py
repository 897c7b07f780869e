"""The law of people's coefficients: normal variables, or their exponentials with a sign."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.data import ChoiceDesign
from pmhmc.data.choice import attribute_list
from pmhmc.data.limits import MOST_CORRELATED_EFFECTS
from pmhmc.errors import InputError, suggest
from pmhmc.models.declarations import Declarations, root_mean_squares, unit_information_sds
from pmhmc.models.mixed.coefficients import PRIOR_WIDTH
from pmhmc.symbolic.expressions import Component, Expression, exp, latent

# The sign that a law gives everybody's coefficient, or 0 if it gives none.
SIGNS = {"normal": 0, "log_normal": 1, "negative_log_normal": -1}
LAWS = {sign: law for law, sign in SIGNS.items()}
_SHORT_NAMES = {"n": "normal", "ln": "log_normal"}
# The default priors' widths for the log of a coefficient. They allow a median 50 times above or
# below the attribute's natural size, and people who differ by more than that, far from overflow.
_LOG_MEAN_WIDTH, _LOG_SD_WIDTH = 2.0, 1.5


def laws_by_attribute(random: Any) -> dict[str, str]:
    """Check the argument `random`."""
    if not isinstance(random, Mapping):
        return dict.fromkeys(attribute_list(random, "random"), "normal")
    laws, attributes = {}, attribute_list(list(random), "random")
    for attribute, given in zip(attributes, random.values(), strict=True):
        laws[attribute] = _SHORT_NAMES.get(str(given), str(given))
        if laws[attribute] not in SIGNS:
            raise InputError(
                f"random gives {attribute!r} the law {given!r}. Choose from: normal (or n), "
                "log_normal (or ln), negative_log_normal. Any other needs a LatentModel."
            )
    return laws


@dataclass(frozen=True)
class Tastes:
    """A latent variable is its coefficient where the sign is 0, and else the log of its size."""

    names: list[str]
    signs: np.ndarray

    @classmethod
    def of(cls, design: ChoiceDesign, laws: Mapping[str, str]) -> "Tastes":
        names, found = design.random_names, dict[int, str]()
        for attribute, law in laws.items():
            for k in design.attributes.places[attribute]:
                if found.setdefault(k, law) != law:
                    raise InputError(f"random makes {names[k]!r} both {found[k]} and {law}.")
        return cls(names, np.array([SIGNS[found[k]] for k in range(len(names))]))

    @property
    def log_normals(self) -> list[str]:
        """Describe the coefficients that are not normal."""
        pairs = zip(self.names, self.signs, strict=True)
        return [f"{LAWS[sign]} {name}" for name, sign in pairs if sign]

    @property
    def formulas(self) -> list[Expression]:
        signs = enumerate(self.signs.tolist())
        return [sign * exp(latent(d)) if sign else latent(d) for d, sign in signs]

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """Map (..., dimension) latent variables to coefficients."""
        values, is_log = np.array(x, float), self.signs != 0
        values[..., is_log] = self.signs[is_log] * np.exp(values[..., is_log])
        return values

    def declare(
        self, declarations: Declarations, design: ChoiceDesign, correlated: Any, count: int
    ) -> tuple[Component, ...]:
        """Declare all coefficients, and return the `count` components of the latent law."""
        contrasts, n_fixed = design.differences[design.available], len(design.fixed_names)
        errors, units = unit_information_sds(contrasts), 1 / root_mean_squares(contrasts)
        laws = [f"normal(0, {2 * PRIOR_WIDTH * error:.3g})" for error in errors]
        shared = {"coefficient": design.fixed_names}
        declarations.array("beta", shared, laws[:n_fixed], 0.0, units[:n_fixed])

        laws, errors, units = laws[n_fixed:], errors[n_fixed:], units[n_fixed:]
        spreads = [f"half_normal({PRIOR_WIDTH * unit:.3g})" for unit in units]
        centres = np.zeros(len(units))
        for d in np.flatnonzero(self.signs):
            laws[d] = f"normal({np.log(errors[d]):.3f}, {_LOG_MEAN_WIDTH})"
            spreads[d] = f"half_normal({_LOG_SD_WIDTH})"
            centres[d], units[d] = np.log(units[d]), 1.0
        cells: dict[str, list] = {"component": list(range(count))} if count > 1 else {}
        cells["effect"] = self.names
        starts = centres + np.outer(np.arange(count) - (count - 1) / 2, units) / 2
        units = np.tile(units, count)
        means = declarations.array("mean", cells, laws * count, starts.ravel(), units)
        sds = declarations.scales("sd", cells, spreads * count, units / 2)
        factor = declarations.correlation_factor(
            lambda a, b: f"{self.names[a]}, {self.names[b]}",
            [_correlated_places(design, correlated)],
            np.eye(len(self.names)),
        )
        by_component = (np.array(each, object).reshape(count, -1) for each in (means, sds))
        return tuple(
            Component(weight, tuple(mean), _lower_rows(sd[:, None] * factor))
            for weight, mean, sd in zip(declarations.weights(count), *by_component, strict=True)
        )


def _lower_rows(matrix: np.ndarray) -> tuple[tuple[Expression, ...], ...]:
    return tuple(tuple(row[: a + 1]) for a, row in enumerate(matrix))


def _correlated_places(design: ChoiceDesign, correlated: Any) -> list[int]:
    """An entry of a list is an attribute as `random` has it, or one of its coefficients."""
    names = design.random_names
    if correlated is None or isinstance(correlated, bool | np.bool_):
        places = set(range(len(names)) if correlated else ())
    else:
        known = {name: [k] for k, name in enumerate(names)} | design.attributes.places
        listed = attribute_list(correlated, "correlated")
        for name in listed:
            if name not in known:
                advice = suggest(name, known)
                raise InputError(f"correlated names {name!r}, which is not random. {advice}")
        places = {k for name in listed for k in known[name]}
        if len(places) == 1:
            raise InputError(f"correlated names only {listed[0]!r}, and a correlation takes two.")
    if len(places) > MOST_CORRELATED_EFFECTS:
        raise InputError(
            f"The model has {len(places)} correlated coefficients, and the limit is "
            f"{MOST_CORRELATED_EFFECTS}. List fewer under 'correlated'."
        )
    return sorted(places)
