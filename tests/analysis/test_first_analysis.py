"""The tables of docs/start.md, which show what its calls return."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "start.md").read_text("utf-8")


@pytest.mark.slow
def test_the_tables_are_what_the_calls_return(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", PAGE)), names := {})
    tables = re.findall(r"(?m)^\| `(\w+)` \| `mean` .*\n.*\n((?:\|.*\n)+)", PAGE)
    assert len(tables) == 4
    for name, rows in tables:
        cells = np.array([row.strip("| ").split(" | ") for row in rows.splitlines()])
        found, shown = names[name], cells[:, 1:].astype(float)
        assert list(found.index) == list(cells[:, 0])
        # A tail's quantile has a Monte Carlo error of about 0.07 sd, and the page rounds.
        assert (abs(found.values - shown)[:, :5] < 0.45 * found[["sd"]].values).all()
        np.testing.assert_allclose(found.values[:, 5:], shown[:, 5:], atol=0.02)
    assert names["spreads"]["poisson"] > 1.2 > names["spreads"]["negative binomial"]
