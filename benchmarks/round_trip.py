"""What a shard costs, beside a round trip to Dask workers that hold their own. Prints JSON."""

import json
import time

import numpy as np
from distributed import Client, LocalCluster

from benchmarks.clock import seconds_per_call
from benchmarks.simulated import simulated_model
from pmhmc.estimators.target import MOST_DEFERRED
from pmhmc.samplers.batches import evaluate_batch, new_batch
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.warm_up import make_plan

ROWS, WORKERS, TRIPS = 800_000, 2, 200


def shard_costs() -> dict[str, float]:
    model, rng = simulated_model("even", ROWS), np.random.default_rng(0)
    plan = make_plan(model, resolve_settings(model, "pm_hmc", {}), rng)
    parts = plan.assembly(plan.centre, rng)
    batch = new_batch(parts.state(likelihood := parts.likelihood()).target, likelihood)
    batch.theta[:], n_shards = plan.centre, len(likelihood.shards.struct.table.estimates)

    def in_a_batch() -> None:
        batch.done = 0
        evaluate_batch.bind(batch)(MOST_DEFERRED)

    alone = seconds_per_call(batch.target.evaluate)
    batched = seconds_per_call(in_a_batch) / MOST_DEFERRED
    return {
        "n_particles": plan.particles.count,
        "rows_in_a_shard": ROWS / n_shards,
        "us_a_shard": 1e6 * batched / n_shards,
        "ns_a_row": 1e9 * batched / ROWS,
        "ns_a_row_without_a_batch": 1e9 * alone / ROWS,
    }


def round_trip_seconds() -> float:
    """Send each worker a batch of theta, and gather a number for each."""
    theta, times = np.zeros((MOST_DEFERRED, 3)), []
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster) as client:
        workers = list(client.nthreads())
        for _ in range(TRIPS):
            start = time.perf_counter()
            client.gather([client.submit(np.sum, theta, 1, workers=w, pure=False) for w in workers])
            times.append(time.perf_counter() - start)
    return float(np.median(times))


if __name__ == "__main__":
    print(json.dumps(shard_costs() | {"ms_a_round_trip": 1e3 * round_trip_seconds()}, indent=2))
