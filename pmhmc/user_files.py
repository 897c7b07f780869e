"""Load a user's own code, and know which files it is made of.

A file and the files that it imports from its folder become one private package, named by their
place and content. So `sys.path` is left alone, two folders' helpers of one name never mix, and an
edit makes a new package while objects of the earlier one keep their code.
"""

import ast
import builtins
import hashlib
import importlib
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib.machinery import ModuleSpec
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from pmhmc.errors import InputError, suggest

_PREFIX = "pmhmc_user_"
_INSTALLED_FOLDERS = ("site-packages", "dist-packages")
_NEVER_BESIDE = {"pmhmc", *sys.builtin_module_names}


@dataclass(frozen=True)
class Sources:
    """A module, and all that it imports from its folder, at any depth and inside functions too."""

    folder: Path
    paths: dict[str, str]  # by module, that one first; a folder without __init__.py has ""
    files: dict[str, bytes]  # by path, which is relative to the folder

    @property
    def main(self) -> str:
        return next(iter(self.paths))

    @cached_property
    def digest(self) -> str:
        """The same wherever the folder lies, and whatever the main file is called."""
        main = self.paths[self.main]
        named = sorted(("" if path == main else path, text) for path, text in self.files.items())
        return hashlib.sha256(repr(named).encode()).hexdigest()[:20]


def load_object(kind: str) -> Any:
    """Return what "path/to/file.py:Name" or "package.module:Name" names, as it is written now."""
    place, _, name = kind.rpartition(":")
    module = load_module(place)
    if not hasattr(module, name):
        known = [key for key, item in vars(module).items() if isinstance(item, type)]
        raise InputError(f"{place} has no {name!r}. {suggest(name, known)}")
    return getattr(module, name)


def load_module(place: str) -> ModuleType:
    """Return the module of "path/to/file.py" or "package.module"."""
    try:
        with _loading:
            sources = sources_of(place)
            if place.endswith(".py"):
                return importlib.import_module(f"{_importer.admit(sources)}.{sources.main}")
            _forget_if_edited(sources)
            return importlib.import_module(place)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place} could not be loaded: {type(error).__name__}: {error}") from error


def sources_of(place: str) -> Sources:
    """Read the files of "path/to/file.py" or "package.module", without running them."""
    if place.endswith(".py"):
        path = Path(place).resolve()
        if not path.is_file():
            raise InputError(f"The file {place} does not exist.")
        return _gather(path.parent, path.stem.replace(".", "_"), path.name)
    top = place.partition(".")[0]
    spec = None if top in _NEVER_BESIDE else find_spec(top)
    for home in (spec.submodule_search_locations or [spec.origin or ""]) if spec else []:
        folder = Path(home).parent
        if relative := _locate(folder, place):
            return _gather(
                folder, place, relative, top if folder.name in _INSTALLED_FOLDERS else ""
            )
    return Sources(Path(), {place: ""}, {})


def _gather(folder: Path, main: str, path: str, only_package: str = "") -> Sources:
    paths, files, waiting = {main: path}, {}, [main]
    while waiting:
        module = waiting.pop()
        names = [module.rpartition(".")[0]]
        if path := paths[module]:
            files[path] = (folder / path).read_bytes()
            names += _imported(folder, module, path, files[path])
        for name in names:
            top = name.partition(".")[0]
            is_new = name and name not in paths and only_package in ("", top)
            if is_new and _is_beside(folder, top) and (found := _locate(folder, name)) is not None:
                paths[name] = found
                waiting.append(name)
    return Sources(folder, paths, files)


def _locate(folder: Path, module: str) -> str | None:
    stem = module.replace(".", "/")
    for path in (f"{stem}/__init__.py", f"{stem}.py"):
        if (folder / path).is_file():
            return path
    return "" if (folder / stem).is_dir() else None


def _is_beside(folder: Path, name: str) -> bool:
    """As for a script, a file hides an installed module, and a bare folder does not."""
    path = None if name in _NEVER_BESIDE else _locate(folder, name)
    if path == "":
        installed = find_spec(name)
        return installed is None or installed.origin is None
    return path is not None


