"""The methods that run on a model, each with the options that the config's four places give it."""

from dataclasses import dataclass
from typing import Any

from pmhmc.errors import InputError, suggest
from pmhmc.grid.config.loading import Config, has_control_characters
from pmhmc.grid.config.schema import MethodEntry, ModelEntry, without_rivals
from pmhmc.grid.config.sweeps import Variant, expand
from pmhmc.grid.recipes import OwnCode, located
from pmhmc.grid.store.swept import key_parts
from pmhmc.samplers.kinds import method_named
from pmhmc.samplers.methods import METHODS


@dataclass(frozen=True)
class Row:
    """One method on one model: a cell for each N and seed."""

    model: str
    method: Variant[MethodEntry]
    kind: str  # as the config has it
    located_kind: str
    code: OwnCode | None
    has_particles: bool
    particle_counts: list[int | str]
    options: dict[str, Any]


def rows_of(config: Config, label: str) -> list[Row]:
    model = config.models[label]
    rows = [
        _row(config, model, method)
        for base in config.grid.methods | model.entry.methods
        for method in _variants(config, model, base)
    ]
    if not rows:
        raise model.mistake("the grid is empty for this model. Add a method under `methods`.")
    return rows


def _variants(config: Config, model: Variant[ModelEntry], base: str) -> list[Variant[MethodEntry]]:
    """What the model says of a method wins. So to fix a key there is to stop its sweep."""
    general = config.grid.methods.get(base, MethodEntry())
    special = model.entry.methods.get(base, MethodEntry())
    place = ("models", model.base) * (base in model.entry.methods) + ("methods", base)
    nearer = special.options() | ({"kind": special.kind} if special.kind else {})
    kept = without_rivals(general.sweep or {}, [*nearer, *(special.sweep or {})])
    inherited = {key: values for key, values in kept.items() if key_parts(key)[0] not in nearer}
    sweep = inherited | (special.sweep or {})
    farther = without_rivals(general.options(), [*nearer, *(special.sweep or {})])
    entry = MethodEntry.model_validate({"kind": general.kind, **farther, **nearer, "sweep": sweep})
    written_at = dict.fromkeys(inherited.keys() - (special.sweep or {}).keys(), ("methods", base))
    variants = expand(base, entry, config.document, place, config.grid.limits.cells, written_at)
    for method in variants:
        with method.blame():
            _check_method(config, base, method.entry.kind or base)
    return [] if (general.skip if special.skip is None else special.skip) else variants


def _check_method(config: Config, label: str, kind: str) -> None:
    if not label.strip() or has_control_characters(label):
        raise InputError(f"{label!r} cannot label a method. Use printable text.")
    if kind not in METHODS and ":" not in kind:
        labels = [other for other in config.grid.methods if kind == label != other]
        hint = " A label of your own needs a `kind`." if kind == label else ""
        known = dict.fromkeys([*METHODS, *labels])
        raise InputError(
            f"unknown method {kind!r}. {suggest(kind, known)}{hint} "
            "A sampler of your own is written as file.py:Name."
        )


def _row(config: Config, model: Variant[ModelEntry], method: Variant[MethodEntry]) -> Row:
    kind, own = method.entry.kind or method.base, method.entry.options()
    with method.blame("kind"):
        located_kind = located(config, kind)
        has_particles = method_named(located_kind).has_particles
    heads = {key_parts(key)[0]: key for key in model.values}
    shared = model.entry.chain_options()
    for key in (shared.keys() - (without_rivals(shared, own).keys() - own.keys())) & heads.keys():
        raise model.mistake(
            f"{heads[key]} is swept, but the method {method.base!r} overrules it. "
            "Sweep it under the methods instead."
        )
    options = config.grid.chain_options()
    for nearer in (shared, own):
        options = without_rivals(options, nearer) | nearer
    counts = options.pop("n_particles", None)
    if not has_particles:
        if own.get("n_particles", [1]) not in ([1], ["auto"]):
            raise method.mistake(f"{kind} has no particles. Remove its `n_particles`.")
        counts = [1]
    if counts is None:
        raise method.mistake(
            "no N is given. Add a line such as `n_particles: [1, 16, 64]` or `n_particles: auto`."
        )
    code = OwnCode.read(located_kind) if ":" in kind else None
    return Row(model.label, method, kind, located_kind, code, has_particles, counts, options)
