"""Kill a worker or the whole run at random moments. Every grid must end with the same draws."""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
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


def disturb(folder: Path, victim: str, command: list[str], delay: float, rng: random.Random) -> int:
    """Strike, finish the grid, and return how many files were in the store; -1 for a miss."""
    with started(folder, command) as run:
        if victim == "a worker":
            wait_until(lambda: workers_of(run), "a worker")
        time.sleep(delay)
        if not strike(run, victim, rng):
            return -1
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    with tempfile.TemporaryDirectory(prefix="pmhmc-kills-") as scratch:
        run_to_the_end(write_grid(Path(scratch, "compile"), seeds=[1], draws=100))
        calm, start = write_grid(Path(scratch, "calm")), time.time()
        run_to_the_end(calm)
        seconds, expected = time.time() - start, draws_hash(calm)
        sampling = (
            max(stored(calm).values()) - (calm / RESULTS / "manifest.json").stat().st_mtime_ns
        ) / 1e9
        print(f"Seed {arguments.seed}. Undisturbed: {seconds:.0f} s, {len(stored(calm))} files.")
        kills = 0
        while kills < arguments.kills:
            victim, folder = VICTIMS[kills % len(VICTIMS)], write_grid(Path(scratch, "disturbed"))
            name, command = [("pmhmc run", RUN), ("snakemake", SNAKEMAKE)][kills % 2]
            delay = rng.uniform(0, sampling if victim == "a worker" else seconds)
            kept = disturb(folder, victim, command, delay, rng)
            if kept >= 0:
                kills += 1
                require(draws_hash(folder) == expected, "the draws differ")
                require((folder / RESULTS / "report.html").exists(), "there is no report")
                print(
                    f"{kills:2}. {name}, {victim} at {delay:.1f} s: {kept} files kept, same draws"
                )
            shutil.rmtree(folder)
    print(f"{kills} passed, 0 failed")


if __name__ == "__main__":
    main()
