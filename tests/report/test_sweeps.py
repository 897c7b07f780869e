import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

from pmhmc.report.cube import Cube
from pmhmc.report.figures import plan_figures
from pmhmc.report.lead import lead_over
from pmhmc.report.tables import write_tables
from pmhmc.report.terminal import closing_lines

SIZES = [1000, 10, 100]
MODELS = {
    f"wave(data_seed={seed}, n_groups={size})": (size, seed)
    for size, seed in product(SIZES, range(1, 6))
}
STEPS = {"mala(step=0.1)": 0.1, "mala(step=0.3)": 0.3, "nuts": np.nan}


def by_size(model, method, n, seed):
    size, data_seed = MODELS[model]
    is_biased = (method, size, data_seed) == ("pm_mh", 1000, 2)
    return {"seconds": size * data_seed * (1 + (method == "pm_mh")), "shift": float(is_biased)}


@pytest.mark.slow
def test_sizes_by_data_sets_give_one_table_and_one_figure_against_size(make_cube, tmp_path):
    keys = dict(zip(["n_groups", "data_seed"], np.array([*MODELS.values()], float).T, strict=True))
    cube = make_cube(
        by_size, models=list(MODELS), n_particles=[1], seeds=[1], swept={"model": keys}
    )
    (tmp_path / "gone.by_size.csv").touch()
    write_tables(cube, tmp_path)
    (file,) = tmp_path.glob("*.by_*.csv")
    assert file.name == "wave.by_n_groups.csv"
    table = pd.read_csv(file, index_col=["method", "n_groups"])
    expected = [np.mean(1000 / size / np.arange(1, 6)) for size in sorted(SIZES)]
    np.testing.assert_allclose(table["least_ess_per_second"]["pm_hmc"], expected, rtol=1e-5)
    assert table.loc[("pm_mh", 1000), ["verdict", "data_sets"]].tolist() == [
        "wrong",
        "4 right, 1 wrong",
    ]

    figures = list(plan_figures(Cube(cube)))
    assert {figure.model for figure in figures} == {"wave"}
    (main,) = (figure for figure in figures if ".by_" in figure.file_name)
    assert (main.file_name, main.role) == ("wave.by_n_groups.png", "main")
    (axes,) = main.draw().axes
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [sorted(SIZES), expected])
    assert sum(line.startswith("wave") for line in closing_lines(cube)) == len(SIZES)


def test_a_swept_option_is_drawn_against_the_level_of_other_methods(make_cube):
    def cell(model, method, n, seed):
        return {"seconds": n * (4 if method == "nuts" else 1 / STEPS[method])}

    cube = make_cube(cell, methods=list(STEPS), swept={"method": {"step": list(STEPS.values())}})
    figure = next(plan_figures(Cube(cube))).draw()
    curve, _, level, _ = figure.axes[0].lines
    np.testing.assert_allclose(curve.get_xydata(), [[0.1, 100], [0.3, 300]])
    np.testing.assert_allclose(level.get_ydata(), 250)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["mala", "nuts"]
    assert closing_lines(cube)[2] == "  wins: 1.2x (1.2 to 1.2) the next, nuts at N = 1"


def test_swept_text_stays_text(make_cube, tmp_path):
    swept = {"method": {"rule": np.array(["=a|b", "$c", ""], object)}}
    cube = make_cube(methods=["m(1)", "m(2)", "other"], n_particles=[1], swept=swept)
    write_tables(cube, tmp_path)
    assert pd.read_csv(tmp_path / "gaussian.by_rule.csv")["rule"].tolist()[:2] == ["'=a|b", "$c"]
    (axes,) = next(plan_figures(Cube(cube))).draw().axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["=a|b", "$c"]


def test_an_ess_at_its_cap_is_marked(make_cube, tmp_path):
    # At this correlation 1,000 draws are worth 3,000, which is the cap.
    write_tables(make_cube(lambda *cell: {"rho": -0.5 * (cell[1] == "pm_hmc")}), tmp_path)
    text = (tmp_path / "ess.md").read_text("utf-8")
    assert set(re.findall(r"(pm_\w+) +\| +\d+ \| +≥", text)) == {"pm_hmc"}


@pytest.mark.parametrize("unit", ["seed", "data_set"])
def test_the_interval_of_a_lead_covers_the_true_ratio(unit):
    rng, repeats, index = np.random.default_rng(0), 600, pd.RangeIndex(5, name=unit)
    covered = 0
    for _ in range(repeats):
        difficulty = rng.lognormal(0, 0.3 * (unit == "data_set"), 5)
        first, second = (
            pd.Series(mean * difficulty * rng.lognormal(0, 0.2, 5), index) for mean in (3, 1)
        )
        lead = lead_over(first, second)
        covered += lead.low < 3 < lead.high
    assert covered / repeats == pytest.approx(0.95, abs=4.5 * np.sqrt(0.95 * 0.05 / repeats))
