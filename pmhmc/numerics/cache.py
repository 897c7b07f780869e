"""Where compiled code is kept, and which sources it belongs to."""

import atexit
import hashlib
import os
import re
import shutil
import tempfile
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


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folder() -> Path:
    """Return a writable folder for machine code, a temporary one if there is no other.

    Numba misses edits to a callee in another file, so the folder is named by all of them.
    """
    callees = [
        text
        for text in sources_in(("parameters", "estimators", "samplers"))
        if _COMPILED.search(text)
    ]
    root = os.environ.get("PMHMC_CACHE") or platformdirs.user_cache_dir("pmhmc")
    folder = Path(root).absolute() / digest(sources_in(("numerics",)) + callees)
    if not _is_writable(folder):
        folder = Path(tempfile.mkdtemp(prefix="pmhmc-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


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
    path.write_bytes(f"{digest([name, text])}\n{text}".encode())
    return text


def _checksum(files: Iterable[Path]) -> bytes:
    total = hashlib.sha256()
    for path in files:
        with suppress(OSError):
            total.update(hashlib.sha256(path.read_bytes()).digest())
    return total.digest()


@contextmanager
def checked_entry(name: str) -> Iterator[Path]:
    """Yield the locked folder for one routine's Numba files, emptied if any of them is damaged.

    Catching errors on loading would not do: damaged machine code may load, and then crash or
    compute something else.
    """
    folder = cache_folder() / digest([name])  # short, for the limit that Windows puts on paths
    seal = folder / "checksum"

    def files() -> list[Path]:
        return sorted(folder.glob("*/*.nb[ic]"))

    with cache_lock(name):
        folder.mkdir(parents=True, exist_ok=True)
        sealed = seal.read_bytes() if seal.exists() else None
        if sealed != _checksum(files()):
            for path in files():
                path.unlink(missing_ok=True)
        yield folder
        if (checksum := _checksum(files())) != sealed:
            seal.write_bytes(checksum)
