"""`compare`: cross-validation over groups, and the evidence, for several fits of the same rows."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pmhmc.analysis.evidence import evidence_of
from pmhmc.analysis.likelihoods import by_group
from pmhmc.analysis.posterior import Posterior
from pmhmc.errors import DataWarning, InputError, SamplingWarning, suggest
from pmhmc.fitting import diagnostics
from pmhmc.models.base import FormulaModel
from pmhmc.models.prediction import ROW, Observed

_MOST_NAMED = 5
_FEWEST_DRAWS = 25  # a fifth of them make the five to which a Pareto tail is fitted
_LEAST_SPREAD = 1e-12  # of log likelihoods that differ by more than rounding
_CROSS_VALIDATION = ("elpd", "elpd_se", "elpd_diff", "diff_se", "p_loo", "unreliable")


class _Unit(NamedTuple):
    """A partition of the rows, whose parts are left out in turn."""

    name: str
    labels: list
    codes: np.ndarray
    # Whether its parts are independent, so that a sum of their log likelihoods is one too.
    can_be_joined: bool = True
    is_rows: bool = False

    def parts_holding(self, finer: "_Unit") -> np.ndarray | None:
        """Return the part that holds each of the finer one's, or None if one straddles two."""
        if not finer.can_be_joined and len(finer.labels) > len(self.labels):
            return None
        parts = np.zeros(len(finer.labels), int)
        parts[finer.codes] = self.codes
        return parts if (parts[finer.codes] == self.codes).all() else None


class _LeftOut(NamedTuple):
    """What cross-validation found for each part of a unit."""

    elpd: np.ndarray
    p_loo: np.ndarray
    n_unreliable: int
    conditioned_on: str


def _units(model: FormulaModel, with_rows: bool) -> list[_Unit]:
    """List those by which a model's likelihood can be taken apart, its usual one first."""
    units = [
        _Unit(*each[:3], can_be_joined=bool(each.law)) for each in model.latent_factors()[::-1]
    ]
    rows = model.rows_factor() if with_rows or not units else None
    return units + ([_Unit(*rows[:3], is_rows=True)] if rows else [])


def _common_unit(units: list[list[_Unit]], by: str | None) -> _Unit | None:
    """Prefer the finest unit that is made of every model's usual one."""
    candidates = sorted((unit for own in units for unit in own), key=lambda u: -len(u.labels))
    if by is not None:
        if by not in (names := [unit.name for unit in candidates]):
            raise InputError(f"No model has a grouping factor {by!r}. {suggest(by, set(names))}")
        candidates = [candidates[names.index(by)]]
    for depth in (1, None):
        for unit in candidates:
            if all(any(unit.parts_holding(u) is not None for u in own[:depth]) for own in units):
                return unit
    return None


def _difference(first: Observed, second: Observed) -> str | None:
    if len(first.positions) != len(second.positions):
        return f"they have {len(first.positions)} and {len(second.positions)} rows"
    have_gaps = all(each.positions[-1] >= len(each.positions) for each in (first, second))
    if have_gaps and (first.positions != second.positions).any():
        return "each has dropped other rows"
    if first.values is not None and second.values is not None:
        a, b = (
            each.values if each.successes is None else each.successes for each in (first, second)
        )
        if not np.array_equal(a, b):  # type: ignore[arg-type]
            return "their responses differ, in value or in order"
        if first.is_discrete is not None and second.is_discrete is not None:
            for name in first.beside | second.beside:
                if not np.array_equal(first.beside.get(name), second.beside.get(name)):  # type: ignore[arg-type]
                    return f"they differ in the rows' {name}"
        return None
    columns = [each.beside | {each.response: each.values} for each in (first, second)]
    for name in filter(None, columns[0].keys() & columns[1].keys()):
        if not np.array_equal(columns[0][name], columns[1][name]):  # type: ignore[arg-type]
            return f"their columns {name!r} differ"
    return None


def _require_same_rows(observed: dict[Any, Observed]) -> None:
    for a, b in combinations(observed, 2):
        if difference := _difference(observed[a], observed[b]):
            raise InputError(
                f"{a!r} and {b!r} were not fitted to the same rows: {difference}. Fit all models "
                "to one table, without the rows in which any of them has a missing value, and to "
                "a response that is not transformed."
            )
    if {True, False} <= {each.is_discrete for each in observed.values()}:
        warnings.warn(
            "Some of these models give the response a probability and others a density. The two "
            "compare only roughly, and only if the responses are whole numbers well above 0.",
            DataWarning,
            stacklevel=3,
        )


