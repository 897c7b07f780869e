"""The parts of the benchmark: the jobs that each needs, and the rows that it makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import nan
from typing import Protocol

from benchmarks.comparisons import Comparison, Cores, Lmer, Methods, Release, ReleaseFit, Scaling
from benchmarks.datasets import STRUCTURED, WIDER, data_path, reference_posterior
from benchmarks.instructions import can_count
from benchmarks.invocation import OUR_VERSION, Invocation
from benchmarks.jobs import Job
from benchmarks.matching import counting_runs, least_ess
from benchmarks.peers.formulations import CANDIDATES, chosen
from benchmarks.rows import median_of, missing_data, rate, ratio_row, runs_row
from benchmarks.tables import ARITHMETIC, TUNING, Row
from pmhmc.report.text import number


class Part(Protocol):
    def obstacle(self, invocation: Invocation) -> str | None:
        """Why the part cannot run here."""

    def jobs(self, invocation: Invocation) -> list[Job]: ...

    def rows(self, invocation: Invocation) -> Iterator[Row]: ...


@dataclass(frozen=True)
class EssPerSecond(Comparison):
    dataset: str

    def obstacle(self, invocation: Invocation) -> str | None:
        return missing_data(self.dataset)

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        arguments = {"dataset": self.dataset, **invocation.lengths()}
        ours = invocation.our_jobs(self.dataset, "runs:run_pmhmc", **arguments)
        peers = {peer: invocation.peer_jobs(each) for peer, each in chosen(self.dataset).items()}
        return {"pmhmc": ours} | peers

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs, rates = self.runs(invocation), {}
        for name, own in runs.items():
            counted = counting_runs(self.dataset, name, runs)
            yield from runs_row(self.dataset, name, own, counted)
            if own and "sampling_share" in own[0]:
                rates[f"{name}, shortened, its warm-up left out"] = median_of(
                    own, lambda run: rate(run) / run["sampling_share"]
                )
            elif counted:
                rates[name] = median_of(counted, rate)
        ours = rates.pop("pmhmc", nan)
        best = max(rates, key=rates.__getitem__, default="no peer's run counts")
        theirs = rates.get(best, nan)
        mark = "" if reference_posterior(self.dataset) else " †"
        measure = f"ESS/s, {self.dataset}{mark}"
        yield ratio_row(measure, ours, theirs, best, ours / theirs)


class Steps:
    """One integrator step against JAX's, and a user's model against the built-in one."""

    SETTINGS = (
        ("mixture_glmm", "N = 128, proposal normal(0, 3)"),
        ("diffraction", "N = 256, prior as proposal"),
    )

    def obstacle(self, invocation: Invocation) -> None:
        return None

    def _jobs(self, invocation: Invocation, dataset: str) -> list[Job]:
        arguments = {"dataset": dataset, "with_jax": "jax" in invocation.peers}
        return invocation.our_jobs(f"step {dataset}", "kernels:time_steps", **arguments)

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for dataset, *_ in self.SETTINGS for job in self._jobs(invocation, dataset)]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        for dataset, setting in self.SETTINGS:
            runs = invocation.results(self._jobs(invocation, dataset))
            ours, user = median_of(runs, "built_in"), median_of(runs, "user")
            measure = f"ns per particle and step, {dataset}"
            for form in ("logs", "products") if "jax" in invocation.peers else ():
                jax = median_of(runs, f"jax_{form}")
                name = f"JAX, {form}"
                yield ratio_row(f"{measure}, {setting}", ours, jax, name, jax / ours)
            yield ratio_row(f"{measure} as a user's model", user, ours, "built-in", ours / user)


class Growth:
    def obstacle(self, invocation: Invocation) -> None:
        return None

    def jobs(self, invocation: Invocation) -> list[Job]:
        return invocation.our_jobs("growth", "kernels:measure_growth")

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs = invocation.results(self.jobs(invocation))
        for grown in ("groups", "N"):
            for unit, what in (("ms", "ms a step"), ("MiB", "MiB of arrays")):
                ours, tenfold = (
                    median_of(runs, f"{grown}_{unit}"),
                    10 * median_of(runs, f"base_{unit}"),
                )
                measure = f"{what}, mixture_glmm with 10 × the {grown}"
                yield ratio_row(measure, ours, tenfold, "10 × before", tenfold / ours)


class Startup:
    def obstacle(self, invocation: Invocation) -> str | None:
        return missing_data("toenail")

    def _jobs(self, invocation: Invocation) -> tuple[list[Job], list[Job]]:
        theirs = invocation.peer_jobs(chosen("toenail")["nutpie"], "startup:run_cold_nutpie")
        return invocation.our_jobs("fit", "startup:run_fit"), theirs

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for jobs in self._jobs(invocation) for job in jobs]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        fits, peer = map(invocation.results, self._jobs(invocation))
        whole = median_of(peer, lambda run: run["import"] + run["compile"] + run["seconds"])
        for cache, theirs, name in (
            ("warm", median_of(peer, "seconds"), "nutpie's sampling"),
            ("cold", whole, "nutpie's import, compilation and sampling"),
        ):
            ours, measure = (
                median_of(fits, cache),
                f"Seconds for `pmhmc fit` on toenail, {cache} cache",
            )
            yield ratio_row(measure, ours, theirs, name, theirs / ours)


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

    def obstacle(self, invocation: Invocation) -> str | None:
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

    def obstacle(self, invocation: Invocation) -> str | None:
        return missing_data("toenail")

    def jobs(self, invocation: Invocation) -> list[Job]:
        return [job for candidate in CANDIDATES for job in invocation.peer_jobs(candidate)]

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        for candidate in CANDIDATES:
            if runs := invocation.results(invocation.peer_jobs(candidate)):
                by_cpu = median_of(
                    runs, lambda run: least_ess(run["posterior"]) / run["seconds_cpu"]
                )
                r_hat = max(p["r_hat"] for run in runs for p in run["posterior"].values())
                options = (candidate.formulation | candidate.options).items()
                described = ", ".join(f"{key}={value}" for key, value in options)
                cells = [described, number(by_cpu), f"{r_hat:.2f}"]
                yield TUNING, [candidate.dataset, candidate.peer, *cells]


_WITH_PEERS = ("toenail", "respiratory", "epilepsy", "mixture_glmm", "electricity", *WIDER)
_LARGE = {"even": 800_000, "wide_factor": 8000, "categorical": 10**6, "least_squares": 200_000}

PARTS: dict[str, Part] = {
    **{name: EssPerSecond(name) for name in (*_WITH_PEERS, *STRUCTURED)},
    "lmer": Lmer(),
    **{f"release:{name}": Release(name) for name in (*_WITH_PEERS, "diffraction")},
    **{f"release:{shape}": Release(shape, rows) for shape, rows in _LARGE.items()},
    "release:fit": ReleaseFit(),
    "cores:mixture_glmm": Cores("mixture_glmm"),
    "cores:even": Cores("even", 80_000),
    "cores:one_chain": Cores("even", 800_000, chains=1),
    "cores:insteval": Cores("insteval", chains=1),
    **{f"rows:{n}": Scaling(("even", n // 10), ("even", n)) for n in (80_000, 800_000, 8_000_000)},
    **{
        f"shapes:{shape}": Scaling(("even", 80_000), (shape, 80_000))
        for shape in ("skewed", "five_groups", "wide_factor")
    },
    "ratings": Scaling(("ratings", 100_000), ("ratings", 1_000_000)),
    "series": Scaling(("series", 10_000), ("series", 100_000)),
    "map": Scaling(("map", 2500), ("map", 10_000)),
    "methods:gaussian": Methods("gaussian", 0.25),
    "methods:diffraction": Methods("diffraction", 1),
    "methods:mixture_glmm": Methods("mixture_glmm", 2),
    "steps": Steps(),
    "growth": Growth(),
    "startup": Startup(),
    "arithmetic": Arithmetic(),
    "tuning": Tuning(),
}
