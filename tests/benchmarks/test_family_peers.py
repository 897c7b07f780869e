"""The peers' ordinal, zero-inflated and survival posteriors are ours."""

import numpy as np
import pandas as pd
import pytest

import pmhmc
from benchmarks.datasets import data_path, model_spec
from benchmarks.peers.families import FAMILY_POSTERIORS
from benchmarks.peers.formulations import CANDIDATES, build_posterior
from benchmarks.peers.posteriors import Maths
from pmhmc.estimators.target import VALUE, build_target, new_tally
from pmhmc.parameters.scalars import to_theta

NUMPY = Maths(np.exp, np.log, lambda x: np.logaddexp(0, x), np.logaddexp, np.dot)
FORMULATIONS = {
    f"{each.dataset}-{list(each.formulation.values())}": each
    for each in CANDIDATES
    if each.dataset in FAMILY_POSTERIORS
}
STEP = 1e-5


def stand_in(rng, n_rows=45):
    """The columns of all three data sets, in groups of unequal size."""
    group = np.arange(n_rows) % 6
    return pd.DataFrame(
        dict.fromkeys(["judge", "nest", "patient"], group)
        | {name: rng.integers(2, size=n_rows) for name in ("warm", "contact", "satiated", "event")}
        | {name: rng.normal(1, 1, n_rows) for name in ("arrival", "age")}
        | {"female": group % 2, "rating": rng.permutation(n_rows) % 5 + 1}
        | {"calls": rng.poisson(3, n_rows) * rng.integers(2, size=n_rows)}
        | {"brood": rng.integers(1, 7, n_rows), "time": rng.exponential(3, n_rows)}
    )


@pytest.mark.slow
@pytest.mark.parametrize("candidate", FORMULATIONS.values(), ids=FORMULATIONS)
def test_each_formulation_is_our_posterior(candidate, tmp_path, monkeypatch):
    # With one particle from the prior, our extended target is the non-centred joint posterior.
    monkeypatch.setenv("PMHMC_DATA", str(tmp_path))
    rng = np.random.default_rng(0)
    data_path(candidate.dataset).parent.mkdir()
    stand_in(rng).to_csv(data_path(candidate.dataset), index=False)
    model = pmhmc.load_model(model_spec(candidate.dataset))
    posterior = build_posterior(candidate.dataset, **candidate.formulation)
    likelihood = model.likelihood(None, 1)
    target = build_target(model.parameters, likelihood, new_tally())
    starts = posterior.start
    ends = np.cumsum([start.size for start in starts.values()])

    def named(point):
        parts = zip(starts, np.split(point, ends[:-1]), strict=True)
        return {name: part.reshape(starts[name].shape) for name, part in parts}

    def theta_and_u(point):
        values = named(point)
        theta = to_theta(model.parameters, model.values_reporting(posterior.reported(values)))
        deviations = posterior.effects(NUMPY, values)[0]
        deviations = deviations - posterior.group_design @ values["coefficients"]
        return np.concatenate([theta, deviations / np.exp(values["log_sd"])])

    gaps = []
    for point in rng.normal(0, 0.3, (3, ends[-1])):
        target.theta[:], u = np.split(theta_and_u(point), [len(model.parameters)])
        likelihood.u[:] = model.estimators.layout.pack_groups(u[:, None, None])
        ours = target.evaluate(VALUE) - u @ u / 2
        steps = STEP * np.eye(len(point))
        jacobian = [(theta_and_u(point + h) - theta_and_u(point - h)) / (2 * STEP) for h in steps]
        theirs = posterior.log_density(NUMPY, named(point)) - np.linalg.slogdet(jacobian)[1]
        gaps.append(theirs - ours)
    assert np.ptp(gaps) < 1e-6
