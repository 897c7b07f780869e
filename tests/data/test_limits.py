import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from pmhmc.data import (
    MOST_LATENT_DIMENSIONS,
    build_choice_design,
    build_design,
    formula_columns,
    limits,
    matrices,
    read_table,
)
from pmhmc.errors import InputError

ROWS = np.arange(6000)
GENERATOR = np.random.default_rng(0)
TABLE = read_table(
    {"y": ROWS % 2, "g": ROWS // 100, "row": ROWS}
    | {f"x{j}": GENERATOR.normal(size=len(ROWS)) for j in range(24)}
    | {f"f{j}": GENERATOR.choice(["p", "q"], len(ROWS)) for j in range(24)}
)


def joined(letter, sign, count=24):
    return sign.join(f"{letter}{j}" for j in range(count))


def levels(count):
    return f"factor(row - {count} * floor(row / {count}))"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (f"({joined('x', '+')})^12", "limit of 5,000 terms"),
        (joined("x", "*"), "limit of 5,000 terms"),
        (f"({joined('x', '+', 12)})^12:({joined('x', '+', 12)})^12", "limit of 5,000 terms"),
        (joined("v", "+", 5001), "limit of 5,000 terms"),
        (joined("v", ":", 30_000), "too many parts"),
        (joined("f", ":"), "16,777,216 columns, and the limit is 5,000"),
        (f"(0 + {joined('f', ':', 12)} | g)", "4096 random effects"),
        ("factor(row)", "6,000 columns, and the limit is 5,000"),
        (f"{levels(3000)} + {levels(2999)}", "5,998 columns, and the limit is 5,000"),
        ("bs(x0, 80):bs(x1, 80)", "6,400 columns"),
        ("bs(x0, 5500)", "from 3 to 5000"),
        ("poly(x0, 1000)", "from 1 to 30"),
    ],
    ids=lambda text: text[:30],
)
def test_too_large_a_formula_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        build_design(TABLE, f"y ~ {terms} + (1 | g)", "binary")


def test_too_many_cells_are_refused(monkeypatch):
    monkeypatch.setattr(matrices, "MOST_CELLS", 3 * len(ROWS))
    with pytest.raises(InputError, match="4 columns of 6,000 rows"):
        build_design(TABLE, "y ~ x0 * x1 + (1 | g)", "binary")


def test_large_ordinary_formulas_are_accepted():
    assert build_design(TABLE, f"y ~ {levels(300)} + (1 | g)", "binary").fixed.shape[1] == 300
    assert len(formula_columns(f"({joined('x', '+', 12)})^12", TABLE)) == 12
    assert len(formula_columns(f"x0 + ({joined('v', '+', 2000)})", TABLE)) == 2001


@pytest.mark.parametrize(
    ("bar", "most"), [("|", limits.MOST_CORRELATED_EFFECTS), ("||", MOST_LATENT_DIMENSIONS)]
)
def test_random_effects(bar, most):
    [grouping] = build_design(TABLE, f"y ~ ({levels(most)} {bar} g)", "binary").groupings
    assert len(grouping.effect_names) == most
    with pytest.raises(InputError, match=f"{most + 1} .* effects, and the limit is {most}"):
        build_design(TABLE, f"y ~ ({levels(most + 1)} {bar} g)", "binary")


def test_random_effects_add_up_over_terms():
    formula = f"y ~ ({levels(MOST_LATENT_DIMENSIONS)} || g) + (0 + x0 | g)"
    with pytest.raises(InputError, match="latent dimensions"):
        build_design(TABLE, formula, "binary")


@pytest.mark.parametrize(
    ("size", "count", "message"),
    [
        (2, MOST_LATENT_DIMENSIONS + 1, "random coefficients, and the limit"),
        (limits.MOST_ALTERNATIVES + 1, 1, "alternatives, and the limit"),
    ],
)
def test_choice_models(size, count, message):
    rows = np.arange(200 * size)
    attributes = {f"x{j}": np.random.default_rng(j).normal(size=len(rows)) for j in range(count)}
    table = read_table({"took": rows % size == 0, "who": 1, "trip": rows // size, **attributes})
    with pytest.raises(InputError, match=message):
        build_choice_design(table, "took", "who", "trip", list(attributes), [])


def zipped(content, *names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["table.csv"]:
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_the_unpacked_size(saved, monkeypatch, pack):
    content = b"x,y\n" + b"1,2\n" * 100_000
    path = saved(pack(content))
    monkeypatch.setattr(limits, "BYTES_AT_ANY_RATIO", len(content))
    assert len(read_table(path)) == 100_000
    monkeypatch.setattr(limits, "BYTES_AT_ANY_RATIO", len(content) - 1)
    with pytest.raises(InputError, match=r"trial\.csv unpacks to more than"):
        read_table(path)


def test_workbooks_that_unpack_too_far(saved, monkeypatch):
    monkeypatch.setattr(limits, "BYTES_AT_ANY_RATIO", 1_000_000)
    book, sparse = openpyxl.Workbook(), io.BytesIO()
    for row in range(1, 20):
        book.active.cell(row, 16_000, 1)
    book.save(sparse)
    for content in (zipped(bytes(600_000), "[Content_Types].xml", "xl/a.xml"), sparse.getvalue()):
        with pytest.raises(InputError, match="unpacks to more than 1 MB"):
            read_table(saved(content))


def test_parquet_files_that_unpack_too_far(saved, monkeypatch):
    monkeypatch.setattr(limits, "MOST_UNPACKED_BYTES", 1_000_000)
    assert len(read_table(saved(pd.DataFrame({"x": ["word"] * 50_000}).to_parquet()))) == 50_000
    for cells in (np.zeros(200_000), ["long" * 1000] * 1000):
        buffer = io.BytesIO()
        pyarrow.parquet.write_table(pa.table({"x": cells}), buffer)
        with pytest.raises(InputError, match="unpacks to more than 1 MB"):
            read_table(saved(buffer.getvalue()))


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text()
    rows = [line for line in page.splitlines() if line.startswith("|")]
    for name in filter(str.isupper, dir(limits)):
        assert any(f"`{name}`" in row and f" {getattr(limits, name):,} " in row for row in rows)
