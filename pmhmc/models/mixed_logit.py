"""Panel discrete choice: each person has their own coefficients, normal or a mixture of normals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmhmc.data import ChoiceDesign, build_choice_design, read_table
from pmhmc.models.arguments import whole_number
from pmhmc.models.base import FormulaModel, Priors
from pmhmc.models.declarations import Declarations, root_mean_squares, unit_information_sds
from pmhmc.models.mixed.coefficients import PRIOR_WIDTH
from pmhmc.symbolic.expressions import (
    Component,
    Expression,
    Formulas,
    column,
    latent,
    log_sum_exp,
    predictor,
    softplus,
)

_UNAVAILABLE_UTILITY = -1e30


def _log_probability(design: ChoiceDesign) -> tuple[Expression, np.ndarray]:
    """Return the log probability of a situation's choice, and the columns that it reads."""
    n_situations, n_rivals, dimension = design.random.shape
    advantages = []
    for j in range(n_rivals):
        advantage = sum(latent(d) * column(j * dimension + d) for d in range(dimension))
        if design.fixed_names:
            advantage += predictor(j)
        if not design.available[:, j].all():
            advantage += column(n_rivals * dimension + j)
        advantages.append(advantage)
    handicaps = np.where(design.available, 0.0, _UNAVAILABLE_UTILITY)
    columns = np.hstack([design.random.reshape(n_situations, -1), handicaps])
    normaliser = softplus(advantages[0]) if n_rivals == 1 else log_sum_exp(0, *advantages)
    return -normaliser, columns


class MixedLogit(FormulaModel):
    """A model of repeated choices, in which each person has their own coefficients.

    A fit reports the `mean` and `sd` of the random coefficients, which are independent within a
    component, the shared coefficients `beta`, and a mixture's `weight`.

    Parameters
    ----------
    data : path, DataFrame or mapping of columns
        A long table, with a row for each alternative in each choice situation.
    choice : str
        The yes-or-no column that marks the chosen alternative.
    person : str
        The column that says who chose.
    situation : str
        The column that tells a person's choice situations apart.
    random : sequence of str
        The attributes whose coefficients vary between people: columns, or terms like `factor(alt)`.
    fixed : sequence of str, optional
        The attributes whose coefficients everybody shares.
    components : int, default 1
        The number of normal laws in the random coefficients' mixture.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"mean[price]": "normal(-1, 1)"}`.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used.

    Examples
    --------
    >>> from pmhmc.models import MixedLogit
    >>> data = {
    ...     "who": [1, 1, 1, 1, 2, 2, 2, 2],
    ...     "trip": [1, 1, 2, 2, 3, 3, 4, 4],
    ...     "price": [3, 5, 4, 2, 6, 1, 2, 3],
    ...     "chosen": [1, 0, 1, 0, 0, 1, 1, 0],
    ... }
    >>> model = MixedLogit(data, choice="chosen", person="who", situation="trip", random=["price"])
    >>> model.parameter_names
    ['mean[price]', 'sd[price]']
    """

    kind = "mixed_logit"
    is_log_concave = True

    def __init__(
        self,
        data: Any,
        *,
        choice: str,
        person: str,
        situation: str,
        random: Sequence[str],
        fixed: Sequence[str] = (),
        components: int = 1,
        priors: Priors = None,
    ) -> None:
        count = whole_number(components, "components")
        table = read_table(data)
        design = build_choice_design(table, choice, person, situation, random, fixed)
        n_fixed, dimension = len(design.fixed_names), len(design.random_names)
        contrasts = np.concatenate([design.fixed, design.random], axis=2)[design.available]
        laws = [f"normal(0, {2 * PRIOR_WIDTH * sd:.3g})" for sd in unit_information_sds(contrasts)]
        units = 1 / root_mean_squares(contrasts)

        declarations = Declarations(priors)
        coefficients = {"coefficient": design.fixed_names}
        declarations.array("beta", coefficients, laws[:n_fixed], 0.0, units[:n_fixed])
        cells: dict[str, list] = {"component": list(range(count))} if count > 1 else {}
        cells["effect"] = design.random_names
        units = np.tile(units[n_fixed:], count)
        apart = np.repeat(np.arange(count) - (count - 1) / 2, dimension) * units / 2
        means = declarations.array("mean", cells, laws[n_fixed:] * count, apart, units)
        spreads = [f"half_normal({PRIOR_WIDTH * unit:.3g})" for unit in units]
        sds = declarations.scales("sd", cells, spreads, units / 2)
        parts = [slice(k * dimension, (k + 1) * dimension) for k in range(count)]
        law = tuple(
            Component.independent(means[part], sds[part], weight)
            for part, weight in zip(parts, declarations.weights(count), strict=True)
        )

        log_probability, columns = _log_probability(design)
        self.ordered_by = "mean" if count > 1 else None
        self._define(
            declarations,
            Formulas(law, log_probability),
            columns,
            # The parameters' names spell the attributes out.
            identity=[choice, person, situation, *table.identity()],
            design=design.fixed,
            groups=(design.group_codes, design.group_labels),
            latent_names=design.random_names,
        )
