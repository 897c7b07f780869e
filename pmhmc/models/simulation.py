"""The argument `simulate`: how much to simulate, and at which true values."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmhmc.data import Table, read_table
from pmhmc.errors import InputError, suggest
from pmhmc.models.arguments import whole_number
from pmhmc.models.declarations import scalar_names
from pmhmc.parameters.laws import REAL

NEEDS_A_SOURCE = "Give the model either data or simulate: {seed: ..., n_groups: ...}."


class Truth:
    """True values, named as in `init`. A simulator asks for them one variable at a time."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise InputError(
                f'simulate.truth must map names to values, as in {{"sd": 2}}, not {given!r}.'
            )
        self._given = {key: self._numbers(key, item) for key, item in given.items()}
        self._known: list[str] = []
        self.used: dict[str, float] = {}  # the given values, by cell

    @staticmethod
    def _numbers(key: str, given: Any) -> np.ndarray:
        try:
            numbers = np.ravel(np.array(given, float))
        except (TypeError, ValueError):
            numbers = np.array([math.nan])
        if not len(numbers) or not np.isfinite(numbers).all():
            raise InputError(f"simulate.truth gives {key} {given!r}; it takes finite numbers.")
        return numbers

    def length(self, name: str) -> int:
        """Return how many numbers were given under a name."""
        return len(self._given.get(name, ()))

    def array(
        self, name: str, labels: Sequence | None, default: Any, domain: tuple[float, float] = REAL
    ) -> np.ndarray:
        """Return a variable's cells. A cell's own entry wins over that of the whole variable."""
        cells = scalar_names(name, {} if labels is None else {"": list(labels)})
        self._known += [name, *cells] if cells else []
        for key, covered in ((name, cells), *((cell, [cell]) for cell in cells)):
            if covered and (numbers := self._given.get(key)) is not None:
                if len(numbers) not in (1, len(covered)):
                    raise InputError(
                        f"simulate.truth gives {key} {len(numbers)} numbers; "
                        f"it takes {len(covered)}."
                    )
                if not ((domain[0] < numbers) & (numbers < domain[1])).all():
                    raise InputError(
                        f"simulate.truth: {key} must lie strictly between "
                        f"{domain[0]:g} and {domain[1]:g}."
                    )
                self.used |= zip(covered, np.resize(numbers, len(covered)).tolist(), strict=True)
        pairs = zip(cells, np.broadcast_to(default, len(cells)), strict=True)
        return np.array([self.used.get(*pair) for pair in pairs], float)

    def scalar(self, name: str, default: float, domain: tuple[float, float] = REAL) -> float:
        return float(self.array(name, None, default, domain)[0])

    def check_all_used(self) -> None:
        for key in self._given:
            if key not in self._known:
                advice = suggest(key, dict.fromkeys(self._known))
                raise InputError(
                    f"simulate.truth names {key!r}, which is not a parameter here. {advice}"
                )


class Simulation:
    """A checked `simulate`. `sizes` are the further keys that the model takes, with defaults."""

    def __init__(self, given: Any, **sizes: int) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"simulate must look like {{seed: 1, n_groups: 100}}, not {given!r}.")
        keys = ["seed", *sizes, "truth"]
        for key in given:
            if key not in keys:
                raise InputError(f"simulate has no key {key!r}. {suggest(key, keys)}")
        self._seed = whole_number(given.get("seed", 0), "simulate.seed", minimum=0)
        self.rng = np.random.default_rng(self._seed)
        self.sizes = {
            key: whole_number(given.get(key, default), f"simulate.{key}")
            for key, default in sizes.items()
        }
        self.truth = Truth({} if given.get("truth") is None else given["truth"])

    def groups(self) -> np.ndarray:
        """Return each row's group, counting from 0."""
        return np.repeat(np.arange(self.sizes["n_groups"]), self.sizes["group_size"])

    def identity(self) -> list[Any]:
        """What decides the data, once they have been simulated."""
        return [self._seed, self.sizes, sorted(self.truth.used.items())]


def data_or_simulation(
    data: Any, simulate: Any, simulator: Callable[[Simulation], pd.DataFrame], **sizes: int
) -> tuple[Table, Callable[[], list[Any]]]:
    """Return the table, and what gives its identity once the model has read its columns."""
    if (data is None) == (simulate is None):
        raise InputError(NEEDS_A_SOURCE)
    if simulate is None:
        table = read_table(data)
        return table, table.identity
    simulation = Simulation(simulate, **sizes)
    frame = simulator(simulation)
    simulation.truth.check_all_used()
    return read_table(frame), simulation.identity
