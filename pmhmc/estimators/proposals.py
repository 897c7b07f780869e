"""The laws from which particles can be drawn."""

from dataclasses import dataclass, replace

import numpy as np

from pmhmc.estimators.effects.transport import JointSite
from pmhmc.estimators.features import Features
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
    joint: JointSite | None = None  # for the effects without particles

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
            features=Features.none(),
            anchor=np.zeros(0),
        )

    def tempered(self, powers: np.ndarray | float, joint_power: float = 1.0) -> "Sites":
        """Raise each group's and component's site to its own power, and the joint site to one."""
        joint = self.joint and self.joint.tempered(joint_power)
        return replace(self, powers=self.powers * powers, joint=joint)


@dataclass(frozen=True)
class Refitted:
    """Laplace's sites, found anew at every evaluation by climbs from fixed `starts`.

    They depend on theta alone, so the estimate is unbiased. Its gradient leaves that dependence
    out, which matters only as far as the estimate is noisy, and never to exactness.
    """

    starts: np.ndarray  # (group, component, dimension)
    joints: tuple[JointSite | None, ...] = (None,)  # by region
    frozen: tuple[Sites, ...] = ()  # the sites that these stand in for


# Where theta has several modes, the region around each has its own sites.
RegionalSites = tuple[Sites, ...]
Base = Sites | RegionalSites | Refitted | FixedLaw


@dataclass(frozen=True)
class Lattice:
    """Particles on a randomly shifted lattice over `base`, which by default is the latent law."""

    base: Base | None
    widening: float


Proposal = Base | Lattice
