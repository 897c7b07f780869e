"""The one record of what the shared warm-up decided."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pmhmc.estimators.target import Likelihood, new_tally
from pmhmc.models.base import Model
from pmhmc.parameters.scalars import Parameter
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.budget import Account
from pmhmc.samplers.options import Options
from pmhmc.tuning.objective import Objective
from pmhmc.tuning.particles import ParticleChoice
from pmhmc.tuning.settings import Settings

# Below this, a chain can start from any u.
_NEGLIGIBLE_COUPLING = 0.05


@dataclass(frozen=True)
class WeighedMode:
    """A mode on the sampler's scales, with its share of the posterior."""

    theta: np.ndarray
    root: np.ndarray
    log_height: float
    share: float


@dataclass(frozen=True)
class Plan:
    """A chain without a `schedule` tunes its own moves, from `centre` and `covariance`."""

    model: Model
    settings: Settings
    options: Options
    parameters: list[Parameter]
    particles: ParticleChoice
    centre: np.ndarray
    covariance: np.ndarray
    starts: list[np.ndarray]
    burn_in: int
    account: Account
    modes: list[WeighedMode] = field(default_factory=list)
    n_regions: int = 1  # the heaviest modes, which have sites of their own
    has_rivals: bool = False  # whether some group's latent variable has several modes
    is_search_unfinished: bool = False  # whether new modes were still turning up at its end
    schedule: Schedule | None = None
    objective: Objective | None = None
    exact_likelihood: Callable[[], Likelihood] | None = None

    @property
    def tally(self) -> np.ndarray:
        return self.account.tally

    @property
    def is_quiet(self) -> bool:
        noise = self.particles.noise
        return noise is not None and noise.coupling < _NEGLIGIBLE_COUPLING

    def assembly(self, theta: np.ndarray, rng: np.random.Generator) -> Assembly:
        choices = (self.parameters, self.particles.proposal, self.particles.count)
        tally = new_tally()
        return Assembly(
            self.model,
            *choices,
            theta,
            rng,
            tally,
            self.exact_likelihood,
            self.schedule,
            self.is_quiet,
        )
