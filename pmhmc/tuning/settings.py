"""Everything that decides a chain besides the model and the seed, checked before any work."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pmhmc.errors import InputError, suggest
from pmhmc.estimators.proposals import FixedLaw
from pmhmc.models.base import FormulaModel, Model
from pmhmc.models.own.handwritten import lacks_gradients, no_gradients_error
from pmhmc.numerics.lanes import lanes_to_hold
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.laws import parse_law
from pmhmc.samplers.budget import Budget, counted_evaluations
from pmhmc.samplers.kinds import checked_arguments, method_named, method_of, without_path
from pmhmc.samplers.methods import Method, check_applies
from pmhmc.samplers.options import Count, Number, NutsOptions, Options, TrajectoryOptions
from pmhmc.samplers.own import Sampler
from pmhmc.tuning.initial import flatten_init, initial_values

_TYPICAL_PARTICLES, _TYPICAL_STEPS = 16, 8
# A budget ends early at this many draws, or at as many as fill this much memory.
MOST_TIMED_DRAWS, _MOST_TIMED_BYTES = 2_000_000, 2**29
_OPERATIONS_A_SECOND = 3e8  # only to rank chains with a budget among the others
_WITHOUT_PARTICLES = {"n_particles": 1, "particles": "independent", "proposal": "prior"}

# What the shared warm-up can give a method.
Help = Literal["start", "covariance", "proposal"]


class _Common(BaseModel):
    model_config = ConfigDict(extra="forbid")

    n_particles: Count | Literal["auto"] = "auto"
    particles: Literal["independent", "lattice", "auto"] | None = None
    proposal: str = "fitted"
    draws: Count = 1000
    budget: Any = None
    withhold: list[Help] = []
    warmup: Annotated[int, Field(ge=0, le=2**40), Number] = 500
    init: Any = None


@dataclass(frozen=True)
class Settings:
    """Plain data, unless it holds an `instance`: a method's classes are found by its name.

    With a `budget`, `draws` is the most that are made.
    """

    method: str
    arguments: dict[str, Any]  # the method's own options
    n_particles: int | Literal["auto"]
    particles: str
    proposal: str | FixedLaw
    draws: int
    warmup: int
    init: dict[str, float]
    budget: Budget | None = None
    instance: Sampler | None = None
    withheld: tuple[str, ...] = ()

    @cached_property
    def definition(self) -> Method:
        return method_named(self.method) if self.instance is None else method_of(self.instance)

    @cached_property
    def options(self) -> Options:
        return self.definition.options(**self.arguments)

    @property
    def given(self) -> tuple[str, ...]:
        """Which of a start near the mode, a covariance and a fitted proposal the method gets."""
        is_used = {
            "start": not self.needs_no_search,
            "covariance": not self.options.is_all_given,
            "proposal": self.proposal == "fitted",
        }
        return tuple(name for name in get_args(Help) if is_used[name] and name not in self.withheld)

    @property
    def needs_no_search(self) -> bool:
        """Whether nothing that the chain uses comes from the posterior's modes."""
        has_particles = self.n_particles != "auto" and self.particles == "independent"
        has_start = bool(self.init) or "start" in self.withheld
        has_shape = self.options.is_all_given or "covariance" in self.withheld
        return has_particles and has_start and has_shape and self.proposal != "fitted"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def canonical(self) -> dict[str, Any]:
        """Return the settings as JSON data, the same however they were spelt."""
        proposal = self.proposal
        if isinstance(proposal, FixedLaw):
            proposal = f"normal({proposal.mean!r}, {proposal.sd!r})"
        length: dict[str, Any] = {"draws": self.draws}
        if budget := self.budget:
            length = {"budget": budget.amount if budget.unit == "seconds" else str(budget)}
        return {
            "method": without_path(self.method),
            "options": dict(self.arguments),
            "n_particles": self.n_particles,
            "particles": self.particles,
            "proposal": proposal,
            **length,
            **({"withhold": list(self.withheld)} if self.withheld else {}),
            "warmup": self.warmup,
            "init": self.init,
        }

    def _particles_per_group(self, model: Model) -> int:
        count = _TYPICAL_PARTICLES if self.n_particles == "auto" else self.n_particles
        if self.method == "marginal_hmc":
            count = 2 * _TYPICAL_PARTICLES
        if isinstance(model, FormulaModel) and not isinstance(self.proposal, FixedLaw):
            count *= model.n_components
        return count

    def estimated_cost(self, model: Model) -> float:
        """Return a rough count of operations, for running long chains first."""
        rows = model.n_rows + 2 * model.n_groups
        if budget := self.budget:
            return budget.amount * (_OPERATIONS_A_SECOND if budget.unit == "seconds" else rows)
        update = getattr(self.options, "theta_update", None)
        evaluations = 1.0 if update is None else 4.0
        if isinstance(self.options, TrajectoryOptions) and update in (None, "hmc"):
            evaluations += 1.5 * (self.options.n_steps or _TYPICAL_STEPS)
        elif isinstance(self.options, NutsOptions):
            evaluations += 3 * _TYPICAL_STEPS
        elif update == "one_at_a_time" and self.method == "pm_slice":
            evaluations += len(model.parameters)
        per_evaluation = rows * (self._particles_per_group(model) + 1)
        return (self.draws + self.warmup) * evaluations * per_evaluation

    def estimated_bytes(self, model: Model) -> int:
        per_particle = 6 * model.n_groups
        if isinstance(model, FormulaModel):
            padded_groups = WIDTH * lanes_to_hold(model.n_groups)
            per_particle = 6 * padded_groups * model.dimension + model.scratch_per_particle
        if isinstance(
            self.options, NutsOptions
        ):  # three vectors a level of its tree, and a dozen more
            per_particle += (3 * self.options.max_depth + 15) * per_particle // 6
        for_particles = 8 * per_particle * self._particles_per_group(model)
        return for_particles + _bytes_per_draw(model) * self.draws


