import base64
import re
from html.parser import HTMLParser

import matplotlib
import pytest

from pmhmc.report import page as page_module
from pmhmc.report.figures import write_figures
from pmhmc.report.page import write_report

pytestmark = pytest.mark.filterwarnings("error")

ONE_CELL = {"methods": ["pm_hmc"], "n_particles": [1], "seeds": [1]}


class Page(HTMLParser):
    def __init__(self, cube):
        super().__init__()
        self.figures = cube.parent / "figures"
        write_figures(cube, self.figures)
        write_report(cube, self.figures, cube.parent / "report.html")
        self.tags, self.links, self.text = [], [], ""
        self.feed((cube.parent / "report.html").read_text("utf-8"))
        self.text = re.sub(r"\s+", " ", self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_one_cell_gives_a_self_contained_page_that_leads_with_the_verdict(make_cube):
    page = Page(make_cube(**ONE_CELL))
    sentence = "pm_hmc at N = 1 is the most efficient of those that got the posterior right"
    assert page.text.index(sentence) < page.text.index("Effective sample size")
    assert "One seed" in page.text
    assert "Test CPU" in page.text
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in page.links)
    embedded = {base64.b64decode(link.split(",")[1]) for link in page.links if link[0] != "#"}
    assert embedded == {path.read_bytes() for path in page.figures.glob("*.png")}
    assert len(embedded) == 8
    for path in page.figures.glob("*.png"):
        content = path.with_suffix(".pdf").read_bytes()
        assert content.startswith(b"%PDF")
        assert b"/Type3" not in content


@pytest.mark.slow
def test_labels_stay_text(make_cube):
    labels = ["<script>x</script>", r"$\nonsense{$", '"><i>', "{{ 7 * 7 }}", "方法" + "x" * 200]

    def cell(model, method, n, seed):
        return {"status": "failed", "reason": "<u>why</u>"} if method == labels[2] else {}

    options = {"models": ["<s>$^$"], "parameters": ["<q>$_$"], "name": "</title><b>"}
    with matplotlib.rc_context({"text.usetex": True}):
        page = Page(make_cube(cell, **ONE_CELL | options | {"methods": labels}))
    assert not {"script", "i", "u", "s", "q", "b"} & set(page.tags)
    assert all(label in page.text for label in [*labels, "<u>why</u>", "</title><b>"])


def test_every_cell_failed(make_cube):
    page = Page(make_cube(lambda *_: {"status": "failed", "reason": "out of memory"}))
    assert "Every cell failed" in page.text
    assert "pm_mh: 8 cells out of memory" in page.text
    assert "img" not in page.tags


@pytest.mark.slow
def test_every_chain_stuck_at_its_only_draw(make_cube):
    cube = make_cube(lambda *_: {"status": "stuck"}, models=["diffraction"], draws=1, **ONE_CELL)
    page = Page(cube)
    assert "No method can be shown" in page.text
    assert "1 of 1 chains froze" in page.text


@pytest.mark.slow
def test_a_large_page_keeps_each_models_best_rows_and_names_what_it_omits(make_cube, monkeypatch):
    monkeypatch.setattr(page_module, "MAX_TABLE_ROWS", 1)
    monkeypatch.setattr(page_module, "MAX_IMAGE_BYTES", 0)
    cube = make_cube(lambda *cell: {"seconds": 1 / cell[2]}, methods=["pm_hmc"], reference=False)
    page = Page(cube)
    assert "of those that converged" in page.text
    assert "best 1 of 2 rows" in page.text
    assert "pm_hmc16" in page.text
    assert "gaussian.traces.png" in page.text
    assert "img" not in page.tags
