"""The `pmhmc` command.

Each subcommand is a module of this package with `add_arguments(parser)` and `run(arguments)`.
Heavy imports belong inside `run`, so that `--help` answers at once.
"""

import argparse
import errno
import sys
from collections.abc import Sequence
from importlib import import_module

from pmhmc import __version__
from pmhmc.errors import InputError

COMMANDS: dict[str, str] = {}

EXIT_FAILURE = 1
EXIT_MISTAKE = 2
EXIT_INTERRUPTED = 130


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
    try:
        return arguments.run(arguments)
    except InputError as error:
        return _complain(str(error), EXIT_MISTAKE)
    except KeyboardInterrupt:
        return _complain("interrupted", EXIT_INTERRUPTED)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        place = f" while writing {error.filename}" if error.filename else ""
        return _complain(
            f"the disk is full{place}. Free some space and run the same command again.",
            EXIT_FAILURE,
        )


def _complain(message: str, status: int) -> int:
    print(f"pmhmc: {message}", file=sys.stderr)
    return status
