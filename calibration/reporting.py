"""A run's output: a line for a problem, and the closing tables."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from calibration.judging import (
    DEFAULT,
    LARGEST_SD_ERROR,
    LEAST_EFFICIENCY,
    MOST_WORK,
    NUTS,
    Job,
    Outcome,
    relative_work,
)
from calibration.summary import Reference

# A second mode counts as a rival if it has at least this log mass, relative to the first.
RIVAL_LOG_MASS = -5
BY_PART = ["problems", "silent errors", "warned", "worst gap", "least ESS", "most work"]


def troubles(outcome: Outcome) -> list[str]:
    """Return all that went wrong with a problem, the gravest first."""
    fit, reference, found = outcome.fit, outcome.reference, []
    if fit.exception:
        found.append(f"EXCEPTION {fit.exception}")
    if outcome.is_wrong:
        gap = outcome.worst_gap
        found.append(
            f"{'SILENT ERROR' if outcome.is_silent_error else 'wrong'} {gap.name} "
            f"{gap.found:.5g} for {gap.right:.5g}, off by {gap.size:.1f} standard errors"
        )
    found += [f"WARNED {' '.join(warning.split())}" for warning in fit.warnings]
    for name in outcome.sds_off[:1]:
        found.append(f"sd of {name} {fit.sd[name]:.3g} for {reference.sd[name]:.3g}")
    return found + _doubts(reference)


def _doubts(reference: Reference) -> list[str]:
    return [f"UNJUDGED: reference with {', '.join(reference.doubts)}"] if reference.doubts else []


def _modes(reference: Reference) -> str:
    others = ", ".join(f"{mass:.1f}" for mass in reference.mode_log_masses[1:])
    return f"; other modes of log mass {others}" if others else ""


def _title(job: Job) -> str:
    run = {DEFAULT: "", NUTS: " by nuts"}.get(job.run, f" without {job.run}")
    return f"{job.kind} seed {job.seed}{run}"


def outcome_line(outcome: Outcome) -> str:
    fit = outcome.fit
    figures = f"{fit.seconds:.1f} s"
    if not fit.exception:
        figures = (
            f"N {fit.n_particles}, ESS {fit.least_ess:.0f}, {fit.evaluations:,} evaluations, "
            f"gap {outcome.worst_gap.size:.1f}, {figures}"
        )
    about = outcome.description + _modes(outcome.reference)
    return " | ".join([_title(outcome.job), figures, about, *troubles(outcome)])


def reference_line(job: Job, description: str, reference: Reference, seconds: float) -> str:
    errors = "errors {:.3f} and {:.3f}".format(*reference.largest_errors)
    figures = f"{seconds:.1f} s, {reference.nodes} nodes, ESS {reference.ess:.0f}, {errors}"
    return " | ".join([_title(job), figures, description + _modes(reference), *_doubts(reference)])


def report(outcomes: list[Outcome], efficiencies: dict[Job, float] | None = None) -> str:
    """Return the costly fits, then counts for each family and each kind, and those of them all."""
    work, efficiencies = relative_work(outcomes), efficiencies or {}
    lines = [
        f"{_title(job)} | RUNAWAY {ratio:.0f} times the median work for its rows"
        for job, ratio in work.items()
        if ratio > MOST_WORK
    ]
    lines += [
        f"{_title(job)} | BEHIND {ratio:.2f} of the ESS per evaluation of nuts"
        for job, ratio in efficiencies.items()
        if ratio < LEAST_EFFICIENCY
    ]

    def table(part: Callable[[Outcome], str]) -> str:
        names = sorted(set(map(part, outcomes)))
        rows = {name: _figures([a for a in outcomes if part(a) == name], work) for name in names}
        return pd.DataFrame(rows).loc[BY_PART].T.to_string()

    whole = pd.Series(_figures(outcomes, work) | _against_nuts(list(efficiencies.values())))
    tables = table(lambda each: each.family), table(lambda each: each.job.kind), whole.to_string()
    return "\n\n".join(filter(None, ["\n".join(lines), *tables]))


def _against_nuts(efficiencies: list[float]) -> dict[str, str]:
    if not efficiencies:
        return {}
    count, least = len(efficiencies), np.fmin.reduce(efficiencies)
    level = sum(not each < LEAST_EFFICIENCY for each in efficiencies)
    return {
        "half the ESS per evaluation of nuts": f"{level} of {count} ({level / count:.1%})",
        "  since nuts was wrong or raised": str(np.isnan(efficiencies).sum()),
        # A nuts that is behind is cut short, so a ratio over 1 says no more than that.
        "  least ratio": "over 1" if least > 1 else f"{least:.2f}",
    }


def _figures(outcomes: list[Outcome], work: dict[Job, float]) -> dict[str, str]:
    fits, references = [each.fit for each in outcomes], [each.reference for each in outcomes]
    ended = [each for each in outcomes if not each.fit.exception]
    quiet_gaps = [each.worst_gap.size for each in ended if not each.fit.warnings]
    warned = sum(bool(fit.warnings) for fit in fits)
    rivals = [max(each.mode_log_masses[1:], default=-np.inf) for each in references]
    figures = {
        "problems": len(outcomes),
        "  with several modes": np.isfinite(rivals).sum(),
        "  with several that matter": sum(rival > RIVAL_LOG_MASS for rival in rivals),
        "silent errors": sum(each.is_silent_error for each in outcomes),
        "warned": f"{warned} ({warned / len(outcomes):.1%})",
        "raised or stopped": len(outcomes) - len(ended),
        f"over {MOST_WORK} times the median work": sum(work[a.job] > MOST_WORK for a in ended),
        f"an sd off by over {LARGEST_SD_ERROR:.0%}": sum(bool(each.sds_off) for each in outcomes),
        "unjudged (unreliable reference)": sum(bool(each.doubts) for each in references),
        "worst gap with no warning": f"{max(quiet_gaps, default=np.nan):.1f}",
        "worst gap": f"{max((each.worst_gap.size for each in ended), default=np.nan):.1f}",
        "least ESS": f"{min((each.fit.least_ess for each in ended), default=np.nan):.0f}",
        "most work": f"{max((work[each.job] for each in ended), default=np.nan):.1f}",
        "median seconds": f"{np.median([fit.seconds for fit in fits]):.1f}",
        "most seconds": f"{max(fit.seconds for fit in fits):.1f}",
    }
    return {name: str(figure) for name, figure in figures.items()}
