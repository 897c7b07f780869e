"""The latent effects of the rows to predict: fitted ones, new ones, or their means."""

from dataclasses import replace

import numpy as np

from pmhmc.analysis.posterior import Posterior
from pmhmc.errors import InputError
from pmhmc.models.base import FormulaModel
from pmhmc.models.prediction import Membership, RowsToPredict, Seen, with_new_levels
from pmhmc.symbolic.on_arrays import at_values

_MOST_NAMED = 5


def levels_seen(model: FormulaModel, rows: RowsToPredict) -> list[Seen]:
    """Return one for each factor whose levels the rows have to name."""
    seen = [each.seen for each in rows.extensions if each and each.seen]
    for members in rows.memberships:
        name, fitted, *_ = model.groups_factor()
        if not members or members.labels is not None:
            seen.append(Seen(name, fitted, members.labels if members else None))
    return seen


def require_levels(seen: list[Seen]) -> None:
    for each in seen:
        if each.labels is None:
            raise InputError(
                f"The data do not say which {each.factor} each row belongs to. Add that column; or "
                'give groups="new" for new levels, or groups="zero" for an average one.'
            )
        each.warn_of_likenesses()


def describe_new_levels(seen: list[Seen]) -> list[str]:
    """Say for each factor how many of the rows' levels the fit did not see, if any."""
    sentences = []
    for each in seen:
        if unseen := each.unseen:
            named = ", ".join(map(repr, unseen[:_MOST_NAMED])) + ", ..." * (
                len(unseen) > _MOST_NAMED
            )
            sentences.append(
                f"{len(unseen)} new level(s) of {each.factor}, among {len(each.labels or [])}, got "
                f"new effects, since the fit did not see them: {named}."
            )
    return list(dict.fromkeys(sentences))


class GroupEffects:
    """The groups' latent variables, as (draw, row, dimension)."""

    def __init__(
        self, posterior: Posterior, members: Membership | None, n_rows: int, groups: str
    ) -> None:
        factor = posterior.model.groups_factor()
        fitted = factor.labels if groups == "fitted" else []
        self._codes, count = with_new_levels(fitted, members or Membership(np.arange(n_rows), None))
        self._n_fitted = len(fitted)
        self.n_new_levels = count - len(fitted)
        self._is_random = groups != "zero"
        self._fitted = posterior.latents if (self._codes < len(fitted)).any() else None

        size, shape = factor.dimension, (len(posterior), len(factor.law), -1)
        entries = [entry for part in factor.law for entry in (part.weight, *part.mean_and_scale)]
        law = at_values(entries, posterior.values).reshape(shape)
        self._weights, self._means = law[..., 0], law[..., 1 : 1 + size]
        self._scales = np.zeros((*self._means.shape, size))
        self._scales[..., *np.tril_indices(size)] = law[..., 1 + size :]

    def variances(self) -> np.ndarray:
        """Return those of a new level's latent variables, as (draw, dimension)."""
        weights, squares = self._weights[..., None], self._means**2 + (self._scales**2).sum(axis=-1)
        return (weights * squares).sum(axis=1) - (weights * self._means).sum(axis=1) ** 2

    def _new(self, piece: slice, count: int, rng: np.random.Generator) -> np.ndarray:
        weights, means, scales = self._weights[piece], self._means[piece], self._scales[piece]
        if not self._is_random:
            return np.einsum("sk,skd->sd", weights, means)[:, None].repeat(count, axis=1)
        noise = rng.standard_normal((len(means), 1, count, means.shape[2]))
        by_component = means[:, :, None] + noise @ scales.mT
        ends = weights.cumsum(axis=1)[:, :-1, None]
        chosen = (rng.random((len(means), 1, count)) > ends).sum(axis=1, keepdims=True)
        return np.take_along_axis(by_component, chosen[..., None], axis=1)[:, 0]

    def by_row(self, piece: slice, rng: np.random.Generator) -> np.ndarray:
        effects = self._new(piece, self.n_new_levels, rng)
        if self._fitted is None:
            return effects.take(self._codes - self._n_fitted, axis=1)
        return np.hstack([self._fitted[piece], effects]).take(self._codes, axis=1)


class StructuredEffects:
    """What all the structures add, as (draw, row, predictor).

    A residual series is forecast at new times. Elsewhere it is noise: absent from a mean, and drawn
    afresh for a response.
    """

    def __init__(self, posterior: Posterior, rows: RowsToPredict, groups: str, kind: str) -> None:
        from pmhmc.estimators.effects.prior import Conditional  # SciPy's sparse is slow to load

        model, self._values, self._parts, first = posterior.model, posterior.values, [], 0
        self._shape = (
            int(rows.is_complete.sum()),
            1 + max(int(each.term.design.predictors.max()) for each in model.structures),
        )
        for structure, extension in zip(model.structures, rows.extensions, strict=True):
            size, term = structure.term.size, extension and extension.term
            sources = [
                (term, size if groups == "fitted" or structure.is_curve else structure.n_trends)
            ]
            if term and structure.is_residual:
                is_forecast = (term.design.positions >= size) & (groups == "fitted")
                sources = [(replace(term, design=term.design.where(is_forecast)), size)]
                if kind == "response":
                    sources.append((replace(term, design=term.design.where(~is_forecast)), 0))
            for each, n_given in sources:
                if each and len(each.design.rows):
                    effects = Conditional(each, n_given, len(model.parameters), self._shape[0])
                    given = (
                        posterior.joint_effects[:, first:]
                        if effects.uses_given
                        else self._values[:, :0]
                    )
                    self._parts.append((effects, given))
            first += size

    def by_row(self, piece: slice, rng: np.random.Generator) -> np.ndarray:
        added = np.zeros((self._shape[1], piece.stop - piece.start, self._shape[0]))
        for effects, given in self._parts:
            added[effects.predictors] += effects.draw(self._values[piece], given[piece], rng)
        return np.moveaxis(added, 0, 2)
