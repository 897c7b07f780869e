"""The cost of an evaluation, counted and not timed, so that a seed tunes alike on any machine.

The unit is about a nanosecond of a 2023 processor. Only ratios matter.
"""

from pmhmc.models.base import FormulaModel, Model

# Starting up, storing and diagnosing, shared out over the draws of a run of the usual length.
FOR_EACH_DRAW = 6000.0
USUAL_DRAWS = 4000
# A gradient, in values.
GRADIENT = 1.7
_PYTHON_CALL, _SCALAR_TERM = 20_000.0, 20.0


def evaluation(model: Model, n_particles: int, is_refitted: bool = False) -> float:
    """Return the cost of one value of the estimate."""
    if model.has_compiled_density:
        return _SCALAR_TERM * len(model.parameters)
    if not isinstance(model, FormulaModel):
        return _PYTHON_CALL + _SCALAR_TERM * model.n_rows * n_particles
    estimators = model.estimators
    n_particles += is_refitted * 2 * estimators.refitting_particles
    # The factors are the measured costs of a row, a latent variable and a coefficient.
    latents = model.n_groups * estimators.dimension
    rows = model.n_rows * max(estimators.n_predictors, 1)
    for_each_particle = 0.8 * rows * estimators.dimension + 3 * latents
    shared = rows * (1 + 0.4 * estimators.coefficients_per_row)
    shared += estimators.transport_work
    return shared + estimators.n_components * (6 * latents + n_particles * for_each_particle)


def of_a_particle(model: Model) -> float:
    """Return the cost of one counted evaluation, among many in a value."""
    return evaluation(model, 16) / 16
