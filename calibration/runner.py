"""What both commands do: take the same flags, and run the jobs that their file lacks."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from calibration.cache import DEFAULT_FOLDER, cached_reference
from calibration.fitting import Fit, fit_model, fit_problem
from calibration.judging import DEFAULT, NUTS, Job, Outcome
from calibration.kinds import KINDS, draw_problem, kind_of
from calibration.reporting import outcome_line, troubles
from calibration.results import Results, code_digest
from calibration.suite import SUITE, suite_model
from calibration.workers import Died, in_workers, processor_limit
from pmhmc.samplers.mechanisms import without

# One chain of nuts gets what the default spends on so many effective draws. To be twice as good
# it needs 2,000, and so its warm-up, which takes at most half, is not cut short where that matters.
NUTS_ALLOWANCE = 1000


@dataclass(frozen=True)
class Examiner:
    """Does a job. `limit` is in processor seconds, or 0 for none."""

    cache: Path = DEFAULT_FOLDER
    suite: Path = SUITE
    limit: float = 0

    def prepare(self, job: Job) -> tuple[Outcome, Callable[..., Fit]]:
        """Return the outcome but for its fit, and a function that makes the fit."""
        if job.kind in KINDS:
            posed = draw_problem(job.kind, job.seed)
            right = cached_reference(posed.design, self.cache)
            bare = Outcome(job, posed.family, len(posed.data), posed.description, right, Fit())
            return bare, lambda **options: fit_problem(posed, right, **options)
        model, right = suite_model(self.suite, job.kind)
        bare = Outcome(job, "", 1, type(model).__name__, right, Fit())
        return bare, lambda **options: fit_model(lambda: model, right, seed=job.seed, **options)

    def __call__(self, request: tuple[Job, dict[str, Any]]) -> Outcome:
        job, options = request
        bare, fit = self.prepare(job)
        switched_off = () if job.run in (DEFAULT, NUTS) else (job.run,)
        with without(*switched_off), processor_limit(self.limit) if self.limit else nullcontext():
            return replace(bare, fit=fit(**options))


def examine(job: Job, folder: Path = DEFAULT_FOLDER) -> Outcome:
    """Fit a problem in this process, and return the fit beside its reference."""
    return Examiner(folder)((job, {}))


def at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def common_parser(program: str, description: str, count: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(program, description=description)
    add = parser.add_argument
    add("--kind", choices=KINDS, help="every seed gives this kind (each its own)")
    add("--first", type=at_least(0), default=0, help="the first seed (%(default)s)")
    add("--count", type=at_least(0), default=count, help="how many problems (%(default)s)")
    add("--seeds", type=at_least(0), nargs="+", help="these seeds, in place of a range")
    add("--jobs", type=at_least(1), default=1, help="how many processes (%(default)s)")
    add("--cache", type=Path, default=DEFAULT_FOLDER, help="the references' folder (%(default)s)")
    add(
        "--results",
        type=Path,
        help="the file of outcomes, whose fits are not run again (one in the cache's folder, named "
        "after the code)",
    )
    add(
        "--limit",
        type=at_least(0),
        default=120,
        help="processor seconds for a fit and its compilation, or 0 for no limit (%(default)s)",
    )
    add("--report-only", action="store_true", help="report on the file's outcomes, and fit nothing")
    add("--verbose", action="store_true", help="print a line for untroubled fits too")
    return parser


def chosen_jobs(options: argparse.Namespace) -> list[Job]:
    seeds = options.seeds or range(options.first, options.first + options.count)
    return [Job(options.kind or kind_of(seed), seed) for seed in dict.fromkeys(seeds)]


class Runner:
    def __init__(self, options: argparse.Namespace, suite: Path = SUITE) -> None:
        self.options, self.examiner = options, Examiner(options.cache, suite, options.limit)
        self.results = Results(options.results or options.cache / f"fits-{code_digest()}.jsonl")
        print(f"Outcomes are kept in {self.results.path}", file=sys.stderr)

    def _options(self, job: Job) -> dict[str, Any]:
        if job.run != NUTS:
            return {}
        default = self.results.outcomes[job._replace(run=DEFAULT)].fit
        budget = round(min(default.evaluations, NUTS_ALLOWANCE * default.cost))
        return {"method": NUTS, "chains": 1, "budget": f"{budget} evaluations"}

    def _fresh(self, jobs: list[Job]) -> Iterator[Outcome]:
        requests = [(job, self._options(job)) for job in jobs]
        if self.options.jobs == 1 and not self.options.limit:
            yield from map(self.examiner, requests)
            return
        for (job, _), result in in_workers(self.examiner, requests, self.options.jobs):
            if isinstance(result, Died):
                result = replace(self.examiner.prepare(job)[0], fit=Fit(exception=result.reason))
            yield result

    def _show(self, outcome: Outcome) -> None:
        if self.options.verbose or (troubles(outcome) and outcome.job.run != NUTS):
            print(outcome_line(outcome), file=sys.stderr, flush=True)

    def run(self, jobs: list[Job]) -> list[Outcome]:
        """Return the outcomes that there are, after running those that are missing."""
        known = self.results.outcomes
        for job in jobs:
            if job in known:
                self._show(known[job])
        if stale := self.results.from_other_code.intersection(jobs):
            print(f"{len(stale)} stored outcomes come from other code", file=sys.stderr)
        if not self.options.report_only:
            for outcome in self._fresh([job for job in jobs if job not in known]):
                self.results.add(outcome)
                self._show(outcome)
        return [known[job] for job in jobs if job in known]
