"""Simulated data for any formula and family of `GLMM`."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from pmhmc.data import FormulaDesign, Table, build_design, read_table
from pmhmc.data.design import columns_by_role
from pmhmc.errors import InputError
from pmhmc.models.families import Family, Row
from pmhmc.models.simulation import Simulation, Truth

_SIZES = {"n_groups": 100, "group_size": 8}
_TRIALS = 10


def _new_table(simulation: Simulation, covariates: list[str], grouping: list[str]) -> Table:
    groups = simulation.groups()
    columns = {name: simulation.rng.normal(size=len(groups)) for name in sorted(covariates)}
    table = read_table(columns | dict.fromkeys(grouping or ["group"], groups + 1))
    return replace(table, source="the simulated data (whose covariates are standard normal)")


def _effects_root(design: FormulaDesign, truth: Truth) -> np.ndarray:
    """Return the Cholesky factor of the random effects' true covariance."""
    names = design.random_names
    sds = truth.array("sd", names, 1.0)
    if (sds < 0).any():
        raise InputError("simulate.truth gives a negative sd.")
    blocks = map(sorted, design.correlated_blocks)
    pairs = [(b, a) for block in blocks for a in block for b in block if b < a]
    given = truth.array("corr", [f"{names[b]}, {names[a]}" for b, a in pairs], 0.0, (-1, 1))
    correlations = np.eye(len(names))
    for (b, a), correlation in zip(pairs, given, strict=True):
        correlations[a, b] = correlations[b, a] = correlation
    try:
        return sds[:, None] * np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        raise InputError("simulate.truth gives correlations that cannot hold together.") from None


def _response(design: FormulaDesign, family: Family, simulation: Simulation) -> np.ndarray:
    truth, rng = simulation.truth, simulation.rng
    beta, root = truth.array("beta", design.fixed_names, 0.0), _effects_root(design, truth)
    law = {
        each.name: truth.scalar(each.name, each.link.value_at(0.0), each.link.domain)
        for each in family.own
    }
    truth.check_all_used()
    effects = rng.normal(size=(len(design.group_labels), len(root))) @ root.T
    eta = design.offset + design.fixed @ beta
    eta += np.sum(design.random * effects[design.group_codes], axis=1)
    with np.errstate(over="ignore"):
        law[family.predicted.name] = family.predicted.link.value_at(eta)
    try:
        drawn = family.simulate(Row.observed_in(design), SimpleNamespace(**law), rng)
        return np.asarray_chkfinite(drawn, float)
    except ValueError:
        raise InputError(
            f"simulate.truth gives linear predictors as large as {np.abs(eta).max():.3g}, at which "
            f"the family {family.name} cannot be simulated. Give smaller values."
        ) from None


def simulated_design(
    data: Any, formula: str, family: Family, simulate: Any
) -> tuple[FormulaDesign, list[Any]]:
    """Return a design whose response is simulated, and its identity."""
    if data is not None and isinstance(simulate, Mapping) and _SIZES.keys() & simulate.keys():
        raise InputError(
            "With data, simulate keeps the table's rows and groups. "
            "Leave out n_groups and group_size, or leave out data."
        )
    counts, covariates, grouping = columns_by_role(formula)
    table = None if data is None else read_table(data)
    lacking = [name for name in counts if not table or table.resolve(name) not in table.columns]
    sizes = _SIZES if table is None else {}
    if set(lacking) & set(counts[1:]):
        sizes = sizes | {"trials": _TRIALS}
    simulation = Simulation(simulate, **sizes)
    if table is None:
        table = _new_table(simulation, covariates, grouping)
    # With no successes, the other column holds the trials in every way of writing the pair.
    for name in lacking:
        table = table.with_constant(name, 0 if name == counts[0] else simulation.sizes["trials"])
    design = build_design(table, formula, family.response if counts else None)
    design = replace(design, response=_response(design, family, simulation))
    return design, simulation.identity() + ([] if data is None else table.identity())
