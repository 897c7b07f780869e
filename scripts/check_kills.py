"""Kill a worker or the whole run at random moments. Every grid must end with the same draws."""

import argparse
import itertools
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
from common import (
    RESULTS,
    RUN,
    draws_hash,
    require,
    run_to_the_end,
    started,
    stored,
    wait_until,
    write_grid,
)

SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", "2", "--configfile", "grid.yaml"]
SNAKEMAKE += ["--snakefile", str(Path(__file__).resolve().parent.parent / "Snakefile")]
VICTIMS = ["a worker", "all processes", "the top process", "all processes", "Ctrl-C"]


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
    folder: Path, victim: str, command: list[str], delay: float, rng: random.Random
) -> int | None:
    """Strike, finish the grid, and return how many files were in the store; None for a miss."""
    with started(folder, command) as run:
        if victim == "a worker":
            wait_until(lambda: workers_of(run), "a worker")
        time.sleep(delay)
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
    """One kill, at a moment that is random over the length of the undisturbed run."""
    rng = random.Random(f"{seed} {number}")
    victim = VICTIMS[number % len(VICTIMS)]
    name, command = [("pmhmc run", RUN), ("snakemake", SNAKEMAKE)][number % 2]
    if victim == "a worker":
        first, last = RESULTS / "manifest.json", RESULTS / "cells"
    else:
        first, last = Path("grid.yaml"), RESULTS / "report.html"
    seconds = (calm / last).stat().st_mtime - (calm / first).stat().st_mtime
    for attempt in itertools.count():
        folder, delay = write_grid(calm.with_name(f"{number}.{attempt}")), rng.uniform(0, seconds)
        if (kept := disturb(folder, victim, command, delay, rng)) is not None:
            break
    require(draws_hash(folder) == draws_hash(calm), "the draws differ")
    require((folder / RESULTS / "report.html").exists(), "there is no report")
    return f"{name}, {victim} at {delay:.1f} of {seconds:.0f} s: {kept} files kept, same draws"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--jobs", type=int, default=1, help="trials at once")
    arguments = parser.parse_args()
    print(f"Seed {arguments.seed}")
    with tempfile.TemporaryDirectory(prefix="pmhmc-kills-") as scratch:
        run_to_the_end(write_grid(Path(scratch, "compile"), seeds=[1], draws=100))
        calm = write_grid(Path(scratch, "calm"))
        run_to_the_end(calm)
        with ThreadPoolExecutor(arguments.jobs) as pool:
            trials = pool.map(lambda n: trial(n, arguments.seed, calm), range(arguments.kills))
            for number, line in enumerate(trials, 1):
                print(f"{number:2}. {line}")
    print(f"{arguments.kills} passed, 0 failed")


if __name__ == "__main__":
    main()
