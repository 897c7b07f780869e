"""Run a grid on a disk that fills up: the error must be clear, and the resume clean.

The disk is a small tmpfs in a mount namespace of this process, so this needs Linux, and either
root or unprivileged user namespaces.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import RESULTS, draws_hash, require, run, run_to_the_end, stored, write_grid


def size_of(folder: Path) -> int:
    return sum(512 * path.stat().st_blocks for path in folder.rglob("*") if path.is_file())


def resize(disk: Path, size: int) -> None:
    subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)


def fill_up(folder: Path, size: int, stage: str) -> None:
    before = stored(folder)
    resize(folder, size)
    stopped = run(folder)
    last_line = stopped.stderr.splitlines()[-1]
    require(stopped.returncode == 1 and "the disk is full" in last_line, stopped.stderr)
    require("Traceback" not in stopped.stderr, stopped.stderr)
    require(before.items() <= stored(folder).items(), "a finished cell was lost or run again")
    print(f"Full {stage}, with {len(stored(folder))} files stored. {last_line}")


def main() -> None:
    if "--in-namespace" not in sys.argv:
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        command = ["unshare", "--mount", *as_root, sys.executable, __file__, "--in-namespace"]
        sys.exit(subprocess.run(command).returncode)
    with tempfile.TemporaryDirectory(prefix="pmhmc-disk-") as scratch:
        calm, disk = write_grid(Path(scratch, "calm")), Path(scratch, "disk")
        run_to_the_end(calm)
        parts = ("cells", "cube.zarr", "figures")
        cells, cube, figures = (size_of(calm / RESULTS / name) for name in parts)
        disk.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], check=True)
        try:
            write_grid(disk)
            fill_up(disk, size_of(disk), "from the start")
            fill_up(disk, cells // 2, "while sampling")
            fill_up(disk, cells + cube * 3 // 4, "while writing the cube")
            fill_up(disk, size_of(disk) + cube + figures // 2, "while writing the figures")
            before = stored(disk)
            resize(disk, 2 * size_of(calm))
            run_to_the_end(disk)
            require(before == stored(disk), "a finished cell was run again")
            require(draws_hash(disk) == draws_hash(calm), "the draws differ")
            require((disk / RESULTS / "report.html").exists(), "there is no report")
        finally:
            subprocess.run(["umount", disk], check=True)
    print("With room again, the run finished with the same draws.\n5 passed, 0 failed")


if __name__ == "__main__":
    main()
