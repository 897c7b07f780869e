"""A run's output: a line for a problem, and the closing table."""

import numpy as np
import pandas as pd

from calibration.judging import LARGEST_SD_ERROR, Outcome
from calibration.reference import Reference

# A second mode counts as a rival if it has at least this log mass, relative to the first.
RIVAL_LOG_MASS = -5
BY_FAMILY = ["problems", "silent errors", "warned", "worst error", "least ESS", "most seconds"]


def troubles(outcome: Outcome) -> list[str]:
    """Return all that went wrong with a problem, the gravest first."""
    fit, reference, found = outcome.fit, outcome.reference, []
    if fit.exception:
        found.append(f"EXCEPTION {fit.exception}")
    if outcome.mean_is_off:
        error, name = outcome.mean_error
        found.append(
            f"{'SILENT ERROR' if outcome.is_silent_error else 'wrong'} {name} "
            f"{fit.mean.get(name, np.nan):.5g} for {reference.mean[name]:.5g}, "
            f"off by {error:.2f} ± {reference.error[name]:.2f} sd"
        )
    found += [f"WARNED {' '.join(warning.split())}" for warning in fit.warnings]
    if outcome.sd_is_off:
        name = outcome.sd_error[1]
        found.append(f"sd of {name} {fit.sd.get(name, np.nan):.3g} for {reference.sd[name]:.3g}")
    return found + _doubts(reference)


def _doubts(reference: Reference) -> list[str]:
    return [f"UNJUDGED: reference with {', '.join(reference.doubts)}"] if reference.doubts else []


def _modes(reference: Reference) -> str:
    others = ", ".join(f"{mass:.1f}" for mass in reference.mode_log_masses[1:])
    return f"; other modes of log mass {others}" if others else ""


def outcome_line(outcome: Outcome) -> str:
    fit = outcome.fit
    figures = f"{fit.seconds:.1f} s"
    if not fit.exception:
        error = outcome.mean_error[0]
        figures = f"N {fit.n_particles}, ESS {fit.least_ess:.0f}, error {error:.2f}, {figures}"
    about = outcome.description + _modes(outcome.reference)
    return " | ".join([f"{outcome.kind} seed {outcome.seed}", figures, about, *troubles(outcome)])


def reference_line(kind: str, seed: int, description: str, reference: Reference) -> str:
    error = max(reference.error.values())
    figures = f"{reference.nodes} nodes, ESS {reference.ess:.0f}, error {error:.3f}"
    about = description + _modes(reference)
    return " | ".join([f"{kind} seed {seed}", figures, about, *_doubts(reference)])


def table(outcomes: list[Outcome]) -> str:
    """Return the counts, with a row for each family, and then those of them all."""
    families = sorted({outcome.family for outcome in outcomes})
    parts = {
        name: _figures([each for each in outcomes if each.family == name]) for name in families
    }
    by_family = pd.DataFrame(parts).loc[BY_FAMILY].T
    return f"{by_family.to_string()}\n\n{pd.Series(_figures(outcomes)).to_string()}"


def _figures(outcomes: list[Outcome]) -> dict[str, str]:
    fits, references = [each.fit for each in outcomes], [each.reference for each in outcomes]
    ended = [each for each in outcomes if not each.fit.exception]
    quiet_errors = [each.mean_error[0] for each in ended if not each.fit.warnings]
    warned = sum(bool(fit.warnings) for fit in fits)
    rivals = [max(each.mode_log_masses[1:], default=-np.inf) for each in references]
    figures = {
        "problems": len(outcomes),
        "  with several modes": np.isfinite(rivals).sum(),
        "  with several that matter": sum(rival > RIVAL_LOG_MASS for rival in rivals),
        "silent errors": sum(each.is_silent_error for each in outcomes),
        "warned": f"{warned} ({warned / len(outcomes):.1%})",
        "exceptions": len(outcomes) - len(ended),
        f"an sd off by over {LARGEST_SD_ERROR:.0%}": sum(each.sd_is_off for each in outcomes),
        "unjudged (unreliable reference)": sum(bool(each.doubts) for each in references),
        "worst error with no warning": f"{max(quiet_errors, default=np.nan):.2f}",
        "worst error": f"{max((each.mean_error[0] for each in ended), default=np.nan):.2f}",
        "least ESS": f"{min((each.fit.least_ess for each in ended), default=np.nan):.0f}",
        "median seconds": f"{np.median([fit.seconds for fit in fits]):.1f}",
        "most seconds": f"{max(fit.seconds for fit in fits):.1f}",
    }
    return {name: str(figure) for name, figure in figures.items()}
