import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pmhmc.data import build_choice_design, read_table
from pmhmc.errors import DataWarning, InputError

TRIPS = pd.read_csv(
    io.StringIO(
        """who,trip,serial,took,price,mode,income
bo,1,3,no,4,bus,20
bo,1,3,yes,9,car,20
al,1,1,yes,2,bus,10
al,1,1,no,7,car,10
al,1,1,no,3,rail,10
al,2,2,no,1,bus,10
al,2,2,yes,5,rail,10
bo,2,4,yes,6,rail,20
bo,2,4,no,8,car,20
"""
    )
)


def design(frame=TRIPS, situation="trip", random=("price",), fixed=("mode",)):
    return build_choice_design(read_table(frame), "took", "who", situation, random, fixed)


def changed(row, column, value):
    frame = TRIPS.copy()
    frame[column] = frame[column].where(frame.index != row, value)
    return frame


@given(st.permutations(range(len(TRIPS))), st.sampled_from(["trip", "serial"]))
def test_differences_from_the_chosen_in_any_row_order_and_numbering(order, situation):
    result = design(TRIPS.iloc[list(order)], situation)
    assert (result.random_names, result.fixed_names) == (["price"], ["mode[car]", "mode[rail]"])
    assert result.random[..., 0].tolist() == [[5, 1], [-4, 0], [-5, 0], [2, 0]]
    assert result.fixed[:, 0].tolist() == [[1, 0], [0, -1], [-1, 0], [1, -1]]
    assert result.available.sum(axis=1).tolist() == [2, 1, 1, 1]
    assert (result.group_codes.tolist(), result.group_labels) == ([0, 0, 1, 1], ["al", "bo"])


def test_attributes_may_be_terms():
    result = design(random="price", fixed=["price:income"])
    assert_array_equal(result.fixed[..., 0], result.random[..., 0] * [[10], [10], [20], [20]])


@pytest.mark.parametrize(
    ("column", "situation"), [("price", "trip"), ("took", "trip"), ("who", "serial")]
)
def test_a_missing_value_drops_its_whole_situation(column, situation):
    with pytest.warns(DataWarning, match=r"dropped 1 of 4 situations \(3 rows\)"):
        result = design(changed(3, column, None), situation, fixed=[])
    assert result.random[..., 0].tolist() == [[-4], [-5], [2]]


@pytest.mark.parametrize("column", ["trip", "who"])
def test_a_row_that_cannot_be_placed_is_an_error(column):
    with pytest.raises(InputError, match=f"'{column}', row at index 3.*choice set is unknown"):
        design(changed(3, column, None))


@pytest.mark.parametrize(("row", "value", "count"), [(2, "no", 0), (3, "yes", 2)])
def test_exactly_one_is_chosen(row, value, count):
    with pytest.raises(InputError, match=f"index 2.*who al and trip 1 has {count} chosen"):
        design(changed(row, "took", value))


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        (["income"], "'income' never differs"),
        (["price"], "both random and fixed"),
        ({"mode": "n"}, "must be a list"),
        (["took"], "is the choice"),
        (["prize"], "Did you mean 'price'"),
    ],
)
def test_attributes_that_cannot_be_used(fixed, message):
    with pytest.raises(InputError, match=message):
        design(fixed=fixed)


def test_an_aliased_attribute_is_dropped_and_the_random_one_stays():
    with pytest.warns(DataWarning, match="linear combination of 'price:income'"):
        result = design(random=["price:income"], fixed=["I(price * income)"])
    assert (result.random_names, result.fixed_names) == (["price:income"], [])


@pytest.mark.parametrize(
    ("random", "fixed", "names"),
    [
        (
            "price",
            "mode mode:income",
            "price mode[car] mode[rail] mode[car]:income mode[rail]:income",
        ),
        ("price", "income:mode", "price income:mode[car] income:mode[rail]"),
        ("mode", "mode:rich", "mode[car] mode[rail] mode[car]:rich mode[rail]:rich"),
        ("price", "price:rich", "price price:rich"),
        ("price:mode", "price", "price:mode[car] price:mode[rail] price"),
    ],
)
def test_the_reference_level_of_an_interaction_goes_without_a_warning(random, fixed, names):
    frame = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "cases" / "choice_income.csv")
    table = read_table(frame.assign(rich=frame.income > frame.income.median()))
    result = build_choice_design(table, "chosen", "person", "task", random.split(), fixed.split())
    assert result.random_names + result.fixed_names == names.split()


@pytest.mark.parametrize(
    ("random", "message"),
    [
        ([{"price": "ln"}], "must be a list.*or a mapping"),
        ([("price", "ln")], "must be a list"),
        (3, "must be a list"),
        ([], "no random coefficient"),
    ],
)
def test_random_lists_at_least_one_attribute(random, message):
    with pytest.raises(InputError, match=message):
        design(random=random)


@pytest.mark.parametrize("random", [["price"], ["price_bus", "price_car"]])
@pytest.mark.parametrize("took", [["bus", "car"], [1, 2], [0, 1]])
def test_a_wide_table_is_told_to_be_long(random, took):
    wide = {"who": 1, "trip": [1, 2], "took": took, "price_bus": [1, 2], "price_car": [4, 3]}
    with pytest.raises(InputError, match="must be long"):
        design(wide, random=random, fixed=[])


def test_the_logit_likelihood_of_the_electricity_survey(outside_data):
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    path = outside_data / "electricity.csv"
    result = build_choice_design(read_table(path), "choice", "id", "chid", names, [])
    slopes = np.array([-1, -0.2, 2, 1.5, -9, -10])
    frame = pd.read_csv(path)
    weight = np.exp(frame[names] @ slopes)
    direct = np.log(weight / weight.groupby(frame.chid).transform("sum"))[frame.choice == 1]
    assert_allclose(-np.log1p(np.exp(result.random @ slopes).sum(axis=1)), direct)


def with_idle_rows(**cells):
    """Add an alternative that is not on offer to each of al's trips."""
    idle = {"who": "al", "trip": [1, 2], "took": ["no", None], "mode": "tram", "runs": 0} | cells
    return pd.concat([TRIPS.assign(runs=1), pd.DataFrame(idle)], ignore_index=True)


def design_of_offers(frame, available="runs"):
    table = read_table(frame)
    return build_choice_design(table, "took", "who", "trip", ["log(price)"], ["mode"], available)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("price", [None, 0, "none on sale"])
def test_an_unavailable_row_is_as_good_as_absent(price):
    found, plain = design_of_offers(with_idle_rows(price=price)), design(random=["log(price)"])
    assert_array_equal(found.differences, plain.differences)
    assert found.rows.is_offered.tolist() == [True] * len(TRIPS) + [False] * 2


def test_unknown_availability_drops_its_situation():
    with pytest.warns(DataWarning, match=r"dropped 1 of 4 situations \(3 rows\).*1 in 'runs'"):
        frame = with_idle_rows(runs=[0, None])
        build_choice_design(read_table(frame), "took", "who", "trip", ["price"], [], "runs")


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        (TRIPS.index != 2, "'runs', row at index 2: the chosen alternative is not available"),
        (TRIPS.took, "no situation offers more than the chosen"),
        (2, "'runs'.*is none of 0/1"),
    ],
)
def test_availability_that_cannot_be_right(runs, message):
    with pytest.raises(InputError, match=message):
        design_of_offers(TRIPS.assign(runs=runs))


def test_availability_is_named_and_not_given():
    with pytest.raises(InputError, match="must name a yes-or-no column"):
        design_of_offers(TRIPS, [1] * len(TRIPS))
