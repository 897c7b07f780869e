"""The keys of a config, and the form of their values."""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WrapValidator,
    model_validator,
)

from pmhmc.samplers.budget import counted_evaluations

_RIVALS = {"draws": "budget", "budget": "draws"}
_SECONDS_IN = {
    "ms": 1e-3,
    **dict.fromkeys(["", "s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86400),
}


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not yes or no")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _distinct(values: list[int]) -> list[int]:
    if not values:
        raise ValueError("the list is empty, and so the grid would be. Give at least one value")
    ordered = sorted(values)
    for value, following in pairwise(ordered):
        if value == following:
            raise ValueError(f"{value} is listed twice. Keep one")
    return ordered


def _not_auto(value: Any) -> Any:
    if isinstance(value, str) and not value.isdecimal():
        raise ValueError(f"expected a whole number or auto, but found {value!r}")
    return value


def _numbers_or_auto(value: Any, handler: Any) -> list[int | str]:
    counts = _listed(value)
    if counts.count("auto") > 1:
        raise ValueError("auto is listed twice. Keep one")
    numbers = [_not_auto(count) for count in counts if count != "auto"]
    return ["auto"] * ("auto" in counts) + (handler(numbers) if counts != ["auto"] else [])


def without_rivals(options: Mapping[str, Any], nearer: Iterable[str]) -> dict[str, Any]:
    """A nearer `budget` puts out `draws`, and the other way round."""
    beaten = {_RIVALS.get(key) for key in nearer}
    return {key: value for key, value in options.items() if key not in beaten}


def _seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return _not_boolean(value)
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", value):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    amount = re.fullmatch(r"(\d+\.?\d*) *([a-z]*)", value.lower())
    if amount and amount[2] in _SECONDS_IN:
        return float(amount[1]) * _SECONDS_IN[amount[2]]
    raise ValueError(f"{value!r} is not a duration. Write it as 90s, 10min, 2h or 02:00:00")


def _time_or_count(value: Any, handler: Any) -> float | str:
    if count := counted_evaluations(value):
        return f"{count} evaluations"
    try:
        seconds = _seconds(value)
    except ValueError as error:
        raise ValueError(f"{error}, or count the cost, as in 50000 evaluations") from None
    return handler(seconds)


def _bytes(value: Any) -> Any:
    from dask.utils import parse_bytes

    if isinstance(value, str) and re.fullmatch(r"\d+\.?\d* *([kmgt]i?)?b?", value.lower()):
        return parse_bytes(value)
    raise ValueError(f"{value!r} is not an amount of memory. Write it as 500 MB or 4 GiB")


def _blank_as_empty(value: Any) -> Any:
    return {} if value is None else value


def _listed_as_mapping(value: Any) -> Any:
    """`methods: [pm_hmc, pm_mh]` is short for a mapping with no options."""
    if isinstance(value, str | list) and all(isinstance(name, str) for name in _listed(value)):
        return {name: {} for name in _listed(value)}
    return _blank_as_empty(value)


Whole = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]
Seeds = Annotated[list[Whole], BeforeValidator(_listed), AfterValidator(_distinct)]
Counts = Annotated[list[Count], BeforeValidator(_listed), AfterValidator(_distinct)]
CountsOrAuto = Annotated[Counts, WrapValidator(_numbers_or_auto), PlainSerializer(list)]
Duration = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=1e8)]
TimeOrCount = Annotated[Duration, WrapValidator(_time_or_count), PlainSerializer(lambda each: each)]
Aids = Annotated[
    list[Literal["start", "covariance", "proposal"]],
    BeforeValidator(_listed),
    AfterValidator(lambda aids: sorted(set(aids))),
]
Memory = Annotated[int, BeforeValidator(_bytes)]


class Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class ChainOptions(BaseModel):
    """What can be set for the whole grid, for a model, for a method, or for a model's method."""

    n_particles: CountsOrAuto | None = None
    particles: str | None = None
    draws: Count | None = None
    budget: TimeOrCount | None = None  # seconds, or "50000 evaluations"
    warmup: Whole | None = None
    proposal: str | None = None
    init: dict[str, Any] | None = None
    withhold: Aids | None = None

    @model_validator(mode="after")
    def _refuse_two_lengths(self) -> Self:
        if self.draws is not None and self.budget is not None:
            raise ValueError("`budget` stands in place of `draws`. Keep one of the two here")
        return self

    def chain_options(self) -> dict[str, Any]:
        return self.model_dump(include=set(ChainOptions.model_fields), exclude_none=True)


class SweptEntry(ChainOptions):
    sweep: dict[str, Any] | None = None


class MethodEntry(SweptEntry):
    """Keys other than these are the method's own options, which the sampler validates."""

    model_config = ConfigDict(extra="allow")
    kind: str | None = None
    skip: bool | None = None

    def options(self) -> dict[str, Any]:
        return self.chain_options() | (self.model_extra or {})


Methods = Annotated[
    dict[str, Annotated[MethodEntry, BeforeValidator(_blank_as_empty)]],
    BeforeValidator(_listed_as_mapping),
]


class ReferenceFile(Closed):
    file: str
    entry: str | None = None


class WrittenReference(Closed):
    posterior: dict[str, Any]
    method: str | None = None
    exact: bool = False


def _reference(value: Any) -> Any:
    if not isinstance(value, dict):
        return None if value is None else ReferenceFile.model_validate({"file": value})
    if not value.keys() & WrittenReference.model_fields:
        return ReferenceFile.model_validate(value)
    if value.keys() & ReferenceFile.model_fields or not value.get("posterior"):
        raise ValueError(
            "give either `file` and perhaps its `entry`, or `posterior` and perhaps `method` "
            "and `exact`, as in {posterior: {theta: {mean: 1.3, sd: 0.2}}}"
        )
    return WrittenReference.model_validate(value)


class ModelEntry(SweptEntry):
    """Keys other than these are the model's own arguments, which the model validates."""

    model_config = ConfigDict(extra="allow")
    kind: str | None = None
    data: str | None = None
    methods: Methods = {}
    reference: Annotated[ReferenceFile | WrittenReference | None, BeforeValidator(_reference)] = (
        None
    )


class Study(Closed):
    kind: str | None = None
    model: str = "gaussian"
    n_particles: Counts = [2**power for power in range(14)]
    repeats: Annotated[Whole, Field(ge=2)] = 50
    step_size: Annotated[float, BeforeValidator(_not_boolean), Field(gt=0, le=1e6)] = 0.1
    n_steps: Count = 10
    seed: Whole = 1


class Limits(Closed):
    cells: Count = 20_000
    memory_per_cell: Memory = 4 * 2**30
    timeout: Duration | None = None
    retries: Whole = 2


class Grid(ChainOptions, Closed):
    name: str | None = None
    seeds: Seeds = [1, 2, 3, 4]
    rank_by: Literal["seconds", "evaluations"] = "seconds"
    models: Annotated[
        dict[str, Annotated[ModelEntry, BeforeValidator(_blank_as_empty)]],
        BeforeValidator(_blank_as_empty),
    ] = {}
    methods: Methods = {}
    studies: Annotated[
        dict[str, Annotated[Study, BeforeValidator(_blank_as_empty)]],
        BeforeValidator(_listed_as_mapping),
    ] = {}
    limits: Annotated[Limits, BeforeValidator(_blank_as_empty)] = Limits()
    cluster: Any = None  # its kind decides its schema
