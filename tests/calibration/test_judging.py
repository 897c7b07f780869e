"""The judge catches what it should, and the command reports it."""

import re
import warnings
from dataclasses import replace

import pytest

import pmhmc
from calibration import fitting, problem, run
from calibration.fitting import Fit
from calibration.judging import Outcome, passes
from calibration.reference import Reference
from calibration.reporting import outcome_line, table, troubles

REFERENCE = Reference(
    {"a": 1, "b": 50}, {"a": 1, "b": 10}, {"a": 0.02, "b": 0.02}, 2e3, 5, 0, [0], []
)


def outcome(reference=REFERENCE, **changes):
    fit = Fit(**{"mean": REFERENCE.mean, "sd": REFERENCE.sd} | changes)
    return Outcome(7, "poisson", "a problem", reference, fit)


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


def test_three_fits_in_a_hundred_may_warn_and_none_may_raise():
    warned = outcome(mean={"a": 9, "b": 50}, warnings=["SamplingWarning: beware"])
    assert passes([warned] * 3 + [outcome()] * 97)
    assert not passes([warned] * 4 + [outcome()] * 96)
    assert not passes([outcome(exception="KeyError")] + [outcome()] * 99)
    assert "beware" in outcome_line(warned)


def test_wrong_sds_and_doubtful_references_are_shown():
    wide = outcome(sd={"a": 1, "b": 13})
    doubtful = outcome(replace(REFERENCE, doubts=["ESS 12"]))
    assert not troubles(outcome())
    assert troubles(wide) == ["sd of b 13 for 10"]
    assert troubles(doubtful) == ["UNJUDGED: reference with ESS 12"]
    lines = table([wide, doubtful, doubtful]).splitlines()
    assert [line[-1] for line in lines if line.startswith(("an sd", "unjudged"))] == ["1", "2"]


def test_warnings_and_exceptions_are_recorded(monkeypatch):
    def troubled(*_, **__):
        warnings.warn("dropped a row", pmhmc.DataWarning, stacklevel=1)
        warnings.warn("not ours", DeprecationWarning, stacklevel=1)
        raise pmhmc.InputError("refused")

    monkeypatch.setattr(fitting, "GLMM", troubled)
    fit = fitting.fit_problem(problem(0))
    assert (fit.warnings, fit.exception) == (["DataWarning: dropped a row"], "InputError: refused")


def test_the_command_fails_on_a_fit_to_shifted_data(monkeypatch, tmp_path, capsys):
    def shifted(posed):
        data = posed.data.assign(y=posed.data.y + 2 * posed.data.y.std())
        return replace(fitting.fit_problem(replace(posed, data=data)), warnings=[])

    monkeypatch.setattr(run, "fit_problem", shifted)
    assert run.main(["--kind", "one-factor", "--seeds", "32", "--cache", str(tmp_path)]) == 1
    # With x nearly centred, either of these can be the worst.
    assert re.search(r"SILENT ERROR (mean predictor|beta\[Intercept\])", capsys.readouterr().out)
