"""The reference for many levels with few binary rows each, whose effects no normal law fits.

Independent chains of non-centred HMC run side by side, and their scatter gives the error. A
position is a row: the log sds, and then u.
"""

from dataclasses import replace

import numpy as np

from calibration.crossed.design import CrossedDesign
from calibration.crossed.posterior import CrossedPosterior
from calibration.design import Array, Rows
from calibration.priors import PRIOR_SD
from calibration.summary import Reference, summarise

# Importance sampling over all effects at once fails with many more levels than this.
MOST_LEVELS = 60
CHAINS, WINDOWS, WINDOW, ROUND, MOST_ROUNDS = 32, 4, 30, 100, 20
STEPS, ACCEPTANCE = 24, 0.85
# Each trajectory's step is scaled by a draw from this range, for the tails that need short ones.
JITTER = (0.3, 1.3)
# How far a mean may drift from the chains' first halves to their second, in standard errors.
LARGEST_DRIFT = 4.5


def suits_chains(design: CrossedDesign) -> bool:
    is_plain = {len(term.random) for term in design.terms} == {1}
    return is_plain and design.family in ("bernoulli", "binomial", "poisson")


def needs_chains(design: CrossedDesign) -> bool:
    has_many_levels = sum(term.n_groups for term in design.terms) > MOST_LEVELS
    return has_many_levels and design.family == "bernoulli" and suits_chains(design)


class Chains:
    def __init__(self, posterior: CrossedPosterior, rng: np.random.Generator) -> None:
        self.posterior, self.rng, design = posterior, rng, posterior.design
        self.k, self._p = len(design.terms), len(design.fixed)
        sizes = [self._p, *(term.n_groups for term in design.terms)]
        self._terms = np.repeat(np.eye(self.k + 1), sizes, axis=0)[:, 1:]
        self._transposed = posterior.columns.T.tocsr()
        self._rows = Rows(*(column[:, None] for column in design.rows))
        self._offset = (posterior.population.X @ posterior.population.centre)[:, None]
        # The coefficients start near their prior's centre, and the sds from small to large.
        self.spread = np.r_[np.full(self.k, 0.5), np.full(self._p, 0.1), np.ones(sum(sizes[1:]))]
        self.position = self.spread * rng.normal(size=(CHAINS, len(self.spread)))
        self.position[:, : self.k] = rng.uniform(-1, 2, (CHAINS, self.k))
        self.step = 0.05

    def _parts(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the sds, each element of u's multiplier, and the predictor."""
        sds = np.exp(position[:, : self.k])
        loadings = sds @ self._terms.T
        loadings[:, : self._p] = PRIOR_SD
        eta = self._offset + self.posterior.columns @ (loadings * position[:, self.k :]).T
        return sds, loadings, eta

    def log_density(self, position: Array) -> Array:
        eta, u = self._parts(position)[2], position[:, self.k :]
        rows = self.posterior.family.kernel(self._rows, eta, {}).sum(axis=0)
        return rows - 0.5 * (u * u).sum(axis=1) + self.posterior.log_prior(position[:, : self.k])

    def gradient(self, position: Array) -> Array:
        (sds, loadings, eta), u = self._parts(position), position[:, self.k :]
        score = self.posterior.family.slopes(self._rows, eta, {})[0]
        pulls = loadings * (self._transposed @ score).T
        return np.hstack([(pulls * u) @ self._terms + 1 - (sds / PRIOR_SD) ** 2, pulls - u])

    def advance(self) -> float:
        """Take one trajectory in each chain, and return the share accepted."""
        steps = self.step * self.rng.uniform(*JITTER, (CHAINS, 1)) * self.spread
        first = self.rng.normal(size=self.position.shape)
        position, momentum = self.position, first + steps / 2 * self.gradient(self.position)
        for left in reversed(range(STEPS)):
            position = position + steps * momentum
            momentum += (steps if left else steps / 2) * self.gradient(position)
        gain = self.log_density(position) - self.log_density(self.position)
        gain += 0.5 * (first**2 - momentum**2).sum(axis=1)
        accepted = gain > -self.rng.exponential(size=CHAINS)
        self.position = np.where(accepted[:, None], position, self.position)
        return float(accepted.mean())

    def warm_up(self) -> None:
        for window in range(WINDOWS):
            visited = []
            for _ in range(WINDOW):
                acceptance = self.advance()
                self.step *= np.exp((acceptance - ACCEPTANCE) / (1 + window))
                visited.append(self.position)
            if window < WINDOWS - 1:
                self.spread = np.std(visited[WINDOW // 2 :], axis=(0, 1))

    def quantities(self) -> dict[str, Array]:
        beta = (
            self.posterior.population.centre + PRIOR_SD * self.position[:, self.k :][:, : self._p]
        )
        return self.posterior.quantities(self.position[:, : self.k], beta)


@np.errstate(all="ignore")
def compute_chain_reference(posterior: CrossedPosterior, seed: int = 0) -> Reference:
    """Return the posterior's summary, and whatever casts doubt on it."""
    chains, draws = Chains(posterior, np.random.default_rng(seed)), []
    chains.warm_up()
    for _ in range(MOST_ROUNDS):
        for _ in range(ROUND):
            chains.advance()
            draws.append(chains.quantities())
        values = {name: np.concatenate([each[name] for each in draws]) for name in draws[0]}
        count = CHAINS * len(draws)
        found = summarise(values, np.full(count, 1 / count), np.arange(count) % CHAINS)
        if len(draws) > ROUND and found.is_precise:
            break
    halves = np.reshape(list(values.values()), (len(values), 2, -1, CHAINS)).mean(axis=2)
    changes = halves[:, 1] - halves[:, 0]
    drift = np.abs(changes.mean(axis=1) / changes.std(axis=1, ddof=1)).max() * np.sqrt(CHAINS)
    found = found.demanding({f"a drift of {drift:.1f} standard errors": drift <= LARGEST_DRIFT})
    return replace(found, ess=found.largest_errors[0] ** -2)
