"""The `pmhmc` command.

Each subcommand is a module of this package with `add_arguments(parser)` and `run(arguments)`.
Heavy imports belong inside `run`, so that `--help` answers at once.
"""

import argparse
import atexit
import errno
import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NamedTuple

from pmhmc import __version__
from pmhmc.errors import InputError

COMMANDS = {
    "fit": "Fit a mixed model to a data file.",
    "predict": "Predict a table's rows from a saved fit.",
    "run": "Run the grid that a config describes, or finish it.",
    "status": "Show a grid's done, pending and failed cells.",
    "step": "One rule of the workflow, for Snakemake to call.",
}

EXIT_FAILURE = 1
EXIT_MISTAKE = 2
EXIT_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 300_000


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pmhmc", description="Pseudo-marginal Hamiltonian Monte Carlo."
    )
    parser.add_argument("--version", action="version", version=f"pmhmc {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = import_module(f"{__name__}.{name}")
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # Most of a small job is imports, which the collector would scan many times, and again at exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        return arguments.run(arguments)
    except (Exception, KeyboardInterrupt) as error:
        return Complaint.about(error).show()


def _full_disk(error: BaseException | None) -> OSError | None:
    """A library that cleans up after a failed write may raise something else on top of it."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return error
        error = error.__context__
    return None


class Complaint(NamedTuple):
    """One message in place of a traceback, and the exit status that goes with it."""

    message: str
    status: int

    @classmethod
    def about(cls, error: BaseException) -> "Complaint":
        """Any error that is not listed here is a fault of pmhmc, and is raised again."""
        if isinstance(error, InputError):
            return cls(str(error), EXIT_MISTAKE)
        if isinstance(error, KeyboardInterrupt):
            return cls("interrupted", EXIT_INTERRUPTED)
        if full := _full_disk(error):
            place = f" at {full.filename}" if full.filename else ""
            cure = "Free some space and run the same command again."
            return cls(f"the disk is full{place}. {cure}", EXIT_FAILURE)
        raise error

    def show(self) -> int:
        print(f"pmhmc: {self.message}", file=sys.stderr)
        return self.status
