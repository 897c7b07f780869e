"""The methods' options. One that is left out, or None, is tuned in warm-up."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _refuse_truth_values(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError("it should be a number")
    return given


Number = BeforeValidator(_refuse_truth_values)
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), Number]
Count = Annotated[int, Field(ge=1, le=2**40), Number]


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @property
    def is_all_given(self) -> bool:
        """Whether the moves need no knowledge of the posterior's shape."""
        return False

    @property
    def keeps_plain_scales(self) -> bool:
        """Whether an option is in units of theta, which must then be the plain log or logit."""
        return True

    @property
    def needs_gradients(self) -> bool:
        """Whether that is known beforehand. If not, the first gradient asked for tells."""
        return False

    @property
    def leaves_all_to_tuning(self) -> bool:
        """Whether nothing is given that describes the paper's trajectories."""
        return not self.model_dump(exclude_defaults=True, exclude={"target_acceptance"})

    def for_multimodal_groups(self, n_parameters: int) -> Self:
        return self


class Arguments(Options):
    """For a `Sampler`, whose constructor checks them."""

    model_config = ConfigDict(extra="allow", frozen=True)


class TrajectoryOptions(Options):
    step_size: Positive | None = None
    n_steps: Count | None = None
    mass: Literal["unit", "diag", "dense"] = "dense"
    target_acceptance: Annotated[float, Field(gt=0, lt=1)] | None = None
    hops: Annotated[int, Field(ge=0, le=2**40), Number] | None = None

    @property
    def is_all_given(self) -> bool:
        return self.mass == "unit" and bool(self.step_size and self.n_steps)

    @property
    def keeps_plain_scales(self) -> bool:
        return self.mass == "unit"

    @property
    def needs_gradients(self) -> bool:
        return True

    def for_multimodal_groups(self, n_parameters: int) -> Self:
        """Near a zero of the density no step is small enough, so a high rate costs too much."""
        if self.step_size:
            return self
        hops = min(10 * n_parameters, 60) if self.hops is None else self.hops
        acceptance = self.target_acceptance or 0.65
        return self.model_copy(update={"hops": hops, "target_acceptance": acceptance})


class HamiltonianOptions(TrajectoryOptions):
    integrator: Literal["strang", "exponential"] | None = None

    @property
    def chosen_integrator(self) -> str:
        """The paper's goes with a given step size. The other is better at the long tuned steps."""
        return self.integrator or ("strang" if self.step_size else "exponential")


class NoseHooverOptions(TrajectoryOptions):
    thermostat: Literal["both", "theta"] = "both"


class NutsOptions(Options):
    """Stan's defaults."""

    target_acceptance: Annotated[float, Field(gt=0, lt=1)] = 0.8
    max_depth: Annotated[int, Field(ge=1, le=20), Number] = 10

    @property
    def keeps_plain_scales(self) -> bool:
        return False

    @property
    def needs_gradients(self) -> bool:
        return True


class WalkOptions(Options):
    scale: Positive | None = None

    @property
    def is_all_given(self) -> bool:
        return self.scale is not None

    @property
    def keeps_plain_scales(self) -> bool:
        return self.is_all_given


class CorrelatedOptions(WalkOptions):
    correlation: Annotated[float, Field(ge=0, lt=1)] | None = None


class BlockOptions(HamiltonianOptions):
    """For methods that update theta and the rest in turn."""

    theta_update: Literal["joint", "one_at_a_time", "hmc", "slice"] = "joint"
    scale: Positive | None = None

    @model_validator(mode="after")
    def _refuse_idle_options(self) -> Self:
        idle = ["scale"] if self.theta_update == "hmc" else list(HamiltonianOptions.model_fields)
        for name in (*idle, "hops"):
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} does not apply to theta_update {self.theta_update!r}")
        return self

    @property
    def is_all_given(self) -> bool:
        return super().is_all_given or self.scale is not None

    @property
    def keeps_plain_scales(self) -> bool:
        return super().keeps_plain_scales or self.scale is not None

    @property
    def needs_gradients(self) -> bool:
        return self.theta_update == "hmc"


class GibbsOptions(BlockOptions):
    theta_update: Literal["joint", "one_at_a_time", "hmc", "slice"] = "one_at_a_time"
