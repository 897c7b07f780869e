"""The performance profile and the error curves, on known numbers."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr

from pmhmc.report.cube import Cube
from pmhmc.report.curves import error_quartiles
from pmhmc.report.over_models import draw_profile, performance_ratios, profile
from pmhmc.report.style import method_looks

FORMAT_3 = Path(__file__).parents[1] / "fixtures" / "format_3" / "cube.zarr"


def test_the_profile_counts_a_model_that_a_method_did_not_run_on_against_it():
    ratios = [[1, 3], [np.nan, 1], [np.inf, 1], [np.nan, np.nan]]
    root = xr.Dataset({"performance_ratio": (("model", "method"), ratios)}, {"method": ["a", "b"]})
    cube = SimpleNamespace(root=root)
    table = profile(cube).set_index("method")
    columns = ["within_1", "within_2", "within_4", "reached", "never", "not_run"]
    assert table.index.tolist() == ["b", "a"]
    assert table[columns].to_numpy().tolist() == [[2, 2, 3, 3, 0, 0], [1, 1, 1, 1, 1, 1]]
    figure = draw_profile(performance_ratios(cube), method_looks({"a": "a", "b": "b"}))
    first, second = (line.get_xydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(first, [[1, 2 / 3], [3, 1], [6, 1]], atol=0.01)
    np.testing.assert_allclose(second, [[1, 1 / 3], [6, 1 / 3]], atol=0.01)


def test_a_curve_has_no_median_until_most_chains_draw_and_keeps_those_that_ended():
    cube, nan = Cube(FORMAT_3), np.nan
    errors = np.array([[8, 4, nan, nan], [nan, 6, 5, 1], [nan, nan, 9, 2], [nan] * 4])
    dims = ("method", "N", "seed", "checkpoint")
    group = xr.Dataset(
        {"running_error": (dims, [[errors / 2]]), "running_square_error": (dims, [[errors]])},
        {"method": ["walk"], "N": [2], "checkpoint": [10, 20, 40, 80]},
    )
    cube.group = lambda model: group
    np.testing.assert_array_equal(error_quartiles(cube, "gaussian", "walk", 2)[0.5], [nan, 6, 5, 2])
