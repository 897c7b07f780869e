"""Everything that decides a chain besides the model and the seed, checked before any work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pmhmc.errors import InputError, suggest
from pmhmc.estimators.proposals import FixedLaw
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.lanes import lanes_to_hold
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.laws import parse_law
from pmhmc.samplers.methods import METHODS
from pmhmc.samplers.options import Count, Number, Options, TrajectoryOptions
from pmhmc.tuning.initial import flatten_init, initial_values

MOST_QUADRATURE_DIMENSIONS = 3
_TYPICAL_PARTICLES, _TYPICAL_STEPS = 16, 8


class _Common(BaseModel):
    model_config = ConfigDict(extra="forbid")

    n_particles: Count | Literal["auto"] = "auto"
    particles: Literal["independent", "lattice", "auto"] | None = None
    proposal: str = "fitted"
    draws: Count = 1000
    warmup: Annotated[int, Field(ge=0, le=2**40), Number] = 500
    init: Any = None


@dataclass(frozen=True)
class Settings:
    method: str
    options: Options
    n_particles: int | Literal["auto"]
    particles: str
    proposal: str | FixedLaw
    draws: int
    warmup: int
    init: dict[str, float]

    def canonical(self) -> dict[str, Any]:
        """Return the settings as JSON data, the same however they were spelt."""
        proposal = self.proposal
        if isinstance(proposal, FixedLaw):
            proposal = f"normal({proposal.mean!r}, {proposal.sd!r})"
        return vars(self) | {"options": self.options.model_dump(), "proposal": proposal}

    def _particles_per_group(self, model: Model) -> int:
        count = _TYPICAL_PARTICLES if self.n_particles == "auto" else self.n_particles
        if self.method == "marginal_hmc":
            count = 2 * _TYPICAL_PARTICLES
        if isinstance(model, FormulaModel) and not isinstance(self.proposal, FixedLaw):
            count *= model.n_components
        return count

    def estimated_cost(self, model: Model) -> float:
        """Return a rough count of operations, for running long chains first."""
        update = getattr(self.options, "theta_update", None)
        evaluations = 1.0 if update is None else 4.0
        if isinstance(self.options, TrajectoryOptions) and update in (None, "hmc"):
            evaluations += 1.5 * (self.options.n_steps or _TYPICAL_STEPS)
        elif update == "one_at_a_time" and self.method == "pm_slice":
            evaluations += len(model.parameters)
        per_evaluation = (model.n_rows + 2 * model.n_groups) * (
            self._particles_per_group(model) + 1
        )
        return (self.draws + self.warmup) * evaluations * per_evaluation

    def estimated_bytes(self, model: Model) -> int:
        per_particle = 6 * model.n_groups
        if isinstance(model, FormulaModel):
            padded_groups = WIDTH * lanes_to_hold(model.n_groups)
            per_particle = 6 * padded_groups * model.dimension + model.scratch_per_particle
        per_draw = 4 * len(model.parameter_names) + 16
        return 8 * (per_particle * self._particles_per_group(model) + per_draw * self.draws)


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
    wanted = reasons.removeprefix("it should be ").split(", unable")[0]
    raise InputError(f"{place[0]} is {given[str(place[0])]!r}, but should be {wanted}.")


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


def _check_method_applies(method: str, model: Model) -> None:
    if METHODS[method].needs_formulas and not isinstance(model, FormulaModel):
        raise InputError(
            f"{method} needs a model's formulas, which a hand-written estimator lacks."
        )
    dimension = model.dimension if isinstance(model, FormulaModel) else 0
    if method == "marginal_hmc" and dimension > MOST_QUADRATURE_DIMENSIONS:
        raise InputError(
            f"marginal_hmc integrates by quadrature, in at most {MOST_QUADRATURE_DIMENSIONS} "
            f"latent dimensions; this model has {dimension}. Use pm_hmc."
        )


def resolve_settings(model: Model, method: str, options: Mapping[str, Any]) -> Settings:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {type(model).__name__}; see pmhmc.load_model.")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    _check_method_applies(method, model)
    schema = METHODS[method].options
    known = [*schema.model_fields, *_Common.model_fields]
    for key in options:
        if key not in known:
            raise InputError(f"{method} has no option {key!r}. {suggest(key, known)}")
    shared = {key: item for key, item in options.items() if key in _Common.model_fields}
    common = _validated(_Common, shared, method)
    own = _validated(schema, {key: options[key] for key in options.keys() - shared.keys()}, method)

    n_particles, proposal = common.n_particles, _proposal(common.proposal, model)
    particles = common.particles or ("auto" if n_particles == "auto" else "independent")
    if not METHODS[method].has_particles:
        particles = "independent"
        n_particles, proposal = 1, "prior" if method == "joint_hmc" else "fitted"
    if not isinstance(model, FormulaModel):
        if particles == "lattice":
            raise InputError(
                "A hand-written estimator makes its own particles; leave that option out."
            )
        particles, proposal = "independent", "prior"
    init = flatten_init(model, common.init)
    initial_values(model, init)
    return Settings(
        method, own, n_particles, particles, proposal, common.draws, common.warmup, init
    )
