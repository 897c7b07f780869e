"""The order of an ordinal response is taken only where it is certain."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pmhmc.data import build_design, read_table
from pmhmc.errors import DataWarning, InputError

CASES = Path(__file__).parents[1] / "fixtures" / "labels"
WORDS = ["poor", "fair", "good", "fine", "best"]


def response(source, left="y"):
    return build_design(read_table(source), f"{left} ~ 1", "ordinal").response


@pytest.mark.parametrize(
    "levels",
    [
        "1 day|2 days|10 days",
        "0.25 mg|0.5 mg|2 mg",
        "1 = poor|2 = fair|10 = best",
        "1. poor|2. fair",
        "-2 (bad)|-1 (poor)|1 (good)",
        "grade-1|grade-2|grade-10",
        "score -2|score -1|score 1",
        "5-9|10-19|20+",
        "1st|2nd|3rd|10th",
        "0.125|0.5|1.125",
        "b|c|d",
    ],
)
def test_evident_orders(levels):
    levels = levels.split("|")
    for source in (dict, lambda c: pa.table({"y": pa.array(c["y"]).dictionary_encode()})):
        assert response(source({"y": levels[::-1]})).levels == levels


@pytest.mark.parametrize(
    "levels",
    [
        "3 days|2 weeks|1 year",
        "3-day|2-week|1-year",
        "500 g|1 kg",
        "30s|2m|1h",
        "500 mg|1,000 mg",
        "500 mg|1.000 mg",
        "900|2k",
        "1,5 l|2.5 l",
        "v1.9|v1.12",
        "1.9|1.10",
        "12-2019|1-2020",
        "45 min|1:30 min",
        "dose 500 mg|dose 1 g",
    ],
)
def test_units_and_separators_leave_the_order_open(levels):
    with pytest.raises(InputError, match="is not evident"):
        response({"y": levels.split("|")})


@pytest.mark.parametrize(
    ("source", "left"),
    [
        (CASES / "ordinal_units.csv", "sick_leave"),
        (CASES / "ordinal_dictionary.csv", "health"),
        (CASES / "ordinal_dictionary.parquet", "health"),
        (pl.DataFrame({"y": WORDS}, {"y": pl.Categorical}), "y"),
        (pa.table({"y": pa.array(WORDS).dictionary_encode()}), "y"),
        ({"y": pa.array(WORDS).dictionary_encode()}, "y"),
    ],
)
def test_what_is_not_marked_as_ordered_gets_the_request(source, left):
    with pytest.raises(InputError, match="is not evident"):
        response(source, left)


def test_categories_in_their_order_of_appearance_are_warned_of():
    with pytest.warns(DataWarning, match="first appearance"):
        response(pd.read_parquet(CASES / "ordinal_dictionary.parquet"), "health")


def test_an_unused_level_keeps_its_place(saved):
    used = ["best", "poor", "good", "fair"]
    frame = pd.DataFrame({"y": pd.Categorical(used, WORDS, ordered=True)})
    for found in (
        response(frame),
        response(saved(frame.to_parquet())),
        response(pl.DataFrame({"y": used}, {"y": pl.Enum(WORDS)})),
        response({"y": used}, f"ordered(y, levels=c{tuple(WORDS)})"),
    ):
        np.testing.assert_array_equal(found.scores[found.y.astype(int)], [5, 1, 3, 2])
