"""Simulated data for any formula and family of `GLMM`."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pmhmc.data import FormulaDesign, Grouping, Table, build_design, read_table
from pmhmc.data.design import Roles, columns_by_role
from pmhmc.errors import InputError
from pmhmc.models.declarations import Declarations
from pmhmc.models.families import Family, Row
from pmhmc.models.families.links import Link
from pmhmc.models.mixed.censored import simulate_rows
from pmhmc.models.mixed.rows import residuals_in
from pmhmc.models.mixed.thresholds import threshold_labels
from pmhmc.models.simulation import Simulation, Truth
from pmhmc.models.structures.levels import Levels
from pmhmc.models.structures.reading import Reader
from pmhmc.models.structures.structure import NUGGET, Scales

_SIZES = {"n_groups": 100, "group_size": 8}
_TRIALS, _LEVELS = 10, 4


def _new_table(simulation: Simulation, roles: Roles) -> Table:
    """The first factor has the groups. Any other column has `group_size` levels, at random."""
    groups, n_levels = simulation.groups(), simulation.sizes["group_size"]
    columns: dict[str, np.ndarray] = {
        name: simulation.rng.normal(size=len(groups)) for name in sorted(roles.covariates)
    }
    first, *others = roles.factors or [["group"]]
    columns |= dict.fromkeys(first, groups + 1)
    for name in sorted(set().union(*others) - set(first)):
        columns[name] = simulation.rng.integers(n_levels, size=len(groups)) + 1
    for name, restarts in roles.times.items():
        columns.setdefault(
            name, np.arange(len(groups)) % (n_levels if restarts else len(groups)) + 1
        )
    table = read_table(columns)
    return replace(table, source="the simulated data (whose covariates are standard normal)")


def _structured_effects(design: FormulaDesign, simulation: Simulation) -> np.ndarray:
    """Return what the terms other than plain factors add, as (predictor, row). Trends are 0."""
    from pmhmc.estimators.effects.prior import Conditional

    count, n_rows, truth = 1 + len(design.own), len(design.frame), simulation.truth
    added, scales = np.zeros((count, n_rows)), Scales([1.0] * count, np.ones((n_rows, 1)))
    for structure in (copy(each) for each in design.structures if type(each) is not Levels):
        # With priors of their own, the parameters are the ones that are reported.
        given = {"sd": "half_normal(1)", "corr": "lkj(1)", "rho": "uniform(-1, 1)"}
        structure.declare(declarations := Declarations(given), scales)
        starts, cells = {p.name: p for p in declarations.parameters}, dict[str, float]()
        for variable in declarations.variables:
            labels = next(iter(variable.coordinates.values()), None)
            if variable.name == "corr":
                drawn = truth.array("corr", labels, 0.0, (-1, 1))
            elif own := [starts[name] for name in variable.scalar_names if name in starts]:
                usual = [p.start * (2 if variable.name in ("sd", "sigma") else 1) for p in own]
                drawn = truth.array(
                    variable.name, labels, usual, (own[0].prior.lower, own[0].prior.upper)
                )
            else:
                continue
            cells |= dict(zip(variable.scalar_names, drawn, strict=True))
        values = declarations.values_declaring(cells)
        effects = Conditional(structure.term, structure.n_trends, len(values), n_rows)
        trends = np.zeros((1, structure.n_trends))
        added[effects.predictors] += effects.draw(values[None], trends, simulation.rng)[:, 0]
    return added


def _effects_roots(groupings: list[Grouping], truth: Truth) -> list[np.ndarray]:
    """Return the Cholesky factor of each grouping's true covariance."""
    if not groupings:
        return []
    cells = [each.cell(k) for each in groupings for k in range(len(each.effect_names))]
    pairs = [each.cell(*pair) for each in groupings for pair in each.pairs]
    sds = dict(zip(cells, truth.array("sd", cells, 1.0), strict=True))
    given = dict(zip(pairs, truth.array("corr", pairs, 0.0, (-1, 1)), strict=True))
    if min(sds.values()) < 0:
        raise InputError("simulate.truth gives a negative sd.")
    return [_effects_root(each, sds | given) for each in groupings]


def _effects_root(grouping: Grouping, true: dict[str, float]) -> np.ndarray:
    correlations = np.eye(len(grouping.effect_names))
    for a, b in grouping.pairs:
        correlations[a, b] = correlations[b, a] = true[grouping.cell(a, b)]
    sds = np.array([true[grouping.cell(k)] for k in range(len(correlations))])
    try:
        return sds[:, None] * np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        raise InputError("simulate.truth gives correlations that cannot hold together.") from None