def _bytes_per_draw(model: Model) -> int:
    return 8 * (4 * len(model.parameter_names) + 16)


def _validated(schema: type[BaseModel], given: Mapping[str, Any], method: str) -> Any:
    try:
        return schema(**given)
    except ValidationError as error:
        problems = error.errors()
    place = problems[0]["loc"]
    reasons = " or ".join(
        problem["msg"].removeprefix("Value error, ").removeprefix("Input should be ")
        for problem in problems
        if problem["loc"][:1] == place[:1]
    )
    if not place:
        raise InputError(f"For {method}, {reasons}.")
    if place[0] not in given:
        raise InputError(f"{method} needs the option {place[0]!r}.")
    wanted = reasons.removeprefix("it should be ").split(", unable")[0]
    raise InputError(f"{place[0]} is {given[str(place[0])]!r}, but should be {wanted}.")


def _budget(given: Any) -> Budget:
    if isinstance(given, Budget):
        return given
    try:
        count = counted_evaluations(given)
        amount = float(count or given)
    except (TypeError, ValueError):
        count, amount = None, math.nan
    if isinstance(given, bool) or not 0 < amount < math.inf:
        raise InputError(
            f'budget is {given!r}, but should be seconds, or a count such as "50000 evaluations".'
        )
    return Budget(amount, "evaluations" if count else "seconds")


def _proposal(text: str, model: Model) -> str | FixedLaw:
    if text in ("fitted", "prior"):
        return text
    if "(" not in text:
        choices = ["fitted", "prior", "normal(0, 3)"]
        raise InputError(f"There is no proposal {text!r}. {suggest(text, choices)}")
    name, numbers = parse_law(text, "The proposal")
    if name != "normal" or len(numbers) != 2 or numbers[1] <= 0:
        raise InputError(f"The proposal is {text!r}; a fixed one is normal(mean, sd), with sd > 0.")
    if not isinstance(model, FormulaModel):
        raise InputError("A hand-written estimator has its own proposal; leave that option out.")
    return FixedLaw(*numbers[:2])  # type: ignore[arg-type]


def _proposal_without_particles(method: str, given: str | None) -> str:
    """A grid's common proposal reaches these methods too, so one that is idle is no mistake."""
    is_fitted = method == "marginal_hmc" or (method != "joint_hmc" and given == "fitted")
    return "fitted" if is_fitted else "prior"


def _own_arguments(method: str, definition: Method, given: Mapping[str, Any]) -> dict[str, Any]:
    if definition.sampler:
        return checked_arguments(definition.sampler, given, list(_Common.model_fields))
    known = [*definition.options.model_fields, *_Common.model_fields]
    for key in given:
        if key not in known:
            raise InputError(f"{method} has no option {key!r}. {suggest(key, known)}")
    return _validated(definition.options, given, method).model_dump()


def resolve_settings(model: Model, method: str | Sampler, options: Mapping[str, Any]) -> Settings:
    """`options` holds the common ones, `budget` among them, and the method's own."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {type(model).__name__}; see pmhmc.load_model.")
    shared = {key: item for key, item in options.items() if key in _Common.model_fields}
    own = {key: item for key, item in options.items() if key not in shared}
    if isinstance(method, Sampler):
        instance, definition, method = method, method_of(method), type(method).__name__
        for key in own:
            raise InputError(
                f"There is no option {key!r} here: a sampler's own go to {method}(...). "
                + suggest(key, _Common.model_fields)
            )
    else:
        instance, definition = None, method_named(method)
        check_applies(method, definition, model)
        own = _own_arguments(method, definition, own)
    common = _validated(_Common, shared, method)
    draws, budget = common.draws, None if common.budget is None else _budget(common.budget)
    if budget:
        if "draws" in shared:
            raise InputError("A budget stands in place of draws. Give one of the two.")
        draws = min(MOST_TIMED_DRAWS, _MOST_TIMED_BYTES // _bytes_per_draw(model))

    if model.is_plain:  # a grid's common options for particles reach it too, and are idle
        common = common.model_copy(update=_WITHOUT_PARTICLES)
    n_particles, proposal = common.n_particles, _proposal(common.proposal, model)
    particles = common.particles or ("auto" if n_particles == "auto" else "independent")
    if not definition.has_particles:
        particles = "independent"
        n_particles, proposal = 1, _proposal_without_particles(method, shared.get("proposal"))
    if not isinstance(model, FormulaModel):
        if particles == "lattice":
            raise InputError(
                "A hand-written estimator makes its own particles; leave that option out."
            )
        particles, proposal = "independent", "prior"
    if "proposal" in common.withhold and proposal == "fitted" and method != "marginal_hmc":
        proposal = "prior"
    init = flatten_init(model, common.init)
    initial_values(model, init)
    settings = Settings(
        method,
        own,
        n_particles,
        particles,
        proposal,
        draws,
        common.warmup,
        init,
        budget,
        instance,
        tuple(name for name in get_args(Help) if name in common.withhold),
    )
    if settings.options.needs_gradients and lacks_gradients(model):
        raise no_gradients_error(model, method)
    return settings
