"""`pmhmc status`: done, pending and failed cells, and whether their run is alive."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pmhmc.cli._options import add_data_option, data_paths, load_workload
from pmhmc.errors import InputError

if TYPE_CHECKING:
    from pmhmc.grid.store.folder import ResultsFolder
    from pmhmc.grid.store.manifest import Manifest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        metavar="CONFIG",
        nargs="?",
        help="a config, or a results folder (default: the last run of each grid under results/)",
    )
    add_data_option(parser)


def run(arguments: argparse.Namespace) -> int:
    from pmhmc.grid.config.loading import Request
    from pmhmc.grid.config.shipped import find_config
    from pmhmc.grid.store.folder import RESULTS, ResultsFolder
    from pmhmc.grid.store.manifest import Manifest

    paths = sorted(RESULTS.glob("*")) if arguments.config is None else [Path(arguments.config)]
    started = [folder for folder in map(ResultsFolder, paths) if folder.manifest.exists()]
    if started:
        for folder in started:
            _show(Manifest.load(folder.manifest), folder)
    elif arguments.config is None:
        raise InputError("no grid has run under results/ here. Name a config: pmhmc status CONFIG.")
    else:
        request = Request(str(find_config(arguments.config)), data_paths(arguments.data))
        manifest = load_workload(request).manifest
        _show(manifest, ResultsFolder.named(manifest.name))
    return 0


def _show(manifest: "Manifest", folder: "ResultsFolder") -> None:
    from rich.console import Console
    from rich.table import Column, Table

    from pmhmc.grid.store.cells import CellStore
    from pmhmc.grid.store.status import STATES, read_progress

    progress = read_progress(manifest, CellStore(folder.cells))
    print(f"{folder.path}: {', '.join(f'{progress.total(state)} {state}' for state in STATES)}")
    _show_the_run(folder, is_finished=not progress.total("pending"))
    table = Table(
        "model", "method", *(Column(state, justify="right") for state in STATES), box=None
    )
    for labels, counts in progress.counts.items():
        table.add_row(*labels, *(str(counts[state]) for state in STATES))
    Console(markup=False, emoji=False, highlight=False).print(table)
    for name, reason in progress.failures.items():
        print(f"failed: {name}: {reason}")


def _show_the_run(folder: "ResultsFolder", is_finished: bool) -> None:
    from pmhmc.grid.stalls import read_stalls
    from pmhmc.locks import is_held

    try:
        # A module without hooks takes only the lock of its steps.
        is_alive = any(is_held(folder.state / name) for name in ("run.lock", "step.lock"))
    except OSError as error:
        print(f"Cannot tell whether a run is alive: {error.strerror} at {folder.state}.")
        return
    if is_alive:
        print("Running: a live run is writing to this folder.")
        for name, seconds in read_stalls(folder).items():
            print(f"stalled: {name}: no progress for {seconds:.0f} s")
    elif not folder.manifest.exists():
        print("Not started.")
    elif is_finished:
        print("Stopped: no cell is pending.")
    else:
        print("Stopped: no run is at work on the pending cells. `pmhmc run` resumes them.")
