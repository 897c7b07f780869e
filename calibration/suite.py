"""The models of a config, with their references."""

from dataclasses import asdict
from functools import cache
from pathlib import Path

from calibration.summary import TAILS, WANTED_ERROR, Reference
from pmhmc.grid.computed_references import compute_reference
from pmhmc.grid.config.loading import Request, load_config
from pmhmc.grid.given_references import given_reference
from pmhmc.grid.recipes import load_recipe
from pmhmc.models.base import Model

SUITE = Path(__file__).parent.parent / "configs" / "suite.yaml"
# A job's kind is this, and then the model's label.
PREFIX = "suite "


def suite_kinds(path: Path) -> list[str]:
    return [PREFIX + label for label in load_config(Request(str(path))).models]


@cache
def suite_model(path: Path, kind: str) -> tuple[Model, Reference]:
    config, label = load_config(Request(str(path))), kind.removeprefix(PREFIX)
    model = load_recipe(config, label)[1]
    given = given_reference(config, label, model.parameter_names)
    given = given or asdict(compute_reference(model))
    errors = {name: squared**0.5 for name, squared in given.get("error", {}).items()}
    quantiles = {}
    for name, pairs in given.get("quantiles", {}).items():
        nearest = {min((abs(each / 100 - p), each, value) for each, value in pairs) for p in TAILS}
        # A quantile is found or rounded less exactly than a mean.
        error = max(errors.get(name, 0), WANTED_ERROR)
        quantiles[name] = sorted([each / 100, value, error] for _, each, value in nearest)
    errors = {name: errors.get(name, WANTED_ERROR) for name in given["mean"]}
    doubts = [] if errors or quantiles else [f"no values ({given['note']})"]
    ess = max([*errors.values(), 1e-6]) ** -2
    return model, Reference(
        given["mean"], given["sd"], errors, ess, doubts=doubts, quantiles=quantiles
    )
