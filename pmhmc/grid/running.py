"""Fill the cell store: run what the workload asks for and the store does not hold."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from pmhmc.grid.cluster.dispatch import Dispatcher
from pmhmc.grid.cluster.opening import open_cluster
from pmhmc.grid.stalls import StallWatch, forget_stalls
from pmhmc.grid.store.cells import CellStore
from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.grid.workload import Workload

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0
_MOST_LINES = 5
_FAILURES_SHOWN = 3


def sample_grid(workload: Workload, folder: ResultsFolder, cores: int) -> None:
    """A task that keeps failing is recorded as failed, and does not stop the others."""
    store = CellStore(folder.cells)
    store.prepare()
    forget_stalls(folder)
    workload.manifest.save(folder.manifest)
    names = workload.manifest.contents()
    missing = [task for key, task in workload.tasks.items() if not store.holds(key)]
    for task in missing:
        if store.is_damaged(task.key):
            logger.warning("The file of %s is damaged; running it again.", names[task.key])
    cells = {cell.key for cell in workload.manifest.cells}
    missing_cells = sum(task.key in cells for task in missing)
    logger.info(
        "%d of %d cells to run, and %d references or parts of studies.",
        *(missing_cells, len(cells), len(missing) - missing_cells),
    )
    if not missing:
        return
    failures, limits, watch = 0, workload.config.grid.limits, StallWatch(folder, names)
    with (
        open_cluster(workload.config.cluster, min(cores, len(missing)), folder.logs) as cluster,
        _progress(len(missing)) as advance,
    ):
        for task, outcome in Dispatcher(cluster, missing, limits, watch.update).outcomes():
            if outcome.sealed is None:
                store.write_failure(task.key, outcome.reason)
                failures += 1
                level = logging.WARNING if failures <= _FAILURES_SHOWN else logging.DEBUG
                logger.log(level, "%s failed: %s", names[task.key], outcome.reason)
                logger.debug("%s", outcome.details)
            else:
                store.write(task.key, outcome.sealed)
                logger.debug("%s done in %.2f s", names[task.key], outcome.seconds)
            advance()
    forget_stalls(folder)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal; elsewhere a few lines, however long the run."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        bar = progress.add_task("Sampling", total=total)
        done, last_done, last_line = 0, 0, time.monotonic()

        def advance() -> None:
            nonlocal done, last_done, last_line
            done += 1
            progress.advance(bar)
            due = (
                done - last_done >= total / _MOST_LINES
                and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
            )
            if (due or done == total) and not console.is_terminal:
                logger.info("Sampling %d/%d", done, total)
                last_done, last_line = done, time.monotonic()

        yield advance
