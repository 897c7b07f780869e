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
        raise NotImplementedError

    @property
    def keeps_plain_scales(self) -> bool:
        """Whether an option is in units of theta, which must then be the plain log or logit."""
        raise NotImplementedError


class HamiltonianOptions(Options):
    step_size: Positive | None = None
    n_steps: Count | None = None
    mass: Literal["unit", "diag", "dense"] = "dense"
    target_acceptance: Annotated[float, Field(gt=0, lt=1)] = 0.8

    @property
    def is_all_given(self) -> bool:
        return self.mass == "unit" and bool(self.step_size and self.n_steps)

    @property
    def keeps_plain_scales(self) -> bool:
        return self.mass == "unit"


class PseudoMarginalOptions(HamiltonianOptions):
    integrator: Literal["strang", "exponential"] = "strang"


class NoseHooverOptions(HamiltonianOptions):
    thermostat: Literal["both", "theta"] = "both"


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
        for name in idle:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} does not apply to theta_update {self.theta_update!r}")
        return self

    @property
    def is_all_given(self) -> bool:
        return super().is_all_given or self.scale is not None

    @property
    def keeps_plain_scales(self) -> bool:
        return super().keeps_plain_scales or self.scale is not None


class GibbsOptions(BlockOptions):
    theta_update: Literal["joint", "one_at_a_time", "hmc", "slice"] = "one_at_a_time"