def _repeats(unit: _Unit, models: list[FormulaModel]) -> np.ndarray:
    """Return how many observations each part stands for. Just one of them is left out."""
    if not unit.is_rows:
        return np.ones(len(unit.labels))
    first, *others = (model.observed() for model in models)
    is_agreed = all(np.array_equal(first.repeats, each.repeats) for each in others)  # type: ignore[arg-type]
    repeats = (
        first.repeats if is_agreed and first.repeats is not None else first.beside.get("weight", 1)
    )
    return np.maximum(repeats, np.ones(len(unit.labels)))


def _has_a_tail(logs: np.ndarray, efficiency: float) -> np.ndarray:
    """Mark the columns whose largest importance ratios differ, so that ArviZ can smooth them."""
    length = int(min(len(logs) / 5, 3 * np.sqrt(len(logs) / efficiency)))
    lowest = np.partition(logs, length - 1, axis=0)[:length]
    return np.ptp(lowest, axis=0) > _LEAST_SPREAD


def _cross_validate(
    label: Any, posterior: Posterior, units: list[_Unit], unit: _Unit, repeats: np.ndarray
) -> _LeftOut:
    from arviz_stats import loo

    own = [each for each in units if unit.parts_holding(each) is not None]
    # Where it can, it takes a factor that is the unit, so that the unit's own effects are left out.
    finer = min(own, key=lambda each: len(each.labels))
    logs = by_group(posterior, finer.name)
    summed = np.zeros((*posterior.shape, len(unit.labels)))
    np.add.at(summed.T, np.asarray(unit.parts_holding(finer)), logs.values.T)
    summed /= repeats
    effective = diagnostics.ess_bulk(posterior.values.reshape(*posterior.shape, -1))
    efficiency = float(np.nan_to_num(np.mean(effective) / len(posterior), nan=1.0))
    # Ratios without a tail are bounded, as where no parameter affects a row: they stay raw.
    draws = summed.reshape(len(posterior), -1)
    elpd = np.log(len(draws)) - logsumexp(-draws, axis=0)
    unreliable = smoothed = np.flatnonzero(_has_a_tail(draws, efficiency))
    if len(smoothed):
        group = xr.Dataset({"y": (("chain", "draw", "group"), summed[..., smoothed])})
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            result = loo(
                xr.DataTree.from_dict({"log_likelihood": group}), pointwise=True, reff=efficiency
            )
        elpd[smoothed] = result.elpd_i.values
        unreliable = smoothed[result.pareto_k.values > result.good_k]
    if len(unreliable):
        names = ", ".join(repr(unit.labels[k]) for k in unreliable[:_MOST_NAMED])
        more = ", ..." if len(unreliable) > _MOST_NAMED else ""
        theirs = " ".join(str(each.message) for each in caught if "Pareto" in str(each.message))
        warnings.warn(
            f"{label!r}: cross-validation is unreliable for {len(unreliable)} of the "
            f"{len(unit.labels)} levels of {unit.name} ({names}{more}). ArviZ says: {theirs}",
            SamplingWarning,
            stacklevel=4,
        )
    within_sample = logsumexp(draws, axis=0) - np.log(len(draws))
    return _LeftOut(elpd, within_sample - elpd, len(unreliable), logs.attrs["conditioned_on"])


def _cross_validation(
    posteriors: dict[Any, Posterior], units: list[list[_Unit]], unit: _Unit
) -> pd.DataFrame:
    for label, posterior in posteriors.items():
        if len(posterior) < _FEWEST_DRAWS:
            raise InputError(
                f"{label!r} has {len(posterior)} draws, too few for cross-validation. It needs at "
                f"least {_FEWEST_DRAWS}, and some thousands to be reliable."
            )
    repeats = _repeats(unit, [each.model for each in posteriors.values()])

    def sum_and_error(parts: np.ndarray) -> tuple[float, float]:
        total = repeats @ parts
        return total, np.sqrt(repeats @ (parts - total / repeats.sum()) ** 2)

    results = {
        label: _cross_validate(label, each, own, unit, repeats)
        for (label, each), own in zip(posteriors.items(), units, strict=True)
    }
    best = max((each.elpd for each in results.values()), key=repeats.dot)
    rows = [
        (
            *sum_and_error(each.elpd),
            *sum_and_error(each.elpd - best),
            repeats @ each.p_loo,
            each.n_unreliable,
        )
        for each in results.values()
    ]
    table = pd.DataFrame(rows, list(results), _CROSS_VALIDATION)
    table.attrs["left_out"] = unit.name
    table.attrs["conditioned_on"] = {label: each.conditioned_on for label, each in results.items()}
    return table


