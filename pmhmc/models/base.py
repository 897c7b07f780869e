"""What samplers need from any model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pmhmc.data import Table
from pmhmc.errors import InputError
from pmhmc.estimators.effects.terms import Term
from pmhmc.estimators.generated import generate
from pmhmc.estimators.latent import LatentEstimators
from pmhmc.estimators.proposals import Proposal
from pmhmc.estimators.target import Likelihood
from pmhmc.models.declarations import Declarations
from pmhmc.models.identity import fingerprint_of
from pmhmc.models.inverses import Cells
from pmhmc.models.prediction import Inputs, LatentDraws, LatentFactor, Observed, RowsToPredict
from pmhmc.models.structures.structure import Structure
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.scalars import Increasing
from pmhmc.symbolic.expressions import Formulas, evaluate, indices_of

Priors = Mapping[str, str] | None


class Model(ABC):
    """Parameters with priors, a likelihood estimator, and the quantities to report."""

    kind: ClassVar[str] = "custom"
    # Mixture components swap labels, so they are reported in the order of this variable.
    ordered_by: str | None = None
    # Whether the rows' log density is known to be concave in x, so that a group has one mode.
    is_log_concave = False
    # Failing that, whether its parameters are known to have a second mode only seldom.
    is_tame = False
    # Whether the rows are Gaussian with one sd, so that sites are exact.
    is_least_squares = False
    # Its latent terms besides the groups, whose effects get no particles.
    structures: Sequence[Structure] = ()
    # The name of the factor whose groups get particles, if it has a name.
    particle_factor: str | None = None
    has_latents = has_groups = True
    # Whether it is a density alone, with no data, priors or u.
    is_plain = False
    # Whether that density is a formula, which is compiled, and not a function in Python.
    has_compiled_density = False
    # Whether its parameters mean the same in the same model of other rows.
    suits_other_rows = False
    # If so, they still depend on the level that each factor's contrasts start from.
    reference_levels: Mapping[str, str] = {}

    def _declare(self, declarations: Declarations, n_groups: int, n_rows: int) -> None:
        declarations.check_all_priors_used()
        self.declarations = declarations
        self.parameters, self.variables = declarations.parameters, declarations.variables
        self.parameter_names = [name for each in self.variables for name in each.scalar_names]
        self.n_groups, self.n_rows = n_groups, n_rows

    @property
    def has_further_factors(self) -> bool:
        return bool(self.structures)

    def __repr__(self) -> str:
        size = ", ".join(self._size())
        return f"<{type(self).__name__}: {size}, {len(self.parameters)} parameters>"

    def _size(self) -> list[str]:
        return [f"{self.n_rows} rows", f"{self.n_groups} groups"]

    def describe_size(self) -> str:
        return " in ".join(self._size())

    @property
    def response_law(self) -> str:
        """Tells apart models whose parameters have the same names and other meanings."""
        return type(self).__name__ if self.kind == "custom" else self.kind

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: item for name, item in vars(self).items() if name not in ("estimators", "merged")
        }

    @cached_property
    def merged(self) -> Self:
        """The model to compute with. It has the same likelihood, perhaps from fewer rows."""
        return self

    @abstractmethod
    def likelihood(self, proposal: Proposal | None, n_particles: int) -> Likelihood:
        """Return a new estimator. No proposal means the model's own."""

    @abstractmethod
    def _content(self) -> list[Any]:
        """Return the arrays and texts that were read and specified, and define the likelihood."""

    def _prior_content(self) -> list[Any]:
        return [(p.name, p.prior) for p in self.parameters]

    def closed_form_likelihood(self) -> Likelihood | None:
        return None

    def exact_moments(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the posterior means and sds of the reported scalars, if they are known."""
        return None

    def exact_draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Return independent draws of the posterior as (draw, reported scalar), if it has a way."""
        return None

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that the posterior depends on."""
        parts = (self.kind, self._prior_content(), self.parameter_names, *self._content())
        return self._hashed(parts)

    @cached_property
    def data_fingerprint(self) -> str:
        """A hash of the numbers and codes that were read. Fits keep it, so it must not change."""
        return self._hashed(part for part in self._content() if isinstance(part, np.ndarray))

    def _hashed(self, parts: Iterable[Any]) -> str:
        # A user's constructor may compute the data or constants that it hands on.
        is_ours = type(self).__init__.__module__.startswith("pmhmc.")
        return fingerprint_of(parts, roughly=not is_ours)

    def unordered_report(self, values: np.ndarray) -> np.ndarray:
        cells = [cell for variable in self.variables for cell in variable.expressions]
        return np.stack(evaluate(cells, np.moveaxis(values, -1, 0)), axis=-1)

    def values_reporting(self, reported: Cells) -> np.ndarray:
        """Invert `unordered_report`. What no parameters give leads to values out of their range."""
        declared = dict(reported)
        for each in self.every_structure:
            declared |= each.as_declared(reported)
        return self.declarations.values_declaring(declared)

    @property
    def every_structure(self) -> Sequence[Structure]:
        """With any that has the particles, in the order in which they were written."""
        return self.structures

    def split(self, scalars: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis, which follows `parameter_names`, into one array a variable."""
        ends = np.cumsum([len(variable.expressions) for variable in self.variables])
        parts = np.split(scalars, ends[:-1], axis=-1)
        return {
            variable.name: part.reshape(*scalars.shape[:-1], *variable.shape)
            for variable, part in zip(self.variables, parts, strict=True)
        }

    def report(self, values: np.ndarray) -> np.ndarray:
        """Map (draw, parameter) values to (draw, reported scalar)."""
        scalars = self.unordered_report(values)
        if self.ordered_by is None or not len(values):
            return scalars
        arrays = self.split(scalars)
        key = arrays[self.ordered_by]
        order = np.argsort(key.reshape(*key.shape[:2], -1)[:, :, 0], axis=1)
        for variable in self.variables:
            if "component" in variable.coordinates:
                arrays[variable.name] = arrays[variable.name][np.arange(len(key))[:, None], order]
        return np.hstack([array.reshape(len(values), -1) for array in arrays.values()])


class FormulaModel(Model):
    """A model whose estimators are generated from formulas."""

    # Whether the rows' density is known to be normalised.
    has_all_constants = True
    # In a merged model: the user's model, and the rows of it that are kept.
    merged_from: tuple["FormulaModel", np.ndarray] | None = None

    def _define(
        self,
        declarations: Declarations,
        formulas: Formulas,
        columns: np.ndarray,
        *,
        identity: list[Any],
        design: np.ndarray | None = None,
        groups: tuple[np.ndarray, list[str]] | None = None,
        latent_names: list[str] | None = None,
    ) -> None:
        """`design` is (row, predictor, coefficient); `groups` is the rows' codes, and labels.

        `identity` is all that was read and specified, apart from the priors in `declarations`.
        """
        self._identity = identity
        n_rows = len(columns)
        self._group_codes = groups[0] if groups else np.arange(n_rows)
        self.group_labels: list = groups[1] if groups else list(range(n_rows))
        self.formulas, self._columns = formulas, columns
        self.dimension, self.n_components = formulas.dimension, len(formulas.components)
        if design is None or not (design.size or self.structures):
            design = np.zeros((n_rows, 0, 0))
        self._design = design
        self.latent_names = latent_names or ["x"]
        self._declare(declarations, len(self.group_labels), n_rows)

    @property
    def scratch_per_particle(self) -> int:
        """The number of doubles in which a block of the largest groups keeps its rows' slopes."""
        return WIDTH * int(np.bincount(self._group_codes).max()) * self._design.shape[1]

    @cached_property
    def estimators(self) -> LatentEstimators:
        arrays = (self._group_codes, self._columns, self._design)
        generated = generate(self.formulas, self._columns.shape[1], self._design.shape[1])
        terms = [each.term for each in self.structures]
        own = self._own_term() if terms else None
        if self.merged_from:
            _, kept = self.merged_from
            terms, own = [each.in_rows(kept) for each in terms], own and own.in_rows(kept)
        return LatentEstimators(generated, len(self.parameters), *arrays, terms, own)

    @property
    def latent_positions(self) -> list[int]:
        """Those of the parameters that the latent variables' laws depend on."""
        of_terms = indices_of("v", *(term.log_determinant for term in self.estimators.terms))
        return sorted({*self.estimators.law_positions.tolist(), *of_terms})

    def _own_term(self) -> Term | None:
        """Return the groups' latent variables as a term, for the transport to allow for."""
        return None

    def groups_factor(self) -> LatentFactor:
        name, law = self.particle_factor or "group", self.formulas.components
        return LatentFactor(name, self.group_labels, self._group_codes, law)

    def latent_factors(self) -> list[LatentFactor]:
        """List those whose levels cross-validation can leave out, the usual one last."""
        return [self.groups_factor()]

    def rows_factor(self) -> LatentFactor | None:
        """Return the rows as one, if they can be left out singly."""
        return None

    def grouped_by(self, factor: str) -> "FormulaModel":
        """Return the same model with one of those factors as the groups."""
        return self

    def effects_by_structure(
        self, x: np.ndarray, further: np.ndarray
    ) -> dict[Structure, np.ndarray]:
        """Take draws of the groups' latent variables and of all other effects."""
        ends = np.cumsum([each.term.size for each in self.structures], dtype=int)
        return dict(zip(self.structures, np.split(further, ends, axis=1), strict=False))

    def observed(self) -> Observed:
        """Return the fitted rows. By default each has one value, y."""
        return Observed(np.arange(self.n_rows), "y", self._columns[:, 0], {}, is_discrete=False)

    def inputs(self) -> Inputs:
        raise InputError(f"The model {self.response_law} has no predictors.")

    @property
    def can_simulate(self) -> bool:
        return type(self).rows_to_predict is not FormulaModel.rows_to_predict

    def rows_as_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns, and the design as (row, predictor, coefficient)."""
        return self._columns, self._design

    def rows_to_predict(self, table: Table | None, reads_groups: bool) -> RowsToPredict:
        """Return the fitted rows, or those of new data."""
        raise InputError(f"The model {self.response_law} cannot predict.")

    def report_latents(self, x: np.ndarray, further: np.ndarray) -> list[LatentDraws]:
        """Put the groups' latent variables, and the structures' effects, in users' terms."""
        others = [
            each.report(drawn) for each, drawn in self.effects_by_structure(x, further).items()
        ]
        return [LatentDraws(x, self.group_labels, self.latent_names), *others]

    def likelihood(self, proposal: Proposal | None, n_particles: int) -> Likelihood:
        return self.estimators.likelihood(proposal, n_particles)

    def _content(self) -> list[Any]:
        return self._identity

    @cached_property
    def data_fingerprint(self) -> str:
        """Where nothing was read, the simulated responses stand in."""
        if any(isinstance(part, np.ndarray) for part in self._identity):
            return super().data_fingerprint
        return fingerprint_of([self._columns[:, :1]], roughly=True)

    def _prior_content(self) -> list[Any]:
        """Leave out the default priors, which may be computed from the data."""
        by_default, parameters = self.declarations.by_default, self.parameters
        content: list[Any] = [
            (p.name, None if p.name in by_default or isinstance(p.joint, Increasing) else p.prior)
            for p in parameters
        ]
        return content + self.declarations.given_to_sums
