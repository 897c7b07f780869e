"""What a family is: a density in named parameters, each with a link."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from pmhmc.errors import InputError, suggest
from pmhmc.models.families.links import CHANCE_LINKS, ChanceLink, Forms, Link

if TYPE_CHECKING:
    from pmhmc.data.design import ResponseKind
    from pmhmc.data.parts import Response
    from pmhmc.models.declarations import Declarations

# The quick forms subtract terms of size count * log(count), and lose about 1e-10 at this count.
LARGEST_ORDINARY_COUNT = 1e5


class Row(NamedTuple):
    """What is observed in a row: formulas for a density, or arrays over the rows."""

    y: Any = None
    trials: Any = 1  # the largest possible y, where there is one
    event: Any = 1  # 0 if y is censored
    weight: Any = 1

    @classmethod
    def observed_in(cls, response: "Response") -> "Row":
        from numpy import ones

        given = (response.trials, response.events, response.weights)
        return cls(response.y, *(ones(len(response.y)) if part is None else part for part in given))

    def average(self, values: Any) -> float:
        return float(self.weight @ values / self.weight.sum())


@dataclass(frozen=True)
class Predicted:
    """The parameter that the model's formula predicts. Its prior is that of the coefficients."""

    name: str
    link: Link
    # From the link, the rows and their offsets: the constant that would fit as linear predictor.
    start: Callable[[Link, Row, Any], float]


@dataclass(frozen=True)
class Own:
    """A further parameter of the family, whose link sets its range.

    `prior` and `start` are functions of the unit: the size of a notable change in the linear
    predictor. With a formula, the default prior is centred on `start`.
    """

    name: str
    link: Link
    prior: Callable[[float], str]
    start: Callable[[float], float]
    # For a standard deviation, the name under which its square can take the prior.
    variance_name: str | None = None
    # Whether it spreads the rows as a random effect for each row would.
    is_row_noise: bool = False

    def declare(self, declarations: "Declarations", unit: float) -> Forms:
        prior, start = self.prior(unit), self.start(unit)
        if self.variance_name:
            [value] = declarations.scales(self.name, {}, prior, start, self.variance_name)
        else:
            value = declarations.scalar(self.name, prior, start, domain=self.link.domain)
        return self.link.forms_of_value(value)


class Family(ABC):
    """The law of a row's response. A subclass's docstring is its line in the help texts.

    The methods read the parameters by name from `law`: as `Forms` in the densities, and as arrays
    of values in `mean` and `simulate`. `law.eta` is the linear predictor.
    """

    name: str
    # What R, brms, glmmTMB and statsmodels call it, in lower case and without punctuation.
    other_names = ""
    response: "ResponseKind"
    predicted: Predicted
    own: tuple[Own, ...] = ()
    # Whether the log density is concave in the linear predictor, so that a group has one mode.
    # Claimed wrongly, it turns off the search for other modes.
    is_log_concave = False
    # Failing that, whether a short search finds the modes of its parameters on random problems.
    is_tame = False
    # Whether the response, on the linear predictor's scale, is that predictor plus noise. Its
    # spread is then the unit of the default priors, or `least_unit` if that is larger.
    is_additive, least_unit = False, 0.0

    @property
    def link(self) -> Link:
        return self.predicted.link

    @property
    def links(self) -> dict[str, Link]:
        """Those that it can take, the default first."""
        choices = CHANCE_LINKS if isinstance(self.link, ChanceLink) else (self.link,)
        return {link.name: link for link in choices}

    @property
    def summary(self) -> str:
        return f"{self.__doc__} Link: {', '.join(self.links)}."

    def with_link(self, name: object) -> "Family":
        if name is None:
            return self
        if not isinstance(name, str) or name not in self.links:
            advice = suggest(name, self.links)
            raise InputError(f"The family {self.name} has no link {name!r}. {advice}")
        linked = type(self)()
        linked.predicted = replace(self.predicted, link=self.links[name])
        return linked

    def __reduce__(self) -> tuple:
        from pmhmc.models.families import family_named

        return family_named, (self.name, self.link.name)  # the members hold lambdas

    @abstractmethod
    def log_density(self, row: Row, law: Any) -> Any:
        """Return the formula of a row's log density, with all its constants."""

    def log_density_of_large_counts(self, row: Row, law: Any) -> Any:
        """Return the same, in a form that may be slower but stays accurate for large counts."""
        return self.log_density(row, law)

    @abstractmethod
    def mean(self, row: Row, law: Any) -> Any:
        """Return the responses' expected values."""

    @abstractmethod
    def simulate(self, row: Row, law: Any, rng: Any) -> Any:
        """Draw responses with a NumPy generator."""

    def bounds(self, rows: Row) -> tuple[Any, Any] | None:
        """Mark the rows that rule out a very low predictor, and a very high one. None is all."""
        return None

    def telling(self, rows: Row) -> Row:
        """Return the rows for starts and units, with weight 0 where they say nothing of eta."""
        return rows

    def law_at(self, eta: Any, own: dict[str, Any]) -> Any:
        """Return the `law` of arrays."""
        return SimpleNamespace(eta=eta, **{self.predicted.name: self.link.value_at(eta)}, **own)

    def law_of(self, eta: Any, own: dict[str, Forms]) -> Any:
        """Return the `law` of formulas."""
        return SimpleNamespace(eta=eta, **{self.predicted.name: self.link.forms(eta)}, **own)

    def formula(self, row: Row, eta: Any, own: dict[str, Forms], observed: Row) -> Any:
        """Return the quickest form of the log density that is accurate on the `observed` rows."""
        law = self.law_of(eta, own)
        if max(observed.y.max(), observed.trials.max()) > LARGEST_ORDINARY_COUNT:
            return self.log_density_of_large_counts(row, law)
        return self.log_density(row, law)


FAMILIES: dict[str, Family] = {}


def register(family: type[Family]) -> type[Family]:
    """Give a family to `GLMM`, to configs and to the help texts."""
    FAMILIES[family.name] = family()
    return family
