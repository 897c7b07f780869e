"""Measure pmhmc beside its peers and print the tables.

Each measurement is stored as soon as it is made, so the same command continues an interrupted run.
"""

import argparse
import os
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks.invocation import CHAINS, Invocation
from benchmarks.jobs import Job, run_jobs
from benchmarks.parts import PARTS, Part
from benchmarks.peers.rscript import missing_from_r
from benchmarks.rows import rate
from benchmarks.tables import line, markdown

PEERS = ("nutpie", "numpyro", "stan", "jax")
FAMILIES = dict.fromkeys(name.partition(":")[0] for name in PARTS)


def _parse() -> argparse.Namespace:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]
    usual_parts = [name for name in PARTS if name != "tuning"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=FAMILIES | PARTS, default=usual_parts, metavar="PART",
        help="any of %(choices)s; default: all but tuning")  # fmt: skip
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all")
    add("--seeds", nargs="+", type=int, default=[3], help="how many, or several seeds; default: 3")
    add("--release", type=Path, help="a checkout of an earlier release, to compare with")
    add("--cores", "--core", nargs="+", type=int, choices=cores, default=cores[-1:], metavar="CORE",
        help="one measurement runs on each at a time; default: the last core")  # fmt: skip
    add("--slow-chains", type=int, default=CHAINS, metavar="N",
        help="the peers' chains on mixture_glmm and electricity")  # fmt: skip
    add("--warmup", type=int, default=500)
    add("--draws", type=int, default=1000)
    add("--out", type=Path, default=Path("results/benchmarks"), help="default: %(default)s")
    add("--cpu-time", action="store_true", help="report CPU time, as on a busy machine")
    add("--print-only", action="store_true", help="print what is stored, and measure nothing")
    arguments = parser.parse_args()
    if len(arguments.seeds) == 1:
        arguments.seeds = list(range(1, arguments.seeds[0] + 1))
    if not arguments.seeds:
        parser.error("--seeds must be at least 1")
    if arguments.release:
        arguments.release = arguments.release.resolve()
        if not (arguments.release / "pmhmc" / "__init__.py").exists():
            parser.error(f"--release: {arguments.release} does not hold the package pmhmc")
    if "stan" in arguments.peers and (obstacle := missing_from_r("rstan", "jsonlite")):
        print(f"Skipping Stan: {obstacle}.", file=sys.stderr)
        arguments.peers = [peer for peer in arguments.peers if peer != "stan"]
    if min(arguments.slow_chains, arguments.warmup, arguments.draws) < 1:
        parser.error("--slow-chains, --warmup and --draws must be at least 1")
    missing = [peer for peer in arguments.peers if peer != "stan" and not find_spec(peer)]
    if missing and not arguments.print_only:
        parser.error(
            f"{', '.join(missing)} not installed. Run pip install '.[bench]', "
            "or name the others, or none, after --peers"
        )
    return arguments


def _show_result(job: Job, invocation: Invocation, parts: list[Part]) -> None:
    """Print the job's main figures, and the rows of each part that it completes."""
    (run,) = invocation.results([job])
    figures = {
        key: run[key] for key in ("seconds", "warm", "peak_mib", "n_particles") if key in run
    }
    if "posterior" in run:
        figures["ESS/s"] = rate(run)
    lines = [" ".join([f"{job.label}:", *(f"{key}={x:.4g}" for key, x in figures.items())])]
    for part in parts:
        jobs = part.jobs(invocation)
        paths = [each.path(invocation.folder) for each in jobs]
        if job.path(invocation.folder) in paths and all(path.exists() for path in paths):
            lines += [line(cells) for _, cells in part.rows(invocation)]
    print("\n".join(lines), file=sys.stderr, flush=True)


def main() -> int:
    arguments = _parse()
    lengths = arguments.slow_chains, arguments.warmup, arguments.draws
    invocation = Invocation(
        arguments.out,
        arguments.seeds,
        arguments.peers,
        *lengths,
        arguments.release,
        arguments.cpu_time,
    )
    parts = []
    names = (
        name
        for asked in arguments.parts
        for name in PARTS
        if asked in (name, name.partition(":")[0])
    )
    for name in dict.fromkeys(names):
        if obstacle := PARTS[name].obstacle(invocation):
            print(f"Skipping {name}: {obstacle}.", file=sys.stderr)
        else:
            parts.append(PARTS[name])
    jobs = [] if arguments.print_only else [job for part in parts for job in part.jobs(invocation)]
    show = partial(_show_result, invocation=invocation, parts=parts)
    failed = run_jobs(jobs, invocation.folder, sorted(set(arguments.cores)), show)
    print(markdown(invocation, [row for part in parts for row in part.rows(invocation)]))
    if failed:
        print(f"Failed: {', '.join(job.label for job in failed)}.", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command continues from here.")
