"""Tasks that run but make no progress: told as it happens, and noted for `pmhmc status`."""

import json
import logging
import time
from collections.abc import Mapping
from pathlib import Path

from pmhmc.grid.store.files import write_atomically
from pmhmc.grid.store.folder import ResultsFolder

logger = logging.getLogger(__name__)

# Longer than a worker takes to compile one step of a chain, which looks the same from outside.
STALL_SECONDS = 60.0


class StallWatch:
    def __init__(self, folder: ResultsFolder, names: Mapping[str, str]) -> None:
        self._path, self._names = _note(folder), names
        self._next_warnings: dict[str, float] = {}  # of the stalled tasks, in idle seconds

    def update(self, idle: Mapping[str, float]) -> None:
        """Take the seconds since each running task last made progress, by its key."""
        stalled = {key: seconds for key, seconds in idle.items() if seconds > STALL_SECONDS}
        if stalled.keys() != self._next_warnings.keys():
            since = {self._names[key]: time.time() - seconds for key, seconds in stalled.items()}
            self._path.parent.mkdir(exist_ok=True)
            write_atomically(self._path, json.dumps(since).encode())
            self._next_warnings = {key: self._next_warnings.get(key, 0.0) for key in stalled}
        for key, seconds in stalled.items():
            if seconds > self._next_warnings[key]:
                logger.warning(
                    "%s has made no progress for %.0f s. `limits: {timeout: ...}` ends such cells.",
                    *(self._names[key], seconds),
                )
                self._next_warnings[key] = 4 * seconds


def read_stalls(folder: ResultsFolder) -> dict[str, float]:
    """Return the idle seconds of each stalled task, by its name. A killed run leaves old ones."""
    try:
        since = json.loads(_note(folder).read_bytes())
    except (OSError, ValueError):
        return {}
    return {name: time.time() - moment for name, moment in since.items()}


def forget_stalls(folder: ResultsFolder) -> None:
    _note(folder).unlink(missing_ok=True)


def _note(folder: ResultsFolder) -> Path:
    return folder.state / "stalls.json"
