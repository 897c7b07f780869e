"""Runs resume, outlive a runaway, and ablate."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

from calibration import ablation, run, runner
from calibration.fitting import Fit
from calibration.judging import Job, Outcome
from calibration.results import Results
from calibration.summary import Reference
from calibration.workers import Died, in_workers

SMALL = ["--kind", "ungrouped", "--limit", "0"]


def right_fit(reference, **changes):
    tails = {name: [[q, p, 4e3] for p, q, _ in rows] for name, rows in reference.quantiles.items()}
    fit = Fit(reference.mean, reference.sd, tails=tails, least_ess=2000, evaluations=10_000)
    return replace(fit, **changes)


@pytest.mark.slow
def test_a_runaway_or_a_crash_costs_only_its_own_result():
    runaway = "from calibration.workers import *\nwith processor_limit(0.1):\n    while True: pass"
    crash, pid = "__import__('os')._exit(3)", "__import__('os').getpid()"
    tasks = [pid, pid, f"exec({runaway!r}, {{}})", crash, pid]
    first, second, late, crashed, last = (result for _, result in in_workers(eval, tasks, 1))
    assert (late, crashed) == (Died("stopped at the limit"), Died("exit code 3"))
    assert first == second != last


def test_a_line_cut_short_loses_no_other(tmp_path):
    path, reference = tmp_path / "fits.jsonl", Reference({"a": 1}, {"a": 1}, {"a": 0}, 1e3)
    first, cut, last = (
        Outcome(Job("tied", k), "", 9, "", reference, right_fit(reference)) for k in range(3)
    )
    Results(path).add(first)
    Results(path).add(cut)
    path.write_bytes(path.read_bytes()[:-20])
    Results(path).add(last)
    assert list(Results(path).outcomes.values()) == [first, last]


def test_a_run_resumes_and_sets_the_default_against_nuts(monkeypatch, tmp_path, capsys):
    calls = []

    def fit(posed, reference, **options):
        calls.append((posed.seed, options.get("budget")))
        return right_fit(reference, evaluations=4000 if options and posed.seed else 10_000)

    monkeypatch.setattr(runner, "fit_problem", fit)
    flags = [*SMALL, "--cache", str(tmp_path)]
    assert run.main([*flags, "--count", "1"]) == 0
    assert run.main([*flags, "--count", "2", "--report-only"]) == 0
    assert "1 of 2 problems" in capsys.readouterr().out
    assert run.main([*flags, "--count", "2", "--nuts"]) == 1
    assert calls == [(0, None), (1, None), (0, "5000 evaluations"), (1, "5000 evaluations")]
    out = capsys.readouterr().out
    assert "seed 1 | BEHIND 0.40" in out and "1 of 2 (50.0%)" in out


def test_the_ablation_refits_only_where_a_mechanism_was_consulted(monkeypatch, tmp_path, capsys):
    off = []

    @contextmanager
    def without(*names):
        off[:] = names
        yield

    def fit(posed, reference):
        if not off:
            return right_fit(reference, mechanisms=["search"] * (posed.seed > 0))
        changes = {"mean": {}} if posed.seed == 1 else {"warnings": ["beware"]}
        return right_fit(reference, evaluations=20_000 * posed.seed**2, **changes)

    monkeypatch.setattr(runner, "fit_problem", fit)
    monkeypatch.setattr(runner, "without", without)
    monkeypatch.setattr(ablation, "MECHANISMS", {"search": "Finds a | b", "idle": "Rests"})
    assert ablation.main([*SMALL, "--cache", str(tmp_path), "--count", "3", "--no-suite"]) == 0
    assert capsys.readouterr().out.splitlines()[2:5] == [
        "| Nothing |  | 3 | 0 | 0 | 0 | 1.00 |  |",
        r"| `search` | Finds a \| b | 2 | 1 (0) | 1 (0) | 0 (0) | 4.00 | "
        "8.00 (ungrouped, seed 2) |",
        "| `idle` | Rests | 0 | 0 (0) | 0 (0) | 0 (0) |  |  |",
    ]


@pytest.mark.slow
def test_a_configs_models_are_judged_by_their_references(tmp_path, capsys):
    (tmp_path / "y.csv").write_text("y\n0.4\n1.9\n1.1\n2.3\n")
    (tmp_path / "suite.yaml").write_text(
        "methods: [pm_hmc]\nmodels:\n  right: {kind: gaussian, data: y.csv}\n  wrong: {kind: "
        "gaussian, data: y.csv, reference: {posterior: {theta: {mean: 9, sd: 0.5}}}}\n"
    )
    flags = ["--count", "0", "--cache", str(tmp_path), "--suite", str(tmp_path / "suite.yaml")]
    assert ablation.main(flags) == 0
    out, err = capsys.readouterr()
    assert "| Nothing |  | 2 | 1 | 0 | 0 |" in out and "suite wrong" in err
