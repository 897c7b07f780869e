"""A model together with a fit's draws, and the random effects that go with each draw."""

import hashlib
import json
import re
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from pmhmc.analysis.integration import FOR_EFFECTS, choose_rule, draw_latents
from pmhmc.analysis.joint_effects import draw_joint_effects
from pmhmc.errors import InputError
from pmhmc.fitting.results import SAMPLE, scalar_draws
from pmhmc.models.base import FormulaModel, Model

_STREAMS = ("joint effects", "latents", "likelihoods", "evidence", "averages")
# Effects without particles can take longer to draw than a fit does, so the last ones are kept.
_LAST_DRAWN: WeakKeyDictionary[Model, tuple[int, np.ndarray]] = WeakKeyDictionary()


def _require_same_references(model: Model, fitted: dict[str, str]) -> None:
    for factor, level in model.reference_levels.items():
        if fitted.get(factor, level) != level:
            raise InputError(
                f"The reference level of {factor} is {fitted[factor]!r} in the fit, and {level!r} "
                "in the model, so their coefficients mean different things. Score rows that have "
                "the fit's levels."
            )


def _reported_draws(model: Model, fit: Any, needs_same_data: bool) -> dict[str, np.ndarray]:
    """Check that the fit is this model's, and return each scalar's draws as (chain, draw)."""
    if not isinstance(model, Model):
        raise InputError(f"Give the model first and then its fit, not a {type(model).__name__}.")
    if not isinstance(fit, xr.DataTree) or "posterior" not in fit.children:
        raise InputError("The fit must be a result of pmhmc.sample, or of xarray.open_datatree.")
    if not all(fit["posterior"].sizes.get(dimension) for dimension in SAMPLE):
        raise InputError("The fit has no draws along 'chain' and 'draw'. To pick one, use a list.")
    names, draws = scalar_draws(fit["posterior"])
    mismatch = "This fit is not one of this model: "
    if lacking := [name for name in model.parameter_names if name not in names]:
        raise InputError(f"{mismatch}it lacks {lacking[0]}.")
    own = {variable.name for variable in model.variables} | {"beta", "sd", "corr", "rho"}
    if extra := [n for n in names if n.split("[")[0] in own and n not in model.parameter_names]:
        raise InputError(f"{mismatch}the model has no {extra[0]}.")
    if (law := fit.attrs.get("response_law", model.response_law)) != model.response_law:
        raise InputError(f"{mismatch}it is of {law!r}, and the model is {model.response_law!r}.")
    if needs_same_data and fit.attrs.get("data_fingerprint") not in (None, model.data_fingerprint):
        raise InputError(
            f"{mismatch}it was made from other data. Build the model from the fitted table; new "
            "rows go in the argument 'data' of predict."
        )
    is_oldest = "format_version" in fit.attrs and "data_fingerprint" not in fit.attrs
    if is_oldest and any(re.search(r"\bbs\(", name) for name in names):
        raise InputError(
            "This fit is from version 0.1, whose bs() columns were centred, so its "
            "coefficients do not suit this model's. Fit the model again."
        )
    if not needs_same_data:
        _require_same_references(model, json.loads(fit.attrs.get("reference_levels", "{}")))
    return {name: draws[..., j] for j, name in enumerate(names) if name in model.parameter_names}


class Posterior:
    """The draws run chain by chain. All that is random in it is a fixed function of them."""

    def __init__(
        self, model: Model, fit: xr.DataTree, progress: bool, needs_same_data: bool = True
    ) -> None:
        reported = _reported_draws(model, fit, needs_same_data)
        self._model, self._progress = model, progress
        self.coordinates = {
            dimension: fit["posterior"].dataset[dimension].values for dimension in SAMPLE
        }
        self.shape = tuple(map(len, self.coordinates.values()))
        values = model.values_reporting({name: each.ravel() for name, each in reported.items()})
        lower, upper = np.array([(p.prior.lower, p.prior.upper) for p in model.parameters]).T
        slack = np.where(np.isfinite(upper), 1e-6 * (upper - lower), 0.0)
        if not ((values >= lower - slack) & (values <= upper + slack) & np.isfinite(values)).all():
            raise InputError(
                "Some of the fit's draws lie outside the ranges of the model's priors."
            )
        # A draw can round onto a bound, where the formulas are undefined.
        self.values = np.clip(values, lower + 1e-9 * slack, upper - 1e-9 * slack)
        self._digest = int.from_bytes(hashlib.sha256(self.values.tobytes()).digest()[:16])

    @property
    def model(self) -> FormulaModel:
        if self._model.is_plain:
            raise InputError(
                f"{type(self._model).__name__} is a Density, with no data or latent variables. "
                "pmhmc.summary describes its draws, and pmhmc.evidence gives its integral."
            )
        if not isinstance(self._model, FormulaModel):
            raise InputError(
                f"{type(self._model).__name__} gives only an estimate of its whole likelihood, "
                "from which pmhmc.evidence follows. This call needs formulas: a LatentModel."
            )
        return self._model

    def __len__(self) -> int:
        return len(self.values)

    def stream(self, purpose: str) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._digest, spawn_key=(_STREAMS.index(purpose),))

    def title(self, text: str) -> str | None:
        """Return it for a progress bar, if one is wanted."""
        return text if self._progress else None

    @cached_property
    def joint_effects(self) -> np.ndarray:
        """The effects without particles, as (draw, effect)."""
        if not self.model.structures:
            return np.zeros((len(self), 0))
        if _LAST_DRAWN.get(self.model, (None,))[0] == self._digest:
            return _LAST_DRAWN[self.model][1]
        seed, title = self.stream("joint effects"), self.title("Drawing the terms' effects")
        drawn = draw_joint_effects(self.model.merged, self.values, seed, title)
        if len(self) > 1:  # or the one draw that residuals need would displace a whole fit's
            _LAST_DRAWN[self.model] = self._digest, drawn
        return drawn

    @cached_property
    def latents(self) -> np.ndarray:
        """The groups' latent variables, as (draw, group, dimension)."""
        if not self.model.has_groups:
            return np.zeros((len(self), 0, 1))
        values = np.hstack([self.values, self.joint_effects])
        rule = choose_rule(self.model.merged, values, FOR_EFFECTS)
        return draw_latents(rule, values, self.stream("latents"), self.title("Drawing the effects"))

    def as_array(self, array: np.ndarray, name: str, **labels: Any) -> xr.DataArray:
        """Part the first axis into chains, and label the others."""
        shaped = array.reshape(*self.shape, *array.shape[1:])
        return xr.DataArray(shaped, self.coordinates | labels, [*SAMPLE, *labels], name)
