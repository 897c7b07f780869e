"""Where compiled code is kept, and which sources it belongs to."""

import atexit
import hashlib
import os
import re
import shutil
import stat
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import platformdirs

from pmhmc.locks import locked

_PACKAGE = Path(__file__).parent.parent
_DECIDES_DRAWS = (
    "numerics",
    "parameters",
    "symbolic",
    "estimators",
    "data",
    "models",
    "samplers",
    "tuning",
    "fitting",
)
_ALSO_DECIDE = ("grid/computed_references.py", "grid/convergence.py")
_COMPILED = re.compile(r"^@inline|^class \w+\((Struct|IntEnum)\)", re.MULTILINE)


def sources_in(folders: Iterable[str]) -> list[str]:
    """Return the texts of the modules in some of our packages."""
    paths = (path for folder in folders for path in sorted((_PACKAGE / folder).rglob("*.py")))
    return [path.read_text(encoding="utf-8") for path in paths]


def digest(texts: Iterable[str]) -> str:
    """Return a short hash of a sequence of texts."""
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:20]


@cache
def source_hash() -> str:
    """Identify the code that decides a chain's draws, a reference or a study."""
    others = [(_PACKAGE / name).read_text(encoding="utf-8") for name in _ALSO_DECIDE]
    return digest(sources_in(_DECIDES_DRAWS) + others)


@cache
def _usual_folder() -> Path:
    """Numba misses edits to a callee in another file, so the folder is named by all of them."""
    callees = [
        text
        for text in sources_in(("parameters", "estimators", "samplers"))
        if _COMPILED.search(text)
    ]
    root = os.environ.get("PMHMC_CACHE") or platformdirs.user_cache_dir("pmhmc")
    return Path(root).absolute() / digest(sources_in(("numerics",)) + callees)


@cache
def _temporary_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="pmhmc-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _others_can_write(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):
        return False  # Windows keeps permissions elsewhere than in the mode
    status = folder.stat()
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        return True
    if not status.st_mode & stat.S_IWGRP:
        return False
    # Many systems give each user but root a group of their own, which may write to all they make.
    with suppress(KeyError):
        return status.st_gid == 0 or folder.group() != folder.owner()
    return True


@cache
def _warn_once_of(folder: Path) -> None:
    warnings.warn(
        f"others can write to {folder}, so the code that is cached there is not run, and every "
        "process compiles afresh. Delete that folder, or set PMHMC_CACHE to one of yours alone.",
        stacklevel=1,
    )


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _others_can_write(folder):
            return True
    except OSError:
        return False
    _warn_once_of(folder)
    return False


def cache_folder() -> Path:
    """Return a writable and private folder for machine code, a temporary one if there is no other.

    Each call looks again, since the folder may have been deleted, or made anew by someone else.
    """
    folder = _usual_folder()
    if _is_usable(folder.parent) and _is_usable(folder) and os.access(folder, os.W_OK):
        return folder
    if not _is_usable(_temporary_folder()):
        _temporary_folder.cache_clear()
    return _temporary_folder()


def environment_to_share() -> dict[str, str] | None:
    """Return the variables with which another process uses this cache, if it can."""
    folder = cache_folder()
    return os.environ | {"PMHMC_CACHE": str(folder.parent)} if folder == _usual_folder() else None


@contextmanager
def cache_lock(name: str) -> Iterator[None]:
    """Keep other processes from making the same cache entry at the same time."""
    with ExitStack() as stack:
        with suppress(OSError):  # a lock that cannot be written need not stop a finished entry
            stack.enter_context(locked(cache_folder() / f"{name}.lock"))
        yield


def remembered(name: str, make: Callable[[], str]) -> str:
    """Return the text that is cached under a name, making it if it is missing or damaged."""
    path = cache_folder() / name
    with suppress(OSError, UnicodeError):
        seal, _, text = path.read_bytes().decode().partition("\n")
        if seal == digest([name, text]):
            return text
    text = make()
    with suppress(OSError):
        path.write_bytes(f"{digest([name, text])}\n{text}".encode())
    return text


def _checksum(files: Iterable[Path]) -> bytes:
    total = hashlib.sha256()
    for path in files:
        with suppress(OSError):
            total.update(hashlib.sha256(path.read_bytes()).digest())
    return total.digest()


def _seal_of(name: str) -> Path:
    return cache_folder() / digest([name]) / "checksum"  # short, for Windows's limit on paths


def has_entry(name: str) -> bool:
    return _seal_of(name).exists()


@contextmanager
def checked_entry(name: str) -> Iterator[Path]:
    """Yield the locked folder for one routine's Numba files, emptied if any of them is damaged.

    Catching errors on loading would not do: damaged machine code may load, and then crash or
    compute something else.
    """
    seal = _seal_of(name)
    folder = seal.parent

    def files() -> list[Path]:
        return sorted(folder.glob("*/*.nb[ic]"))

    with cache_lock(name):
        sealed = None
        with suppress(FileNotFoundError):  # the cache may be deleted at any moment
            sealed = seal.read_bytes() if seal.exists() else None
            if sealed != _checksum(files()):
                for path in files():
                    path.unlink(missing_ok=True)
        yield folder
        with suppress(OSError):
            if (checksum := _checksum(files())) != sealed:
                seal.write_bytes(checksum)
