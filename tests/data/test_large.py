"""What large tables need: numbers that skip their text, and a refusal where memory is short."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmhmc import InputError, machine
from pmhmc.data import read_table
from pmhmc.models import GLMM

COLUMNS = st.one_of(
    st.lists(st.floats(), min_size=1).map(pd.Series),
    st.lists(st.floats(width=32), min_size=1).map(lambda cells: pd.Series(cells, dtype="float32")),
    st.lists(st.none() | st.integers(-1, 2) | st.integers(-(2**63) + 1, 2**63 - 1), min_size=1).map(
        lambda cells: pd.Series(cells, dtype="Int64")
    ),
)


def outcome(table, how):
    try:
        return getattr(table.select(~table.missing("x")), how)("x").tobytes()
    except InputError as error:
        return str(error)


@given(COLUMNS, st.sampled_from(["numbers", "binary", "counts"]))
def test_typed_numbers_are_read_as_their_text_is(column, how):
    # A marker of missing values is looked for in the text.
    typed, as_text = (read_table({"x": column}, missing=marker) for marker in (None, "absent"))
    np.testing.assert_array_equal(typed.missing("x"), as_text.missing("x"))
    if not typed.missing("x").all():
        assert outcome(typed, how) == outcome(as_text, how)


def test_a_containers_limits_count(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_LIMITS", tmp_path)
    unlimited = machine.available_cores(), machine.total_memory()
    (tmp_path / "cpu.max").write_text("max 100000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert (machine.available_cores(), machine.total_memory()) == unlimited

    (tmp_path / "cpu.max").write_text("50000 100000\n")
    (tmp_path / "memory.max").write_text(f"{2**23}\n")
    assert (machine.available_cores(), machine.free_memory()) == (1, 2**23)
    rows = np.arange(50_000)
    with pytest.raises(InputError, match=r"50,000 rows and 2 coefficients needs about 0.01\d* GiB"):
        GLMM({"y": rows % 2, "x": rows, "g": rows // 7}, "y ~ x + (1 | g)", "bernoulli")
