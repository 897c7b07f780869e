"""The scales of one factor's effects: their prior, their covariance and their reported form."""

import numpy as np

from calibration.design import Array, Grouped, orthonormaliser
from calibration.priors import ATANH_BOUNDS, LOG_SD_BOUNDS, PRIOR_SD


class Effects:
    """Each row of `scales` has the log sds from column `first`, then atanh of the correlation."""

    def __init__(self, term: Grouped, unit: float, first: int = 0, suffix: str = "") -> None:
        self.term, self._suffix, Z = term, suffix, term.Z
        if term.correlated and Z.shape[1] != 2:
            raise ValueError("The reference handles correlation between two effects only.")
        self.sds, self._atanh = list(range(first, first + Z.shape[1])), first + Z.shape[1]
        self.bounds = [LOG_SD_BOUNDS] * Z.shape[1] + [ATANH_BOUNDS] * term.correlated
        uncorrelated = np.diag((Z**2).mean(axis=0) ** -0.5)
        self._to_raw = unit * (orthonormaliser(Z) if term.correlated else uncorrelated)
        self.Z = Z @ self._to_raw

    def factor(self, scales: Array) -> Array:
        """Return the lower root of a level's covariance, for each row."""
        sds = np.exp(scales[:, self.sds])
        factor = sds[..., None] * np.eye(len(self.sds))
        if self.term.correlated:
            factor[:, 1, 0] = sds[:, 1] * np.tanh(scales[:, self._atanh])
            factor[:, 1, 1] = sds[:, 1] / np.cosh(scales[:, self._atanh])
        return factor

    def log_prior(self, scales: Array) -> Array:
        log_sds = scales[:, self.sds]
        total = (log_sds - 0.5 * (np.exp(log_sds) / PRIOR_SD) ** 2).sum(axis=1)
        if self.term.correlated:
            total -= 2 * np.log(np.cosh(scales[:, self._atanh]))
        return total

    def quantities(self, scales: Array) -> dict[str, Array]:
        raw, names = self._to_raw @ self.factor(scales), list(self.term.random)
        sds = np.linalg.norm(raw, axis=2)
        values = {f"sd[{name}{self._suffix}]": sd for name, sd in zip(names, sds.T, strict=True)}
        if self.term.correlated:
            covariance = (raw[:, 0] * raw[:, 1]).sum(axis=1)
            values[f"corr[{', '.join(names)}{self._suffix}]"] = covariance / sds.prod(axis=1)
        return values
