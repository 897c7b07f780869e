"""The record that the stages of the shared warm-up pass on, and what each of them is given."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pmhmc.estimators.target import Likelihood, new_tally
from pmhmc.models.base import Model
from pmhmc.parameters.scalars import Parameter, to_theta
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.budget import Account, Limit
from pmhmc.samplers.chain import OnBlock
from pmhmc.samplers.options import Options
from pmhmc.tuning.climbing import Mode
from pmhmc.tuning.noise import ParticleChoice, Point
from pmhmc.tuning.objective import Objective
from pmhmc.tuning.options import WORK
from pmhmc.tuning.settings import Settings


@dataclass(frozen=True)
class Context:
    """`on_block` is called often, and may raise. A stage cuts its work short at the `limit`."""

    rng: np.random.Generator
    on_block: OnBlock
    limit: Limit


@dataclass(frozen=True)
class JumpTrial:
    """What importance sampling found out about the mixture proposal."""

    progress: float = 0.0  # the share of an independent draw that one jump makes
    is_irregular: bool = False  # whether the posterior is far from what its curvature promised


@dataclass(frozen=True)
class Plan:
    """A chain without a `schedule` tunes its own moves, from `centre` and `covariance`."""

    model: Model
    settings: Settings
    options: Options
    account: Account
    parameters: list[Parameter]
    initial_values: np.ndarray
    particles: ParticleChoice
    objective: Objective | None = None
    modes: list[Mode] = field(default_factory=list)  # far apart, and the heaviest first
    n_regions: int = 1  # the heaviest modes, which have sites of their own
    is_search_unfinished: bool = False  # whether new modes were still turning up at its end
    points: list[Point] = field(default_factory=list)  # scattered around those, in turn
    exact_likelihood: Callable[[], Likelihood] | None = None
    schedule: Schedule | None = None
    trial: JumpTrial = JumpTrial()

    @property
    def blends(self) -> bool:
        """Whether this is the default sampler, with all its moves."""
        is_helped = not {"start", "covariance"} & set(self.settings.withheld)
        can_blend = self.settings.definition.can_blend
        return can_blend and self.settings.options.leaves_all_to_tuning and is_helped

    @property
    def warmup(self) -> int:
        """The unit in which the stages' work is measured."""
        return max(self.settings.warmup, WORK.least_warmup)

    @property
    def has_multimodal_groups(self) -> bool:
        return any(mode.has_multimodal_groups for mode in self.modes[: self.n_regions])

    @property
    def centre(self) -> np.ndarray:
        if self.modes and "start" not in self.settings.withheld:
            return self.modes[0].theta
        return to_theta(self.parameters, self.initial_values)

    @property
    def covariance(self) -> np.ndarray:
        if self.modes and "covariance" not in self.settings.withheld:
            return self.modes[0].basis @ self.modes[0].basis.T
        return np.eye(len(self.parameters))

    def assembly(
        self, theta: np.ndarray, rng: np.random.Generator, tally: np.ndarray | None = None
    ) -> Assembly:
        """Without a `tally`, it gets one of its own."""
        return Assembly(
            self.model,
            self.parameters,
            self.particles.proposal,
            self.particles.count,
            theta,
            rng,
            new_tally() if tally is None else tally,
            self.exact_likelihood,
            self.schedule,
            self.particles.is_quiet,
        )
