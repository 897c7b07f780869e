"""report.html: one file with the verdicts, tables, figures and provenance of a cube."""

import base64
import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from PIL import Image

from pmhmc.grid.store.folder import ResultsFolder
from pmhmc.grid.store.judging import PASSING, VERDICTS
from pmhmc.grid.store.manifest import Manifest
from pmhmc.report.cube import Cube
from pmhmc.report.figures import MAX_METHODS, MAX_MODELS, PlannedFigure, looks_of, plan_figures
from pmhmc.report.over_models import at_best_n
from pmhmc.report.over_seeds import ranked
from pmhmc.report.studies import finding, read_studies
from pmhmc.report.sweeps import families
from pmhmc.report.tables import TEXT_COLUMNS, sweep_table, tables_of
from pmhmc.report.templates import templates_of
from pmhmc.report.text import particles
from pmhmc.report.verdict import model_verdict

MAX_IMAGE_BYTES = 3_000_000
MAX_TABLE_ROWS = 500
MAX_UNFOLDED_ROWS = 12
MAX_FAILURES = 50
ROLES = ["main", "comparison", "chains"]  # in the order of their claim to room


@dataclass(frozen=True)
class Picture:
    description: str
    caption: str
    base64_png: str
    width: int
    height: int

    @classmethod
    def read(cls, path: Path, description: str, caption: str = "") -> "Picture":
        with Image.open(path) as image:
            content = base64.b64encode(path.read_bytes()).decode()
            return cls(description, caption, content, *image.size)


def write_report(cube: Path, figures: Path, out: Path) -> None:
    """Write the page, with the figures of write_figures, and any studies beside the cube."""
    opened = Cube(cube)
    models = families(opened)
    settings = pd.concat([family.settings for family in models], ignore_index=True)
    pictures, left_out = _embed(list(plan_figures(opened)), Path(figures))
    config = json.loads(opened.root.attrs["config"])
    environment = templates_of(__package__)
    environment.filters["particles"] = particles
    environment.filters |= {"sweep_table": sweep_table, "best_rows": _best_rows}
    page = environment.get_template("page.html").render(
        cube=opened,
        attributes=opened.root.attrs,
        counts=opened.cells["status"].value_counts().to_dict(),
        looks=looks_of(opened),
        families=models,
        verdicts={
            problem: model_verdict(opened, str(problem), own)
            for problem, own in settings.groupby("model", sort=False)
        },
        rules=VERDICTS,
        passing=PASSING,
        tables=tables_of(opened, settings),
        best=at_best_n(settings),
        given=_given(opened.cells),
        text_columns=TEXT_COLUMNS,
        settings=settings,
        pictures=pictures,
        left_out=left_out,
        studies=_studies(ResultsFolder(opened.path.parent)),
        max_models=MAX_MODELS,
        max_methods=MAX_METHODS,
        max_unfolded_rows=MAX_UNFOLDED_ROWS,
        failures=_failures(opened.cells),
        max_failures=MAX_FAILURES,
        versions=json.loads(opened.root.attrs["versions"]),
        config=json.dumps(config, indent=2, ensure_ascii=False),
    )
    out = Path(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(page, "utf-8")


def _embed(
    planned: list[PlannedFigure], folder: Path
) -> tuple[dict[str, dict[str, list[Picture]]], list[str]]:
    """Return the pictures by role and model, and the files that the page has no room for."""
    pictures: dict[str, dict[str, list[Picture]]] = {role: defaultdict(list) for role in ROLES}
    left_out = []
    room = MAX_IMAGE_BYTES
    for figure in sorted(planned, key=lambda figure: ROLES.index(figure.role)):
        path = folder / figure.file_name
        if (size := path.stat().st_size) > room:
            left_out.append(figure.file_name)
            continue
        room -= size
        picture = Picture.read(
            path, ": ".join(filter(None, [figure.model, figure.title])), figure.caption
        )
        pictures[figure.role][figure.model].append(picture)
    return pictures, left_out


def _studies(folder: ResultsFolder) -> tuple[Picture, dict[str, str]] | None:
    """The studies' figure and findings, if they lie beside the cube and its config has them."""
    figure = folder.studies / "convergence.png"
    is_there = all(path.exists() for path in (figure, folder.study_store, folder.manifest))
    if not (is_there and Manifest.load(folder.manifest).studies):
        return None
    findings = {label: finding(study) for label, study in read_studies(folder.study_store).items()}
    return Picture.read(figure, "The convergence studies"), findings


def _best_rows(settings: pd.DataFrame) -> pd.DataFrame:
    """All settings, or in a large grid each model's best, in the cube's order."""
    place = ranked(settings).groupby("model", sort=False).cumcount()
    return settings.loc[place.sort_values(kind="stable").index[:MAX_TABLE_ROWS].sort_values()]


def _given(cells: pd.DataFrame) -> dict[str, dict[str, list[str]]]:
    """By method, and by what it was given: the models on which it was."""
    known = cells[cells["given"] != ""].drop_duplicates(["method", "given", "model"])
    given: dict[str, dict[str, list[str]]] = defaultdict(dict)
    for row in known.itertuples():
        given[row.method].setdefault(row.given, []).append(row.model)
    return given


def _failures(cells: pd.DataFrame) -> list[tuple[str, str, str, int]]:
    """Count the failed cells by model, method and reason."""
    failed = cells[cells["status"] == "failed"]
    counts = failed.groupby(["model", "method", "reason"], sort=False).size()
    return [(*key, count) for key, count in counts.items()]
