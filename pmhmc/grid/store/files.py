"""Replace files and folders so that a kill at any moment leaves the old one or the new one."""

import ctypes
import hashlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

PARTIAL_SUFFIX = ".partial"

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def digest(content: Any) -> str:
    """A hash of JSON-able content that does not depend on the order of keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(uuid.uuid4().hex + PARTIAL_SUFFIX)
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        error.filename = str(path)
        raise


def replace_folder(new: Path, target: Path) -> None:
    """Move `new` to `target`. Without an atomic swap, `target` is absent between two renames."""
    if not target.exists():
        new.rename(target)
    elif _swap(new, target):
        shutil.rmtree(new)
    else:
        previous = new.with_name(f"{target.name}.previous")
        shutil.rmtree(previous, ignore_errors=True)
        target.rename(previous)
        new.rename(target)
        shutil.rmtree(previous)


def _swap(first: Path, second: Path) -> bool:
    """Exchange two paths in one step, which Linux can on most local file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    arguments = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return rename is not None and rename(*arguments) == 0
