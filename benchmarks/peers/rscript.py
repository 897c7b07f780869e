"""Run this folder's R scripts."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent


@cache
def missing_from_r(*packages: str) -> str | None:
    """Say what is not installed, of R and these packages."""
    if not shutil.which("Rscript"):
        return "R is not installed"
    for package in packages:
        check = f"quit(status = !nzchar(system.file(package = '{package}')))"
        if subprocess.run(["Rscript", "-e", check], capture_output=True).returncode:
            return f"R's package {package} is not installed"
    return None


def run_script(name: str, *arguments: str, stdin: str = "") -> str:
    command = ["Rscript", str(FOLDER / name), *arguments]
    return subprocess.run(
        command, input=stdin, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
