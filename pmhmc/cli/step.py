"""`pmhmc step`: one rule of the workflow. Snakemake calls this; users have no need to."""

import argparse
import json
import logging
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from types import FrameType

from pmhmc.cli import EXIT_INTERRUPTED, Complaint
from pmhmc.cli._options import load_workload
from pmhmc.grid.store.files import digest, write_atomically
from pmhmc.grid.store.folder import ResultsFolder

OWNER_VARIABLE = "PMHMC_RUN_PID"
HOOKS_VARIABLE = "PMHMC_RUN_HAS_HOOKS"

logger = logging.getLogger("pmhmc")


def request_variable(name: str) -> str:
    """Each grid has its own, since a workflow may use several as modules."""
    return f"PMHMC_RUN_REQUEST_{digest(name).upper()}"


def _sample(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.grid.config.loading import Request
    from pmhmc.grid.running import sample_grid
    from pmhmc.locks import locked

    request = Request(**json.loads(os.environ[request_variable(arguments.name)]))
    workload = load_workload(request, show_warnings=False)
    # The step of a run that was killed a moment ago may still be closing down.
    with locked(folder.state / "step.lock"):
        for stamp in folder.state.glob(folder.stamp("*", "*").name):
            stamp.unlink()
        sample_grid(workload, folder, arguments.cores)
        folder.stamp(arguments.run_id, "sample").write_text(arguments.run_id)


def _cube(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.grid.store.cube import assemble_cube
    from pmhmc.locks import locked

    with locked(folder.state / "step.lock"):
        assemble_cube(folder, arguments.run_id)
        folder.stamp(arguments.run_id, "cube").write_text(arguments.run_id)


def _tables(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.report.tables import write_tables

    write_tables(folder.cube, folder.tables)


def _figures(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.report.figures import write_figures

    write_figures(folder.cube, folder.figures)


def _report(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.report.page import write_report

    write_report(folder.cube, folder.figures, folder.report)


def _study_store(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.grid.studies import assemble_studies

    assemble_studies(folder)
    folder.stamp(arguments.run_id, "study_store").write_text(arguments.run_id)


def _studies(folder: ResultsFolder, arguments: argparse.Namespace) -> None:
    from pmhmc.report.studies import write_studies

    write_studies(folder.study_store, folder.studies)


STEPS = {
    "sample": _sample,
    "cube": _cube,
    "tables": _tables,
    "figures": _figures,
    "report": _report,
    "study_store": _study_store,
    "studies": _studies,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("step", choices=STEPS)
    parser.add_argument("--name", required=True, help="of the folder under results/")
    parser.add_argument("--log", type=Path, required=True)
    parser.add_argument("--run-id", required=True)
    parser.add_argument("--cores", type=int, default=1)


def run(arguments: argparse.Namespace) -> int:
    folder = ResultsFolder.named(arguments.name)
    _stop_with_the_run()
    try:
        _start_logging(arguments.log)
        STEPS[arguments.step](folder, arguments)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except Exception as error:
        logger.debug("The step failed", exc_info=True)
        complaint = Complaint.about(error)
        if HOOKS_VARIABLE not in os.environ:  # Snakemake calls none of a module's
            return complaint.show()
        # The run shows it after Snakemake's own report of the failed rule.
        write_atomically(folder.complaint, json.dumps(complaint).encode())
        return complaint.status
    logger.debug("The step is done")
    return 0


def _stop_with_the_run() -> None:
    """Unwind on a signal, or when the run is killed, so that the cluster is always released."""
    import psutil

    signals = [signal.SIGINT, signal.SIGTERM]
    # Windows has no hang-up signal, and nohup ignores it.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signals.append(signal.SIGHUP)

    def unwind(_number: int, _frame: FrameType | None) -> None:
        for number in signals:
            signal.signal(number, lambda *_: None)  # a second Ctrl-C must not cut that short
        raise KeyboardInterrupt

    def watch(owner: int) -> None:
        # The run need not be the parent: a shell or a launcher may stand between.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(owner)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGTERM)

    for number in signals:
        signal.signal(number, unwind)
    if owner := os.environ.pop(OWNER_VARIABLE, None):
        threading.Thread(target=watch, args=(int(owner),), daemon=True).start()


class _ToTerminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)  # the progress bar redirects sys.stderr


def _start_logging(path: Path) -> None:
    logging.raiseExceptions = False  # a full disk is reported once, not by every line of the log
    to_file = logging.FileHandler(path, mode="w", encoding="utf-8")
    to_file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logger.addHandler(to_file)
    logger.addHandler(_ToTerminal(logging.INFO))
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
