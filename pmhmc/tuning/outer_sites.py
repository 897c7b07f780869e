"""Sites for the levels of the further factors, from the Gaussian approximation of all effects.

A level's site has its diagonal entry of the curvature, with the finer factors integrated out. It
is centred on the mode, and moves as the approximation's conditional mean does with the coefficients
and with the effects of coarser factors. Any such map is exact; a poor one only costs time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.design import Entries, pack_design
from pmhmc.estimators.proposals import Features, OuterSites, Sites
from pmhmc.tuning.joint_curvature import Curvature, block_diagonal, positive_part
from pmhmc.tuning.matrices import apply, finite

# The response to factors with this many effects in all is solved for exactly, column by column.
_MOST_SOLVED_EFFECTS = 100
# A link is dropped if one sd of its effect moves the level by less than this many of its own sds.
_WEAKEST_LINK = 0.01
_NUDGE, _FASTEST_POWER = 0.05, 2.5
# With an offset of this many r, the power stays close to the true curve from 0 to several s.
_OFFSET, _LEAST_SHARE = 3.0, 0.05


def _responses(curvature: Curvature) -> tuple[list[np.ndarray], list[np.ndarray], list[Any]]:
    """Return each factor's curvatures, and its shift's response to coefficients and to effects."""
    structure, (curvatures, couplings) = curvature.structure, curvature.eliminate()
    edges, to_coefficients, to_effects = structure.edges, [], []
    solved = edges[edges <= edges[0] + _MOST_SOLVED_EFFECTS][: len(curvatures)].max()
    columns = curvature.times(np.eye(edges[-1], solved))
    means = [-curvature.solve(first, columns[:, :first]) for first in edges[:-1]]
    for index, factor in enumerate(structure.outer):
        span, precision = structure.span(index), curvature.precisions[index]
        if span.stop <= solved:
            schur = columns[span, span] + columns[:, span].T @ means[index + 1][:, span]
            levels = np.arange(factor.n_levels)
            blocks = schur.reshape(factor.positions.shape * 2)[levels, :, levels]
            curvatures[index] = positive_part(blocks - precision)
        exact = block_diagonal(curvatures[index] + precision) @ means[index][span]
        to_coefficients.append(exact[:, : edges[0]])
        rest = -couplings[index][:, exact.shape[1] - edges[0] :]
        to_effects.append(sparse.hstack([sparse.csr_array(exact[:, edges[0] :]), rest], "coo"))
    return curvatures, to_coefficients, to_effects


def _links(responses: Any, precisions: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the level and the coarser effect of each link that matters, and its responses."""
    dimension, (cells, effects) = precisions.shape[1], responses.coords
    own_sds = np.diagonal(precisions, axis1=1, axis2=2).ravel() ** -0.5
    kept = np.abs(responses.data) * own_sds[cells] * sds[effects] > _WEAKEST_LINK
    levels, dimensions = np.divmod(cells[kept].astype(np.int64), dimension)
    links, places = np.unique(levels * len(sds) + effects[kept], return_inverse=True)
    numbers = np.zeros((len(links), dimension))
    numbers[places, dimensions] = responses.data[kept]
    return *np.divmod(links, len(sds)), numbers


def _power_responses(
    curvature: Curvature,
    curvature_at: Callable[[np.ndarray], Curvature],
    values: np.ndarray,
    scales: np.ndarray,
) -> list[np.ndarray]:
    """Return how the log of each level's curvature moves with the log of each scale."""

    def sizes(of: Curvature) -> list[np.ndarray]:
        return [np.log(np.trace(each, axis1=1, axis2=2)) for each in of.eliminate().curvatures]

    before = sizes(curvature)
    rates = [np.zeros((len(each), len(scales))) for each in before]
    for column, position in enumerate(scales):
        nudged = values.copy()
        nudged[position] *= np.exp(_NUDGE)
        for own, old, new in zip(rates, before, sizes(curvature_at(nudged)), strict=True):
            own[:, column] = np.clip(finite((new - old) / _NUDGE), -_FASTEST_POWER, _FASTEST_POWER)
    return rates


def _levelling_offsets(rates: np.ndarray) -> np.ndarray:
    """Return c, in units of each scale s, such that curvatures follow a power of s + c.

    A curvature goes as 1 / (s² + r²), where r² is the variance from elsewhere. It levels off as s
    falls to 0, where a plain power of s would make the sites far too narrow.
    """
    shares = -rates.mean(axis=0) / 2  # s² / (s² + r²)
    ratios = np.sqrt(1 / np.clip(shares, _LEAST_SHARE, 1.0) - 1)  # r / s
    return np.where(shares > 0, _OFFSET * ratios, 0.0)


def fit_outer_sites(
    curvature: Curvature,
    curvature_at: Callable[[np.ndarray], Curvature],
    values: np.ndarray,
    scales: np.ndarray,
) -> tuple[OuterSites, ...]:
    """`values` end on the effects' mode. `scales` are the positions that curvatures depend on."""
    structure, fitted = curvature.structure, []
    n_coefficients, first = structure.edges[0], structure.outer[0].first
    positions = np.concatenate([scales, np.arange(n_coefficients)])
    law_sds = curvature.prior.diagonal()[n_coefficients:] ** -0.5
    rates = _power_responses(curvature, curvature_at, values, scales)
    parts = structure.outer, curvature.precisions, rates, *_responses(curvature)
    for factor, law, own_rates, blocks, to_coefficients, to_effects in zip(*parts, strict=True):
        offsets = _levelling_offsets(own_rates)
        floors = np.concatenate([-offsets * values[scales], np.full(n_coefficients, -np.inf)])
        features = Features(positions, floors)
        levels, effects, numbers = _links(to_effects, blocks + law, law_sds)
        shifts, layout = (
            apply(blocks + law, values[factor.positions]),
            Layout(levels, factor.n_levels),
        )
        np.subtract.at(shifts, levels, numbers * values[first + effects, None])
        responses = np.hstack([np.zeros((shifts.size, len(scales))), to_coefficients])
        sites = Sites(
            curvatures=blocks[:, None],
            shifts=shifts[:, None],
            powers=np.ones((factor.n_levels, 1)),
            responses=responses.reshape(factor.n_levels, 1, factor.dimension, -1),
            power_responses=own_rates[:, None] * (1 + offsets),
            row_responses=layout.pack_rows(numbers[:, None]),
            features=features,
            anchor=features.at(values),
        )
        entries = Entries(
            np.arange(len(levels)), np.zeros_like(levels), first + effects, np.ones(len(levels))
        )
        fitted.append(
            OuterSites(sites, layout, pack_design(layout, np.zeros((len(levels), 1, 0)), entries))
        )
    return tuple(fitted)
