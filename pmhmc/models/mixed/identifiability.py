"""Warnings about parameters of a mixed model that the data leave to the prior."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import logsumexp, xlogy

from pmhmc.data import FormulaDesign, Grouping
from pmhmc.data.censoring import RANGES
from pmhmc.data.syntax import show
from pmhmc.errors import DataWarning
from pmhmc.models.declarations import Declarations, root_mean_squares
from pmhmc.models.families import Family, Row
from pmhmc.models.mixed.censored import censored_sides
from pmhmc.models.mixed.separation import unbounded_coefficients
from pmhmc.models.structures.areas import Areas
from pmhmc.parameters.scalars import Density, Parameter, Prior

# A given prior under which a typical step in the covariate moves the predictor by more than this
# says nothing about odds or rates that anyone could mean.
_VAGUE_EFFECT = 30.0
# No exposure is e to this power, so such an offset is not on the scale of a log or a logit.
_LARGEST_LOG_EXPOSURE = 30.0
_MOST_NAMES = 8
_ZERO = 1e-10
_CAUSES = {
    "count": "pick out rows whose counts are all 0",
    "nonnegative": "pick out rows that are all 0",
    **dict.fromkeys(RANGES, "pick out rows that are all censored"),
}


def _covariance_gram(grouping: Grouping) -> np.ndarray:
    """Return the inner products of what each (co)variance adds to the groups' covariances.

    The last row and column stand for noise that is independent between rows.
    """
    columns, pairs = np.empty_like(grouping.covariates, float, order="F"), []
    for block in grouping.correlated_blocks:
        columns[:, block] = np.linalg.qr(grouping.covariates[:, block])[0] * len(columns) ** 0.5
        pairs += [(a, b) for a in block for b in block if b <= a]
    sums = np.array([[np.bincount(grouping.codes, x * z) for x in columns.T] for z in columns.T])
    products = np.tensordot(sums, sums, (2, 2))
    a, b = np.transpose(pairs)
    gram = np.empty((len(pairs) + 1,) * 2)
    gram[:-1, :-1] = (
        products[a[:, None], a, b[:, None], b] + products[a[:, None], b, b[:, None], a]
    ) / 2
    gram[-1] = gram[:, -1] = [*sums[a, b].sum(axis=1), len(columns)]
    return gram


def _is_singular(gram: np.ndarray) -> bool:
    sizes = np.linalg.eigvalsh(gram)
    return bool(sizes[0] <= _ZERO * sizes[-1])


def _absorbed_effects(design: FormulaDesign, grouping: Grouping) -> list[str]:
    """Name the random effects that the fixed ones can mimic in every group."""
    if len(grouping.labels) > len(design.fixed_names):
        return []
    generic = grouping.covariates * np.sin(1.0 + grouping.codes)[:, None]
    fixed = design.fixed / root_mean_squares(design.fixed)
    left = generic - fixed @ np.linalg.lstsq(fixed, generic)[0]
    absorbed = np.abs(left).max(axis=0) <= _ZERO * np.abs(generic).max(axis=0)
    return [name for name, is_so in zip(grouping.effect_names, absorbed, strict=True) if is_so]


def _row_noise(design: FormulaDesign, family: Family) -> str | None:
    known = [name for name, linear in design.own.items() if not linear.names]  # offsets alone
    return next((o.name for o in family.own if o.is_row_noise and o.name not in known), None)


def _noisy_areas(design: FormulaDesign, family: Family) -> Iterator[str]:
    weights, noise = np.ceil(Row.observed_in(design.response).weight), _row_noise(design, family)
    for each in design.structures:
        is_a_map = noise and isinstance(each, Areas) and each.predictor == 0
        if is_a_map and (areas := each.factor()) and np.bincount(areas.codes, weights).max() == 1:
            yield (
                f"Every area of {each.name} has one row, so its independent effects and `{noise}` "
                "can hardly be told apart: the priors decide how they share the variation. Use "
                "icar, which has no such effects."
            )


def _unsettled_spread(
    design: FormulaDesign, grouping: Grouping, family: Family, spread: str
) -> str | None:
    group, rows = repr(grouping.name), Row.observed_in(design.response)
    most_rows = int(np.bincount(grouping.codes, np.ceil(rows.weight)).max())
    if len(grouping.labels) == 1:
        return (
            f"{group} has a single group, so the data cannot tell how groups vary: `{spread}` "
            "rests on its prior. Check the grouping column."
        )
    if absorbed := _absorbed_effects(design, grouping):
        return (
            f"The fixed effects already give each group of {group} its own {_listed(absorbed)}, so "
            f"the two cannot be told apart, and `{spread}` rests on the priors. Keep one of them."
        )
    is_binary = family.response in ("binary", "binomial") and rows.trials.max() <= 1
    if (is_binary or family.response == "ordinal") and most_rows == 1:
        row = "yes-or-no row" if is_binary else "row"
        return (
            f"Every group of {group} has one {row}, so `{spread}` and the size of the "
            "coefficients cannot be told apart, and rest on the priors. Check the grouping column."
        )
    noise = _row_noise(design, family)
    if len(grouping.effect_names) == 1 and most_rows > 1:
        return None
    gram = _covariance_gram(grouping)
    if _is_singular(gram[:-1, :-1]):
        return (
            f"The random effects' covariates vary too little within the groups of {group}, so some "
            "of `sd` and `corr` cannot be told apart, and rest on their priors. Remove the slope "
            "of a covariate that is constant in each group."
        )
    is_exact = family.name in ("gaussian", "log_normal") and _is_singular(gram)
    is_exact &= rows.weight.max() <= 1 and not design.own
    if noise and (is_exact or most_rows <= max(map(len, grouping.correlated_blocks))):
        few = "one row" if most_rows == 1 else "no more rows than random effects"
        return (
            f"Every group of {group} has {few}, so `sd` and `{noise}` "
            f"{'cannot' if is_exact else 'can hardly'} be told apart: the priors decide how they "
            "share the variation. Check the grouping column, or give one of them a firm prior."
        )
    return None


def _confounded(first: Grouping, second: Grouping) -> str | None:
    shared, count = set(first.effect_names) & set(second.effect_names), len(first.labels)
    if not shared or len(second.labels) != count:
        return None
    if len(np.unique(first.codes.astype(np.int64) * count + second.codes)) > count:
        return None
    return (
        f"{first.name!r} and {second.name!r} put the rows in the same groups, so their `sd` cannot "
        "be told apart: the priors decide how they share the variation. Keep one of them."
    )


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _is_vague(prior: Prior, covariate: np.ndarray) -> bool:
    if prior.upper < math.inf:
        width = (prior.upper - prior.lower) / 2
    elif prior.density in (Density.NORMAL, Density.STUDENT):
        width = prior.scale
    else:
        return False
    steps = np.abs(covariate - np.quantile(covariate, 0.5, method="lower"))
    return bool(width * (steps[steps > 0].mean() if steps.any() else 1.0) > _VAGUE_EFFECT)


def _unbounded(
    matrix: np.ndarray,
    sides: tuple[np.ndarray, np.ndarray],
    coefficients: Sequence[Parameter],
    declarations: Declarations,
    cause: str,
) -> str | None:
    """`coefficients` are those of the first columns. Any others are not named."""
    if not (unbounded := unbounded_coefficients(matrix, sides)).any():
        return None
    held = np.zeros(len(unbounded), bool)
    for j, p in enumerate(coefficients):
        is_given = p.name not in declarations.by_default
        held[j] = unbounded[j] and is_given and not _is_vague(p.prior, matrix[:, j])
    if held.any():
        unbounded[held] = False
        unbounded[~held] = unbounded_coefficients(matrix[:, ~held], sides)
    names = [p.name for p, is_open in zip(coefficients, unbounded, strict=False) if is_open]
    if not names:
        return None
    return (
        f"Only the prior bounds {_listed(names)}: the covariates {cause} (separation), so the "
        "size of such an estimate comes from the prior and not from the data. Merge levels, "
        'remove the term, or give a prior that you believe, such as "normal(0, 2.5)".'
    )


def _against_thresholds(design: FormulaDesign, rows: Row) -> tuple[np.ndarray, tuple]:
    """Return an ordinal response as yes-or-no rows, one for each threshold beside its level."""
    levels, minus_one = rows.y.astype(int), -np.eye(int(rows.trials[0]))
    passed, missed = levels > 0, levels < len(minus_one)
    matrix = np.block(
        [
            [design.fixed[passed, 1:], minus_one[levels[passed] - 1]],
            [design.fixed[missed, 1:], minus_one[levels[missed]]],
        ]
    )
    is_passed = np.arange(len(matrix)) < passed.sum()
    return matrix, (is_passed, ~is_passed)


def _separations(
    design: FormulaDesign, family: Family, declarations: Declarations
) -> Iterator[str | None]:
    def named(variable: str) -> list[Parameter]:
        return [p for p in declarations.parameters if p.name.startswith(f"{variable}[")]

    rows, matrix = Row.observed_in(design.response), design.fixed
    if sides := censored_sides(design.response) or family.bounds(rows):
        if family.response == "ordinal":
            matrix, sides = _against_thresholds(design, rows)
        cause = _CAUSES.get(family.response, "predict some rows perfectly")
        if family.response == "count" and not sides[1].all():
            cause = "pick out rows with no count above 1"
        yield _unbounded(matrix, sides, named("beta"), declarations, cause)
    if zero := design.own.get("zero"):
        cause = "pick out rows that are all 0, or never 0"
        sides = rows.y == 0, rows.y > 0
        yield _unbounded(zero.matrix, sides, named("beta_zero"), declarations, cause)


def _idle_precision(design: FormulaDesign, family: Family) -> str | None:
    trials = Row.observed_in(design.response).trials
    if family.response != "binomial" or not family.own or trials.max() > 1:
        return None
    return (
        "No row has more than one trial, so `precision` rests on its prior. Give the numbers of "
        "trials, as in prop(successes, trials) ~ ..., or use the family bernoulli."
    )


def _deviance(rows: Row, offset: np.ndarray) -> float:
    """That of Poisson counts with this offset and an intercept."""
    counts = rows.weight * rows.y
    log_means = offset + np.log(counts.sum()) - logsumexp(offset, b=rows.weight)
    return 2 * float(np.sum(xlogy(counts, rows.y) - counts * log_means))


def _unlogged_offsets(design: FormulaDesign, family: Family) -> Iterator[str]:
    """Notice offset(n) for offset(log(n)): by its size, or by counts that follow its log."""
    rows, parts = Row.observed_in(design.response), [(design.coding.fixed, design.offset, True)]
    if family.link.name == "identity":
        parts = []
    parts += [(design.coding.own[name], each.offset, False) for name, each in design.own.items()]
    for coded, offset, is_main in parts:
        terms = [show(node) for node in coded.predictor.offsets]
        plain = [term for term in terms if not re.search(r"(?i)log|(?<![a-z])ln", term)]
        if not plain:
            continue
        is_suspect = offset.max() > _LARGEST_LOG_EXPOSURE
        if is_main and family.response == "count" and offset.min() > 0 and rows.y.any():
            # Twice the misfit, and more than chance would give to either.
            is_suspect |= _deviance(rows, offset) > 2 * max(
                _deviance(rows, np.log(offset)), len(offset)
            )
        if is_suspect:
            inner = plain[0].removeprefix("offset")
            yield (
                f"{plain[0]} is added to the linear predictor as it stands, and reaches "
                f"{offset.max():.4g}. If it is an exposure, write offset(log{inner})."
            )


def warn_if_unsettled(
    design: FormulaDesign, family: Family, declarations: Declarations, spread: str = "sd"
) -> None:
    """Give a `DataWarning` for variances that the groups cannot settle, separation and odd offsets.

    `spread` names the variable that says how groups vary.
    """
    main = [grouping.in_main_formula() for grouping in design.groupings]
    messages = [
        *(
            _unsettled_spread(design, grouping, family, spread)
            for grouping in main
            if grouping.predictors
        ),
        *(_confounded(*pair) for pair in combinations(design.groupings, 2)),
        *_noisy_areas(design, family),
        *_separations(design, family, declarations),
        _idle_precision(design, family),
        *_unlogged_offsets(design, family),
    ]
    for message in filter(None, messages):
        warnings.warn(message, DataWarning, stacklevel=3)
