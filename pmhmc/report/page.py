"""report.html: one file with the verdicts, tables, figures and provenance of a cube."""

import base64
import json
from collections import defaultdict
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
import pandas as pd
from PIL import Image

from pmhmc.grid.store.judging import VERDICTS
from pmhmc.report.cube import Cube
from pmhmc.report.figures import MAX_METHODS, MAX_MODELS, PlannedFigure, plan_figures
from pmhmc.report.over_seeds import ranked, summarise
from pmhmc.report.style import method_colours
from pmhmc.report.tables import TABLES, TEXT_COLUMNS
from pmhmc.report.text import number, shorten
from pmhmc.report.verdict import model_verdict

MAX_IMAGE_BYTES = 3_000_000
MAX_TABLE_ROWS = 500
MAX_FAILURES = 50


@dataclass(frozen=True)
class Picture:
    figure: PlannedFigure
    base64_png: str
    width: int
    height: int


def write_report(cube: Path, figures: Path, out: Path) -> None:
    """Write the page, with the figures that write_figures left in their folder inside it."""
    opened = Cube(cube)
    settings = summarise(opened)
    pictures, left_out = _embed(list(plan_figures(opened, settings)), Path(figures))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "shorten": shorten}
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    page = environment.from_string(template).render(
        cube=opened,
        attributes=opened.root.attrs,
        counts=opened.cells["status"].value_counts().to_dict(),
        colours=method_colours(opened.methods),
        verdicts=[
            model_verdict(opened, model, own)
            for model, own in settings.groupby("model", sort=False)
        ],
        rules=VERDICTS,
        tables=TABLES,
        text_columns=TEXT_COLUMNS,
        n_settings=len(settings),
        shown=_best_rows(settings),
        pictures=pictures,
        left_out=left_out,
        max_models=MAX_MODELS,
        max_methods=MAX_METHODS,
        failures=_failures(opened.cells),
        max_failures=MAX_FAILURES,
        versions=json.loads(opened.root.attrs["versions"]),
        config=json.dumps(json.loads(opened.root.attrs["config"]), indent=2, ensure_ascii=False),
    )
    out = Path(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(page, "utf-8")


def _embed(
    planned: list[PlannedFigure], folder: Path
) -> tuple[dict[str, list[Picture]], list[str]]:
    """Return the pictures by model, and the names of the files that the page has no room for."""
    pictures = defaultdict(list)
    left_out = []
    room = MAX_IMAGE_BYTES
    for figure in sorted(planned, key=lambda figure: figure.shows_chains):
        path = folder / figure.file_name
        content = path.read_bytes()
        if len(content) > room:
            left_out.append(figure.file_name)
            continue
        room -= len(content)
        with Image.open(path) as image:
            picture = Picture(figure, base64.b64encode(content).decode(), *image.size)
        pictures[figure.model].append(picture)
    return pictures, left_out


def _best_rows(settings: pd.DataFrame) -> pd.DataFrame:
    """All settings, or in a large grid each model's best, in the cube's order."""
    place = ranked(settings).groupby("model", sort=False).cumcount()
    return settings.loc[place.sort_values(kind="stable").index[:MAX_TABLE_ROWS].sort_values()]


def _failures(cells: pd.DataFrame) -> list[tuple[str, str, str, int]]:
    """Count the failed cells by model, method and reason."""
    failed = cells[cells["status"] == "failed"]
    counts = failed.groupby(["model", "method", "reason"], sort=False).size()
    return [(*key, count) for key, count in counts.items()]
