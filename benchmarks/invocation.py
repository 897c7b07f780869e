"""What one invocation asks for, and the jobs that follow from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

from benchmarks.clock import in_cpu_time
from benchmarks.datasets import REPOSITORY
from benchmarks.jobs import Job
from benchmarks.peers.formulations import Candidate
from pmhmc.numerics.cache import digest


def _version(folder: Path) -> str:
    """A digest of all the code that a measurement can run."""
    return digest(
        path.read_text("utf-8")
        for path in sorted((folder / "pmhmc").rglob("*.py"))
        if not {"grid", "report"} & set(path.relative_to(folder).parts)
    )


OUR_VERSION = _version(REPOSITORY)
PEER_VERSION = "bulk and tail ESS"  # changes with what is stored of a peer's run
CHAINS = 4
SLOW = ("mixture_glmm", "electricity")


@dataclass(frozen=True)
class Invocation:
    folder: Path
    seeds: Sequence[int]
    peers: Sequence[str]
    slow_chains: int
    warmup: int
    draws: int
    release: Path | None = None
    by_cpu: bool = False

    def lengths(self, chains: int = CHAINS) -> dict[str, int]:
        return {"chains": chains, "warmup": self.warmup, "draws": self.draws}

    def our_jobs(self, label: str, function: str, **arguments: Any) -> list[Job]:
        return [
            Job(f"{label} pmhmc {seed}", function, arguments | {"seed": seed}, OUR_VERSION)
            for seed in self.seeds
        ]

    def release_jobs(self, label: str, function: str, **arguments: Any) -> list[Job]:
        if not self.release:
            return []
        arguments["release"], version = str(self.release), _version(self.release)
        return [
            Job(f"{label} release {seed}", function, arguments | {"seed": seed}, version)
            for seed in self.seeds
        ]

    def peer_jobs(self, candidate: Candidate, function: str = "runs:run_peer") -> list[Job]:
        if candidate.peer not in self.peers:
            return []
        label = f"{candidate.dataset} {candidate.peer}"
        chains = self.slow_chains if candidate.dataset in SLOW else CHAINS
        arguments = vars(candidate) | self.lengths(chains)
        if candidate.options.get("save_warmup"):
            arguments |= {
                "chains": 1,
                "warmup": ceil(self.warmup / 2),
                "draws": ceil(self.draws / 2),
            }
        return [
            Job(f"{label} {seed}", function, arguments | {"seed": seed}, PEER_VERSION)
            for seed in self.seeds
        ]

    def results(self, jobs: Iterable[Job]) -> list[dict[str, Any]]:
        found = [result for job in jobs if (result := job.result(self.folder)) is not None]
        return list(map(in_cpu_time, found)) if self.by_cpu else found
