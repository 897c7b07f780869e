"""The peers' coordinates for several factors leave the posterior as it is."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from benchmarks.datasets import CROSSED, data_path
from benchmarks.peers.crossed import Crossed
from benchmarks.peers.posteriors import Maths

NUMPY = Maths(np.exp, np.log, lambda x: np.logaddexp(0, x), np.logaddexp, np.dot)


def stand_in(rng):
    """The columns of all four data sets, with their nesting and crossing."""
    row = np.arange(48)
    outer, inner, across = row // 12, row // 6, row % 6
    return pd.DataFrame(
        dict.fromkeys(["location", "community", "department"], outer)
        | dict.fromkeys(["brood", "mother", "lecturer", "item"], inner)
        | dict.fromkeys(["person", "student"], across)
        | {name: rng.normal(size=4)[outer] for name in ("height", "rural", "indigenous")}
        | {name: rng.normal(size=6)[across] for name in ("anger", "male")}
        | {name: rng.integers(2, size=48) for name in ("yes", "immunised", "older", "service")}
        | {name: rng.poisson(3, 48) for name in ("ticks", "rating")}
        | dict.fromkeys(["year", "behaviour"], np.array(list("abc"))[inner % 3])
        | {"situation": inner % 2, "chick": row}
    )


def term_column(table, term):
    name, _, level = term.rstrip("]").partition("[")
    return table[name] == level if level else table.assign(Intercept=1)[name]


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("dataset", CROSSED)
def test_the_density_is_the_textbook_one(dataset, centred, tmp_path, monkeypatch):
    monkeypatch.setenv("PMHMC_DATA", str(tmp_path))
    rng = np.random.default_rng(0)
    table = stand_in(rng)
    data_path(dataset).parent.mkdir()
    table.to_csv(data_path(dataset))
    posterior = Crossed(dataset, centred)
    assert posterior.is_full_table == (dataset == "verbagg")
    design = np.column_stack([term_column(table, term) for term in posterior.terms])

    def deviations(values):
        return np.concatenate(list(posterior.effects(NUMPY, values)[1].values()))

    gaps = []
    for _ in range(3):
        values = {name: rng.normal(0, 0.3, x.shape) for name, x in posterior.start.items()}
        beta, sds = posterior.to_beta @ values["coefficients"], np.exp(values["log_sd"])
        effects, predictor = deviations(values), design @ beta
        textbook = stats.norm(0, 10).logpdf(beta).sum()
        textbook += (stats.halfnorm(0, 5).logpdf(sds) + np.log(sds)).sum()
        for factor, sd in zip(posterior.factors, sds, strict=False):
            predictor += effects[factor.place][table[factor.name]]
            textbook += stats.norm(0, sd).logpdf(effects[factor.place]).sum()
        if posterior.family == "gaussian":
            textbook += stats.norm.logpdf(posterior.y, predictor, sds[-1]).sum()
        elif posterior.family == "poisson":
            textbook += stats.poisson.logpmf(posterior.y, np.exp(predictor)).sum()
        else:
            textbook += stats.bernoulli.logpmf(posterior.y, expit(predictor)).sum()
        # The effects are linear in the latents, so differences give the Jacobian exactly.
        moved = values["latent"] + np.eye(len(effects))
        jacobian = [deviations(values | {"latent": latent}) - effects for latent in moved]
        gaps.append(
            posterior.log_density(NUMPY, values) - textbook - np.linalg.slogdet(jacobian)[1]
        )
    assert np.ptp(gaps) < 1e-7
