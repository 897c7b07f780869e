"""The parts that set pmhmc beside an earlier release, other data, its other methods and lmer."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from math import nan
from typing import Any

from benchmarks.invocation import Invocation
from benchmarks.jobs import Job
from benchmarks.matching import counting_runs
from benchmarks.peers.rscript import missing_from_r
from benchmarks.rows import median_of, missing_data, rate, ratio_row, runs_row
from benchmarks.tables import Row

NO_RELEASE = "--release does not name the folder of an earlier release"


class Comparison:
    """A part whose jobs fall into named sides."""

    def obstacle(self, invocation: Invocation) -> str | None:
        return None

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        raise NotImplementedError

    def jobs(self, invocation: Invocation) -> list[Job]:
        """The sides take turns, since a machine's speed drifts."""
        return [
            job for turn in zip_longest(*self.sides(invocation).values()) for job in turn if job
        ]

    def runs(self, invocation: Invocation) -> dict[str, list[dict[str, Any]]]:
        return {name: invocation.results(jobs) for name, jobs in self.sides(invocation).items()}


def _sampling(
    make_jobs: Callable[..., list[Job]],
    invocation: Invocation,
    dataset: str,
    rows: int = 0,
    **more: Any,
) -> list[Job]:
    arguments = {"dataset": dataset, **invocation.lengths()} | ({"rows": rows} if rows else {})
    return make_jobs(_title(dataset, rows), "runs:run_pmhmc", **arguments | more)


def _title(dataset: str, rows: int) -> str:
    return f"{dataset} {rows}" if rows else dataset


@dataclass(frozen=True)
class Release(Comparison):
    dataset: str
    n_rows: int = 0  # if the data are simulated

    def obstacle(self, invocation: Invocation) -> str | None:
        if not invocation.release:
            return NO_RELEASE
        return None if self.n_rows else missing_data(self.dataset)

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        makers = {"pmhmc": invocation.our_jobs, "release": invocation.release_jobs}
        return {
            name: _sampling(make_jobs, invocation, self.dataset, self.n_rows)
            for name, make_jobs in makers.items()
        }

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs, title = self.runs(invocation), _title(self.dataset, self.n_rows)
        for name, own in runs.items():
            yield from runs_row(title, name, own, counting_runs(self.dataset, name, runs))
        ours, theirs = (median_of(own, rate) for own in runs.values())
        yield ratio_row(f"ESS/s, {title}", ours, theirs, "release", ours / theirs)


class ReleaseFit(Comparison):
    def obstacle(self, invocation: Invocation) -> str | None:
        return missing_data("toenail") if invocation.release else NO_RELEASE

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        job = "fit", "startup:run_fit"
        return {"pmhmc": invocation.our_jobs(*job), "release": invocation.release_jobs(*job)}

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        for cache in ("cold", "warm"):
            ours, theirs = (median_of(own, cache) for own in self.runs(invocation).values())
            measure = f"Seconds for `pmhmc fit` on toenail, {cache} cache"
            yield ratio_row(measure, ours, theirs, "release", theirs / ours)


@dataclass(frozen=True)
class Scaling(Comparison):
    """The cost of one simulated data set, against another's."""

    base: tuple[str, int]
    other: tuple[str, int]

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        return {
            _title(*data): _sampling(invocation.our_jobs, invocation, *data)
            for data in (self.base, self.other)
        }

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs = self.runs(invocation)
        for title, own in runs.items():
            yield from runs_row(title, "pmhmc", own, None)
        base, other = runs
        for what, measure in (
            ("ms an effective draw", lambda run: 1e3 / rate(run)),
            ("ms an evaluation", lambda run: 1e3 * run["seconds"] / run["evaluations"]),
            ("Peak MiB", "peak_mib"),
        ):
            before, ours = (median_of(own, measure) for own in runs.values())
            name = f"{base}; {ours / before:.3g} times"
            yield ratio_row(f"{what}, {other}", ours, before, name, before / ours)


@dataclass(frozen=True)
class Cores(Comparison):
    """The same draws on two cores and on one. Run it alone, with no other core in `--cores`."""

    dataset: str
    n_rows: int = 0
    chains: int = 4

    def obstacle(self, invocation: Invocation) -> str | None:
        if (os.cpu_count() or 1) < 2:
            return "there is only one core"
        return None if self.n_rows else missing_data(self.dataset)

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        data = invocation.our_jobs, invocation, self.dataset, self.n_rows
        return {f"{n} core(s)": _sampling(*data, chains=self.chains, cores=n) for n in (2, 1)}

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        two, one = (median_of(own, "seconds") for own in self.runs(invocation).values())
        measure = (
            f"Seconds on two cores, {_title(self.dataset, self.n_rows)}, {self.chains} chain(s)"
        )
        yield ratio_row(measure, two, one, "one core", one / two)


@dataclass(frozen=True)
class Methods(Comparison):
    """Every method has the same time, and the baselines have lattice particles too."""

    dataset: str
    budget: float  # seconds a chain

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        baselines = ("pm_mh", "correlated_pm_mh", "pm_slice", "particle_gibbs")
        methods = {
            "pm_hmc": {},
            **{name: {"method": name, "particles": "lattice"} for name in baselines},
            "nuts": {"method": "nuts"},
            "nuts fitted": {"method": "nuts", "proposal": "fitted"},
        }
        common = {"dataset": self.dataset, "budget": self.budget, **invocation.lengths()}
        del common["draws"]
        return {
            name: invocation.our_jobs(f"{self.dataset} {name}", "runs:run_pmhmc", **common, **own)
            for name, own in methods.items()
        }

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs, rates = self.runs(invocation), {}
        for name, own in runs.items():
            counted = counting_runs(self.dataset, name, runs)
            yield from runs_row(f"{self.dataset}, {self.budget} s a chain", name, own, counted)
            if counted:
                rates[name] = median_of(counted, rate)
        ours = rates.pop("pm_hmc", nan)
        best = max(rates, key=rates.__getitem__, default="no other method's run counts")
        theirs = rates.get(best, nan)
        yield ratio_row(f"ESS/s of pm_hmc, {self.dataset}", ours, theirs, best, ours / theirs)


class Lmer(Comparison):
    def obstacle(self, invocation: Invocation) -> str | None:
        return missing_data("insteval") or missing_from_r("lme4")

    def sides(self, invocation: Invocation) -> dict[str, list[Job]]:
        theirs = Job("insteval lmer", "runs:run_lmer", {"dataset": "insteval"})
        return {"pmhmc": _sampling(invocation.our_jobs, invocation, "insteval"), "lmer": [theirs]}

    def rows(self, invocation: Invocation) -> Iterator[Row]:
        runs = self.runs(invocation)
        counted = counting_runs("insteval", "pmhmc", {"pmhmc": runs["pmhmc"]})
        yield from runs_row("insteval", "pmhmc", runs["pmhmc"], counted)
        ours = median_of(runs["pmhmc"], lambda run: run["build"] + run["seconds"])
        theirs = median_of(runs["lmer"], "seconds")
        measure = "Seconds to build and fit insteval"
        yield ratio_row(measure, ours, theirs, "lmer's estimate", theirs / ours)
