"""The joint posteriors of series, maps and a pedigree, in coordinates that suit NUTS.

Most are sampled in the eigenbasis of the effects' prior, with each component centred by the share
of its precision that the data give. That share, and the start, come from a pilot estimate of the
scales, which the peers get for nothing, as they do the eigenvectors.
"""

from abc import ABC, abstractmethod
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from benchmarks.datasets import data_path, model_spec
from benchmarks.peers.posteriors import Maths, Values, log_normal, whitening
from calibration.structured.covariances import intrinsic, random_walk, relationship

NUMPY = Maths(np.exp, np.log, lambda x: np.logaddexp(0, x), np.logaddexp, np.dot)
_RAIN_INFORMATION = 0.18  # a typical p (1 - p)


def _half_normal(maths: Maths, log_sd: Any, scale: float) -> Any:
    return log_normal(maths.exp(log_sd), scale) + log_sd.sum()


def _log_shares(maths: Maths, logit: Any) -> tuple[Any, Any]:
    """Return log p and log (1 - p). Their sum is the log density of a uniform p's logit."""
    return -maths.softplus(-logit), -maths.softplus(logit)


def _series_scales(maths: Maths, scales: Any, sd_scale: float) -> tuple[Any, Any]:
    """Return rho and the log prior, from the innovations' log sd and the logit of (1 + rho) / 2."""
    up, down = _log_shares(maths, scales[1])
    log_sd = scales[0] - (up + down + np.log(4)) / 2
    return 2 * maths.exp(up) - 1, _half_normal(maths, log_sd, sd_scale) + up + down


def _reported_series(scales: np.ndarray, term: str) -> dict[str, np.ndarray]:
    rho = np.tanh(scales[..., 1] / 2)
    return {f"sd[{term}]": np.exp(scales[..., 0]) / np.sqrt(1 - rho**2), f"rho[{term}]": rho}


class Centring:
    """Normal effects, each centred on its mean as far as its `information` outweighs its prior."""

    def __init__(self, pilot_log_sds: np.ndarray, information: np.ndarray) -> None:
        self.pilot, prior = pilot_log_sds, np.exp(-2 * pilot_log_sds)
        self.share, self.spread = information / (information + prior), (information + prior) ** -0.5

    def deviations(self, maths: Maths, latent: Any, mean: Any, log_sds: Any) -> tuple[Any, Any]:
        """Return the effects less their mean, and the latents' log density."""
        stretch = maths.exp((1 - self.share) * (log_sds - self.pilot))
        deviations = stretch * (self.spread * latent - self.share * mean)
        return deviations, log_normal(deviations * maths.exp(-log_sds)) - (
            self.share * log_sds
        ).sum()


class Structured(ABC):
    """`scales` are sampled as their distance from `pilot`, and the coefficients are whitened."""

    pilot: np.ndarray

    def __init__(self, dataset: str, *covariates: str) -> None:
        self.table, self.terms = pd.read_csv(data_path(dataset)), ["Intercept", *covariates]
        design = self.table.assign(Intercept=1.0)[self.terms].to_numpy(float)
        self.to_beta = whitening(design, True)
        self.design = design @ self.to_beta

    @property
    def start(self) -> dict[str, np.ndarray]:
        sizes = {"coefficients": len(self.terms), "scales": len(self.pilot), "latent": self.size}
        return {name: np.zeros(size) for name, size in sizes.items()}

    @property
    @abstractmethod
    def size(self) -> int:
        """That of the latents."""

    @abstractmethod
    def effects(self, maths: Maths, values: Values) -> tuple[Any, Any]:
        """Return what the likelihood reads, and the log density of the scales and latents."""

    @abstractmethod
    def log_likelihood(self, maths: Maths, values: Values, predictor: Any) -> Any: ...

    @abstractmethod
    def reported_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]: ...

    def log_density(self, maths: Maths, values: Values) -> Any:
        values = values | {"scales": values["scales"] + self.pilot}
        predictor, log_prior = self.effects(maths, values)
        log_prior += log_normal(maths.dot(self.to_beta, values["coefficients"]), 10)
        return log_prior + self.log_likelihood(maths, values, predictor)

    def reported(self, draws: Values) -> dict[str, np.ndarray]:
        beta = np.moveaxis(draws["coefficients"] @ self.to_beta.T, -1, 0)
        named = {f"beta[{term}]": each for term, each in zip(self.terms, beta, strict=True)}
        return named | self.reported_scales(draws["scales"] + self.pilot)


