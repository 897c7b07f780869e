"""Kill a worker or the whole run at random moments. Every grid must end with the same draws."""

import argparse
import itertools
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from common import (
    RESULTS,
    RUN,
    draws_hash,
    require,
    run_to_the_end,
    scratch_folder,
    started,
    stored,
    wait_until,
    write_grid,
)

SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", "2", "--configfile", "grid.yaml"]
SNAKEMAKE += ["--snakefile", str(Path(__file__).resolve().parent.parent / "Snakefile")]
VICTIMS = ["a worker", "all processes", "the top process", "all processes", "Ctrl-C"]


class Moment(NamedTuple):
    files: int
    seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s after {f'file {self.files}' if self.files else 'the start'}"


def workers_of(run: subprocess.Popen[bytes]) -> list[psutil.Process]:
    with suppress(psutil.Error):
        children = psutil.Process(run.pid).children(recursive=True)
        return [child for child in children if "--multiprocessing-fork" in child.cmdline()]
    return []


def strike(run: subprocess.Popen[bytes], victim: str, rng: random.Random) -> bool:
    """False if there was nothing left to kill."""
    if run.poll() is not None:
        return False
    if victim == "a worker":
        if not (workers := workers_of(run)):
            return False
        rng.choice(workers).kill()
    elif victim == "the top process":
        run.kill()
    else:
        os.killpg(run.pid, signal.SIGINT if victim == "Ctrl-C" else signal.SIGKILL)
    return True


def disturb(
    folder: Path, victim: str, command: list[str], moment: Moment, rng: random.Random
) -> int | None:
    """Strike, finish the grid, and return how many files were in the store; None for a miss."""
    with started(folder, command) as run:
        wait_until(lambda: len(stored(folder)) >= moment.files, "the first cells", 900)
        time.sleep(moment.seconds)
        if not strike(run, victim, rng):
            return None
        before = stored(folder)
        status = run.wait(timeout=600)
        if (folder / RESULTS / "cube.zarr").exists():
            draws_hash(folder)  # a cube that is there is whole
        if victim == "a worker":
            require(status == 0, f"the run did not survive:\n{(folder / 'run.log').read_text()}")
        else:
            # Inside the block, so that any orphans of the killed run are still about.
            run_to_the_end(folder, command)
    require(before.items() <= stored(folder).items(), "a finished cell was run again")
    return len(before)


def trial(number: int, seed: int, calm: Path) -> str:
    """One kill. Most of so small a run is imports, so some kills are aimed at the sampling."""
    rng = random.Random(f"{seed} {number}")
    victim = VICTIMS[number % len(VICTIMS)]
    name, command = [("pmhmc run", RUN), ("snakemake", SNAKEMAKE)][number % 2]
    first, last = calm / "grid.yaml", calm / RESULTS / "report.html"
    for attempt in itertools.count():
        if victim == "a worker" or number // len(VICTIMS) % 2 == 0:
            moment = Moment(rng.randint(1, len(stored(calm)) - 3), rng.uniform(0, 0.5))
        else:
            moment = Moment(0, rng.uniform(0, last.stat().st_mtime - first.stat().st_mtime))
        folder = write_grid(calm.with_name(f"{number}.{attempt}"))
        if (kept := disturb(folder, victim, command, moment, rng)) is not None:
            break
    require(draws_hash(folder) == draws_hash(calm), "the draws differ")
    require((folder / RESULTS / "report.html").exists(), "there is no report")
    return f"{name}, {victim}, {moment}: {kept} files kept, same draws"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--jobs", type=int, default=1, help="trials at once")
    arguments = parser.parse_args()
    print(f"Seed {arguments.seed}")
    with scratch_folder("pmhmc-kills-") as scratch:
        run_to_the_end(write_grid(scratch / "compile", seeds=[1], draws=100))
        calm = write_grid(scratch / "calm")
        run_to_the_end(calm)
        with ThreadPoolExecutor(arguments.jobs) as pool:
            trials = pool.map(lambda n: trial(n, arguments.seed, calm), range(arguments.kills))
            for number, line in enumerate(trials, 1):
                print(f"{number:2}. {line}")
    print(f"{arguments.kills} passed, 0 failed")


if __name__ == "__main__":
    main()
