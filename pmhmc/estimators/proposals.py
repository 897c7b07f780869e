"""The laws from which particles can be drawn."""

from dataclasses import dataclass, replace

import numpy as np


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
    """exp(b'x - x'Ax / 2) for each group and component, a stand-in for the group's likelihood.

    b = shifts + responses @ (values[positions] - anchor), and A = curvatures.
    """

    curvatures: np.ndarray
    shifts: np.ndarray
    responses: np.ndarray
    positions: np.ndarray
    anchor: np.ndarray

    @classmethod
    def flat(cls, n_groups: int, n_components: int, dimension: int) -> "Sites":
        """Sites that leave the latent law as the proposal."""
        shape = (n_groups, n_components, dimension)
        return cls(
            curvatures=np.zeros((*shape, dimension)),
            shifts=np.zeros(shape),
            responses=np.zeros((*shape, 0)),
            positions=np.zeros(0, np.int64),
            anchor=np.zeros(0),
        )

    def tempered(self, powers: np.ndarray) -> "Sites":
        """Raise each group's and component's site to its own power."""
        return replace(
            self,
            curvatures=self.curvatures * powers[..., None, None],
            shifts=self.shifts * powers[..., None],
            responses=self.responses * powers[..., None, None],
        )


Proposal = Sites | FixedLaw
