"""What a worker computes: a cell's chain, a model's reference posterior, or a study at one N."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import numpy as np

from pmhmc.fitting import diagnostics
from pmhmc.fitting.chains import run_single_chain
from pmhmc.grid.computed_references import compute_reference
from pmhmc.grid.convergence import Design, run_study
from pmhmc.grid.recipes import OwnCode, Recipe
from pmhmc.grid.store.cells import COST, Record
from pmhmc.grid.store.provenance import cpu_name, library_versions, versions
from pmhmc.models.base import Model
from pmhmc.models.gaussian import Gaussian
from pmhmc.tuning.settings import Settings


@dataclass(frozen=True)
class CellTask:
    key: str
    recipe: Recipe
    cost: float
    settings: Settings
    entropy: int
    sampler: OwnCode | None = None
    timeouts_allowed: ClassVar[int] = 1

    def run(self, model: Model, on_block: Callable[[int], None]) -> Record:
        seed = np.random.SeedSequence(self.entropy)
        settings = self.settings
        if self.sampler:
            settings = replace(settings, method=self.sampler.kind_on_this_machine())
        chain = run_single_chain(model, settings, seed, on_block)
        draws = chain.draws
        stuck = bool(diagnostics.is_stuck(draws))
        undefined = np.full(draws.shape[1], np.nan)
        summary = {
            "mean": draws.mean(axis=0),
            "sd": draws.std(axis=0, ddof=1) if len(draws) > 1 else undefined,
        }
        names = ("ess_bulk", "ess_tail", "mcse_mean")
        for name, values in zip(names, diagnostics.measure(draws[np.newaxis], *names), strict=True):
            summary[name] = undefined if stuck else values
        own_code = filter(None, (self.sampler, self.recipe.code))
        libraries = tuple(name for code in own_code for name in code.libraries)
        facts = {
            "status": "stuck" if stuck else "ok",
            "seconds": float(chain.seconds),
            "particle_evals": int(chain.particle_evals),
            "costs": {
                **{f"{phase}_evaluations": int(n) for phase, n in chain.evaluations.items()},
                **{f"{phase}_seconds": float(s) for phase, s in chain.phase_seconds.items()},
            },
            "given": list(settings.given),
            "n_particles": int(chain.n_particles),
            "summary": {name: values.tolist() for name, values in summary.items()},
            "tuning": chain.tuning,
            "cpu": cpu_name(),
            "versions": versions() | library_versions(libraries),
        }
        return Record(facts, {**chain.stats, "draws": draws, COST: chain.cost})


@dataclass(frozen=True)
class ReferenceTask:
    key: str
    recipe: Recipe
    cost: float
    timeouts_allowed: ClassVar[int] = 10  # it may be a long run of several chains

    def run(self, model: Model, on_block: Callable[[int], None]) -> Record:
        return Record({"reference": asdict(compute_reference(model))})


@dataclass(frozen=True)
class StudyTask:
    key: str
    recipe: Recipe
    cost: float
    design: Design
    entropy: int
    timeouts_allowed: ClassVar[int] = 1

    def run(self, model: Model, on_block: Callable[[int], None]) -> Record:
        assert isinstance(model, Gaussian)
        values, theory = run_study(
            model, self.design, np.random.default_rng(self.entropy), on_block
        )
        return Record({"theory": theory}, {"values": values})


Task = CellTask | ReferenceTask | StudyTask
