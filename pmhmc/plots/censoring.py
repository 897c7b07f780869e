"""Censoring and truncation on a fit's page."""

import numpy as np

from pmhmc.data import Response
from pmhmc.data.censoring import CODES, LEFT, NONE, RIGHT
from pmhmc.data.syntax import show
from pmhmc.errors import InputError


def censored_side(response: Response) -> int:
    """Return 1 for censoring on the right, -1 on the left, and 0 for none."""
    if not (known := response.censoring):
        return NONE
    for side in (RIGHT, LEFT):
        if known.is_only(side):
            return side
    raise InputError(
        "There is no predictive check for rows that are censored in intervals or on both sides: "
        "the model simulates exact values, and the data do not say how those would have been "
        "censored."
    )


def limits_in_words(response: Response, is_of_times: bool) -> list[tuple[str, str, str]]:
    """Return lines of a term, a text and the user's own words."""
    lines, known = [], response.censoring
    codes = known.codes if known else np.zeros(len(response.y))
    counts = {name: int(np.sum(codes == code)) for name, code in CODES.items()}
    exact = counts.pop("none")
    if is_of_times or known:
        parts = [f"{count:,} are {name}-censored" for name, count in counts.items() if count]
        text = f"{exact:,} rows {'end in an event' if is_of_times else 'are exact'}, and "
        text += " and ".join(parts or ["none is censored"]) + "."
        lines.append(("Events" if is_of_times else "Censoring", text, ""))
    if response.truncation:
        text = (
            "Rows outside these bounds could not have been seen. The parameters are those of the "
            "law before truncation."
        )
        lines.append(("Truncation", text, show(response.truncation.call)))
    return lines


def truncation_notes(response: Response) -> list[str]:
    """For panels of the mean, whose rows have only the predictors' columns."""
    if not response.truncation:
        return []
    return [
        f"Of {show(response.truncation.call)}, these means respect the bounds that are numbers or "
        "predictors, and no others."
    ]
