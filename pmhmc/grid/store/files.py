"""Replace files and folders so that a kill at any moment leaves the old one or the new one."""

import ctypes
import hashlib
import json
import os
import shutil
import time
import uuid
from pathlib import Path
from typing import Any

PARTIAL_SUFFIX = ".partial"

_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def digest(content: Any) -> str:
    """A hash of JSON-able content that does not depend on the order of keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(uuid.uuid4().hex + PARTIAL_SUFFIX)
    try:
        partial.write_bytes(content)
        _move(partial, path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        error.filename = str(path)
        raise


def replace_folder(new: Path, target: Path) -> None:
    """Move `new` to `target`. Without an atomic swap, `target` is absent between two renames."""
    if not target.exists():
        _move(new, target)
    elif _swap(new, target):
        shutil.rmtree(new)
    else:
        previous = new.with_name(f"{target.name}.previous")
        shutil.rmtree(previous, ignore_errors=True)
        _move(target, previous)
        _move(new, target)
        shutil.rmtree(previous)


def _move(source: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has a file open, so try for a while."""
    for pause in _RETRY_SECONDS:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def _swap(first: Path, second: Path) -> bool:
    """Exchange two paths in one step, which Linux can on most local file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    arguments = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return rename is not None and rename(*arguments) == 0
