"""The judge catches what it should, and the command reports it."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import pmhmc
from calibration import fitting, problem, run, runner
from calibration.fitting import Fit, describe
from calibration.judging import Job, Outcome, passes, relative_work
from calibration.reporting import outcome_line, report, troubles
from calibration.summary import Reference, summarise

REFERENCE = Reference(
    {"a": 1, "b": 50}, {"a": 1, "b": 10}, {"a": 0.02, "b": 0.02}, 2e3, 5, 0, [0], []
)


def outcome(reference=REFERENCE, seed=7, rows=100, **changes):
    usual = {"mean": REFERENCE.mean, "sd": REFERENCE.sd, "evaluations": 1000}
    return Outcome(
        Job("crossed", seed), "poisson", rows, "a problem", reference, Fit(**usual | changes)
    )


@pytest.mark.parametrize(
    ("means", "is_silent"),
    [
        ({"a": 1.24, "b": 47.6}, False),
        ({"a": 1.26, "b": 50}, True),
        ({"a": 1, "b": 47.4}, True),
        ({"a": 1, "b": float("nan")}, True),
        ({"a": 1}, True),
    ],
)
def test_a_shifted_or_missing_mean_is_a_silent_error(means, is_silent):
    judged = outcome(mean=means)
    assert ("SILENT ERROR" in outcome_line(judged)) == is_silent
    assert passes([judged] + [outcome()] * 99) != is_silent


def test_the_tolerance_follows_both_sides_errors():
    shifted = {"mean": {"a": 1.2, "b": 50}, "ess": {"a": 4000, "b": 4000}}
    assert outcome(**shifted).is_silent_error
    assert not outcome(replace(REFERENCE, error={"a": 0.05, "b": 0.05}), **shifted).is_wrong
    assert outcome(mean={"a": 1.3, "b": 50}, ess={"a": 5, "b": 5}).is_silent_error


def judged(rng, change):
    """Correlated normal draws, changed, against a reference of independent ones."""
    reference = summarise({"a": rng.normal(size=2000)}, np.full(2000, 1 / 2000), np.arange(2000))
    chains = signal.lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(4, 1020)))[:, 20:]
    return replace(outcome(reference), fit=describe({"a": change(chains)}, reference))


def test_right_draws_have_gaps_of_the_size_that_their_errors_foretell():
    rng = np.random.default_rng(0)
    gaps = [judged(rng, lambda x: x).worst_gap.size for _ in range(60)]
    # The largest of three absolute normals averages 1.33, with an sd of 0.6.
    assert np.mean(gaps) == pytest.approx(1.33, abs=4.5 * 0.6 / 60**0.5)


@pytest.mark.parametrize(("side", "level"), [(-1, "2.5%"), (1, "97.5%")])
def test_a_lost_tail_is_a_silent_error(side, level):
    found = judged(np.random.default_rng(0), lambda x: side * np.minimum(side * x, 1.7))
    assert f"SILENT ERROR the {level} quantile of a" in outcome_line(found)


def test_work_is_set_against_that_of_problems_with_like_rows():
    small = [outcome(seed=k, rows=50) for k in range(50)]
    large = [outcome(seed=k, rows=5000, evaluations=30_000) for k in range(50, 90)]
    runaway = outcome(seed=99, rows=60, evaluations=21_000)
    assert passes(small + large) and not passes([*small, *large, runaway])
    assert relative_work([*small, *large, runaway])[runaway.job] == 21
    assert "seed 99 | RUNAWAY 21" in report([*small, *large, runaway])


def test_one_fit_in_a_hundred_may_warn_and_none_may_raise():
    warned = outcome(mean={"a": 9, "b": 50}, warnings=["SamplingWarning: beware"])
    assert passes([warned] + [outcome()] * 99)
    assert not passes([warned] * 2 + [outcome()] * 98)
    assert not passes([outcome(exception="KeyError")] + [outcome()] * 99)
    assert "beware" in outcome_line(warned)


def test_wrong_sds_and_doubtful_references_are_shown():
    wide = outcome(sd={"a": 1, "b": 13})
    doubtful = outcome(replace(REFERENCE, doubts=["ESS 12"]))
    assert not troubles(outcome())
    assert troubles(wide) == ["sd of b 13 for 10"]
    assert troubles(doubtful) == ["UNJUDGED: reference with ESS 12"]
    lines = report([wide, doubtful, doubtful]).splitlines()
    assert [line[-1] for line in lines if line.startswith(("an sd", "unjudged"))] == ["1", "2"]


def test_warnings_and_exceptions_are_recorded(monkeypatch):
    def troubled(*_, **__):
        warnings.warn("dropped a row", pmhmc.DataWarning, stacklevel=1)
        warnings.warn("not ours", DeprecationWarning, stacklevel=1)
        raise pmhmc.InputError("refused")

    monkeypatch.setattr(fitting, "GLMM", troubled)
    fit = fitting.fit_problem(problem(0), REFERENCE)
    assert (fit.warnings, fit.exception) == (["DataWarning: dropped a row"], "InputError: refused")


@pytest.mark.slow
def test_the_command_fails_on_a_fit_to_shifted_data(monkeypatch, tmp_path, capsys):
    def shifted(posed, reference):
        data = posed.data.assign(y=posed.data.y + 2 * posed.data.y.std())
        return replace(fitting.fit_problem(replace(posed, data=data), reference), warnings=[])

    monkeypatch.setattr(runner, "fit_problem", shifted)
    flags = ["--kind", "one-factor", "--seeds", "32", "--limit", "0", "--cache", str(tmp_path)]
    assert run.main(flags) == 1
    # With x nearly centred, either of these can be the worst.
    assert re.search(r"SILENT ERROR (mean predictor|beta\[Intercept\])", capsys.readouterr().err)
