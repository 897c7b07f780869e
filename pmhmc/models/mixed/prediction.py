"""Predicting the rows of a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmhmc.data import FormulaDesign, Linear, Response, Table
from pmhmc.data.censoring import Truncation
from pmhmc.models.families import Family, Row
from pmhmc.models.families.categories import Ordinal
from pmhmc.models.families.family import Own
from pmhmc.models.mixed.censored import bounds_of, limits_beside, mean_of_rows, simulate_rows
from pmhmc.models.prediction import Membership, Observed, RowsToPredict, Theta

_DISCRETE = ("binary", "binomial", "count", "ordinal")


def _as_given(response: Response, y: np.ndarray, trials: np.ndarray | int) -> np.ndarray:
    """Put a family's responses on the scale of the user's own."""
    if response.levels:
        return response.scores[y.astype(int)]
    return y / trials if response.is_proportion else y


def observed_in(design: FormulaDesign, family: Family) -> Observed:
    response, rows = design.response, Row.observed_in(design.response)
    beside = {"event": rows.event, "weight": rows.weight}
    if family.response == "binomial":
        beside["trials"] = rows.trials
    # Rows that are all successes or all failures are a table of frequencies.
    is_tabulated = family.name == "binomial" and ((rows.y == 0) | (rows.y == rows.trials)).all()
    return Observed(
        positions=design.frame.index.to_numpy(),
        response=response.name,
        values=_as_given(response, rows.y, rows.trials),
        beside={name: values for name, values in beside.items() if (values != 1).any()}
        | limits_beside(response, family),
        is_discrete=family.response in _DISCRETE,
        successes=rows.y if response.is_proportion else None,
        repeats=rows.weight * rows.trials if is_tabulated else rows.weight,
    )


@dataclass(kw_only=True)
class MixedRows(RowsToPredict):
    family: Family
    response: Response  # the fit's, for its scale
    fixed: Linear
    own: dict[str, Linear]
    covariates: list[np.ndarray]  # of each factor's latent variables
    trials: np.ndarray | int
    bounds: Truncation | None

    def _value_of(self, own: Own, theta: Theta) -> np.ndarray:
        if own.name not in self.own:
            return theta[own.name][:, None]
        return own.link.value_at(_predictor(self.own[own.name], theta, f"beta_{own.name}"))

    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        family, eta = self.family, _predictor(self.fixed, theta, "beta")
        for covariates, effects in zip(self.covariates, latents, strict=True):
            eta += np.einsum("srd,rd->sr", effects, covariates)
        if kind == "linear":
            return eta
        own = {each.name: self._value_of(each, theta) for each in family.own}
        if isinstance(family, Ordinal):
            own["threshold"] = theta["threshold"][:, None]
        law, row = family.law_at(eta, own), Row(trials=self.trials)
        if kind == "response":
            drawn = simulate_rows(family, row, self.bounds, law, rng)
            return _as_given(self.response, drawn, self.trials)
        if isinstance(family, Ordinal):
            chances = family.probabilities(law)
            return chances if kind == "probabilities" else chances @ self.response.scores
        return mean_of_rows(family, Row() if self.response.is_proportion else row, self.bounds, law)


def _predictor(linear: Linear, theta: Theta, name: str) -> np.ndarray:
    n_draws = len(next(iter(theta.values())))
    return theta.get(name, np.zeros((n_draws, 0))) @ linear.matrix.T + linear.offset


def mixed_rows(
    design: FormulaDesign,
    family: Family,
    bases: Sequence[tuple[int, np.ndarray]],
    has_intercept: bool,
    table: Table | None,
    reads_groups: bool,
) -> MixedRows:
    """Return the fitted rows, or those of `table`.

    `bases` has, for each factor of the model in turn, its place in the formula, and the matrix
    that takes its covariates to those of its latent variables.
    """
    response = design.response
    memberships: list[Membership | None]
    if table is None:
        positions, trials = design.frame.index.to_numpy(), response.trials
        is_complete = np.ones(len(positions), bool)
        fixed, own = Linear(design.fixed, design.fixed_names, design.offset), design.own
        memberships = [Membership(each.codes, each.labels) for each in design.groupings]
        covariates = [each.covariates for each in design.groupings]
    else:
        new = design.coding.apply(table, reads_groups)
        positions, trials, is_complete = table.positions, new.trials, new.is_complete
        fixed, own, covariates = new.fixed, new.own, new.covariates
        memberships = [Membership(f.codes, f.levels) if f else None for f in new.factors]
    if not has_intercept and fixed.names[:1] == ["Intercept"]:
        fixed = Linear(fixed.matrix[:, 1:], fixed.names[1:], fixed.offset)
    return MixedRows(
        positions=positions,
        is_complete=is_complete,
        memberships=[memberships[place] for place, _ in bases],
        kinds=("mean", "response", "linear") + ("probabilities",) * bool(response.levels),
        levels=response.levels,
        family=family,
        response=response,
        fixed=fixed,
        own=own,
        covariates=[covariates[place] @ basis for place, basis in bases],
        trials=1 if trials is None else trials,
        bounds=bounds_of(design, table, is_complete),
    )
