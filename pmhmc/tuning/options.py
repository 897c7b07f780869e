"""The default sampler's mechanisms, each of which an ablation can switch off."""

from collections.abc import Iterator
from contextlib import contextmanager

from pmhmc.errors import InputError

# Each name, with a line on what it does.
MECHANISMS: dict[str, str] = {}


@contextmanager
def without(*names: str) -> Iterator[None]:
    """Within this block, `pmhmc.sample` runs with the named mechanisms switched off."""
    if unknown := [name for name in names if name not in MECHANISMS]:
        raise InputError(f"There is no mechanism {unknown[0]!r}.")
    yield
