"""The tables, as CSV, Markdown, LaTeX and plain text."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from rich.cells import cell_len

from pmhmc.grid.store.folder import PHASE_COSTS
from pmhmc.grid.store.measures import ACCURACY
from pmhmc.report.cube import RANKINGS, Cube
from pmhmc.report.over_models import FACTORS, profile
from pmhmc.report.over_seeds import KEYS, LEAST_ESS_RATES, MEASURES, summarise
from pmhmc.report.sweeps import Sweep, families
from pmhmc.report.text import (
    GAP,
    for_latex,
    for_markdown,
    for_spreadsheet,
    number,
    one_line,
    particles,
)

MAX_PRINTED_ROWS = 200
LATEX_ROWS_PER_PAGE = 40

PER_SECOND, PER_EVALUATIONS = (ranking.measure for ranking in RANKINGS.values())
HEADINGS = {
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    **{ranking.measure: f"least ESS/{ranking.short}" for ranking in RANKINGS.values()},
    "ess_per_second": "bulk ESS/s",
    "tally": "data sets",
    "ess_per_million_evals": "ESS/M evals",
    "r_hat": "R-hat",
    "nonfinite": "non-finite",
    "particle_evals": "particle evals",
    "setup_evaluations": "set-up",
    "warmup_evaluations": "warm-up",
    "sampling_evaluations": "sampling",
    "setup_seconds": "set-up s",
    "warmup_seconds": "warm-up s",
    "sampling_seconds": "sampling s",
    "square_error": "error of x²",
    "marginal_distance": "distance",
    "evaluations_to_accuracy": "evals to accuracy",
    **{f"within_{factor}": "best" if factor == 1 else f"within {factor}x" for factor in FACTORS},
    "not_run": "not run",
}
TEXT_COLUMNS = {"model", "method", "seeds", "tally", "verdict"}
CAP_FLAGS = {
    **dict.fromkeys(LEAST_ESS_RATES, "capped"),
    **dict.fromkeys(["ess_bulk", "ess_per_second", "ess_per_million_evals"], "bulk_capped"),
}


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    note: str
    values: tuple[str, ...]
    with_spread: tuple[str, ...]
    keys: tuple[str, ...] = tuple(KEYS)
    swept_key: str = ""  # the heading of the column `swept`
    is_of_settings: bool = True  # or else its rows are methods

    @property
    def columns(self) -> list[str]:
        return [*self.keys, *self.values, *["seeds", "verdict"] * self.is_of_settings]

    @property
    def headings(self) -> list[str]:
        headings = HEADINGS | {"swept": self.swept_key}
        return [headings.get(column, column) for column in self.columns]

    def rows(self, settings: pd.DataFrame) -> list[list[str]]:
        return [
            [self._entry(row, column) for column in self.columns] for row in settings.itertuples()
        ]

    def _entry(self, row: Any, column: str) -> str:
        value = getattr(row, column)
        if column == "seeds":
            counts = {"ok": row.ok, "stuck": row.stuck, "failed": row.failed}
            return ", ".join(f"{count} {status}" for status, count in counts.items() if count)
        if column == "tally":
            return _tally(value)
        if column == "N":
            return particles(value, row.n_particles_used)
        if column == "swept" and value is None:
            return GAP
        if column == "r_hat":
            return f"{value:.3f}" if value < 10 else number(value)
        if column == "evaluations_to_accuracy":
            is_measured = not math.isnan(row.square_error + row.evaluations)
            return "never" if is_measured and math.isnan(value) else number(value)
        if column not in MEASURES:
            return str(value)
        spread = getattr(row, f"{column}_sd")
        is_capped = column in CAP_FLAGS and getattr(row, CAP_FLAGS[column])
        mean = ("≥" if is_capped else "") + number(value)
        if column in self.with_spread and not math.isnan(spread):
            return f"{mean} ± {number(spread, 2)}"
        return mean


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.items())


TABLES = (
    Table(
        "ess",
        "Effective sample size",
        "Smallest ESS over parameters, per chain: mean ± sd over seeds. A stuck chain counts as 0. "
        "Least is the lesser of bulk and tail. ESS/M evals is bulk ESS per million particle "
        "evaluations. ≥ marks an ESS at the cap of its estimator.",
        ("ess_bulk", "ess_tail", "ess_per_second", "ess_per_million_evals", "r_hat", PER_SECOND),
        ("ess_bulk", "ess_per_second", PER_SECOND),
    ),
    Table(
        "acceptance",
        "Acceptance",
        "Mean ± sd over seeds. Divergences and non-finite proposals are counts per chain.",
        ("acceptance", "divergences", "nonfinite"),
        ("acceptance",),
    ),
    Table(
        "error_vs_n",
        "Error against N",
        "Largest (mean - reference mean)² / reference variance over parameters, per chain: "
        f"mean ± sd over seeds. {GAP} marks a value that is missing or does not apply.",
        ("error", "r_hat", "seconds", "particle_evals"),
        ("error",),
    ),
)


# A cube of format 1 or 2 has nothing for these.
COUNTED_TABLES = (
    Table(
        "cost",
        "Cost by phase",
        "Evaluations, and then seconds, per chain: means over seeds. An evaluation is one value of "
        "the likelihood with one particle a group; with its gradient it counts twice.",
        (*PHASE_COSTS, PER_EVALUATIONS),
        (PER_EVALUATIONS,),
    ),
    Table(
        "accuracy",
        "Accuracy",
        "The errors of the means and of the second moments, each squared and over its posterior "
        "variance, and Kolmogorov's distance between marginals: the largest over parameters, as "
        "mean ± sd over seeds. From the given number of evaluations on, the median over seeds of "
        f"the larger error stays below {ACCURACY}.",
        ("error", "square_error", "marginal_distance", "evaluations_to_accuracy"),
        ("error", "square_error", "marginal_distance"),
    ),
)
PROFILE = Table(
    "profile",
    "Performance profile",
    f"On how many models a method, at its best N, reached an error of {ACCURACY} within a factor "
    "of the fewest evaluations that any method took. Only settings judged right count. "
    "Models without a reference are left out.",
    (*(f"within_{factor}" for factor in FACTORS), "reached", "never", "not_run"),
    (),
    keys=("method",),
    is_of_settings=False,
)


def tables_of(cube: Cube, settings: pd.DataFrame) -> list[tuple[Table, pd.DataFrame]]:
    tables = [(table, settings) for table in TABLES + COUNTED_TABLES * cube.has_counts]
    return tables + [(PROFILE, profile(cube))] * cube.has_counts


def sweep_table(sweep: Sweep) -> Table:
    is_pooled = (sweep.rows["data_sets"] > 1).any()
    note = f"Mean ± sd over seeds{' and data sets' if is_pooled else ''}."
    if is_pooled:
        note += " The verdict is the worst on any data set."
    measure = sweep.ranking.measure
    return Table(
        f"{sweep.stem}.{sweep.name}",
        sweep.title,
        note,
        (measure, "ess_per_million_evals", "acceptance", "seconds", *["tally"] * int(is_pooled)),
        (measure,),
        keys=(*["model"] * (sweep.rows["panel"].nunique() > 1), "swept", "method", "N"),
        swept_key=sweep.key,
    )


def write_tables(cube: Path, folder: Path) -> None:
    """Write the tables, and <model>.by_<key> for each sweep, as .csv, .md and .tex."""
    opened = Cube(cube)
    tables = tables_of(opened, summarise(opened))
    tables += [(sweep_table(each), each.rows) for own in families(opened) for each in own.sweeps]
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, render in (("csv", _csv), ("md", _markdown), ("tex", _latex)):
        # The table of a sweep that the config no longer has would pass for a current one.
        for earlier in folder.glob(f"*.by_*.{suffix}"):
            earlier.unlink()
        for table, rows in tables:
            (folder / f"{table.name}.{suffix}").write_text(render(table, rows), "utf-8")


def print_tables(cube: Path) -> None:
    opened = Cube(cube)
    text = "\n".join(_plain(*each) for each in tables_of(opened, summarise(opened)))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), end="")


def _csv(table: Table, settings: pd.DataFrame) -> str:
    columns = list(table.keys)
    for name in table.values:
        spread = [f"{name}_sd", f"{name}_min", f"{name}_max"] if name in MEASURES else []
        columns += [name, *spread]
    if table.is_of_settings:
        columns += ["seeds", "ok", "stuck", "failed", "verdict", "n_particles_used"]
        settings = settings.assign(tally=settings["tally"].map(_tally))
    columns += sorted({CAP_FLAGS[name] for name in table.values if name in CAP_FLAGS})
    frame = settings[columns]
    for name in {"model", "method", "swept"} & set(columns):
        labels = [for_spreadsheet(each) if isinstance(each, str) else each for each in frame[name]]
        frame = frame.assign(**{name: pd.Series(labels, frame.index, object)})
    names = {"swept": for_spreadsheet(table.swept_key), "tally": "data_sets"}
    text = frame.rename(columns=names).to_csv(index=False, float_format="%.6g", lineterminator="\n")
    # Excel reads UTF-8 only after a byte-order mark.
    return text if text.isascii() else "\ufeff" + text


def _aligned(table: Table, settings: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    """The headings and rows, escaped and padded to the width of their column."""
    rows = [[escape(entry) for entry in row] for row in [table.headings, *table.rows(settings)]]
    for index, column in enumerate(table.columns):
        width = max(3, *(cell_len(row[index]) for row in rows))
        for row in rows:
            padding = " " * (width - cell_len(row[index]))
            row[index] = row[index] + padding if column in TEXT_COLUMNS else padding + row[index]
    return rows


def _plain(table: Table, settings: pd.DataFrame) -> str:
    lines = [
        "  ".join(row).rstrip() for row in _aligned(table, settings[:MAX_PRINTED_ROWS], one_line)
    ]
    if len(settings) > MAX_PRINTED_ROWS:
        lines.append(f"{len(settings) - MAX_PRINTED_ROWS} more rows are in {table.name}.csv.")
    return "\n".join([table.title, table.note, "", *lines, ""])


def _markdown(table: Table, settings: pd.DataFrame) -> str:
    headings, *rows = _aligned(table, settings, for_markdown)
    rule = [
        "-" * (len(heading) - 1) + ("-" if column in TEXT_COLUMNS else ":")
        for column, heading in zip(table.columns, headings, strict=True)
    ]
    lines = [f"| {' | '.join(row)} |" for row in [headings, rule, *rows]]
    return "\n".join([f"# {for_markdown(table.title)}", "", table.note, "", *lines, ""])


def _latex(table: Table, settings: pd.DataFrame) -> str:
    headings, *rows = (" & ".join(row) + r" \\" for row in _aligned(table, settings, for_latex))
    is_long = len(rows) > LATEX_ROWS_PER_PAGE
    environment = "longtable" if is_long else "tabular"
    alignment = "".join("l" if column in TEXT_COLUMNS else "r" for column in table.columns)
    lines = [
        f"% {one_line(table.title)}. {table.note}",
        rf"% Needs \usepackage{{booktabs{',longtable' if is_long else ''}}}.",
        rf"\begin{{{environment}}}{{{alignment}}}",
        r"\toprule",
        headings,
        r"\midrule\endhead" if is_long else r"\midrule",
        *rows,
        r"\bottomrule",
        rf"\end{{{environment}}}",
    ]
    return "\n".join([*lines, ""])