def compare(
    fits: Mapping[Any, tuple[Any, xr.DataTree]], *, by: str | None = None, progress: bool = True
) -> pd.DataFrame:
    """Compare models by how well they predict a group that was left out, and by their evidence.

    The cross-validation is arviz-stats' Pareto-smoothed importance sampling of `log_likelihood`.
    All models leave out the same groups: those of a model without a factor, or with a finer one,
    are joined up. All other effects are conditioned on. With a series, a map or a curve, what is
    left out is one time, area or row, given its neighbours: that tests interpolation, and not
    forecasts.

    Parameters
    ----------
    fits : mapping
        `{label: (model, fit), ...}`, all fitted to the same rows in the same order.
    by : str, optional
        The factor or term whose levels are left out, or "row"; by default the finest that suits
        all.
    progress : bool, default True
        Whether to show a bar on standard error, if the work takes over a second.

    Returns
    -------
    pandas.DataFrame
        A row for each label, the best predictor first. `elpd` is the sum of the groups' log
        predictive densities, and `elpd_diff` its distance from the best, with the standard errors
        `elpd_se` and `diff_se`. `p_loo` is the effective number of parameters, and `unreliable`
        counts the groups whose Pareto k is too large. `log_evidence` and `evidence_error` are as
        from `evidence`. Its `attrs` say what is `left_out` and `conditioned_on`.

    Raises
    ------
    InputError
        If the fits are to different rows, or a fit has under 25 draws or is not one of its model.

    Warns
    -----
    SamplingWarning
        If cross-validation is unreliable for some groups, which it names.

    Examples
    --------
    >>> import numpy as np, pmhmc
    >>> rng, g = np.random.default_rng(1), np.arange(400) // 4
    >>> x = rng.normal(size=400)
    >>> data = {"g": g, "x": x, "y": rng.poisson(np.exp(x / 4 + rng.normal(0, 0.5, 100)[g]))}
    >>> fits = {}
    >>> for formula in ("y ~ (1 | g)", "y ~ x + (1 | g)"):
    ...     model = pmhmc.models.GLMM(data, formula, "poisson")
    ...     fits[formula] = model, pmhmc.sample(model, seed=1, progress=False)
    >>> pmhmc.compare(fits).index[0]
    'y ~ x + (1 | g)'
    """
    pairs = list(fits.values()) if isinstance(fits, Mapping) else []
    if not pairs or not all(isinstance(each, tuple | list) and len(each) == 2 for each in pairs):
        raise InputError('compare takes a mapping such as {"full": (model, fit), ...}.')
    posteriors = {}
    for label, (model, fit) in fits.items():
        try:
            posteriors[label] = Posterior(model, fit, progress)
        except InputError as error:
            raise InputError(f"{label!r}: {error}") from None
    _require_same_rows({label: each.model.observed() for label, each in posteriors.items()})

    models = [each.model for each in posteriors.values()]
    # Plain factors are compared on new groups. Anything else ties those together.
    is_tied = any(
        not f or not f.law for m in models for f in (s.factor() for s in m.every_structure)
    )
    units = [_units(model, with_rows=is_tied or by == ROW) for model in models]
    if unit := _common_unit(units, by):
        table = _cross_validation(posteriors, units, unit)
    else:
        warnings.warn(
            "No grouping of the rows suits all of these models, so there is nothing that each "
            "could leave out, and only their evidence is compared.",
            DataWarning,
            stacklevel=2,
        )
        table = pd.DataFrame(np.nan, list(fits), _CROSS_VALIDATION)
    found = [evidence_of(each.model, each, None) for each in posteriors.values()]
    table["log_evidence"] = [each.log_evidence for each in found]
    table["evidence_error"] = [each.error for each in found]
    return table.sort_values(["elpd", "log_evidence"], ascending=False)
