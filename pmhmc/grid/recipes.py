"""A model in a form that travels: workers share no files with the driver."""

import hashlib
import tempfile
import threading
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pmhmc.errors import DataWarning, InputError
from pmhmc.grid.config.loading import Config
from pmhmc.grid.store.files import digest
from pmhmc.models.base import Model
from pmhmc.models.loading import load_model

_KEPT_MODELS = 8
_built: dict[tuple[str, str], tuple[Model, tempfile.TemporaryDirectory[str]]] = {}
_building = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    spec: dict[str, Any]
    files: dict[str, tuple[str, bytes]]  # "data" and "kind": the file's name and content
    fingerprint: str
    user_hash: str  # of all that a user's model is made from; empty for a built-in one

    def build(self, scratch: Path) -> Model:
        """The model, made once in each worker from files that it writes under `scratch`."""
        identity = (self.fingerprint, self.user_hash)
        with _building:
            if identity not in _built:
                if len(_built) == _KEPT_MODELS:
                    del _built[next(iter(_built))]
                # The folder lives as long as the model, which may read its own source again.
                folder = tempfile.TemporaryDirectory(prefix="pmhmc-model-", dir=scratch)
                _built[identity] = self._unpack(Path(folder.name)), folder
            return _built[identity][0]

    def _unpack(self, folder: Path) -> Model:
        paths = {}
        for role, (name, content) in self.files.items():
            paths[role] = folder / role / name
            paths[role].parent.mkdir()
            paths[role].write_bytes(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the driver has shown them
            model = load_model(_with_paths(self.spec, paths))
        user_hash = _user_hash(self.spec, self.files)
        if (model.fingerprint, user_hash) != (self.fingerprint, self.user_hash):
            raise InputError(
                f"the model {self.spec['kind']} is not the same on the worker as on the driver. "
                "Install the same code on both, and let it read no file but its `data`."
            )
        return model


def load_recipe(config: Config, label: str) -> tuple[Recipe, Model]:
    """The recipe of the model with this label, and the model itself."""
    entry = config.grid.models[label]
    kind = entry.kind or label
    spec = {"kind": kind, **(entry.model_extra or {})}
    paths = {}
    if entry.data is not None:
        spec["data"] = entry.data
        paths["data"] = config.resolve(entry.data)
    if (origin := kind.rpartition(":")[0]).endswith(".py"):
        paths["kind"] = config.resolve(origin)
    files = {}
    for role, path in paths.items():
        with config.blame("models", label, role):
            files[role] = path.name, _read(path)
    with config.blame("models", label):
        try:
            model = load_model(_with_paths(spec, paths))
        except Exception as error:
            if isinstance(error, InputError) or ":" not in kind:
                raise
            raise InputError(f"{kind} raised {type(error).__name__}: {error}") from error
    return Recipe(spec, files, model.fingerprint, _user_hash(spec, files)), model


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Paths in a config are relative to the config."
        ) from None


def _with_paths(spec: dict[str, Any], paths: dict[str, Path]) -> dict[str, Any]:
    located = dict(spec)
    if "data" in paths:
        located["data"] = str(paths["data"])
    if "kind" in paths:
        located["kind"] = f"{paths['kind']}:{spec['kind'].rpartition(':')[2]}"
    return located


def _user_hash(spec: dict[str, Any], files: dict[str, tuple[str, bytes]]) -> str:
    """A user's class may depend on more than its fingerprint knows of: its whole file, say."""
    module, _, name = spec["kind"].rpartition(":")
    if not module:
        return ""
    contents = {role: content for role, (_, content) in files.items()}
    if "kind" not in contents and (found := find_spec(module)) and found.origin:
        contents["kind"] = Path(found.origin).read_bytes()
    hashes = {role: hashlib.sha256(content).hexdigest() for role, content in contents.items()}
    return digest([name, spec | hashes])