class InEigenbasis(Structured):
    def use_basis(self, basis: np.ndarray, information: np.ndarray) -> None:
        """`basis` has orthonormal columns, and `information` is each row's."""
        self.basis, self.rotated_design = np.ascontiguousarray(basis), basis.T @ self.design
        self.centring = Centring(self.spectrum(NUMPY, self.pilot)[0], information @ basis**2)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @abstractmethod
    def spectrum(self, maths: Maths, scales: Any) -> tuple[Any, Any]:
        """Return the components' log sds, and the scales' log prior."""

    def correction(self, maths: Maths, scales: Any, log_sds: Any, components: Any) -> Any:
        """Return the effects' log density less that of independent components."""
        return 0

    def effects(self, maths: Maths, values: Values) -> tuple[Any, Any]:
        log_sds, log_prior = self.spectrum(maths, values["scales"])
        mean = maths.dot(self.rotated_design, values["coefficients"])
        components, log_latents = self.centring.deviations(maths, values["latent"], mean, log_sds)
        log_latents += self.correction(maths, values["scales"], log_sds, components)
        fixed = maths.dot(self.design, values["coefficients"])
        return fixed + maths.dot(self.basis, components), log_prior + log_latents


class Cases(Structured):
    def log_likelihood(self, maths: Maths, values: Values, predictor: Any) -> Any:
        expected = np.asarray(self.table.get("expected", 1.0))
        return (
            self.table["cases"].to_numpy(float) * predictor - expected * maths.exp(predictor)
        ).sum()


class Polio(Cases, InEigenbasis):
    """Cosines diagonalise an AR(1)'s precision, but for its first and last element."""

    pilot = np.array([-0.4, 1.3])

    def __init__(self, dataset: str) -> None:
        super().__init__(dataset, "trend", "cosine", "sine")
        steps = np.diff(np.eye(len(self.table)), axis=0)
        self.roughness, basis = np.linalg.eigh(steps.T @ steps)
        self.use_basis(basis, self.table["cases"].to_numpy(float))

    def spectrum(self, maths: Maths, scales: Any) -> tuple[Any, Any]:
        rho, log_prior = _series_scales(maths, scales, 2)
        return scales[0] - maths.log((1 - rho) ** 2 + rho * self.roughness) / 2, log_prior

    def correction(self, maths: Maths, scales: Any, log_sds: Any, components: Any) -> Any:
        rho, ends = _series_scales(maths, scales, 2)[0], maths.dot(self.basis[[0, -1]], components)
        squares = rho * (1 - rho) * log_normal(ends) * maths.exp(-2 * scales[0])
        return squares + maths.log(1 - rho**2) / 2 + (log_sds - scales[0]).sum()

    def reported_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]:
        return _reported_series(scales, "ar1(month)")


class Tokyo(InEigenbasis):
    pilot = np.log([0.01])

    def __init__(self, dataset: str) -> None:
        super().__init__(dataset)
        variances, basis = np.linalg.eigh(random_walk(len(self.table), 2, is_cyclic=True))
        self.log_sds = np.log(variances[1:]) / 2
        self.use_basis(basis[:, 1:], _RAIN_INFORMATION * self.table["years"].to_numpy())

    def spectrum(self, maths: Maths, scales: Any) -> tuple[Any, Any]:
        return scales[0] + self.log_sds, _half_normal(maths, scales, 0.1)

    def log_likelihood(self, maths: Maths, values: Values, predictor: Any) -> Any:
        rainy, years = self.table[["rainy", "years"]].to_numpy(float).T
        return (rainy * predictor - years * maths.log(1 + maths.exp(predictor))).sum()

    def reported_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]:
        return {"sd[rw2(day)]": np.exp(scales[..., 0])}


class Map(Cases):
    """The scales are the log sd and the logit of the spatial share."""

    def __init__(self, dataset: str) -> None:
        super().__init__(dataset, *["outdoors"] * (dataset == "scotland"))
        self.pilot = np.array([np.log(0.54 if dataset == "scotland" else 0.2), 1.9])
        pairs = pd.read_csv(model_spec(dataset)["matrices"]["W"]).dropna()
        first, second = (pd.Index(self.table["area"]).get_indexer(pairs[name]) for name in pairs)
        self.adjacency = np.zeros((len(self.table),) * 2)
        self.adjacency[first, second] = self.adjacency[second, first] = 1
        self.information = self.table["cases"].to_numpy(float) + 0.25

    def log_variances(self, maths: Maths, scales: Any) -> tuple[Any, Any, Any]:
        """Return those of the spatial and of the independent part, and the scales' log prior."""
        spatial, rest = _log_shares(maths, scales[1])
        log_prior = _half_normal(maths, scales[0], 2) + spatial + rest
        return 2 * scales[0] + spatial, 2 * scales[0] + rest, log_prior

    def reported_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]:
        sd, odds = np.moveaxis(np.exp(scales), -1, 0)
        return {"sd[bym2(area)]": sd, "spatial[bym2(area)]": odds / (1 + odds)}


