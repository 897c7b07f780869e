"""How far a grid has got, read from its store."""

from collections import Counter
from dataclasses import dataclass

from pmhmc.grid.store.cells import CellStore
from pmhmc.grid.store.manifest import Manifest

STATES = ("done", "pending", "failed")


@dataclass(frozen=True)
class Progress:
    counts: dict[tuple[str, str], Counter[str]]  # cells in each state, by model and method
    failures: dict[str, str]  # the reason, by the words for what failed

    def total(self, state: str) -> int:
        return sum(counts[state] for counts in self.counts.values())


def read_progress(manifest: Manifest, store: CellStore) -> Progress:
    states, failures = {}, {}
    for key, name in manifest.contents().items():
        if store.holds(key):
            states[key] = "done"
        elif (reason := store.failure(key)) is None:
            states[key] = "pending"
        else:
            states[key], failures[name] = "failed", reason
    counts: dict[tuple[str, str], Counter[str]] = {}
    for cell in manifest.cells:
        counts.setdefault((cell.model, cell.method), Counter())[states[cell.key]] += 1
    return Progress(counts, failures)
