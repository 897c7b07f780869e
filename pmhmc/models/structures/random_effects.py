"""The law of a mixed model's random effects, in a basis that ignores origins and units.

The sampler's latent variables multiply orthogonalised covariates. Results are mapped back.
"""

import numpy as np

from pmhmc.data import Grouping
from pmhmc.models.declarations import Declarations, root_mean_squares, unit_information_sds
from pmhmc.models.inverses import Cells
from pmhmc.models.structures.structure import PRIOR_WIDTH, Scales
from pmhmc.symbolic.expressions import Component, sqrt


def _orthogonalise(covariates: np.ndarray, pivots: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return `columns` and `mixing`, whose product is `covariates`, by Gram-Schmidt.

    Each pivot in turn is scaled to a root mean square of 1, and taken out of all columns but the
    earlier pivots. The effect of a column that is no pivot keeps its meaning.
    """
    columns, mixing = np.array(covariates, float, order="F"), np.eye(covariates.shape[1])
    later = list(range(len(mixing)))
    for pivot in pivots:
        later.remove(pivot)
        mixing[pivot, pivot] = root_mean_squares(columns[:, pivot])
        columns[:, pivot] /= mixing[pivot, pivot]
        for other in later:
            mixing[pivot, other] = np.mean(columns[:, pivot] * columns[:, other])
            columns[:, other] -= mixing[pivot, other] * columns[:, pivot]
    return columns, mixing


def _lower_factor(root: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of root @ root.T, without losing digits to that product."""
    lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return lower * np.sign(np.diag(lower))


def _starting_scale(columns: np.ndarray) -> np.ndarray:
    """Return a Cholesky factor under which each effect moves the predictor by about 1/2.

    With a slope on an uncentred covariate, such as a year, that takes a correlation near -1.
    """
    return _lower_factor(np.linalg.inv(np.linalg.qr(columns / len(columns) ** 0.5, mode="r"))) / 2


class RandomEffects:
    """Declares `sd` and `corr` for one grouping factor.

    The latent variables multiply `columns`, and follow `law`. They are `mixing` times the
    user's effects. Effects on different predictors are never mixed.
    """

    def __init__(self, declarations: Declarations, grouping: Grouping, scales: Scales) -> None:
        self.grouping, emphasis, predictors = grouping, scales.emphasis, grouping.predictors
        units = np.array(scales.units)[predictors]
        self._names = names = [grouping.cell(k) for k in range(len(grouping.effect_names))]
        blocks = [sorted(block) for block in grouping.correlated_blocks]
        self.columns, self.mixing = np.array(grouping.covariates, float), np.eye(len(names))
        widths, start = PRIOR_WIDTH * units, np.zeros_like(self.mixing)
        sampled_names = [f"sd[{name}]" for name in names]
        for whole, predictor in ((b, p) for b in blocks for p in {predictors[k] for k in b}):
            block = [k for k in whole if predictors[k] == predictor]
            covariates, cells = grouping.covariates[:, block], np.ix_(block, block)
            if len(whole) > 1 and declarations.has_prior("corr", grouping.cell(*whole)):
                # That prior is on the user's own effects, which leaves no choice of basis.
                widths[block] *= unit_information_sds(covariates * emphasis)
            elif not (covariates == 1).all():
                pivots = [k for k, a in enumerate(block) if not self._has_prior(declarations, a)]
                columns, self.mixing[cells] = _orthogonalise(covariates * emphasis, pivots)
                self.columns[:, block] = columns / emphasis
                for k in pivots:
                    sampled_names[block[k]] = f"orthogonal_sd[{names[block[k]]}]"
            start[cells] = units[block[0]] * _starting_scale(self.columns[:, block] * emphasis)

        laws, guesses = [f"half_normal({sd})" for sd in widths], np.linalg.norm(start, axis=1)
        sds = declarations.scales("sd", {"effect": names}, laws, guesses, sampled_as=sampled_names)
        factor = np.array(sds)[:, None] * declarations.correlation_factor(
            grouping.cell, blocks, start
        )
        scale = tuple(tuple(factor[a, : a + 1]) for a in range(len(names)))
        self.law = Component(1, (0,) * len(names), scale)
        if any(name.startswith("orthogonal") for name in sampled_names):
            self._report_in_users_terms(declarations, factor)

    def _has_prior(self, declarations: Declarations, effect: int) -> bool:
        return any(declarations.has_prior(key, self._names[effect]) for key in ("sd", "variance"))

    def _report_in_users_terms(self, declarations: Declarations, factor: np.ndarray) -> None:
        # A whole 0 drops its term, and with it the parameters that a cell does not depend on.
        unmixing = [[entry or 0 for entry in row] for row in np.linalg.inv(self.mixing).tolist()]
        rows = np.array(unmixing, object) @ factor
        sds = [sqrt(row @ row) for row in rows]
        declarations.restate("sd", sds)
        declarations.restate(
            "corr", [rows[a] @ rows[b] / sds[a] / sds[b] for a, b in self.grouping.pairs]
        )

    def as_declared(self, reported: Cells) -> Cells:
        """Return `sd` and `corr` of the latent variables, from those of the user's effects."""
        names, grouping = [f"sd[{name}]" for name in self._names], self.grouping
        pairs = {f"corr[{grouping.cell(a, b)}]": (a, b) for a, b in grouping.pairs}
        sds = np.stack([reported[name] for name in names], axis=-1)
        correlations = np.zeros((*sds.shape, len(names))) + np.eye(len(names))
        for name, (a, b) in pairs.items():
            correlations[..., a, b] = correlations[..., b, a] = reported[name]
        scaled = self.mixing * np.where(sds > 0, sds, np.nan)[..., None, :]
        covariance = scaled @ correlations @ scaled.mT
        with np.errstate(all="ignore"):
            own = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
            cells = {name: own[..., k] for k, name in enumerate(names)}
            for name, (a, b) in pairs.items():
                cells[name] = covariance[..., a, b] / own[..., a] / own[..., b]
        return cells
