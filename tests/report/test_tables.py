import csv
import re
import shutil
import subprocess

import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from pmhmc.errors import InputError
from pmhmc.report.tables import print_tables, write_tables
from pmhmc.report.text import for_latex, for_markdown, number, one_line, shorten

ODD_LABELS = ["=1+1", "@SUM(A1)", "[a]|b*c*", "<b>&amp;", r"$\frac$ 5% #^~_{", 'é, "x"\ny']


def patchy(model, method, n, seed):
    if method == "pm_mh":
        return {"status": "absent" if n == 1 else "failed"}
    return {"seconds": seed}


def test_tables_hold_the_spread_show_gaps_and_omit_what_is_absent(make_cube, tmp_path):
    write_tables(make_cube(patchy, seeds=[1, 2]), tmp_path / "tables")
    assert {path.name for path in (tmp_path / "tables").iterdir()} == {
        f"{name}.{suffix}"
        for name in ("ess", "acceptance", "error_vs_n")
        for suffix in ("csv", "md", "tex")
    }
    ess = pd.read_csv(tmp_path / "tables/ess.csv", index_col=["method", "N"])
    assert list(ess.index) == [("pm_hmc", 1), ("pm_hmc", 16), ("pm_mh", 16)]
    assert ess.filter(regex="^ess_per_second").iloc[0].tolist() == [750, 353.553, 500, 1000]
    assert ess["ess_per_million_evals"].tolist()[:2] == [10_000, 625]
    assert ess.filter(like="ess").iloc[2].isna().all()
    markdown = (tmp_path / "tables/ess.md").read_text("utf-8")
    assert "750 ± 350" in markdown
    assert re.search(r"pm_mh +\| +16 \| +– .*2 failed", markdown)


def test_printed_tables(make_cube, capsys):
    print_tables(make_cube(lambda *_: {"status": "stuck"}, methods=["[red]a\x1b"]))
    printed = capsys.readouterr().out
    assert printed.count("[red]a ") == printed.count("4 stuck") == 6
    assert "\x1b" not in printed


def test_labels_stay_text_in_csv_and_markdown(make_cube, tmp_path):
    write_tables(make_cube(methods=ODD_LABELS, n_particles=[1], seeds=[1]), tmp_path)
    with (tmp_path / "ess.csv").open(encoding="utf-8-sig", newline="") as file:
        labels = [row["method"] for row in csv.DictReader(file)]
    assert labels == ["'=1+1", "'@SUM(A1)", *map(one_line, ODD_LABELS[2:])]

    tokens = MarkdownIt().enable("table").parse((tmp_path / "ess.md").read_text("utf-8"))
    texts = [token.children[0].content for token in tokens if len(token.children or []) == 1]
    assert set(map(one_line, ODD_LABELS)) <= set(texts)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("n_particles", [[1], list(range(1, 9))], ids=["short", "long"])
def test_latex_compiles(make_cube, tmp_path, n_particles):
    cube = make_cube(
        models=["[a]", "*b"], methods=ODD_LABELS, n_particles=n_particles, seeds=[1, 2], draws=9
    )
    write_tables(cube, tmp_path)
    (tmp_path / "main.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
        r"\input{ess}\input{acceptance}\input{error_vs_n}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "main.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert process.returncode == 0, process.stdout[-1000:]


@given(st.text("ab1_*`[]()<>&;|~\\$!#", min_size=1))
def test_markdown_renders_any_label_as_itself(label):
    (inline,) = MarkdownIt().enable("strikethrough").parseInline(for_markdown(label))
    assert [(child.type, child.content) for child in inline.children] == [("text", label)]


def test_latex_escapes():
    assert for_latex(r"[a_b]--5%\x") == r"{[}a\_b{]}-{}-5\%\textbackslash{}x"


@given(st.floats(1e-300, 1e300))
def test_numbers_keep_three_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=0.0051, abs=0)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.9996, "1.00"), (12345, "12,300"), (2e-9, "2.00e-9"), (float("inf"), "inf")],
)
def test_number(value, text):
    assert number(value) == text


def test_long_labels_keep_both_ends():
    assert shorten("pm_hmc_with_a_long_name_2", 11) == "pm_hm…ame_2"


def test_a_missing_or_newer_cube_is_refused(make_cube, tmp_path):
    with pytest.raises(InputError, match="not a result cube"):
        print_tables(tmp_path / "nothing.zarr")
    cube = make_cube()
    zarr.open_group(cube).attrs["format_version"] = 4
    zarr.consolidate_metadata(cube)
    with pytest.raises(InputError, match="format version 4"):
        print_tables(cube)
