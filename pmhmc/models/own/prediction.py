"""Predicting the rows of a user's own model, with its `mean` and `simulate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmc.errors import InputError
from pmhmc.models.prediction import RowsToPredict, Theta


@dataclass(kw_only=True)
class OwnRows(RowsToPredict):
    """`methods` has a function for each kind, of the parameters, x, the row's cells and rng."""

    title: str
    methods: dict[str, Callable[..., Any]]
    columns: dict[str, np.ndarray]
    matrices: dict[str, np.ndarray]  # of the predictors

    def refusal(self, kind: object) -> str:
        if method := {"mean": "mean", "response": "simulate"}.get(str(kind)):
            return f"For predictions of the kind {kind!r}, {self.title} must define {method}()."
        return super().refusal(kind)

    def predict(
        self, kind: str, theta: Theta, latents: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        scalars = {name: draws[:, None] for name, draws in theta.items() if draws.ndim == 1}
        for name in theta.keys() - scalars.keys() - self.matrices.keys():
            scalars |= {f"{name}[{j}]": draws[:, None] for j, draws in enumerate(theta[name].T)}
        cells, shape = dict(self.columns), latents[0].shape[:2]
        for k, (name, matrix) in enumerate(self.matrices.items()):
            cells[name] = theta[name] @ matrix.T if matrix.size else np.zeros(shape)
            if self.extensions and k < latents[-1].shape[2]:
                cells[name] += latents[-1][..., k]

        def spread(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            """A generator given arrays of the whole shape draws afresh for every cell."""
            return {name: np.broadcast_to(array, shape) for name, array in arrays.items()}

        x = tuple(np.moveaxis(latents[0], 2, 0))
        result = np.asarray(self.methods[kind](spread(scalars), x, spread(cells), rng), float)
        if result.shape != shape and (kind == "response" or result.ndim):
            raise InputError(
                f"{self.title}.simulate must return an array of the shape of x, {shape}, not "
                f"{result.shape}."
            )
        return np.broadcast_to(result, shape)
