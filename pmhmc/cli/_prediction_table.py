"""A table's own columns as text, followed by summaries of its rows' predictions."""

import re
import warnings

import numpy as np
import pandas as pd

from pmhmc.analysis.effects import describe
from pmhmc.analysis.posterior import Posterior
from pmhmc.analysis.predicted_effects import describe_new_levels, levels_seen
from pmhmc.analysis.predictions import predictions
from pmhmc.cli._talking import say
from pmhmc.data import Table, read_table
from pmhmc.data.numerals import spell
from pmhmc.errors import DataWarning, InputError
from pmhmc.fitting.running import progress_bar
from pmhmc.models.arguments import whole_number
from pmhmc.models.prediction import fitted_levels
from pmhmc.report.text import for_spreadsheet

CELLS_IN_A_PIECE = 10_000_000  # draws times rows
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def prediction_table(
    posterior: Posterior, table: Table, kind: str, groups: str, seed: int | None
) -> pd.DataFrame:
    """Return a row for each of the table's. One with a missing value gets empty cells."""
    rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))
    # The whole table is checked and understood at once, so that every piece reads it alike.
    table = table.with_levels(fitted_levels(posterior.model))
    rows = posterior.model.rows_to_predict(table, reads_groups=groups != "zero")
    understood, own = table.select(rows.is_complete).as_read(), _own_columns(table)
    levels = rows.levels if kind == "probabilities" else []
    size = max(1, CELLS_IN_A_PIECE // (len(posterior) * max(1, len(levels))))
    pieces = [understood.iloc[first : first + size] for first in range(0, len(understood), size)]
    summaries = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the data frame", DataWarning)  # given for the whole

        def summarise(piece: pd.DataFrame) -> None:
            drawn = predictions(
                posterior, read_table(piece), kind, groups, int(rng.integers(2**62))
            )
            summaries.append(_summary(drawn.values, levels).set_axis(piece.index))

        summarise(pieces[0])  # which draws the effects, under a bar of their own
        is_shown = len(pieces) > 1 and posterior.title("Predicting") is not None
        with progress_bar(is_shown, "Predicting") as show:
            for count, piece in enumerate(pieces[1:], 2):
                summarise(piece)
                show(completed=count, total=len(pieces))
    for sentence in (
        describe_new_levels(levels_seen(posterior.model, rows)) if groups == "fitted" else []
    ):
        say(sentence)
    summary = pd.concat(summaries)
    while not own.columns.intersection(summary.columns).empty:
        summary = summary.add_prefix("predicted_")
    return own.join(summary).rename(columns=for_spreadsheet)


def _summary(draws: np.ndarray, levels: list[str]) -> pd.DataFrame:
    columns = describe(draws.reshape(-1, *draws.shape[2:]))
    if levels:
        columns = {
            f"{name}[{level}]": values[:, k]
            for name, values in columns.items()
            for k, level in enumerate(levels)
        }
    return pd.DataFrame(columns)


def _own_columns(table: Table) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        columns = {name: _as_text(table.unread(), name) for name in table.columns}
    return pd.DataFrame(columns, table.positions)


def _as_text(table: Table, name: str) -> np.ndarray:
    """Missing cells become empty, and numbers get the predictions' decimal point."""
    text, is_there = np.full(len(table), "", object), ~table.missing(name)
    column = table.select(is_there).column(name)
    cells = column.cells.to_pylist()
    try:
        numbers = (
            []
            if column.is_logical or column.conventions.value_labels
            else column.numbers().tolist()
        )
    except InputError:
        numbers = []
    for k, cell in enumerate(cells):
        is_plain = _PLAIN_NUMBER.fullmatch(cell)
        if numbers and not (is_plain and float(cell) == numbers[k]):
            cells[k] = spell(numbers[k])
        elif not is_plain:
            cells[k] = for_spreadsheet(cell)
    text[is_there] = cells
    return text
