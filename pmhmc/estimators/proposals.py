"""The laws from which particles can be drawn."""

from dataclasses import dataclass, field, replace

import numpy as np

from pmhmc.estimators.blocks import Layout
from pmhmc.estimators.design import PackedDesign, pack_design
from pmhmc.numerics.lanes import lane_zeros


@dataclass(frozen=True)
class FixedLaw:
    """Normal(mean, sd) in every latent dimension."""

    mean: float
    sd: float
    divides_by_q: bool = True


# With one particle this makes u the latent variables, and the estimate their joint density with y.
CENTRED = FixedLaw(0.0, 1.0, divides_by_q=False)


@dataclass(frozen=True)
class Features:
    """The parameters that sites follow: as log(value - floor) where the floor is finite."""

    positions: np.ndarray
    floors: np.ndarray

    def at(self, values: np.ndarray) -> np.ndarray:
        features, is_logged = values[self.positions], np.isfinite(self.floors)
        features[is_logged] = np.log((features - self.floors)[is_logged])
        return features


@dataclass(frozen=True)
class Sites:
    """exp(s (b'x - x'Ax / 2)) for each group and component, a stand-in for the group's likelihood.

    With d = features - anchor, and eta the linear predictors of the group's rows,

        A = curvatures,
        b = shifts + responses @ d + the sum over rows of row_responses * eta,
        s = powers * exp(power_responses @ d), for as many features as it has columns.

    That is exact for Gaussian rows, whatever their coefficients and their noise.
    """

    curvatures: np.ndarray
    shifts: np.ndarray
    powers: np.ndarray
    responses: np.ndarray
    power_responses: np.ndarray
    row_responses: np.ndarray  # in lanes, as (row and predictor, component, dimension)
    features: Features
    anchor: np.ndarray
    outer: tuple["OuterSites", ...] = ()  # for any further grouping factors

    @classmethod
    def flat(cls, n_groups: int, n_components: int, dimension: int) -> "Sites":
        """Sites that leave the latent law as the proposal."""
        shape = (n_groups, n_components, dimension)
        return cls(
            curvatures=np.zeros((*shape, dimension)),
            shifts=np.zeros(shape),
            powers=np.ones(shape[:2]),
            responses=np.zeros((*shape, 0)),
            power_responses=np.zeros((*shape[:2], 0)),
            row_responses=lane_zeros(0, n_components, dimension),
            features=Features(np.zeros(0, np.int64), np.zeros(0)),
            anchor=np.zeros(0),
        )

    def tempered(self, powers: np.ndarray) -> "Sites":
        """Raise each group's and component's site to its own power."""
        return replace(self, powers=self.powers * powers)


@dataclass(frozen=True)
class OuterSites:
    """Sites for the levels of a further factor.

    A level's rows are its links to effects of the factors before it, each with that effect as its
    predictor.
    """

    sites: Sites
    layout: Layout
    links: PackedDesign
    # (level, site), orthogonal. If it is empty, each level is its own site.
    basis: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def flat(cls, n_levels: int, dimension: int) -> "OuterSites":
        layout = Layout(np.zeros(0, np.int64), n_levels)
        links = pack_design(layout, np.zeros((0, 1, 0)))
        return cls(Sites.flat(n_levels, 1, dimension), layout, links)


@dataclass(frozen=True)
class Refitted:
    """Laplace's sites, found anew at every evaluation by climbs from fixed `starts`.

    They depend on theta alone, so the estimate is unbiased. Its gradient leaves that dependence
    out, which matters only as far as the estimate is noisy, and never to exactness.
    """

    starts: np.ndarray  # (group, component, dimension)
    outer: tuple[OuterSites, ...] = ()


# Where theta has several modes, the region around each has its own sites.
RegionalSites = tuple[Sites, ...]
Base = Sites | RegionalSites | Refitted | FixedLaw


@dataclass(frozen=True)
class Lattice:
    """Particles on a randomly shifted lattice over `base`, which by default is the latent law."""

    base: Base | None
    widening: float


Proposal = Base | Lattice
