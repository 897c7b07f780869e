"""What the Snakefile needs: the workload, the paths, and what to do at the start and at the end.

Snakemake deletes a rule's outputs before it runs, and knows nothing of failed or damaged cells.
So the store and the cube are not its outputs. Stamps named after the run stand for them, and the
run keeps its id only while the cube is up to date. A new id makes Snakemake run the rules.
"""

import atexit
import errno
import json
import os
import shutil
import signal
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from types import FrameType
from typing import Any, ClassVar

import psutil

from pmhmc.cli import EXIT_FAILURE, EXIT_INTERRUPTED, Complaint
from pmhmc.cli._options import load_workload
from pmhmc.cli.snakefile import let_a_dry_run_speak, read_wishes
from pmhmc.cli.step import HOOKS_VARIABLE, OWNER_VARIABLE, request_variable
from pmhmc.errors import InputError
from pmhmc.grid.config.loading import Request
from pmhmc.grid.store.cells import CellStore
from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.grid.store.status import read_progress
from pmhmc.locks import locked

_LEAST_FREE_BYTES = 2**17
_FAILURES_SHOWN = 3
_STEP_ARGUMENTS = ["-m", "pmhmc", "step"]


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Inside Snakemake only SystemExit ends the process without a traceback."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        sys.exit(Complaint.about(error).show())


class Run:
    _planned: ClassVar[dict[str, "Run"]] = {}

    def __init__(self, request: Request) -> None:
        self.request = json.dumps(asdict(request))
        self.manifest = load_workload(request).manifest
        self.folder = ResultsFolder.named(self.manifest.name)
        self._store = CellStore(self.folder.cells)
        cube = self._cube_attributes()
        self.is_up_to_date = cube.get("digest") == self.manifest.digest() and all(
            map(self._store.holds, self.manifest.contents())
        )
        self.id = cube["run"] if self.is_up_to_date else uuid.uuid4().hex[:8]
        self.show_tables = False
        self._workflow: Any = None
        self._claim: ExitStack | None = None
        self._interrupted = self._concluded = False

    @classmethod
    def of(cls, request: Request) -> "Run":
        """The run for this request, planned once however often it is asked for."""
        key = json.dumps(asdict(request))
        if key not in cls._planned:
            cls._planned[key] = cls(request)
        return cls._planned[key]

    @classmethod
    def of_snakemake(cls, workflow: Any, config: dict[str, Any]) -> "Run":
        let_a_dry_run_speak(workflow)
        with _plain_errors():
            wishes = read_wishes(workflow, config)
            run = cls.of(wishes.request)
            run._workflow = workflow
            together = [each for each in cls._planned.values() if each._workflow is workflow]
            if sum(each.folder.path == run.folder.path for each in together) > 1:
                raise InputError(f"two grids would write to {run.folder.path}. Change a `name`.")
        run.show_tables |= wishes.show_tables
        # Not params of the rules, which would rerun whenever these change.
        os.environ[OWNER_VARIABLE] = str(os.getpid())
        os.environ[request_variable(run.manifest.name)] = run.request
        return run

    def step(self, name: str) -> list[str]:
        """The arguments that a rule gives to `python`."""
        return [*_STEP_ARGUMENTS, name, f"--name={self.manifest.name}", f"--run-id={self.id}"]

    def describe(self) -> str:
        done, total = (
            read_progress(self.manifest, self._store).total("done"),
            len(self.manifest.cells),
        )
        return f"{self.folder.path}: {total} cells, {done} done, {total - done} to run"

    def claim_folder(self) -> None:
        """Take a lock that lasts until this process ends, however it ends."""
        if self._claim is not None:
            return
        claim = ExitStack()
        try:
            self.folder.state.mkdir(parents=True, exist_ok=True)
            claim.enter_context(locked(self.folder.state / "run.lock", wait=False))
        except TimeoutError:
            raise InputError(
                f"another run is writing to {self.folder.path}. "
                "Wait for it, or give this config another `name`."
            ) from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"cannot write to {self.folder.path.absolute()}: {error.strerror}. "
                "Run in a folder of your own."
            ) from None
        self._claim = claim
        atexit.register(claim.close)
        self.folder.complaint.unlink(missing_ok=True)
        self._check_space()

    def on_start(self) -> None:
        with _plain_errors():
            self.claim_folder()
        os.environ[HOOKS_VARIABLE] = "1"
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._interrupt)

    def on_success(self) -> None:
        """Print the verdicts, and exit with a status that is not zero if any cell failed."""
        if self._concluded:
            return
        self._concluded = True
        with _plain_errors():
            if self._cube_attributes().get("run") == self.id:
                self._print_results()
            failures = read_progress(self.manifest, self._store).failures
        if failures:
            lines = [f"\n  {name}: {reason}" for name, reason in failures.items()]
            message = (
                f"{len(failures)} failed, and the same command tries them again. `pmhmc status` "
                f"lists them; {self.folder.logs / 'sample.log'} has the details."
            )
            sys.exit(Complaint(message + "".join(lines[:_FAILURES_SHOWN]), EXIT_FAILURE).show())

    def _print_results(self) -> None:
        from pmhmc.report.tables import print_tables
        from pmhmc.report.terminal import closing_lines

        folder = self.folder
        if self.show_tables:
            print_tables(folder.cube)
        # A report that is older than the cube is an earlier run's: Snakemake had another target.
        stamp = folder.stamp(self.id, "cube")
        if _modified(folder.report) >= _modified(stamp) > 0:
            place = f"The report is {folder.report}, and the tables are in {folder.tables}"
        else:
            place = f"The results are in {folder.path}"
        text = "\n".join(["", *closing_lines(folder.cube), place])
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)

    def on_error(self) -> None:
        """Exit with what stopped the run, so that it is the last thing the user reads."""
        with _plain_errors():
            if self._interrupted:
                message = "interrupted. Finished cells are kept: the same command resumes."
                complaint = Complaint(message, EXIT_INTERRUPTED)
            elif self.folder.complaint.exists():
                complaint = Complaint(*json.loads(self.folder.complaint.read_bytes()))
            else:
                self._check_space()
                complaint = Complaint(f"the run stopped. See {self.folder.logs}.", EXIT_FAILURE)
        sys.exit(complaint.show())

    def _interrupt(self, _number: int, _frame: FrameType | None) -> None:
        """Snakemake itself would wait for the running rule, which may take hours."""
        for child in psutil.Process().children():
            with suppress(psutil.NoSuchProcess):
                _step_under(child).terminate()
        if not self._interrupted:
            self._interrupted = True
            raise KeyboardInterrupt

    def _check_space(self) -> None:
        for place in (self.folder.path, Path.cwd()):
            if shutil.disk_usage(place).free < _LEAST_FREE_BYTES:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(place))

    def _cube_attributes(self) -> dict[str, Any]:
        try:
            return json.loads((self.folder.cube / ".zattrs").read_bytes())
        except (OSError, ValueError):
            return {}


def _modified(path: Path) -> float:
    return path.stat().st_mtime if path.exists() else 0.0


def _step_under(child: psutil.Process) -> psutil.Process:
    """A rule's shell may become the step, or stay as its parent and pass on no signal."""
    for process in [child, *child.children(recursive=True)]:
        with suppress(psutil.Error):
            if process.cmdline()[1 : 1 + len(_STEP_ARGUMENTS)] == _STEP_ARGUMENTS:
                return process
    return child
