"""The command: problems in, a verdict out."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

from calibration.cache import DEFAULT_FOLDER, cached_reference
from calibration.crossed.problems import crossed_problem
from calibration.fitting import fit_problem
from calibration.judging import LARGEST_ERROR, MOST_WARNED, Outcome, passes
from calibration.problems import Problem, problem
from calibration.reference import Reference
from calibration.reporting import outcome_line, reference_line, table, troubles

Result = TypeVar("Result")
KINDS: dict[str, Callable[[int], Problem]] = {"one-factor": problem, "crossed": crossed_problem}


def prepare(
    seed: int, folder: Path = DEFAULT_FOLDER, kind: str = "one-factor"
) -> tuple[int, str, Reference]:
    """Return a seed with its problem's description and reference."""
    posed = KINDS[kind](seed)
    return seed, posed.description, cached_reference(posed.design, folder)


def examine(seed: int, folder: Path = DEFAULT_FOLDER, kind: str = "one-factor") -> Outcome:
    """Fit a seed's problem, and return the fit beside its reference."""
    posed = KINDS[kind](seed)
    reference = cached_reference(posed.design, folder)
    return Outcome(seed, posed.family, posed.description, reference, fit_problem(posed), kind)


def _each(task: Callable[[int], Result], seeds: Sequence[int], jobs: int) -> Iterator[Result]:
    if jobs == 1:
        yield from map(task, seeds)
    else:
        with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
            yield from pool.map(task, seeds)


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m calibration",
        description="Fit random, ordinary mixed models and compare them with independent "
        f"references. Fails on a mean off by more than {LARGEST_ERROR} sd with no warning, on an "
        f"exception, or if more than {MOST_WARNED:.0%} of the fits warn.",
    )
    add = parser.add_argument
    add("--kind", choices=KINDS, help="only this kind; crossed has several factors or none (both)")
    add("--first", type=_at_least(0), default=0, help="the first seed (%(default)s)")
    add("--count", type=_at_least(1), default=400, help="how many of each kind (%(default)s)")
    add("--seeds", type=_at_least(0), nargs="+", help="these seeds, in place of a range")
    add("--jobs", type=_at_least(1), default=1, help="how many processes (%(default)s)")
    add("--cache", type=Path, default=DEFAULT_FOLDER, help="the references' folder (%(default)s)")
    add("--references-only", action="store_true", help="fill the cache, and fit nothing")
    add("--verbose", action="store_true", help="print a line for untroubled problems too")
    return parser


def _fill_cache(kind: str, seeds: Sequence[int], options: argparse.Namespace) -> None:
    unreliable = 0
    task = partial(prepare, folder=options.cache, kind=kind)
    for seed, description, reference in _each(task, seeds, options.jobs):
        unreliable += bool(reference.doubts)
        if options.verbose or reference.doubts:
            print(reference_line(kind, seed, description, reference), flush=True)
    print(f"{len(seeds)} {kind} references, {unreliable} unreliable")


def _check(kind: str, seeds: Sequence[int], options: argparse.Namespace) -> bool:
    outcomes = []
    for outcome in _each(partial(examine, folder=options.cache, kind=kind), seeds, options.jobs):
        outcomes.append(outcome)
        if options.verbose or troubles(outcome):
            print(outcome_line(outcome), flush=True)
    passed = passes(outcomes)
    print(f"\n{table(outcomes)}\n\n{kind}: {'Passed' if passed else 'FAILED'}\n", flush=True)
    return passed


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    seeds = options.seeds or range(options.first, options.first + options.count)
    kinds = [options.kind] if options.kind else list(KINDS)
    if options.references_only:
        for kind in kinds:
            _fill_cache(kind, seeds, options)
        return 0
    verdicts = [_check(kind, seeds, options) for kind in kinds]
    return 0 if all(verdicts) else 1
