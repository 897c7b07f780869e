"""Install exactly the lowest versions in pyproject.toml, and use pmhmc with them.

Use the oldest supported Python: some of those versions have no wheels for newer ones.
"""

import os
import re
import sys
import tempfile
import tomllib
from pathlib import Path

from check_install import USES, call, use
from common import REPOSITORY


def lowest_versions() -> list[str]:
    """Pins, since a resolver would silently pass over a floor that cannot be installed."""
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text("utf-8"))["project"]
    return [re.sub(r">=([^,]+).*", r"==\1", needed) for needed in project["dependencies"]]


def main() -> None:
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory(prefix="pmhmc-lowest-") as name:
        scratch = Path(name)
        environment = scratch / "environment"
        os.environ["PMHMC_CACHE"] = str(scratch / "cache")
        uv = [sys.executable, "-m", "uv"]
        call(*uv, "venv", "--python", sys.executable, environment, cwd=scratch)
        install = [*uv, "pip", "install", "--python", str(environment)]
        call(*install, "--reinstall-package", "pmhmc", REPOSITORY, *lowest_versions(), cwd=scratch)
        use(environment, scratch / "work")
    print(f"With the lowest versions, {USES} work.\n1 passed, 0 failed")


if __name__ == "__main__":
    main()
