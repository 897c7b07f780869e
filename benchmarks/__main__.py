"""Measure pmhmc beside its peers and print the tables.

Each measurement is stored as soon as it is made, so the same command continues an interrupted run.
"""

import argparse
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from benchmarks.invocation import CHAINS, Invocation
from benchmarks.jobs import run_jobs
from benchmarks.parts import PARTS
from benchmarks.tables import markdown

PEERS = ("nutpie", "numpyro", "jax")


def _parse() -> argparse.Namespace:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]
    usual_parts = [name for name in PARTS if name != "tuning"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=usual_parts, help="default: all but tuning")
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all")
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], help="default: 1 2 3")
    add("--cores", nargs="+", type=int, choices=cores, default=cores[-1:], metavar="CORE",
        help="one measurement runs on each at a time; default: the last core")  # fmt: skip
    add("--slow-chains", type=int, default=CHAINS, metavar="N",
        help="the peers' chains on mixture_glmm and electricity")  # fmt: skip
    add("--warmup", type=int, default=500)
    add("--draws", type=int, default=1000)
    add("--out", type=Path, default=Path("results/benchmarks"), help="default: %(default)s")
    add("--print-only", action="store_true", help="print what is stored, and measure nothing")
    arguments = parser.parse_args()
    if min(arguments.slow_chains, arguments.warmup, arguments.draws) < 1:
        parser.error("--slow-chains, --warmup and --draws must be at least 1")
    missing = [peer for peer in arguments.peers if not find_spec(peer)]
    if missing and not arguments.print_only:
        parser.error(
            f"{', '.join(missing)} not installed. Run pip install '.[bench]', "
            "or name the others, or none, after --peers"
        )
    return arguments


def main() -> int:
    arguments = _parse()
    lengths = arguments.slow_chains, arguments.warmup, arguments.draws
    invocation = Invocation(arguments.out, arguments.seeds, arguments.peers, *lengths)
    parts = []
    for name in dict.fromkeys(arguments.parts):
        if obstacle := PARTS[name].obstacle():
            print(f"Skipping {name}: {obstacle}.", file=sys.stderr)
        else:
            parts.append(PARTS[name])
    jobs = [] if arguments.print_only else [job for part in parts for job in part.jobs(invocation)]
    failed = run_jobs(jobs, invocation.folder, sorted(set(arguments.cores)))
    print(markdown(invocation, [row for part in parts for row in part.rows(invocation)]))
    if failed:
        print(f"Failed: {', '.join(job.label for job in failed)}.", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command continues from here.")
