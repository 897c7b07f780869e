"""The files of Stata, SPSS, SAS, Arrow and R."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from pmhmc.data import build_design, read_table
from pmhmc.errors import DataWarning, InputError

FRAME = pd.DataFrame(
    {"y": [1.0, 0, 3, 2, 5], "x": [0.1, 2.5, np.nan, -1, 4], "g": ["007", "b", "b", "a", "7"]}
)
WRITERS = {
    "stata 114": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "stata 118": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "spss": lambda path: pyreadstat.write_sav(FRAME, path),
    "packed spss": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "sas 5": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "sas 8": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=8),
    "feather": FRAME.to_feather,
    "feather 1": lambda path: FRAME.to_feather(path, version=1),
    "polars": lambda path: pl.from_pandas(FRAME).cast({"g": pl.Categorical}).write_ipc(path),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_the_same_rows_are_read_and_damage_is_named(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "table")
    with pytest.warns(DataWarning, match="dropped 1 of 5 rows.*row 3"):
        table = read_table(path).complete(["x"])
    codes, labels = table.groups("g")
    assert [labels[code] for code in codes] == ["007", "b", "a", "7"]
    np.testing.assert_allclose(table.numbers("x"), [0.1, 2.5, -1, 4], rtol=1e-15)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=r"not a readable|not a text file"):
        read_table(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labelled_values(write, tmp_path):
    frame = pd.DataFrame(
        {"died": [0, 1, 1, 0], "health": [4, 1, 2, 1], "age": [30, 41, 90, 52], "ill": [1, 2, 2, 1]}
    )
    labels = {
        "died": {0: "alive", 1: "dead"},
        "health": {1: "poor", 2: "fair", 3: "good", 4: "best"},
        "age": {90: "90 or over"},
        "ill": {1: "Yes", 2: "No"},
    }
    write(frame, tmp_path / "table", variable_value_labels=labels)
    table = read_table(tmp_path / "table")
    design = build_design(table, "health ~ died + age", "ordinal")
    assert design.response.levels == ["poor", "fair", "best"]
    assert design.fixed_names == ["Intercept", "died[dead]", "age"]
    assert table.binary("died").tolist() == [0, 1, 1, 0]
    assert table.binary("ill").tolist() == [1, 0, 0, 1]
    assert table.numbers("health").tolist() == [4, 1, 2, 1]


@pytest.mark.parametrize("start", [b"X\n\0\0\0\3", b"RDX3\nX\n\0\0\0\3"])
def test_r_files_are_refused_by_name(saved, start):
    with pytest.raises(InputError, match=r"RDS or RData.*write_parquet"):
        read_table(saved(gzip.compress(start + b"\0\4\4\1\0\3\5\0")))
