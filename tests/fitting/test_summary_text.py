"""A summary prints in full, and is otherwise a DataFrame."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmhmc

NARROW = ("display.width", 30, "display.max_columns", 4, "display.max_rows", 10)


@pytest.fixture(scope="module")
def table():
    draws = np.random.default_rng(0).normal(size=(2, 50, 70))
    posterior = xr.Dataset({"beta": (("chain", "draw", "coefficient"), draws)})
    return pmhmc.summary(xr.DataTree.from_dict({"posterior": posterior}))


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: pickle.loads(pickle.dumps(table)),
        lambda table: table.iloc[3:40],
        lambda table: table.drop(columns="sd"),
        lambda table: table.assign(note="text", sd="hidden"),
        lambda table: table.T,
        lambda table: table[["sd", "sd", "mean"]],
    ],
)
def test_every_row_and_column_is_printed(table, change):
    changed = change(table)
    with pd.option_context(*NARROW):
        header, *rows = str(changed).splitlines()
        assert pd.get_option("display.max_columns") == 4
    assert header.split() == list(changed.columns)
    assert [row.split()[0] for row in rows] == list(changed.index)


def test_printing_leaves_the_numbers(table):
    before = table.to_numpy().copy()
    assert "Empty" in repr(table.iloc[:0]) and "..." not in repr(table)
    assert isinstance(table, pd.DataFrame) and type(table["mean"]) is pd.Series
    np.testing.assert_array_equal(table.to_numpy(), before)
