"""Install pmhmc into a new environment outside the checkout, and use it there.

The environment and the working folder have spaces in their names, and the installed package is
read-only. `git` installs the last commit; `wheel` builds from the files as they are.
"""

import argparse
import csv
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import REPOSITORY, draws_hash, require, write_grid

# Root ignores permissions unless it gives up this capability.
OBEY_PERMISSIONS = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []

USES = "run, status, fit with its page, predict and compare"
COMPARE = """
import pmhmc
fits = {}
for name, terms in {"dose": "dose", "flat": "1"}.items():
    model = pmhmc.models.GLMM("my trial.csv", f"better ~ {terms} + (1 | patient)", "bernoulli")
    fits[name] = model, pmhmc.sample(model, seed=1, progress=False)
print("best:", pmhmc.compare(fits).index[0])
"""


def call(*command: str | Path, cwd: Path) -> str:
    finished = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    require(finished.returncode == 0, f"{command}\n{finished.stdout}\n{finished.stderr}")
    return finished.stdout + finished.stderr


def requirement(source: str, scratch: Path) -> str:
    if source == "git":
        commit = call("git", "rev-parse", "HEAD", cwd=REPOSITORY).strip()
        return f"git+{REPOSITORY.as_uri()}@{commit}"
    # Through a source archive, so that a file missing from that shows too.
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", scratch, cwd=REPOSITORY)
    return str(next(scratch.glob("*.whl")))


def write_trial(path: Path) -> None:
    rng = random.Random(1)
    rows = ["patient,dose,better"]
    for patient in range(60):
        effect = rng.gauss(0, 1)
        rows += [f"{patient},{dose},{int(rng.gauss(effect + dose, 2) > 1)}" for dose in range(4)]
    path.write_text("\n".join(rows))


def check(source: str, scratch: Path) -> None:
    environment, work = scratch / "my environment", scratch / "my work"
    os.environ.pop("PYTHONPATH", None)
    os.environ["PMHMC_CACHE"] = str(scratch / "my cache")
    call(sys.executable, "-m", "venv", environment, cwd=scratch)
    python = environment / "bin" / "python"
    call(python, "-m", "pip", "install", "--quiet", requirement(source, scratch), cwd=scratch)
    package = next(environment.glob("lib/*/site-packages/pmhmc"))
    call("chmod", "-R", "a-w", environment, cwd=scratch)
    try:
        probe = subprocess.run([*OBEY_PERMISSIONS, "touch", package / "x"], capture_output=True)
        require(probe.returncode != 0, "the install is not read-only")
        use(environment, work, *OBEY_PERMISSIONS)
    finally:
        call("chmod", "-R", "u+w", environment, cwd=scratch)


def use(environment: Path, work: Path, *launcher: str) -> None:
    pmhmc = [*launcher, environment / "bin" / "pmhmc"]
    write_grid(work, seeds=[1, 2], draws=500, models={"gaussian": {"data": "my data.csv"}})
    shutil.copy(REPOSITORY / "configs" / "data" / "gaussian.csv", work / "my data.csv")
    require("to run" in call(*pmhmc, "run", "demo", "--dry-run", cwd=work), "demo is not shipped")
    require("pm_hmc" in call(*pmhmc, "run", "grid.yaml", cwd=work), "no tables were printed")
    draws_hash(work)
    require((work / "results" / "grid" / "report.html").exists(), "there is no report")
    require("4 done" in call(*pmhmc, "status", cwd=work), "status does not count 4 cells")
    write_trial(work / "my trial.csv")
    model = ["--formula", "better ~ dose + (1 | patient)", "--family", "bernoulli"]
    outputs = ["--out", "my fit.zarr", "--report", "my fit.html"]
    summary = call(*pmhmc, "fit", "my trial.csv", *model, "--seed", "1", *outputs, cwd=work)
    require("beta[dose]" in summary, summary)
    require("beta[dose]" in (work / "my fit.html").read_text("utf-8"), "the page lacks the fit")
    (work / "new.csv").write_text("patient,dose\n7,0\n7,3\n")
    call(*pmhmc, "predict", "my fit.zarr", "new.csv", "--out", "predicted.csv", cwd=work)
    with (work / "predicted.csv").open(encoding="utf-8-sig") as file:
        low, high = (float(row["mean"]) for row in csv.DictReader(file))
    require(0 < low < high < 1, f"the chances at doses 0 and 3 are {low} and {high}")
    compared = call(*launcher, environment / "bin" / "python", "-c", COMPARE, cwd=work)
    require("best: dose" in compared, compared)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=["wheel", "git"])
    source = parser.parse_args().source
    with tempfile.TemporaryDirectory(prefix="pmhmc-install-") as scratch:
        check(source, Path(scratch))
    print(f"Installed from {source}: {USES} work.\n1 passed, 0 failed")


if __name__ == "__main__":
    main()
