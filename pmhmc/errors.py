"""The errors and warnings that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in data, a model spec, a config or an option.

    The message names the cause. The command line prints it and exits with status 2.

    Examples
    --------
    >>> import pmhmc
    >>> try:
    ...     pmhmc.models.GLMM({"y": [1], "g": [1]}, "y ~ (1 | g)", "poison")
    ... except pmhmc.InputError as error:
    ...     print(error)
    There is no family 'poison'. Did you mean 'poisson'?
    """


class DataWarning(UserWarning):
    """The data were usable, but not all of them or not as they stood.

    Building a model gives it when rows are dropped, or when the data cannot settle a parameter.

    Examples
    --------
    >>> import warnings, pmhmc
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = pmhmc.models.Gaussian({"y": [0.4, None, 1.1]})
    >>> caught[0].category is pmhmc.DataWarning, model.n_rows
    (True, 2)
    """


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior.

    `sample` gives it after divergences, poor mixing or a failed check, and says what to try.

    Examples
    --------
    To make a script stop at a doubtful fit:

    >>> import warnings, pmhmc
    >>> model = pmhmc.models.Gaussian({"y": [0.4, 1.9, 1.1, 2.3]})
    >>> with warnings.catch_warnings(action="error", category=pmhmc.SamplingWarning):
    ...     pmhmc.sample(model, "pm_mh", scale=1e-4, seed=1, progress=False)
    Traceback (most recent call last):
    pmhmc.errors.SamplingWarning: ...
    """


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt name to the valid ones."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
