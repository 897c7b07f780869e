"""Sites for the levels of the further factors, from the Gaussian approximation of all effects.

A level's site has its diagonal entry of the curvature, with the finer factors integrated out. It
is centred on the mode, and moves as the approximation's conditional mean does with the coefficients
and with the effects of coarser factors. Any such map is exact; a poor one only costs time.

With few levels that is not enough: the data fix their differences far better than their common
shift, which other factors can absorb. So a small factor's sites lie along the eigenvectors of its
whole curvature. Its levels are independent and alike, so their law is the same in that basis.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.design import Entries, pack_design
from pmhmc.estimators.proposals import Features, OuterSites, Sites
from pmhmc.tuning.joint_curvature import Curvature, Structure, block_diagonal, positive_part
from pmhmc.tuning.matrices import apply, finite

# The response to factors with this many effects in all is solved for exactly, column by column.
_MOST_SOLVED_EFFECTS = 100
# A link is dropped if one sd of its effect moves the level by less than this many of its own sds.
_WEAKEST_LINK = 0.01
_NUDGE, _FASTEST_POWER = 0.05, 2.5
# With an offset of this many r, the power stays close to the true curve from 0 to several s.
_OFFSET, _LEAST_SHARE = 3.0, 0.05


def _n_solved(structure: Structure) -> int:
    """Return the number of leading factors that are small enough to be solved for exactly."""
    return int(np.count_nonzero(structure.edges[1:] <= structure.edges[0] + _MOST_SOLVED_EFFECTS))


def _exact_curvatures(curvature: Curvature) -> list[np.ndarray]:
    """Return (level, dimension, level, dimension) for each small factor, without its law."""
    structure, exact = curvature.structure, []
    for index in range(_n_solved(structure)):
        span, factor = structure.span(index), structure.outer[index]
        columns = curvature.times(np.eye(structure.edges[-1], factor.positions.size, -span.start))
        law = np.kron(np.eye(factor.n_levels), curvature.precisions[index])
        whole = columns[span] - law - columns.T @ curvature.solve(span.stop, columns)
        exact.append(whole.reshape(factor.positions.shape * 2))
    return exact


def _site_curvatures(
    curvature: Curvature, exact: list[np.ndarray], bases: list[np.ndarray]
) -> list[np.ndarray]:
    """Return each factor's. The small ones' are their `exact` curvatures, along their `bases`."""
    turned = [
        positive_part(np.einsum("ik,iakb->kab", basis, np.einsum("iajb,jk->iakb", each, basis)))
        for each, basis in zip(exact, bases, strict=True)
    ]
    if len(turned) == len(curvature.structure.outer):
        return turned
    return turned + curvature.elimination.curvatures[len(turned) :]


def _responses(
    curvature: Curvature, blocks: list[np.ndarray], bases: list[np.ndarray]
) -> tuple[list[np.ndarray], list[Any]]:
    """Return how each factor's shift responds to the coefficients, and to coarser effects."""
    structure, to_coefficients, to_effects = curvature.structure, [], []
    edges = structure.edges
    solved = edges[min(len(bases), len(blocks) - 1)]
    columns = curvature.times(np.eye(edges[-1], solved))
    for index, factor in enumerate(structure.outer):
        span = structure.span(index)
        means = -curvature.solve(span.start, columns[:, : span.start])[span]
        if index < len(bases):
            means = np.kron(bases[index].T, np.eye(factor.dimension)) @ means
        exact = block_diagonal(blocks[index] + curvature.precisions[index]) @ means
        parts = [sparse.csr_array(exact[:, edges[0] :])]
        if span.start > solved:
            parts.append(-curvature.elimination.couplings[index][:, solved - edges[0] :])
        to_coefficients.append(exact[:, : edges[0]])
        to_effects.append(sparse.hstack(parts, "coo"))
    return to_coefficients, to_effects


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
    blocks: list[np.ndarray],
    blocks_at: Callable[[np.ndarray], list[np.ndarray]],
    values: np.ndarray,
    scales: np.ndarray,
) -> list[np.ndarray]:
    """Return how the log of each site's curvature moves with the log of each scale."""

    def sizes(of: list[np.ndarray]) -> list[np.ndarray]:
        return [np.log(np.trace(each, axis1=1, axis2=2)) for each in of]

    before = sizes(blocks)
    rates = [np.zeros((len(each), len(scales))) for each in before]
    for column, position in enumerate(scales):
        nudged = values.copy()
        nudged[position] *= np.exp(_NUDGE)
        for own, old, new in zip(rates, before, sizes(blocks_at(nudged)), strict=True):
            own[:, column] = np.clip(finite((new - old) / _NUDGE), -_FASTEST_POWER, _FASTEST_POWER)
    return rates


def _levelling_offsets(rates: np.ndarray) -> np.ndarray:
    """Return c, in units of each scale s, such that curvatures follow a power of s + c.

    A curvature goes as 1 / (s² + r²), where r² is the variance from elsewhere. It levels off as s
    falls to 0, where a plain power of s would make the sites far too narrow.
    """
    by_site = -rates / 2  # s² / (s² + r²)
    shares = finite(np.sum(by_site * np.abs(by_site), axis=0) / np.abs(by_site).sum(axis=0))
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
    exact = _exact_curvatures(curvature)
    bases = [np.linalg.eigh(finite(np.einsum("iaja->ij", each)))[1] for each in exact]

    def curvatures_at(nudged: np.ndarray) -> list[np.ndarray]:
        moved = curvature_at(nudged)
        return _site_curvatures(moved, _exact_curvatures(moved), bases)

    curvatures = _site_curvatures(curvature, exact, bases)
    rates = _power_responses(curvatures, curvatures_at, values, scales)
    parts = zip(rates, curvatures, *_responses(curvature, curvatures, bases), strict=True)
    for index, (own_rates, blocks, to_coefficients, to_effects) in enumerate(parts):
        factor, law = structure.outer[index], curvature.precisions[index]
        basis, mode = np.zeros((0, 0)), values[factor.positions]
        if index < len(bases):
            basis, mode = bases[index], bases[index].T @ mode
        offsets = _levelling_offsets(own_rates)
        floors = np.concatenate([-offsets * values[scales], np.full(n_coefficients, -np.inf)])
        features = Features(positions, floors)
        levels, effects, numbers = _links(to_effects, blocks + law, law_sds)
        shifts, layout = apply(blocks + law, mode), Layout(levels, factor.n_levels)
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
        links = pack_design(layout, np.zeros((len(levels), 1, 0)), entries)
        fitted.append(OuterSites(sites, layout, links, basis))
    return tuple(fitted)
