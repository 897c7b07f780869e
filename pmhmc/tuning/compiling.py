"""Compiling all that a run will call before it starts, so that its timings leave that out."""

import numpy as np

from pmhmc.estimators.prober import probe_groups, probe_rows
from pmhmc.estimators.proposals import FixedLaw, Lattice, Refitted
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.ahead import compile_module, compiled_ahead
from pmhmc.parameters.scalars import to_theta
from pmhmc.samplers.assembly import Assembly
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.mixture import Basin, MappedStudent, Mixture, Region, visit_points
from pmhmc.samplers.triangular_map import TriangularMap
from pmhmc.tuning.initial import initial_values
from pmhmc.tuning.settings import Settings

# The modules with most to compile, in the order in which the miniature needs them.
_ESTIMATORS = "estimators", "law site_proposal importance"
_TRANSPORT = "estimators.effects", "cholesky tape constraints transport products"
_BLEND = "samplers", "triangular_map mixture independence split hamiltonian refresh blend chain"
_WARM_UP = "estimators", "group_peaks prober lattice shards"
# The generated code and the settings' shapes for which this process has done so.
_DONE: set[tuple] = set()


def _any_schedule(theta: np.ndarray) -> Schedule:
    root = np.eye(len(theta))
    region = Region(
        Basin(theta, root, 0.0),
        TriangularMap.linear(theta, root, 0),
        (MappedStudent(1.0, 1, root.diagonal()),),
    )
    return Schedule(Mixture((region,)))


def _modules(package: str, names: str) -> list[str]:
    return [f"pmhmc.{package}.{name}" for name in names.split()]


def compile_routines(model: Model, settings: Settings, cores: int = 1) -> None:
    model = model.merged
    blends = settings.definition.can_blend and settings.options.leaves_all_to_tuning
    modules = _modules(*_BLEND) * blends
    if isinstance(model, FormulaModel):
        transport = _modules(*_TRANSPORT) * bool(model.structures)
        modules = _modules(*_ESTIMATORS) + transport + modules + _modules(*_WARM_UP)
    with compiled_ahead(modules, cores):
        _build_in_miniature(model, settings, blends)


def _build_in_miniature(model: Model, settings: Settings, blends: bool) -> None:
    method, options = settings.definition, settings.options
    fixed = settings.proposal if isinstance(settings.proposal, FixedLaw) else None
    code = model.estimators.generated if isinstance(model, FormulaModel) else None
    model.report(np.zeros((0, len(model.parameters))))
    moves = method.sampler or (method, repr(options))
    has_terms = isinstance(model, FormulaModel) and bool(model.estimators.terms)
    if (key := (type(model), code, has_terms, moves, fixed, settings.particles)) in _DONE:
        return
    theta = to_theta(model.parameters, initial_values(model, settings.init))
    parts = Assembly(model, model.parameters, fixed, 1, theta, np.random.default_rng(0))
    parts.exact_likelihood = lambda: model.closed_form_likelihood() or model.likelihood(None, 1)
    if blends:
        parts.schedule = _any_schedule(theta)
        visit_points.compile()
    else:
        options = options.for_multimodal_groups(len(theta))
    method.build(parts, options).run(0)
    if isinstance(model, FormulaModel):
        estimators, parts.schedule = model.estimators, None
        model.likelihood(Refitted(estimators.flat_sites().shifts), 1)
        probe_groups.compile()
        if settings.particles != "independent" or not model.is_log_concave:
            model.likelihood(Lattice(None, 1.0), 1)
        compile_module("pmhmc.estimators.shards")  # which a larger N may call for
    if has_terms:
        probe_rows.compile()
        for module in _modules(*_TRANSPORT):
            compile_module(module)
    _DONE.add(key)
