"""The errors and warnings that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in data, a model spec, a config or an option."""


class DataWarning(UserWarning):
    """The data were usable, but not all of them or not as they stood."""


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt name to the valid ones."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
