"""The manifest ties a config's labels to keys in the cell store.

With the store it is all that the cube and `pmhmc status` need: neither loads a model.
"""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pmhmc.errors import InputError
from pmhmc.grid.store.files import digest, write_atomically
from pmhmc.grid.store.folder import AUTO_N

FORMAT_VERSION = 1


class Cell(NamedTuple):
    model: str
    method: str
    n_particles: int
    seed: int
    key: str

    def __str__(self) -> str:
        count = "auto" if self.n_particles == AUTO_N else self.n_particles
        return f"{self.model} / {self.method} / N={count} / seed {self.seed}"


@dataclass(frozen=True)
class ModelFacts:
    kind: str
    parameter_names: list[str]
    reference_key: str | None  # of a reference that a worker computes
    given_reference: dict[str, Any] | None  # otherwise: mean, sd, source and note


@dataclass(frozen=True)
class Manifest:
    name: str
    config: dict[str, Any]
    source_hash: str
    models: dict[str, ModelFacts]
    method_kinds: dict[str, str]
    cells: list[Cell]
    studies: dict[str, dict[str, Any]] = field(default_factory=dict)  # settings, and a key an N
    # By dimension and by the label that a sweep made: its `base` label and its swept `values`.
    sweeps: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)

    @property
    def rank_by(self) -> str:
        return self.config.get("rank_by", "seconds")

    def origin(self, dim: str, label: str) -> dict[str, Any]:
        return self.sweeps.get(dim, {}).get(label, {"base": label, "values": {}})

    def contents(self) -> dict[str, str]:
        """Every key that the store must hold, with words for what it is."""
        references = {
            model.reference_key: f"{label} / reference posterior"
            for label, model in self.models.items()
            if model.reference_key
        }
        studies = {
            key: f"study {label} / N={count}"
            for label, study in self.studies.items()
            for count, key in zip(study["n_particles"], study["keys"], strict=True)
        }
        return references | studies | {cell.key: str(cell) for cell in self.cells}

    def digest(self) -> str:
        """Changes when the results would. The cluster, the limits and paths have no part in it."""
        models = [asdict(model) for model in self.models.values()]
        parts = [self.cells, models, *self.studies.items(), *self.sweeps.items()]
        return digest(parts + [self.rank_by] * (self.rank_by != "seconds"))

    def save(self, path: Path) -> None:
        models = {label: asdict(model) for label, model in self.models.items()}
        content = {"format_version": FORMAT_VERSION, **vars(self), "models": models}
        write_atomically(path, json.dumps(content).encode())

    @classmethod
    def load(cls, path: Path) -> "Manifest":
        try:
            content = json.loads(path.read_bytes())
            version = content.pop("format_version")
            if version == FORMAT_VERSION:
                content["cells"] = [Cell(*cell) for cell in content["cells"]]
                content["models"] = {
                    label: ModelFacts(**facts) for label, facts in content["models"].items()
                }
                return cls(**content)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is missing or damaged. Run the grid to rewrite it.") from None
        raise InputError(f"{path} has format version {version}. Upgrade pmhmc to read it.")