def _own_values(
    design: FormulaDesign, family: Family, truth: Truth, added: np.ndarray
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for each in family.own:
        if linear := design.own.get(each.name):
            coefficients = truth.array(f"beta_{each.name}", linear.names, 0.0)
            effects = added[1 + list(design.own).index(each.name)]
            values[each.name] = each.link.value_at(
                linear.matrix @ coefficients + linear.offset + effects
            )
        else:
            values[each.name] = truth.scalar(each.name, each.link.value_at(0.0), each.link.domain)
    if residuals_in(design, family):
        values["sigma"] *= NUGGET
    return values


def _thresholds(truth: Truth, link: Link) -> np.ndarray:
    """By default the levels are equally likely at a predictor of 0."""
    count = (truth.length("threshold") or _LEVELS - 1) + 1
    labels = threshold_labels([str(level + 1) for level in range(count)])
    thresholds = truth.array("threshold", labels, link.predictor_at(np.arange(1, count) / count))
    if (np.diff(thresholds) <= 0).any():
        raise InputError("The thresholds in simulate.truth must increase.")
    return thresholds


def _responses(design: FormulaDesign, family: Family, simulation: Simulation) -> np.ndarray:
    truth, rng, is_ordinal = simulation.truth, simulation.rng, family.response == "ordinal"
    beta = truth.array("beta", design.fixed_names[is_ordinal:], 0.0)
    roots, added = _effects_roots(design.groupings, truth), _structured_effects(design, simulation)
    added[0] += design.offset + design.fixed[:, is_ordinal:] @ beta
    for grouping, root in zip(design.groupings, roots, strict=True):
        effects = rng.normal(size=(len(grouping.labels), len(root))) @ root.T
        by_row = grouping.covariates * effects[grouping.codes]
        for k in set(grouping.predictors):
            added[k] += by_row[:, np.equal(grouping.predictors, k)].sum(axis=1)
    eta, own = added[0], _own_values(design, family, truth, added)
    if is_ordinal:
        own["threshold"] = _thresholds(truth, family.link)
    truth.check_all_used()
    with np.errstate(all="ignore"):
        rows, bounds = Row.observed_in(design.response), design.response.truncation
        drawn = simulate_rows(family, rows, bounds, family.law_at(eta, own), rng)
    is_positive = family.response in ("positive", "survival")
    if not np.isfinite(drawn).all() or (is_positive and drawn.min() <= 0):
        raise InputError(
            f"simulate.truth gives linear predictors as large as {np.abs(eta).max():.3g}, at which "
            f"the family {family.name} cannot be simulated. Give smaller values."
        )
    return drawn.astype(float)


def _with_responses(design: FormulaDesign, family: Family, y: np.ndarray) -> FormulaDesign:
    response = replace(design.response, y=y)
    if family.response == "ordinal":
        seen, ranks = np.unique(y, return_inverse=True)
        if len(seen) < 2:
            raise InputError("simulate.truth puts every row at the same level.")
        levels, highest = [f"{level + 1:g}" for level in seen], np.full(len(y), len(seen) - 1.0)
        response = replace(response, y=ranks.astype(float), trials=highest, levels=levels)
    return replace(design, response=response)


def simulated_design(
    data: Any, formula: str, family: Family, own: Mapping[str, str], simulate: Any, reader: Reader
) -> tuple[FormulaDesign, list[Any]]:
    """Return a design whose response is simulated, and its identity."""
    if data is not None and isinstance(simulate, Mapping) and _SIZES.keys() & simulate.keys():
        raise InputError(
            "With data, simulate keeps the table's rows and groups. "
            "Leave out n_groups and group_size, or leave out data."
        )
    counts = (roles := columns_by_role(formula, own)).counts
    table = None if data is None else read_table(data)
    lacking = [name for name in counts if not table or not table.has(name)]
    sizes = _SIZES if table is None else {}
    if set(lacking) & set(counts[1:]):
        sizes = sizes | {"trials": _TRIALS}
    simulation = Simulation(simulate, **sizes)
    if table is None:
        table = _new_table(simulation, roles)
    # With no successes, the other column holds the trials in every way of writing the pair.
    for name in lacking:
        table = table.with_numbers(name, 0 if name == counts[0] else simulation.sizes["trials"])
    design = build_design(
        table, formula, family.response, own, reads_response=bool(counts), reader=reader
    )
    design = _with_responses(design, family, _responses(design, family, simulation))
    return design, simulation.identity() + ([] if data is None else table.identity())