def _imported(folder: Path, module: str, path: str, source: bytes) -> Iterator[str]:
    """Yield every name that may be a module which this one imports."""
    package = module if path.endswith("/__init__.py") else module.rpartition(".")[0]
    for written in _import_statements(source):
        with suppress(ImportError):  # it reaches above the folder, and fails if it is run
            name = resolve_name(written, f"{_PREFIX}.{package}".rstrip("."))
            parts = name.removeprefix(_PREFIX + ".").split(".")
            yield from (".".join(parts[:count]) for count in range(1, len(parts) + 1))
            if parts[-1] == "*" and len(parts) > 1:  # `__all__` may name any module of a package
                members = sorted(folder.joinpath(*parts[:-1]).glob("[!_]*.py"))
                yield from (".".join([*parts[:-1], member.stem]) for member in members)


@lru_cache(256)
def _import_statements(source: bytes) -> list[str]:
    names = []
    with suppress(SyntaxError, ValueError):  # running the file reports it, with its line
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                origin = "." * node.level + (f"{node.module}." if node.module else "")
                names += [origin + alias.name for alias in node.names]
    return names


def _forget_if_edited(sources: Sources) -> None:
    """An importable module keeps its name, so an edit has to put the earlier one out of the way."""
    if _imported_digests.setdefault(sources.main, sources.digest) != sources.digest:
        _imported_digests[sources.main] = sources.digest
        for name in sources.paths:
            sys.modules.pop(name, None)
        for path in sources.files:
            with suppress(OSError):
                Path(cache_from_source(str(sources.folder / path))).unlink()
        importlib.invalidate_caches()


class _Importer:
    """Finds and runs the modules of the private packages, from the text that was read."""

    def __init__(self) -> None:
        self._packages: dict[str, Sources] = {}

    def admit(self, sources: Sources) -> str:
        """Return the name of the package that holds these sources."""
        identity = repr([str(sources.folder), sources.main, sources.digest])
        package = _PREFIX + hashlib.sha256(identity.encode()).hexdigest()[:20]
        if package not in self._packages:
            self._packages[package] = sources
            for stand_in in [name for name in list(sys.modules) if name.startswith(package)]:
                del sys.modules[stand_in]
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        return package

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if not package.startswith(_PREFIX):
            return None
        if not inner or package not in self._packages:
            # Numba's cache of a helper asks for the package that it was in before an edit.
            return ModuleSpec(name, None, is_package=True)
        sources = self._packages[package]
        if (relative := sources.paths.get(inner)) is None:
            return None
        if not relative:
            return ModuleSpec(name, None, is_package=True)
        file = sources.folder / relative
        spec = ModuleSpec(name, self, origin=str(file))  # type: ignore[arg-type]
        spec.has_location = True
        if file.name == "__init__.py":
            spec.submodule_search_locations = [str(file.parent)]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        package, _, inner = module.__name__.partition(".")
        sources = self._packages[package]
        path = sources.paths[inner]
        # A file that wraps a library may bear its name, and then means the library by it.
        beside = sources.paths.keys() - ({inner} if "/" not in path else set()) - _NEVER_BESIDE

        def import_beside(
            name: str,
            globals: Any = None,
            locals: Any = None,
            fromlist: Sequence[str] = (),
            level: int = 0,
        ) -> ModuleType:
            top = name.partition(".")[0]
            if level or top not in beside:
                return builtins.__import__(name, globals, locals, fromlist, level)
            found = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
            return found if fromlist else sys.modules[f"{package}.{top}"]

        vars(module)["__builtins__"] = vars(builtins) | {"__import__": import_beside}
        # Compiled here because bytecode caches miss an edit made within the same second.
        exec(compile(sources.files[path], sources.folder / path, "exec"), vars(module))


_importer = _Importer()
_imported_digests: dict[str, str] = {}
_loading = threading.RLock()
