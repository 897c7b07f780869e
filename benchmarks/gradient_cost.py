"""What a gradient costs beside a value, in CPU time: `python -m benchmarks.gradient_cost`."""

import time

import numpy as np

import pmhmc
from benchmarks.datasets import SIMULATED, model_spec
from pmhmc.estimators.target import GRADIENT, VALUE, Target
from pmhmc.numerics.routines import Routine, call
from pmhmc.numerics.structs import Struct
from pmhmc.tuning.settings import resolve_settings
from pmhmc.tuning.warm_up import make_plan

SETTINGS = (("prior", 1), ("fitted", 16), ("fitted", 128))
PAIRS, ROWS_TIMES_PARTICLES = 15, 2_000_000  # in a batch


class _Batch(Struct):
    target: Target
    count: int


@Routine
def _repeat(batch: _Batch, mode: int) -> float:
    """A call from Python would cost more than the smallest model's value."""
    total = 0.0
    for _ in range(batch.count):
        total += call(batch.target.evaluate, mode)
    return total


def measure(dataset: str) -> list[tuple[float, float]]:
    """For each setting, the median seconds of a value, and the median ratio of a gradient to it."""
    model, rng = pmhmc.load_model(model_spec(dataset)), np.random.default_rng(0)
    plan = make_plan(model, resolve_settings(model, "pm_mh", {"n_particles": 1}), rng)
    results = []
    for proposal, n_particles in SETTINGS:
        parts, count = (
            plan.assembly(plan.centre, rng),
            ROWS_TIMES_PARTICLES // (model.n_rows * n_particles),
        )
        likelihood = model.likelihood(parts.proposal if proposal == "fitted" else None, n_particles)
        run = _repeat.bind(_Batch(target=parts.state(likelihood).target, count=count))
        seconds = np.empty((PAIRS, 2))
        for pair, mode in np.ndindex(seconds.shape):
            began = time.process_time()
            run(mode)
            seconds[pair, mode] = (time.process_time() - began) / count
        values, gradients = seconds[:, VALUE], seconds[:, GRADIENT]
        results.append((float(np.median(values)), float(np.median(gradients / values))))
    return results


if __name__ == "__main__":
    print("| Model |", *(f"{proposal}, N = {count} |" for proposal, count in SETTINGS))
    print("| --- " * (len(SETTINGS) + 1) + "|")
    for name in SIMULATED:
        print(f"| `{name}` |", *(f"{ratio:.1f} ({1e6 * s:.3g} µs) |" for s, ratio in measure(name)))
