"""`pmhmc status`: done, pending and failed cells."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pmhmc.cli._options import add_data_option, data_paths, make_plan
from pmhmc.errors import InputError

if TYPE_CHECKING:
    from pmhmc.bench.layout import ResultsFolder
    from pmhmc.bench.manifest import Manifest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        metavar="CONFIG",
        nargs="?",
        help="a config, or a results folder (default: the last run of each grid under results/)",
    )
    add_data_option(parser)


def run(arguments: argparse.Namespace) -> int:
    from pmhmc.bench.config import Request
    from pmhmc.bench.layout import RESULTS, ResultsFolder
    from pmhmc.bench.manifest import Manifest
    from pmhmc.bench.shipped import find_config

    paths = sorted(RESULTS.glob("*")) if arguments.config is None else [Path(arguments.config)]
    started = [folder for folder in map(ResultsFolder, paths) if folder.manifest.exists()]
    if started:
        for folder in started:
            _show(Manifest.load(folder.manifest), folder)
    elif arguments.config is None:
        raise InputError("no grid has run under results/ here. Name a config: pmhmc status CONFIG.")
    else:
        request = Request(str(find_config(arguments.config)), data_paths(arguments.data))
        manifest = make_plan(request).manifest
        _show(manifest, ResultsFolder.named(manifest.name))
    return 0


def _show(manifest: "Manifest", folder: "ResultsFolder") -> None:
    from rich.console import Console
    from rich.table import Column, Table

    from pmhmc.bench.status import STATES, read_progress
    from pmhmc.bench.store import CellStore

    progress = read_progress(manifest, CellStore(folder.cells))
    print(f"{folder.path}: {', '.join(f'{progress.total(state)} {state}' for state in STATES)}")
    table = Table(
        "model", "method", *(Column(state, justify="right") for state in STATES), box=None
    )
    for labels, counts in progress.counts.items():
        table.add_row(*labels, *(str(counts[state]) for state in STATES))
    Console(markup=False, emoji=False, highlight=False).print(table)
    for name, reason in progress.failures.items():
        print(f"failed: {name}: {reason}")
