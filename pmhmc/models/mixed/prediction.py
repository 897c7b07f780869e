"""Predicting the rows of a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmhmc.data import FormulaDesign, Linear, Response, Table
from pmhmc.data.censoring import Truncation
from pmhmc.models.families import Family, Row
from pmhmc.models.families.categories import Ordinal
from pmhmc.models.mixed.censored import bounds_of, limits_beside, mean_of_rows, simulate_rows
from pmhmc.models.prediction import Membership, Observed, RowsToPredict, Theta
from pmhmc.models.structures.structure import NUGGET, Structure, extensions, needed_columns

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
    covariates: np.ndarray  # of the groups' latent variables
    predictors: list[int]  # that those enter
    noise_share: float  # of `sigma`, that is independent between rows
    trials: np.ndarray | int
    bounds: Truncation | None

    def _predictors(self, theta: Theta, latents: list[np.ndarray]) -> list[np.ndarray]:
        named = {"beta": self.fixed} | {f"beta_{name}": each for name, each in self.own.items()}
        etas = [_predictor(linear, theta, name) for name, linear in named.items()]
        for d, k in enumerate(self.predictors):
            etas[k] += latents[0][..., d] * self.covariates[:, d]
        for k in range(latents[-1].shape[2] if self.extensions else 0):
            etas[k] += latents[-1][..., k]
        return etas

    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        family, (eta, *others) = self.family, self._predictors(theta, latents)
        if kind == "linear":
            return eta
        etas = dict(zip(self.own, others, strict=True))
        own = {
            each.name: each.link.value_at(etas[each.name])
            if each.name in etas
            else theta[each.name][:, None]
            for each in family.own
        }
        if kind in own:
            return own[kind]
        if self.noise_share < 1:
            own["sigma"] = self.noise_share * own["sigma"]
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
    groups: tuple[int, np.ndarray] | None,
    structures: Sequence[Structure],
    has_intercept: bool,
    table: Table | None,
    reads_groups: bool,
) -> MixedRows:
    """Return the fitted rows, or those of `table`.

    `groups` has the place in the design of any factor that has particles, and the matrix that takes
    its covariates to those of its latent variables.
    """
    response, variables, positions = design.response, None, design.frame.index.to_numpy()
    is_complete, trials = np.ones(len(positions), bool), response.trials
    fixed, own = Linear(design.fixed, design.fixed_names, design.offset), design.own
    if table is not None:
        needed = needed_columns(structures, table, reads_groups)
        if groups and reads_groups:
            needed += design.coding.factors[groups[0]].grouping_columns(table)
        is_complete, variables, fixed, own, trials = design.coding.apply(table, needed)
        positions = table.positions
    memberships: list[Membership | None] = []
    covariates, predictors = np.zeros((0, 0)), []
    if groups:
        grouping, coded = design.groupings[groups[0]], design.coding.factors[groups[0]]
        covariates, predictors = grouping.covariates, grouping.predictors
        memberships = [Membership(grouping.codes, grouping.labels)]
        if variables:
            found = coded.levels(variables) if reads_groups else None
            covariates = coded.covariates(variables)
            memberships = [Membership(found.codes, found.levels) if found else None]
        covariates = covariates @ groups[1]
    if not has_intercept and fixed.names[:1] == ["Intercept"]:
        fixed = Linear(fixed.matrix[:, 1:], fixed.names[1:], fixed.offset)
    return MixedRows(
        positions=positions,
        is_complete=is_complete,
        memberships=memberships,
        extensions=extensions(structures, variables, reads_groups),
        kinds=("mean", "response", "linear", *["probabilities"] * bool(response.levels), *own),
        levels=response.levels,
        family=family,
        response=response,
        fixed=fixed,
        own=own,
        covariates=covariates,
        predictors=predictors,
        noise_share=NUGGET if any(each.is_residual for each in structures) else 1.0,
        trials=1 if trials is None else trials,
        bounds=bounds_of(design, table, is_complete),
    )