class SpectralMap(Map, InEigenbasis):
    """Both parts have the same eigenvectors, so one latent serves an area."""

    def __init__(self, dataset: str) -> None:
        super().__init__(dataset)
        variances, basis = np.linalg.eigh(intrinsic(self.adjacency))
        self.variances = np.maximum(variances, 0)
        self.use_basis(basis, self.information)

    def spectrum(self, maths: Maths, scales: Any) -> tuple[Any, Any]:
        spatial, rest, log_prior = self.log_variances(maths, scales)
        return maths.log(maths.exp(spatial) * self.variances + maths.exp(rest)) / 2, log_prior


class SparseMap(Map):
    """The usual form, by differences between neighbours, for a connected map.

    The spatial part's sd is applied to it to the power 1 - `centring`.
    """

    def __init__(self, dataset: str, centring: float) -> None:
        super().__init__(dataset)
        assert connected_components(self.adjacency)[0] == 1
        self.pairs, self.share = np.nonzero(np.triu(self.adjacency)), centring
        laplacian = np.diag(self.adjacency.sum(axis=1)) - self.adjacency
        self.scaling = np.exp(np.log(np.linalg.pinv(laplacian, 1e-10).diagonal()).mean())
        pilot = np.full(len(self.table), self.pilot[0] - np.logaddexp(0, self.pilot[1]) / 2)
        self.centring = Centring(pilot, self.information)

    @property
    def size(self) -> int:
        return 2 * len(self.table)

    def effects(self, maths: Maths, values: Values) -> tuple[Any, Any]:
        n, (spatial, rest, log_prior) = len(self.table), self.log_variances(maths, values["scales"])
        stretch = maths.exp(self.share * (self.pilot[0] - spatial / 2))
        field = stretch * values["latent"][:n]
        # The field's mean is a standard normal that nothing else reads.
        log_prior += self.scaling * log_normal(field[self.pairs[0]] - field[self.pairs[1]])
        log_prior += n * log_normal(field.mean()) + n * maths.log(stretch)
        mean = maths.dot(self.design, values["coefficients"])
        mean += maths.exp(spatial / 2) * (field - field.mean())
        own, log_latents = self.centring.deviations(maths, values["latent"][n:], mean, rest / 2)
        return mean + own, log_prior + log_latents


class Volatility(Structured):
    """Log sigma is centred at every `gap`th day, and non-centred on the bridges between those.

    The scales are the series' two, and then its mean.
    """

    pilot = np.array([-2.7, 5.6, 0])

    def __init__(self, dataset: str, gap: int) -> None:
        super().__init__(dataset)
        self.gap, self.blocks = gap, -(-len(self.table) // gap)
        padding = 0, self.blocks * gap - len(self.table)
        self.y, self.is_seen = (
            np.pad(each, padding).reshape(self.blocks, gap)
            for each in (self.table["change"].to_numpy(), np.ones(len(self.table)))
        )

    @property
    def size(self) -> int:
        return self.blocks * (self.gap + 1) + 1

    def effects(self, maths: Maths, values: Values) -> tuple[Any, Any]:
        scales, gap, days = values["scales"], self.gap, np.arange(self.gap + 1)
        (rho, log_prior), sd = _series_scales(maths, scales, 1), maths.exp(scales[0])
        powers = rho**days
        knots = 0.1 * values["latent"][: self.blocks + 1] - scales[2]
        noise = values["latent"][self.blocks + 1 :].reshape((self.blocks, gap))
        jumps, reach = knots[1:] - powers[gap] * knots[:-1], (powers[:-1] ** 2).sum()
        log_prior += (log_normal(jumps) / reach + log_normal(knots[0]) * (1 - rho**2)) / sd**2
        log_prior += (maths.log(1 - rho**2) - self.blocks * maths.log(reach)) / 2
        log_prior += log_normal(noise) + log_normal(scales[2], 10) - (self.blocks + 1) * scales[0]
        # A free path from one knot, moved by its regression on how far it misses the next.
        lags = days - days[1:, None]
        paths = powers[np.abs(lags)] * (lags >= 0)
        pull = maths.dot(paths[:, gap], paths[:, :gap]) / reach
        bridges = maths.dot(noise, sd * (paths[:, :gap] - paths[:, gap:] * pull))
        line = scales[2] + knots[:-1, None] * powers[:-1] + jumps[:, None] * pull
        return line + bridges, log_prior

    def log_likelihood(self, maths: Maths, values: Values, predictor: Any) -> Any:
        squares = (self.y - self.to_beta[0, 0] * values["coefficients"][0]) ** 2
        return -(self.is_seen * (predictor + 0.5 * squares * maths.exp(-2 * predictor))).sum()

    def reported_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]:
        mean = {"beta_sigma[Intercept]": scales[..., 2]}
        return mean | _reported_series(scales, "sigma:ar1(day)")


