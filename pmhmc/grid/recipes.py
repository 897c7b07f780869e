"""A model, and a user's own code, in forms that travel: workers share no files with the driver."""

import ast
import hashlib
import tempfile
import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pmhmc.errors import DataWarning, InputError
from pmhmc.grid.config.loading import Config
from pmhmc.grid.store.files import digest
from pmhmc.models.base import Model
from pmhmc.models.loading import load_model
from pmhmc.user_files import Sources, sources_of

_KEPT_MODELS = 8
_built: dict[tuple[str, str], tuple[Model, tempfile.TemporaryDirectory[str]]] = {}
_unpacked: dict[tuple[str, str], tempfile.TemporaryDirectory[str]] = {}
_building, _unpacking = threading.Lock(), threading.Lock()


@dataclass(frozen=True)
class OwnCode:
    """A user's class. A file's text goes along; an importable module has to be installed."""

    kind: str  # with a file's name, but not its folder
    files: dict[str, bytes]
    digest: str
    libraries: tuple[str, ...]  # the top-level modules that it imports from elsewhere

    @classmethod
    def read(cls, kind: str) -> "OwnCode":
        place, _, name = kind.rpartition(":")
        sources = sources_of(place)
        if not place.endswith(".py"):
            return cls(kind, {}, sources.digest, _libraries(sources, place.partition(".")[0]))
        main = sources.paths[sources.main]
        return cls(f"{main}:{name}", sources.files, sources.digest, _libraries(sources))

    def kind_on_this_machine(self) -> str:
        """Write the files out, once in each worker, and return the kind that finds them."""
        kind = self.kind
        if self.files:
            with _unpacking:
                if (identity := (self.kind, self.digest)) not in _unpacked:
                    _unpacked[identity] = self._unpack()
                kind = str(Path(_unpacked[identity].name, kind))
        elif sources_of(kind.rpartition(":")[0]).digest != self.digest:
            raise InputError(
                f"{kind} is not the same on the worker as on the driver. Install the same code "
                "on both, or name its file, as in file.py:Name, which is then sent along."
            )
        return kind

    def _unpack(self) -> tempfile.TemporaryDirectory[str]:
        from distributed import get_worker

        try:
            scratch = get_worker().local_directory  # Dask clears it, even after a kill
        except ValueError:
            scratch = None
        folder = tempfile.TemporaryDirectory(prefix="pmhmc-code-", dir=scratch)
        for name, content in self.files.items():
            path = Path(folder.name, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        return folder


def _libraries(sources: Sources, *packages: str) -> tuple[str, ...]:
    """A file that wraps a library may bear its name, and then means the library by it."""
    modules = set()
    for source in sources.files.values():
        with suppress(SyntaxError, ValueError):  # in a file that may never be run
            for node in ast.walk(ast.parse(source)):
                if isinstance(node, ast.Import):
                    modules |= {alias.name for alias in node.names}
                elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    modules.add(node.module)
    beside = sources.paths.keys() - {sources.main}
    return tuple(sorted({*packages, *({name.partition(".")[0] for name in modules} - beside)}))


@dataclass(frozen=True)
class Recipe:
    spec: dict[str, Any]
    data: tuple[str, bytes] | None  # the file's name and content
    code: OwnCode | None
    fingerprint: str
    user_hash: str  # of all that a user's model is made from; empty for a built-in one
    matrices: dict[str, bytes] = field(default_factory=dict)  # the contents of those that are files

    def build(self, scratch: Path) -> Model:
        """The model, made once in each worker from files that it writes under `scratch`."""
        identity = (self.fingerprint, self.user_hash)
        with _building:
            if identity not in _built:
                if len(_built) == _KEPT_MODELS:
                    del _built[next(iter(_built))]
                # The folder lives as long as the model, which may read its data again.
                folder = tempfile.TemporaryDirectory(prefix="pmhmc-model-", dir=scratch)
                _built[identity] = self._unpack(Path(folder.name)), folder
            return _built[identity][0]

    def _unpack(self, folder: Path) -> Model:
        spec = dict(self.spec)
        if self.data:
            name, content = self.data
            (folder / name).write_bytes(content)
            spec["data"] = str(folder / name)
        for number, (name, content) in enumerate(self.matrices.items()):
            (file := folder / f"matrix-{number}").write_bytes(content)
            spec["matrices"] = spec["matrices"] | {name: str(file)}
        if self.code:
            spec["kind"] = self.code.kind_on_this_machine()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the driver has shown them
            model = load_model(spec)
        if model.fingerprint != self.fingerprint:
            raise InputError(
                f"the model {self.spec['kind']} is not the same on the worker as on the driver. "
                "Install the same code on both, and let it read no file but its `data` and "
                "`matrices`."
            )
        return model


def located(config: Config, kind: str) -> str:
    """Return the kind, with the full path of a user's file."""
    place, _, name = kind.rpartition(":")
    if not place.endswith(".py"):
        return kind
    _read(path := config.resolve(place))
    return f"{path}:{name}"


def load_recipe(config: Config, label: str) -> tuple[Recipe, Model]:
    """The recipe of the model with this label, and the model itself."""
    variant = config.models[label]
    entry, kind = variant.entry, variant.entry.kind or variant.base
    spec = {"kind": kind, **(entry.model_extra or {})}
    with variant.blame("kind"):
        here: dict[str, Any] = spec | {"kind": located(config, kind)}
    data = None
    if entry.data is not None:
        path = config.resolve(entry.data)
        spec["data"], here["data"] = entry.data, str(path)
        with variant.blame("data"):
            data = path.name, _read(path)
    matrices, given = {}, spec.get("matrices")
    for name, file in given.items() if isinstance(given, dict) else ():
        if isinstance(file, str):
            here["matrices"] = here["matrices"] | {name: str(config.resolve(file))}
            with variant.blame("matrices"):
                matrices[name] = _read(config.resolve(file))
    with variant.blame():
        try:
            model = load_model(here)
        except Exception as error:
            if isinstance(error, InputError) or ":" not in kind:
                raise
            raise InputError(f"{kind} raised {type(error).__name__}: {error}") from error
    code = OwnCode.read(here["kind"]) if ":" in kind else None
    return Recipe(
        spec, data, code, model.fingerprint, _user_hash(spec, data, code), matrices
    ), model


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Paths in a config are relative to the config."
        ) from None


def _user_hash(spec: dict[str, Any], data: tuple[str, bytes] | None, code: OwnCode | None) -> str:
    """A user's class may depend on more than its fingerprint knows of: its whole file, say."""
    if code is None:
        return ""
    hashes = {"kind": code.digest, "data": data and hashlib.sha256(data[1]).hexdigest()}
    return digest([code.kind.rpartition(":")[2], spec | hashes])
