"""Panel discrete choice: a multinomial logit in which each person has their own coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pmhmc.data import ChoiceDesign, Table, build_choice_design, read_table
from pmhmc.errors import InputError
from pmhmc.models.arguments import whole_number
from pmhmc.models.base import FormulaModel, LatentDraws, Priors
from pmhmc.models.choice.prediction import ChoiceRows
from pmhmc.models.choice.signs import warn_of_wrong_signs
from pmhmc.models.choice.tastes import Tastes, laws_by_attribute
from pmhmc.models.declarations import Declarations
from pmhmc.models.prediction import Inputs, LatentFactor, Observed, RowsToPredict
from pmhmc.symbolic.expressions import (
    Expression,
    Formulas,
    column,
    log_sum_exp,
    predictor,
    softplus,
)

_UNAVAILABLE_UTILITY = -1e30


def _log_probability(
    design: ChoiceDesign, coefficients: list[Expression]
) -> tuple[Expression, np.ndarray]:
    """Return the log probability of a situation's choice, and the columns that it reads."""
    n_situations, n_rivals, dimension = design.random.shape
    advantages = []
    for j in range(n_rivals):
        advantage = sum(b * column(j * dimension + d) for d, b in enumerate(coefficients))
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

    A fit reports the `mean` and `sd` of the random coefficients, any correlations `corr`, the
    shared coefficients `beta`, and a mixture's `weight`. For a log-normal coefficient these
    describe the log of its size. Latent draws are the coefficients themselves.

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
    random : sequence of str, or mapping of str to str
        The attributes whose coefficients vary between people: columns, or terms like `factor(alt)`.
        They are normal, unless a mapping gives each its law: "normal" or "n", "log_normal" or "ln"
        for one that is positive for everybody, or "negative_log_normal", as for a price.
    fixed : sequence of str, optional
        The attributes whose coefficients everybody shares.
    correlated : bool or sequence of str, default False
        Whether the random coefficients are correlated, or the attributes of those that are.
    available : str, optional
        A yes-or-no column that marks the alternatives on offer. Other rows may lack attributes.
    components : int, default 1
        The number of normal laws in the mixture of the random coefficients, or of their logs. Each
        has its own means and sds, and all share the correlations.
    priors : mapping of str to str, optional
        Laws that replace the defaults, for a variable or one of its cells, as in
        `{"mean[price]": "normal(-1, 1)"}`.

    Raises
    ------
    InputError
        If the data, a prior or another argument cannot be used.

    Warns
    -----
    DataWarning
        If situations are dropped, or if the choices contradict a log-normal coefficient's sign.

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

    def __init__(
        self,
        data: Any,
        *,
        choice: str,
        person: str,
        situation: str,
        random: Sequence[str] | Mapping[str, str],
        fixed: Sequence[str] = (),
        correlated: bool | Sequence[str] = False,
        available: str | None = None,
        components: int = 1,
        priors: Priors = None,
    ) -> None:
        count, laws = whole_number(components, "components"), laws_by_attribute(random)
        table = read_table(data)
        design = build_choice_design(table, choice, person, situation, list(laws), fixed, available)
        tastes = Tastes.of(design, laws)
        declarations = Declarations(priors)
        law = tastes.declare(declarations, design, correlated, count)
        log_probability, columns = _log_probability(design, tastes.formulas)

        self.design, self._tastes, self._choice = design, tastes, choice
        self.particle_factor = person
        self.ordered_by = "mean" if count > 1 else None
        # A utility that is not linear in the latent variables gives no such guarantee.
        self.is_log_concave = not tastes.log_normals
        # The parameters' names spell out the attributes, and which of them are correlated.
        identity = [choice, person, situation, *table.identity(), *tastes.log_normals]
        self._define(
            declarations,
            Formulas(law, log_probability),
            columns,
            identity=identity + [available] * (available is not None),
            design=design.fixed,
            groups=(design.group_codes, design.group_labels),
            latent_names=design.random_names,
        )
        warn_of_wrong_signs(design, tastes.signs)

    @property
    def response_law(self) -> str:
        return ", ".join([self.kind, *self._tastes.log_normals])

    def report_latents(self, x: np.ndarray, further: np.ndarray) -> list[LatentDraws]:
        return super().report_latents(self._tastes.coefficients(x), further)

    def groups_factor(self) -> LatentFactor:
        """The codes are those of the `observed` rows, and not of the situations."""
        factor, people = super().groups_factor(), self.design.rows.people
        assert people is not None
        return factor._replace(codes=people[0])

    def observed(self) -> Observed:
        rows = self.design.rows
        beside = {} if rows.is_offered.all() else {"available": rows.is_offered.astype(float)}
        chosen = self.design.is_chosen.astype(float)
        return Observed(rows.positions, self._choice, chosen, beside, is_discrete=True)

    def inputs(self) -> Inputs:
        raise InputError(
            "A choice depends only on the differences between its alternatives, so it has no "
            "average with a column set in every row. Change an attribute of one alternative in a "
            "copy of the table, and compare pmhmc.predict of the two."
        )

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        rows = self.design.rows if table is None else self.design.new_rows(table)
        return ChoiceRows.of(rows, self._tastes)