def _relationship(pedigree: pd.DataFrame, animals: pd.Series) -> np.ndarray:
    known = {animal: [p for p in two if pd.notna(p)] for animal, *two in pedigree.to_numpy()}
    order = pd.Index(TopologicalSorter(known).static_order())
    parents = pedigree.set_index(pedigree.columns[0]).reindex(order)
    table = relationship(np.column_stack([order.get_indexer(parents[name]) for name in parents]))
    return table[np.ix_(*[order.get_indexer(animals)] * 2)]


class Gryphon(Structured):
    """The animals' effects are integrated out, in the eigenbasis of their relationship.

    The scales are the log sds of the animals, mothers, years and residuals.
    """

    pilot, factors = np.log([1.5, 1.05, 1, 1.3]), ("mother", "year")

    def __init__(self, dataset: str) -> None:
        super().__init__(dataset, "male")
        pedigree = pd.read_csv(model_spec(dataset)["matrices"]["P"])
        self.variances, self.basis = np.linalg.eigh(_relationship(pedigree, self.table["animal"]))
        levels = [pd.get_dummies(self.table[name]).to_numpy(float) for name in self.factors]
        self.factor_of = np.repeat([1, 2], [each.shape[1] for each in levels])
        self.levels = np.ascontiguousarray(self.basis.T @ np.hstack(levels))
        self.y = self.table["weight"].to_numpy() @ self.basis
        self.rotated_design = self.basis.T @ self.design
        noise = np.exp(2 * self.pilot[0]) * self.variances + np.exp(2 * self.pilot[3])
        weighted = self.levels.T / noise
        information = weighted @ self.levels
        self.centring = Centring(self.pilot[self.factor_of], information.diagonal())
        # Each effect is centred on how far it stands in for the coefficients.
        precision = information + np.diag(np.exp(-2 * self.pilot[self.factor_of]))
        regression = np.linalg.solve(precision, weighted @ self.rotated_design)
        self.level_design = regression / self.centring.share[:, None]

    @property
    def size(self) -> int:
        return len(self.factor_of)

    def effects(self, maths: Maths, values: Values) -> tuple[Any, Any]:
        scales, coefficients = values["scales"], values["coefficients"]
        mean = maths.dot(self.level_design, coefficients)
        own, log_prior = self.centring.deviations(
            maths, values["latent"], mean, scales[self.factor_of]
        )
        predictor = maths.dot(self.rotated_design, coefficients) + maths.dot(self.levels, own)
        return predictor, log_prior + _half_normal(maths, scales, 5)

    def log_likelihood(self, maths: Maths, values: Values, predictor: Any) -> Any:
        variances = maths.exp(2 * values["scales"])
        noise = variances[0] * self.variances + variances[3]
        return -0.5 * ((self.y - predictor) ** 2 / noise + maths.log(noise)).sum()

    def reported_scales(self, scales: np.ndarray) -> dict[str, np.ndarray]:
        names = [*(f"sd[Intercept|{name}]" for name in ("animal", *self.factors)), "sigma"]
        return dict(zip(names, np.moveaxis(np.exp(scales), -1, 0), strict=True))


def structured_posterior(dataset: str, **options: Any) -> Structured:
    own = {"sp500": Volatility, "polio": Polio, "tokyo": Tokyo, "gryphon": Gryphon}
    return own.get(dataset, SparseMap if options else SpectralMap)(dataset, **options)
