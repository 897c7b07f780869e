"""What cells mean, and how doubtful ones are reported."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmhmc.data import linear_design, read_table
from pmhmc.errors import DataWarning, InputError


@pytest.fixture
def column(saved):
    """Read a file whose column x has the given cells, from row 2 on."""

    def read(*cells, sep=";", beside="1", **options):
        rows = [f'"{beside}"{sep}"{cell}"' for cell in cells]
        return read_table(saved("\n".join([f"k{sep}x", *rows])), **options)

    return read


@pytest.mark.parametrize(
    ("cell", "sep", "beside", "expected"),
    [
        ("1.234", ",", "1", 1.234),
        ("1.234", "\t", "1", 1.234),
        ("1,234", ";", "1", 1.234),
        ("1.234", ";", "0.5", 1.234),
        ("1.234", ";", "0,5", 1234),
        ("1,234", ",", "0.5", 1234),
        ("1,234", "\t", "0,5", 1.234),
        ("0,234", ",", "1", 0.234),
        ("1,234,567", ",", "1", 1234567),
    ],
)
def test_the_file_settles_three_digits_after_a_mark(column, cell, sep, beside, expected):
    assert column(cell, "7", sep=sep, beside=beside).numbers("x").tolist() == [expected, 7]


@pytest.mark.parametrize(("cell", "sep"), [("1,234", ","), ("1,234", "\t"), ("1.234", ";")])
def test_what_the_file_leaves_open_needs_the_option(column, cell, sep):
    with pytest.raises(InputError, match=r"column 'x', row 3: .* is ambiguous.*'decimal'"):
        column("7", cell, sep=sep).numbers("x")
    readings = {column(cell, sep=sep, decimal=mark).numbers("x")[0] for mark in ".,"}
    assert readings == {1.234, 1234}


@pytest.mark.parametrize(
    ("method", "cell", "message"),
    [
        ("numbers", "abc", "is not a number"),
        ("numbers", "none", "is not a number"),
        ("numbers", "-Inf", "is infinite"),
        ("numbers", "1e999", "is too large"),
        ("numbers", "2,5", "does not have the decimal mark"),
        ("counts", "-1", "is not a count"),
        ("counts", "2.5", "is not a count"),
        ("binary", "2", "is none of"),
        ("binary", "maybe", "is none of"),
    ],
)
def test_an_impossible_cell_is_named(column, method, cell, message):
    table = column("1", "0", cell, "1.0" if cell[0].isdigit() else "1")
    with pytest.raises(InputError, match=f"trial.csv, column 'x', row 4: '{cell}' {message}"):
        getattr(table, method)("x")


def test_rows_keep_their_numbers_when_others_go(saved):
    table = read_table(saved('Title\n\nx,y,z\n1,NA,"a\nb"\n\n2,1,\n,1,\nlow,1,\n'))
    with pytest.warns(DataWarning, match="dropped 2 of 4 rows") as caught:
        table = table.complete(["x", "y"])
    assert len(caught) == 1
    assert "1 in 'x', first in row 7; 1 in 'y', first in row 4" in str(caught[0].message)
    with pytest.raises(InputError, match="row 8: 'low'"):
        table.numbers("x")


@pytest.mark.parametrize("marker", ["", " ", "NA", "n/a", "NaN", "#N/A", "NULL", ".", "-", "None"])
def test_missing_numbers(column, marker):
    table = column("1", marker, "3")
    with pytest.raises(InputError, match=r"row 3: .* is a missing value"):
        table.numbers("x")
    with pytest.warns(DataWarning, match="dropped 1 of 3 rows"):
        assert table.complete(["x"]).numbers("x").tolist() == [1, 3]


def test_stated_markers(column):
    table = column("-990", "-99.5", "-99", "-99,00", "9.90", "NA", missing=[-99, 9.9])
    assert table.missing("x").tolist() == [False, False, True, True, True, True]
    assert not column("Asia", "NA", missing="").missing("x").any()


def test_a_column_with_nothing_in_it(column):
    with pytest.raises(InputError, match="every row has a missing value"):
        column("", "NA").complete(["x"])


def test_na_and_none_among_labels(column):
    assert column("drug", "None", "-", "NA").missing("x").tolist() == [False, False, False, True]
    with pytest.warns(DataWarning, match="two-letter code"):
        assert column("ZA", "NA", "BW").groups("x")[1] == ["BW", "NA", "ZA"]
    assert column("ZA", "NA", missing="NA").missing("x").tolist() == [False, True]
    assert read_table({"x": ["Asia", "NA", None]}).missing("x").tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["10", "9", "-1"], ["-1", "9", "10"]),
        (["7", "007"], ["007", "7"]),
        (["2.0", "1", "2"], ["1", "2"]),
        (["0,50", "10", "2"], ["0.5", "2", "10"]),
        (["1e+05", "99999"], ["99999", "100000"]),
        (["9007199254740993", "9007199254740992"], ["9007199254740992", "9007199254740993"]),
        (["p10", "P9", "a"], ["a", "P9", "p10"]),
        (["Zoe\u0308", "Zoë", "St  Ives", "St\u00a0Ives"], ["St Ives", "Zoë"]),
    ],
)
def test_labels(column, cells, labels):
    assert column(*cells).groups("x")[1] == labels


@given(st.lists(st.text("ab019", min_size=1, max_size=4), min_size=1), st.randoms())
def test_groups_do_not_depend_on_row_order(ids, random):
    codes, labels = read_table({"g": ids}).groups("g")
    assert [labels[code] for code in codes] == ids
    assert read_table({"g": random.sample(ids, len(ids))}).groups("g")[1] == labels


@pytest.mark.parametrize(
    "twins", [("drug", "Drug"), ("drug", "drug."), ("a b", "<b>ab</b>"), ("1.1", "1.10")]
)
def test_labels_that_look_alike_are_reported(column, twins):
    with pytest.warns(DataWarning, match="count as different"):
        assert len(column(*twins).groups("x")[1]) == 2


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2", "l"],
        ["low", "high", "3"],
        ["5%", "10%"],
        ["$1,200", "$30"],
        ["1 200 €", "30 €"],
        ["1.5 kg", "2.5 kg"],
        [f"{n} kg" for n in range(50, 70)],
        ["2024-01-31", "2024-02-01"],
        ["0 days 12:00:00", "7 days 00:00:00"],
    ],
)
def test_quantities_never_become_a_factor_unasked(column, cells):
    with pytest.raises(InputError, match=r"column 'x', row \d.*not a number.*factor\(x\)"):
        linear_design(column(*cells), "x")
    assert len(linear_design(column(*cells), "factor(x)")[1]) == len(cells)


DAYS = pd.Series(pd.date_range("2020-01-01", periods=3, freq="400D"))
NEITHER_NUMBERS_NOR_LABELS = {
    "timedelta": DAYS - DAYS.min(),
    "timedelta objects": (DAYS - DAYS.min()).astype(object),
    "arrow duration": (DAYS - DAYS.min()).astype("duration[s][pyarrow]"),
    "years": DAYS.dt.to_period("Y"),
    "quarters": DAYS.dt.to_period("Q"),
    "dates": DAYS.dt.date,
    "times": (DAYS + pd.to_timedelta([1, 2, 3], "h")).dt.time,
    "intervals": pd.Series(pd.interval_range(0, 3)),
    "lists": pd.Series([[1], [2], [3]]),
}


@pytest.mark.parametrize("kind", NEITHER_NUMBERS_NOR_LABELS)
def test_typed_quantities_never_become_a_factor_unasked(saved, kind):
    frame = pd.DataFrame({"x": NEITHER_NUMBERS_NOR_LABELS[kind]})
    for table in map(read_table, (frame, saved(frame.to_parquet()))):
        with pytest.raises(InputError, match=r"column 'x'.*not a number but an? .*factor\(x\)"):
            linear_design(table, "x")
        assert len(linear_design(table, "factor(x)")[1]) == 3


def test_the_bins_of_cut_are_a_factor():
    table = read_table({"x": pd.cut([1, 7, 12], [0, 5, 10, 15])})
    assert linear_design(table, "x")[1] == ["Intercept", "x[(5, 10]]", "x[(10, 15]]"]


def test_bands_and_doses_are_factors(column):
    assert linear_design(column("18-25", "26-64", "65+"), "x")[1][1:] == ["x[26-64]", "x[65+]"]
    assert linear_design(column("10 mg", "5 mg"), "x")[1][1:] == ["x[10 mg]"]


def test_names(saved):
    table = read_table(saved("x,x,dose,T,t\n1,2,3,4,5\n"))
    assert [table.numbers(name)[0] for name in ("Dose", "T", "t")] == [3, 4, 5]
    with pytest.raises(InputError, match="columns 1 and 2 are both named 'x'"):
        table.numbers("x")
    with pytest.raises(InputError, match=r"no column 'does'. Did you mean 'dose'"):
        table.complete(["does"])


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float32", "float16", "float64", "boolean", "category", object]
)
def test_data_frame_types(dtype):
    frame = pd.DataFrame({"x": pd.Series([1, None, 0]).astype(dtype), "junk": [[1], {}, 2j]})
    with pytest.warns(DataWarning, match="dropped 1 of 3 rows.*index 1"):
        table = read_table(frame).complete(["x"])
    assert table.binary("x").tolist() == table.counts("x").tolist() == [1, 0]


def test_categoricals_keep_their_order_through_parquet(saved):
    levels = ["None", "low", "unused", "high"]
    frame = pd.DataFrame({"x": pd.Categorical(["high", "None", "low"], levels)})
    for source in (frame, saved(frame.to_parquet())):
        assert linear_design(read_table(source), "x")[1] == ["Intercept", "x[low]", "x[high]"]


def test_a_data_frame_is_copied_and_its_index_is_used():
    frame = pd.DataFrame({"x": [1.0, np.inf]}, index=pd.Index(["b", "a"], name="patient"))
    table = read_table(frame)
    frame.loc["a", "x"] = 2
    assert table.groups("patient")[1] == ["a", "b"]
    with pytest.raises(InputError, match="row at index a: 'inf' is infinite"):
        table.numbers("x")


def test_strings_of_digits_in_a_data_frame_are_reported():
    with pytest.warns(DataWarning, match=r"read as numbers.*factor\(x\)"):
        assert linear_design(read_table({"x": ["1", "2"]}), "0 + x")[0].tolist() == [[1], [2]]


@pytest.mark.parametrize("source", [None, 3, {"a": [1], "b": [1, 2]}, {"a": []}])
def test_what_is_no_table(source):
    with pytest.raises(InputError):
        read_table(source)
