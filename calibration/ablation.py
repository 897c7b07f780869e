"""The ablation: switch off each mechanism in turn, and count what is lost."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from calibration.judging import DEFAULT, Job, Outcome
from calibration.runner import Runner, chosen_jobs, common_parser
from calibration.suite import SUITE, suite_kinds
from pmhmc.errors import InputError
from pmhmc.samplers.mechanisms import MECHANISMS

SUITE_SEED = 1
HEADS = (
    "Switched off",
    "What it does",
    "Fits",
    "Silent errors",
    "Warned",
    "Raised or stopped",
    "Evaluations per effective draw",
    "Worst",
)
LEGEND = (
    "A mechanism's row has only the problems whose default fit consulted it. In brackets are the "
    "default's counts on those. Evaluations are relative to the default's: the geometric mean, and "
    "the largest."
)


def _counts(outcomes: list[Outcome]) -> list[int]:
    return [
        sum(each.is_silent_error for each in outcomes),
        sum(bool(each.fit.warnings) for each in outcomes),
        sum(bool(each.fit.exception) for each in outcomes),
    ]


def _row(name: str, ablated: list[Outcome], defaults: dict[Job, Outcome]) -> list[object]:
    usual = [defaults[each.job._replace(run=DEFAULT)] for each in ablated]
    counts = [f"{a} ({b})" for a, b in zip(_counts(ablated), _counts(usual), strict=True)]
    ratios = {a.job: a.fit.cost / b.fit.cost for a, b in zip(ablated, usual, strict=True)}
    costs = ["", ""]
    if ratios := {job: ratio for job, ratio in ratios.items() if np.isfinite(ratio)}:
        mean, worst = (
            np.exp(np.log(list(ratios.values())).mean()),
            max(ratios, key=ratios.__getitem__),
        )
        costs = [f"{mean:.2f}", f"{ratios[worst]:.2f} ({worst.kind}, seed {worst.seed})"]
    return [f"`{name}`", MECHANISMS[name], len(ablated), *counts, *costs]


def table(defaults: list[Outcome], ablated: list[Outcome], names: list[str]) -> str:
    """Return Markdown, with a row for the default and one for each mechanism."""
    by_job = {each.job: each for each in defaults}
    rows: list[Sequence[object]] = [HEADS, ["---"] * len(HEADS)]
    rows.append(["Nothing", "", len(defaults), *_counts(defaults), "1.00", ""])
    rows += [_row(name, [a for a in ablated if a.job.run == name], by_job) for name in names]
    cells = ((str(cell).replace("|", r"\|") for cell in row) for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def _parser() -> argparse.ArgumentParser:
    parser = common_parser(
        "python -m calibration.ablation",
        "Fit random problems and the suite's models with each of the default sampler's mechanisms "
        "switched off in turn, and print a table in Markdown.",
        count=40,
    )
    add = parser.add_argument
    add("--mechanisms", nargs="+", choices=MECHANISMS, metavar="NAME", help="only these (all)")
    add("--suite", type=Path, default=SUITE, help="the config with the models (%(default)s)")
    add("--no-suite", action="store_true", help="only the random problems")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = (parser := _parser()).parse_args(arguments)
    try:
        kinds = [] if options.no_suite else suite_kinds(options.suite)
    except InputError as error:
        parser.error(str(error))
    runner, names = Runner(options, options.suite), options.mechanisms or list(MECHANISMS)
    defaults = runner.run(chosen_jobs(options) + [Job(kind, SUITE_SEED) for kind in kinds])
    jobs = [
        each.job._replace(run=name)
        for each in defaults
        for name in names
        if name in each.fit.mechanisms
    ]
    print(f"{table(defaults, runner.run(jobs), names)}\n\n{LEGEND}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
