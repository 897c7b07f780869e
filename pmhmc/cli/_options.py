"""What the commands that take a config have in common."""

import argparse
import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from pmhmc.errors import InputError

if TYPE_CHECKING:
    from pmhmc.grid.config.loading import Request
    from pmhmc.grid.workload import Workload


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="LABEL=PATH",
        help="the data file of the model with this label; may be repeated",
    )


def data_paths(pairs: Iterable[str]) -> dict[str, str]:
    paths = {}
    for pair in pairs:
        label, _, path = pair.partition("=")
        if not path:
            raise InputError(f"give data as LABEL=PATH, with a model's label, not as {pair!r}.")
        paths[label] = path
    return paths


def load_workload(request: "Request", show_warnings: bool = True) -> "Workload":
    """Warnings come as plain lines, and only once the whole config has proved sound."""
    from pmhmc.grid.config.loading import load_config

    with warnings.catch_warnings(record=True) as caught:
        config = load_config(request)
        from pmhmc.grid.workload import (
            expand_grid,  # slow to import, and a typo need not wait for it
        )

        workload = expand_grid(config)
    for warning in caught if show_warnings else []:
        print(f"pmhmc: warning: {warning.message}", file=sys.stderr)
    return workload
