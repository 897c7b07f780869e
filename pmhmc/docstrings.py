"""Lists in docstrings that come from a registry, and so cannot fall behind it."""

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

Documented = TypeVar("Documented")


def listing(name: str, summaries: Mapping[str, str]) -> Callable[[Documented], Documented]:
    """Return a decorator that turns the docstring's line `{name}` into a list."""

    def bullets(line: re.Match) -> str:
        return "\n".join(f'{line[1]}- "{key}": {text}' for key, text in summaries.items())

    def decorate(documented: Documented) -> Documented:
        if documented.__doc__:  # `python -OO` drops it
            documented.__doc__ = re.sub(rf"(?m)^( *)\{{{name}\}}$", bullets, documented.__doc__)
        return documented

    return decorate
