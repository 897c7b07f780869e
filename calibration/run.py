"""The command: problems in, a verdict out."""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from calibration.cache import cached_reference
from calibration.judging import (
    LEAST_EFFICIENCY,
    MOST_BEHIND_NUTS,
    MOST_WARNED,
    MOST_WORK,
    NUTS,
    TOLERANCE,
    Job,
    efficiency,
    passes,
)
from calibration.kinds import draw_problem
from calibration.reporting import reference_line, report
from calibration.runner import Runner, chosen_jobs, common_parser
from calibration.workers import Died, in_workers


def _parser() -> argparse.ArgumentParser:
    parser = common_parser(
        "python -m calibration",
        "Fit random mixed models, half of them with several factors, and compare them with "
        f"independent references. Fails on a mean or a tail quantile off by over {TOLERANCE} "
        f"standard errors with no warning, on an exception, on a fit with over {MOST_WORK} times "
        f"the median work for its rows, or if over {MOST_WARNED:.0%} of the fits warn.",
        count=400,
    )
    parser.add_argument(
        "--nuts",
        action="store_true",
        help=f"run nuts too, and fail if in over {100 * MOST_BEHIND_NUTS:g} per cent of the "
        f"problems the default has under {LEAST_EFFICIENCY} of its ESS per evaluation",
    )
    parser.add_argument("--references-only", action="store_true", help="only fill the cache")
    return parser


def _prepare(job: Job, folder: Path) -> tuple[str, bool]:
    posed, start = draw_problem(job.kind, job.seed), time.process_time()
    reference = cached_reference(posed.design, folder)
    seconds = time.process_time() - start
    return reference_line(job, posed.description, reference, seconds), bool(reference.doubts)


def _fill_cache(jobs: list[Job], options: argparse.Namespace) -> None:
    unreliable = 0
    for job, result in in_workers(partial(_prepare, folder=options.cache), jobs, options.jobs):
        line, is_doubted = (f"{job} | {result}", True) if isinstance(result, Died) else result
        unreliable += is_doubted
        if options.verbose or is_doubted:
            print(line, flush=True)
    print(f"{len(jobs)} references, {unreliable} unreliable")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    jobs = chosen_jobs(options)
    if options.references_only:
        _fill_cache(jobs, options)
        return 0
    runner = Runner(options)
    if not (outcomes := runner.run(jobs)):
        print("There are no outcomes to report.")
        return 1
    efficiencies = {}
    if options.nuts:
        ended = {each.job._replace(run=NUTS): each for each in outcomes if not each.fit.exception}
        for nuts in runner.run(list(ended)):
            efficiencies[ended[nuts.job].job] = efficiency(ended[nuts.job], nuts)
    passed = passes(outcomes, list(efficiencies.values()))
    verdict = f"{len(outcomes)} of {len(jobs)} problems: {'Passed' if passed else 'FAILED'}"
    print(f"{report(outcomes, efficiencies)}\n\n{verdict}")
    return 0 if passed else 1
