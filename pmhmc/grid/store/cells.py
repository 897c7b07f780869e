"""The cell store: one sealed file for each finished cell or reference, named by its key.

A file is a NumPy `.npz` archive whose ZIP comment is a checksum of its key and of every byte
before it. So a truncated, altered or misnamed file reads as missing, and is computed again.
"""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pmhmc.grid.store.files import PARTIAL_SUFFIX, write_atomically

FORMAT_VERSION = 1
COST = "chain.cost"  # among a cell's arrays, by a name that no sampler's statistic can have

_FACTS = "facts.json"
_SEAL_LENGTH = 64


@dataclass(frozen=True)
class Record:
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def sealed(self, key: str) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(_FACTS, json.dumps({"format_version": FORMAT_VERSION, **self.facts}))
            for name, array in self.arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
            archive.comment = bytes(_SEAL_LENGTH)
        content = buffer.getbuffer()
        content[-_SEAL_LENGTH:] = _seal(key, content)
        return bytes(content)


def _seal(key: str, content: bytes | memoryview) -> bytes:
    checksum = hashlib.sha256(key.encode())
    checksum.update(memoryview(content)[:-_SEAL_LENGTH])
    return checksum.hexdigest().encode()


@dataclass(frozen=True)
class CellStore:
    folder: Path

    def prepare(self) -> None:
        """Create the folder, and clear away the writes that a killed run left unfinished."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for partial in self.folder.glob(f"*{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)

    def holds(self, key: str) -> bool:
        return self._content(key) is not None

    def is_damaged(self, key: str) -> bool:
        return self._path(key).exists() and not self.holds(key)

    def read(self, key: str) -> Record | None:
        content = self._content(key)
        if content is None:
            return None
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
                if name != _FACTS
            }
            return Record(json.loads(archive.read(_FACTS)), arrays)

    def write(self, key: str, sealed: bytes) -> None:
        write_atomically(self._path(key), sealed)
        self._failure_path(key).unlink(missing_ok=True)

    def write_failure(self, key: str, reason: str) -> None:
        write_atomically(self._failure_path(key), reason.encode(errors="replace"))

    def failure(self, key: str) -> str | None:
        """Why the last attempt at a missing record failed, if one did."""
        try:
            return self._failure_path(key).read_text("utf-8", errors="replace")
        except FileNotFoundError:
            return None

    def _content(self, key: str) -> bytes | None:
        try:
            content = self._path(key).read_bytes()
        except FileNotFoundError:
            return None
        return content if content[-_SEAL_LENGTH:] == _seal(key, content) else None

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"

    def _failure_path(self, key: str) -> Path:
        return self.folder / f"{key}.failed"
