"""The parts of the benchmark: the jobs that each needs, and the rows that it makes of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import nan
from statistics import median
from typing import Protocol

from benchmarks.datasets import data_path, reference_posterior
from benchmarks.instructions import can_count
from benchmarks.invocation import OUR_VERSION, Invocation
from benchmarks.jobs import Job
from benchmarks.matching import Run, counting_runs, least_ess
from benchmarks.peers.formulations import CANDIDATES, SAMPLERS, chosen
from benchmarks.tables import ARITHMETIC, RATIOS, RUNS, TUNING, Row
from pmhmc.report.text import GAP, number


class Part(Protocol):
    def obstacle(self) -> str | None:
        """Why the part cannot run here."""

    def jobs(self, invocation: Invocation) -> list[Job]: ...

    def rows(self, invocation: Invocation) -> Iterator[Row]: ...


def _median(runs: Iterable[Run], measure: Callable[[Run], float] | str) -> float:
    values = [run[measure] if isinstance(measure, str) else measure(run) for run in runs]
    return median(values) if values else nan


def _rate(run: Run) -> float:
    return least_ess(run["posterior"]) / run["seconds"]


def _ratio_row(
    measure: str, ours: float, theirs: float, name: str, ratio: float, target: float
) -> Row:
    """A ratio above 1 is in our favour."""
    outcome = "yes" if ratio >= target else "no" if ratio < target else GAP
    cells = [number(ours), f"{number(theirs)} ({name})", number(ratio), number(target, 2), outcome]
    return RATIOS, [measure, *cells]


def _missing_data(dataset: str) -> str | None:
    if not data_path(dataset).exists():
        return f"{data_path(dataset)} is absent; set PMHMC_DATA to the folder of the data sets"
    return None


@dataclass(frozen=True)
class EssPerSecond:
    dataset: str
    target: float

    def obstacle(self) -> str | None:
        return _missing_data(self.dataset)

    def _by_sampler(self, invocation: Invocation) -> dict[str, list[Job]]:
        arguments = {"dataset": self.dataset, **invocation.lengths()}
        ours = invocation.our_jobs(self.dataset, "runs:run_pmhmc", **arguments)
        peers = {peer: invocation.peer_jobs(chosen(self.dataset, peer)) for peer in SAMPLERS}
        return {"pmhmc": ours} | peers

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for jobs in self._by_sampler(invocation).values() for job in jobs]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs = {
            name: invocation.results(jobs) for name, jobs in self._by_sampler(invocation).items()
        }
        rates = {}
        for name, own in runs.items():
            counted = counting_runs(self.dataset, name, runs)
            if counted:
                rates[name] = _median(counted, _rate)
            if own:
                figures = [rates.get(name, nan), _median(own, _rate)]
                figures += [
                    _median(own, key) for key in ("seconds", "compile", "gradients_per_draw")
                ]
                share = min(run["seconds_cpu"] / run["seconds"] for run in own)
                cells = [f"{len(counted)} of {len(own)}", *map(number, figures), f"{share:.0%}"]
                yield RUNS, [self.dataset, name, *cells]
        ours = rates.pop("pmhmc", nan)
        best = max(rates, key=rates.__getitem__, default="no peer's run counts")
        theirs = rates.get(best, nan)
        mark = "" if reference_posterior(self.dataset) else " †"
        measure = f"Minimum bulk ESS/s, {self.dataset}{mark}"
        yield _ratio_row(measure, ours, theirs, best, ours / theirs, self.target)


class Steps:
    """One integrator step against JAX's, and a user's model against the built-in one."""

    SETTINGS = (
        ("mixture_glmm", "N = 128, proposal normal(0, 3)", 8),
        ("diffraction", "N = 256, prior as proposal", 3),
    )

    def obstacle(self) -> None:
        return None

    def _jobs(self, invocation: Invocation, dataset: str) -> list[Job]:
        arguments = {"dataset": dataset, "with_jax": "jax" in invocation.peers}
        return invocation.our_jobs(f"step {dataset}", "kernels:time_steps", **arguments)

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for dataset, *_ in self.SETTINGS for job in self._jobs(invocation, dataset)]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        for dataset, setting, target in self.SETTINGS:
            runs = invocation.results(self._jobs(invocation, dataset))
            ours, user = _median(runs, "built_in"), _median(runs, "user")
            measure = f"ns per particle and step, {dataset}"
            for form in ("logs", "products") if "jax" in invocation.peers else ():
                jax = _median(runs, f"jax_{form}")
                name = f"JAX, {form}"
                yield _ratio_row(f"{measure}, {setting}", ours, jax, name, jax / ours, target)
            yield _ratio_row(
                f"{measure} as a user's model", user, ours, "built-in", ours / user, 1 / 1.5
            )


class Growth:
    def obstacle(self) -> None:
        return None

    def jobs(self, invocation: Invocation) -> list[Job]:
        return invocation.our_jobs("growth", "kernels:measure_growth")

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs = invocation.results(self.jobs(invocation))
        for grown in ("groups", "N"):
            for unit, what in (("ms", "ms a step"), ("MiB", "MiB of arrays")):
                ours, tenfold = _median(runs, f"{grown}_{unit}"), 10 * _median(runs, f"base_{unit}")
                measure = f"{what}, mixture_glmm with 10 × the {grown}"
                yield _ratio_row(measure, ours, tenfold, "10 × before", tenfold / ours, 10 / 12)


class Startup:
    def obstacle(self) -> str | None:
        return _missing_data("toenail")

    def _jobs(self, invocation: Invocation) -> tuple[list[Job], list[Job]]:
        theirs = invocation.peer_jobs(chosen("toenail", "nutpie"), "startup:run_cold_nutpie")
        return invocation.our_jobs("fit", "startup:run_fit"), theirs

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for jobs in self._jobs(invocation) for job in jobs]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        fits, peer = map(invocation.results, self._jobs(invocation))
        whole = _median(peer, lambda run: run["import"] + run["compile"] + run["seconds"])
        for cache, theirs, name in (
            ("warm", _median(peer, "seconds"), "nutpie's sampling"),
            ("cold", whole, "nutpie's import, compilation and sampling"),
        ):
            ours, measure = (
                _median(fits, cache),
                f"Seconds for `pmhmc fit` on toenail, {cache} cache",
            )
            yield _ratio_row(measure, ours, theirs, name, theirs / ours, 1)


class Arithmetic:
    KERNELS = (
        ("gaussian", "prior", 256),
        ("diffraction", "prior", 256),
        ("mixture_glmm", "normal(0, 3)", 128),
        ("mixture_glmm", "fitted", 1),
        ("toenail", "fitted", 1),
        ("epilepsy", "fitted", 1),
        ("electricity", "fitted", 1),
    )

    def obstacle(self) -> str | None:
        return None if can_count() else "counting instructions needs Linux on x86-64, and objdump"

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [
            Job(
                f"arithmetic {dataset}",
                "kernels:measure_arithmetic",
                {"dataset": dataset, "proposal": proposal, "n_particles": n_particles},
                OUR_VERSION,
            )
            for dataset, proposal, n_particles in self.KERNELS
            if data_path(dataset).exists()
        ]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        for job in self.jobs(invocation):
            for run in invocation.results([job]):
                counts, peak, seconds = run["operations"], run["peak"], run["seconds"]
                flops = 2 * counts["fused"] + counts["multiply"] + counts["add"] + counts["divide"]
                limit = max(
                    (counts["fused"] + counts["multiply"]) / peak["fused"],
                    counts["divide"] / peak["divide"],
                )
                figures = [1e9 * seconds, counts["instructions"], flops, 1e-9 * flops / seconds]
                figures += [2e-9 * peak["fused"], 1e9 * limit, seconds / limit]
                kernel = "{dataset}, {proposal}, N = {n_particles}".format(**job.arguments)
                yield ARITHMETIC, [kernel, *map(number, figures)]


class Tuning:
    """Every candidate formulation of the peers. By CPU time, so that a busy machine will do."""

    def obstacle(self) -> str | None:
        return _missing_data("toenail")

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for candidate in CANDIDATES for job in invocation.peer_jobs(candidate)]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        for candidate in CANDIDATES:
            if runs := invocation.results(invocation.peer_jobs(candidate)):
                rate = _median(runs, lambda run: least_ess(run["posterior"]) / run["seconds_cpu"])
                r_hat = max(p["r_hat"] for run in runs for p in run["posterior"].values())
                options = (candidate.formulation | candidate.options).items()
                described = ", ".join(f"{key}={value}" for key, value in options)
                cells = [described, number(rate), f"{r_hat:.2f}"]
                yield TUNING, [candidate.dataset, candidate.peer, *cells]


PARTS: dict[str, Part] = {
    "toenail": EssPerSecond("toenail", 20),
    "respiratory": EssPerSecond("respiratory", 20),
    "epilepsy": EssPerSecond("epilepsy", 20),
    "mixture_glmm": EssPerSecond("mixture_glmm", 20),
    "electricity": EssPerSecond("electricity", 5),
    "steps": Steps(),
    "growth": Growth(),
    "startup": Startup(),
    "arithmetic": Arithmetic(),
    "tuning": Tuning(),
}
