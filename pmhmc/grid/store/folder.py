"""Where things lie in a results folder, and what the cube calls them."""

from pathlib import Path

RESULTS = Path("results")

LONGEST_LABEL = 120  # in bytes
AUTO_N = 0  # where `n_particles: auto` stands on the axis N

CELL_DIMS = ("model", "method", "N", "seed")
GROUP_DIMS = CELL_DIMS[1:]
PHASE_COSTS = (
    *("setup_evaluations", "warmup_evaluations", "sampling_evaluations"),
    *("setup_seconds", "warmup_seconds", "sampling_seconds"),
)
CELL_NUMBERS = (
    "acceptance",
    "ess_bulk",
    "ess_tail",
    "seconds",
    "particle_evals",
    "ess_per_second",
    "error",
    "divergences",
    "nonfinite",
    "n_draws",
    "n_particles_used",
    "least_ess",
    "least_ess_per_second",
    "ess_is_capped",
    *PHASE_COSTS,
    "evaluations",
    "least_ess_per_evaluation",
    "square_error",
    "marginal_distance",
)
# A model's group stands beside these in the cube, so no model can take one as its label.
ROOT_NAMES = (
    *CELL_DIMS,
    *CELL_NUMBERS,
    *("status", "reason", "cell_key", "r_hat", "reference_source", "reference_note"),
    *("particles", "verdict", "method_kind", "base_model", "base_method", "zarr.json"),
    *("given", "evaluations_to_accuracy", "performance_ratio"),
)


class ResultsFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.cube = path / "cube.zarr"
        self.tables = path / "tables"
        self.figures = path / "figures"
        self.report = path / "report.html"
        self.study_store = path / "studies.zarr"
        self.studies = path / "studies"
        self.cells = path / "cells"
        self.manifest = path / "manifest.json"
        self.logs = path / "logs"
        self.state = path / ".state"  # locks, stamps and unfinished writes
        self.complaint = self.state / "complaint.json"

    @classmethod
    def named(cls, name: str) -> "ResultsFolder":
        return cls(RESULTS / name)

    def stamp(self, run: str, step: str) -> Path:
        return self.state / f"{run}.{step}.done"
