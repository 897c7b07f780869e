"""Which rows of the data make a model's likelihood, or its gradient, unusable."""

import numpy as np

from pmhmc.estimators.latent import LatentEstimators
from pmhmc.estimators.prober import Prober
from pmhmc.models.base import FormulaModel, Model
from pmhmc.numerics.lanes import lane_zeros

# Trial latents are draws from the latent law, with its sds multiplied by these.
_TRIAL_SPREADS = np.geomspace(0.1, 10, 24)
_MOST_ROWS_NAMED = 5


def rows_alone(
    estimators: LatentEstimators, design: np.ndarray, values: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate estimators whose groups are single rows, at `points`: (point, dimension).

    Returns the log densities, (row, point), and their slopes in x and then in the values.
    """
    layout, rows, dimension = estimators.layout, estimators.new_rows(len(points)), points.shape[1]
    evaluate, packed = estimators.row_densities(rows), layout.pack_rows(design)
    rows.values[: len(values)], rows.latents[:] = values, points.T[:, :, None]
    logs = lane_zeros(layout.n_blocks, len(points))
    slopes = lane_zeros(layout.n_blocks, len(points), dimension + len(values))
    for block, own in enumerate(packed):
        coefficients = slice(own.shape[1])
        rows.predictors[:], rows.gradient[:] = values[coefficients] @ own, 0.0
        evaluate(block)
        by_x, by_value = slopes[block, :, :dimension], slopes[block, :, dimension:]
        with np.errstate(all="ignore"):
            logs[block] = rows.log_densities + np.log(rows.factors)
            by_x[:], by_value[:] = rows.latent_slopes.swapaxes(0, 1), rows.gradient
            by_value[:, rows.scalar_positions] += rows.scalar_slopes.swapaxes(0, 1)
            by_predictor = rows.predictor_slopes + rows.predictor_gradient
            by_value[:, coefficients] += np.einsum("pel,ejl->pjl", by_predictor, own)
    return layout.unpack_groups(logs), layout.unpack_groups(slopes)


def one_group_a_row(
    model: FormulaModel, columns: np.ndarray, design: np.ndarray
) -> LatentEstimators:
    """Return estimators with the model's formulas and these rows, for `rows_alone`."""
    generated, codes = model.estimators.generated, np.arange(len(columns))
    return LatentEstimators(generated, len(model.parameters), codes, columns, design)


def _trial_latents(model: FormulaModel, values: np.ndarray) -> np.ndarray:
    means, scales, _ = Prober(model.estimators).law_at(values)
    noise = np.random.default_rng(0).normal(size=(len(_TRIAL_SPREADS), means.shape[1]))
    noise *= _TRIAL_SPREADS[:, None]
    with np.errstate(all="ignore"):
        return np.concatenate(means[:, None] + np.vstack([noise, -noise]) @ np.tril(scales).mT)


def _name_rows(model: FormulaModel, faulty: np.ndarray) -> str:
    positions = np.flatnonzero(faulty)
    if len(positions) == len(faulty) > 1:
        return "every row"
    name = getattr(model, "_row_name", lambda position: f"row {position + 1} of those in use")
    more = len(positions) - _MOST_ROWS_NAMED
    return ", ".join(map(name, positions[:_MOST_ROWS_NAMED])) + f" and {more} more" * (more > 0)


def describe_faults(model: Model, values: np.ndarray) -> str | None:
    """Say which rows have no usable likelihood or gradient at any of several latent values.

    Parameters
    ----------
    model : Model
        One that is not made from formulas has no rows to tell of.
    values : array
        The natural values of `model.parameters`.

    Returns
    -------
    str or None
        Whole sentences, or None if no row is at fault.
    """
    if not isinstance(model, FormulaModel):
        return None
    model, values = model.merged_from[0] if model.merged_from else model, np.asarray(values, float)
    points = _trial_latents(model, values)
    if not np.isfinite(points).all():
        return "The latent variable's mean or sd is not finite."
    columns, design = model.rows_as_arrays()
    estimators = one_group_a_row(model, columns, design)
    usable, infinite = np.zeros((2, model.n_rows), bool)
    smooth = np.zeros((model.n_rows, points.shape[1] + len(values)), bool)
    for some in np.array_split(points, len(points) // 4):  # a few at a time, to spare memory
        logs, slopes = rows_alone(estimators, design, values, some)
        usable |= np.isfinite(logs).any(axis=1)
        infinite |= np.isposinf(logs).any(axis=1)
        smooth |= (np.isfinite(logs)[:, :, None] & np.isfinite(slopes)).any(axis=1)

    faults = {"zero or undefined": ~usable & ~infinite, "infinite": ~usable & infinite}
    sentences = [
        f"The likelihood is {fault} in {_name_rows(model, rows)}, at every latent value tried."
        for fault, rows in faults.items()
        if rows.any()
    ]
    if (rough := usable[:, None] & ~smooth).any():
        names = np.array([*model.latent_names, *(each.name for each in model.parameters)])
        sentences.append(
            f"The gradient in {', '.join(names[rough.any(axis=0)])} is not finite in "
            f"{_name_rows(model, rough.sum(axis=1) > 0)}."
        )
    if not sentences:
        return None
    return " ".join([*sentences, "Look there for a log, a root or a division of 0 or less."])
