import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from matplotlib.contour import ContourSet
from scipy.signal import lfilter

from pmhmc.report.cube import Cube, read_chain
from pmhmc.report.figures import MAX_METHODS, plan_figures
from pmhmc.report.scatter import MASSES, mass_levels
from pmhmc.report.style import method_looks
from pmhmc.report.text import file_stems
from pmhmc.report.traces import autocorrelation, envelope

GENERAL = {
    *("ess_per_second", "ess_per_evaluation", "acceptance", "error_vs_n", "error_vs_cost"),
    *("ranking", "traces", "autocorrelations"),
}


def planned(path):
    figures = plan_figures(Cube(path))
    return {figure.file_name.removesuffix(".png"): figure for figure in figures}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "own"),
    [
        ("gaussian", set()),
        ("diffraction", {"scatter", "traces_lambda"}),
        ("mixture_glmm", {"traces_mu", "traces_variance"}),
    ],
)
def test_figures_follow_the_kind_of_model(make_cube, kind, own):
    figures = planned(make_cube(models=[kind], seeds=[1], n_particles=[1]))
    assert set(figures) == {f"{kind}.{name}" for name in GENERAL | own}
    assert all(figure.draw().axes[0].has_data() for figure in figures.values())


def test_no_error_figures_without_a_reference(make_cube):
    assert not [name for name in planned(make_cube(reference=False)) if "error" in name]


@pytest.mark.parametrize("density", [True, False])
def test_scatter_has_contours_when_the_cube_has_a_density(make_cube, density):
    cube = make_cube(models=["diffraction"], density=density, seeds=[1])
    for axes in planned(cube)["diffraction.scatter"].draw().axes:
        assert any(isinstance(child, ContourSet) for child in axes.collections) == density
        assert 4 < axes.get_xlim()[0] < axes.get_xlim()[1] < 16


def test_contours_hold_their_mass_on_an_uneven_grid():
    x, y = np.geomspace(1, 30, 900), np.geomspace(2, 20, 500)
    density = np.exp(-((x - 10) ** 2 + (y[:, None] - 10) ** 2) / 2)
    # For a bivariate normal, the contour at a fraction f of the peak holds 1 - f.
    np.testing.assert_allclose(mass_levels(x, y, density), 1 - np.array(MASSES), rtol=0.02)


def test_a_method_keeps_its_colour_where_another_is_absent(make_cube):
    def cell(model, method, n, seed):
        return {"status": "absent"} if (model, method) == ("b", "pm_hmc") else {}

    figures = planned(make_cube(cell, models=["a", "b"], seeds=[1]))
    colour = method_looks({"pm_hmc": "pm_hmc", "pm_mh": "pm_mh"})["pm_mh"].colour
    for name in ("b.ess_per_second", "b.error_vs_cost", "b.traces"):
        assert to_hex(figures[name].draw().axes[0].lines[0].get_color()) == colour


def test_many_methods_have_distinct_colours_and_the_best_are_drawn(make_cube):
    methods = [f"_method{index}" for index in range(30)]
    looks = method_looks({method: method for method in methods}).values()
    assert len({look.colour for look in looks}) == 30
    assert len({(look.marker, look.dashes) for look in looks}) == 30

    def cell(model, method, n, seed):
        return {"seconds": 1 / (1 + methods.index(method))}

    figures = planned(make_cube(cell, methods=methods, seeds=[1], n_particles=[1]))
    (legend,) = figures["gaussian.acceptance"].draw().legends
    assert [text.get_text() for text in legend.get_texts()] == methods[-MAX_METHODS:]


def test_traces_show_a_stuck_seed_among_many(make_cube):
    def cell(model, method, n, seed):
        return {"status": "stuck"} if seed == 7 else {}

    cube = make_cube(cell, methods=["pm_hmc"], n_particles=[1], seeds=list(range(1, 9)))
    (axes,) = planned(cube)["gaussian.traces"].draw().axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2", "3", "7"]
    assert np.ptp(axes.lines[3].get_ydata()) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("healthy", "scale"), [("abc", 1e6), ("ab", 12)])
def test_panels_share_their_range_unless_a_chain_ran_away(make_cube, healthy, scale):
    chains = {name: {} for name in healthy} | {"trapped": {"scale": 0.01}, "away": {"scale": scale}}
    cube = make_cube(lambda *cell: chains[cell[1]], methods=list(chains), n_particles=[1])
    *others, away = (axes.get_ylim() for axes in planned(cube)["gaussian.traces"].draw().axes)
    assert len(set(others)) == 1
    assert np.ptp(others[0]) < 20 < 4 * scale < np.ptp(away)


def test_padding_is_not_read_as_draws(make_cube):
    group = Cube(make_cube(lambda *cell: {"draws": 10 * cell[2]})).group("gaussian")
    assert read_chain(group, "pm_mh", 16, 2).shape == (160, 1)


def test_envelope_keeps_a_spike():
    values = np.zeros(40_000)
    values[30_001] = 9
    time, short = envelope(values, 100)
    assert (len(short), short.max()) == (200, 9)
    assert time[short.argmax()] == pytest.approx(0.75, abs=0.01)


def test_autocorrelation_of_a_known_process_and_of_a_frozen_one():
    moving = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(100_000))
    curves = autocorrelation(np.column_stack([moving + 50, np.full_like(moving, 0.1)]), 20)
    bartlett_error = np.sqrt((1 + 0.8**2) / (1 - 0.8**2) / len(moving))
    np.testing.assert_allclose(curves[:, 0], 0.8 ** np.arange(21), atol=5 * bartlett_error)
    assert (curves[:, 1] == 1).all()


@given(st.lists(st.text("aA2/.- é", max_size=3), unique=True))
def test_file_names_are_distinct_and_stay_in_their_folder(labels):
    stems = file_stems(labels).values()
    assert len({stem.lower() for stem in stems}) == len(labels)
    assert not any(set(stem) & set("/. ") for stem in stems)
