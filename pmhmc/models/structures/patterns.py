"""Effects whose correlations follow a pattern, as in glmmTMB: cs(0 + f | g) and toep(0 + f | g)."""

from abc import abstractmethod

import numpy as np

from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.limits import MOST_CORRELATED_EFFECTS
from pmhmc.data.relations import Matrices
from pmhmc.models.declarations import Declarations
from pmhmc.models.structures.levels import Grouped
from pmhmc.models.structures.structure import PRIOR_WIDTH, Scales
from pmhmc.symbolic.expressions import Expression, log


class _Patterned(Grouped):
    """Each effect has an sd of its own."""

    def __init__(self, written: LatentTerm, matrices: Matrices) -> None:
        super().__init__(written, matrices)
        if len(self.grouping.correlated_blocks) > 1 or len(self.mixing) < 2:
            raise written.error(
                f"needs one term of 2 to {MOST_CORRELATED_EFFECTS} effects before its bar, such as "
                "0 + factor(time)."
            )

    @abstractmethod
    def _correlations(self, declarations: Declarations) -> tuple[np.ndarray, Expression]:
        """Declare them, and return their matrix's inverse with the log determinant of that."""

    def declare(self, declarations: Declarations, scales: Scales) -> None:
        names = [self.grouping.cell(k) for k in range(len(self.mixing))]
        typical = np.sqrt(np.sum(self.columns**2, axis=0) / np.count_nonzero(self.columns, axis=0))
        sizes = np.array(scales.units)[self.grouping.predictors] / typical
        laws = [f"half_normal({PRIOR_WIDTH * size})" for size in sizes]
        sds = np.array(declarations.scales("sd", {"effect": names}, laws, sizes / 2))
        inverse, log_determinant = self._correlations(declarations)
        self._precision = inverse / np.outer(sds, sds), log_determinant - 2 * sum(map(log, sds))

    def precision(self) -> tuple[np.ndarray, Expression]:
        return self._precision


class CompoundSymmetry(_Patterned):
    def _correlations(self, declarations: Declarations) -> tuple[np.ndarray, Expression]:
        others = len(self.mixing) - 1
        rho = self._scalar(declarations, "rho", "uniform(-1, 1)", 0.3, (-1 / others, 1))
        apart = -rho / (1 + others * rho) / (1 - rho)
        inverse = np.where(self.mixing == 1, apart + 1 / (1 - rho), np.array(apart))
        return inverse, -others * log(1 - rho) - log(1 + others * rho)

    def describe(self) -> str:
        return f"{super().describe()} Each has its own sd, and all pairs have the correlation rho."


class Toeplitz(_Patterned):
    """The partial autocorrelations are sampled, since any of them make a valid matrix.

    Durbin and Levinson's recursion gives each effect's regression on those before it.
    """

    def _correlations(self, declarations: Declarations) -> tuple[np.ndarray, Expression]:
        size = len(self.mixing)
        lags = [f"{self.name}:{lag}" for lag in range(1, size)]
        partials = declarations.array(
            "partial_rho", {"lag": lags}, "uniform(-1, 1)", 0.1, domain=(-1, 1)
        )
        residuals, variances = np.eye(size, dtype=object), [1.0]
        slopes: list[Expression] = []
        rhos: list[Expression] = [1]
        for k, partial in enumerate(partials, 1):
            slopes = [
                *(a - partial * b for a, b in zip(slopes, slopes[::-1], strict=True)),
                partial,
            ]
            rhos.append(sum(slope * rho for slope, rho in zip(slopes[::-1], rhos, strict=True)))
            residuals[k, :k] = [-slope for slope in slopes[::-1]]
            variances.append(variances[-1] * (1 - partial**2))
        declarations.report("rho", rhos[1:], {"rho_of": lags})
        precisions = np.array([1 / each for each in variances], object)
        return residuals.T * precisions @ residuals, -sum(map(log, variances[1:]))

    def describe(self) -> str:
        return f"{super().describe()} Each has its own sd, and each lag its own correlation rho."
