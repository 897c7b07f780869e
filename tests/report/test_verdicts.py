import numpy as np
import pytest
import xarray as xr

from pmhmc.report.cube import Cube
from pmhmc.report.over_seeds import summarise
from pmhmc.report.verdict import model_verdict

ONE_SETTING = {"methods": ["pm_hmc"], "n_particles": [1]}


def verdict_of(path):
    cube = Cube(path)
    return model_verdict(cube, "gaussian", summarise(cube))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [[1], [1, 2, 3, 4]])
@pytest.mark.parametrize(
    ("chain", "expected"),
    [
        ({}, "right"),
        ({"shift": 0.1}, "right"),
        ({"shift": 0.5}, "wrong"),
        ({"scale": 0.6}, "wrong"),
        ({"scale": 1.6}, "wrong"),
        ({"draws": 20}, "unconverged"),
        ({"status": "stuck"}, "stuck"),
        ({"status": "failed"}, "failed"),
    ],
)
def test_each_verdict(make_cube, seeds, chain, expected):
    cube = make_cube(lambda *_: chain, seeds=seeds, **ONE_SETTING)
    assert list(summarise(Cube(cube))["verdict"]) == [expected]


def test_a_correct_but_slow_sampler_is_not_called_wrong(make_cube):
    # ESS 25 a chain: most of these 100 runs miss a tolerance somewhere, by chance.
    cube = make_cube(
        lambda *_: {"rho": 0.9},
        methods=["pm_hmc"],
        n_particles=list(range(1, 101)),
        seeds=[1, 2],
        draws=475,
        parameters=list("abcde"),
    )
    verdicts = summarise(Cube(cube))["verdict"]
    assert (verdicts == "wrong").sum() <= 2
    assert not (verdicts == "right").any()


def test_a_high_r_hat_is_unconverged(make_cube):
    (row,) = summarise(
        Cube(make_cube(lambda *_: {"shift": 3}, r_hat=1.8, **ONE_SETTING))
    ).itertuples()
    assert (row.verdict, row.why) == ("unconverged", "R-hat is 1.8")


def test_errors_that_cancel_over_seeds_are_not_right(make_cube):
    cube = make_cube(lambda *cell: {"shift": (-1) ** cell[3] * 2.0}, **ONE_SETTING)
    assert list(summarise(Cube(cube))["verdict"]) == ["wrong"]


def test_a_noisy_sd_from_short_chains_is_not_called_wrong(make_cube):
    cube = make_cube(lambda *_: {"scale": 0.7, "draws": 200}, seeds=[1], **ONE_SETTING)
    assert list(summarise(Cube(cube))["verdict"]) == ["unconverged"]


def test_the_fastest_method_does_not_win_when_it_is_wrong(make_cube):
    def cell(model, method, n, seed):
        return {"shift": 1.0, "seconds": 0.01} if method == "pm_mh" else {"seconds": n}

    verdict = verdict_of(make_cube(cell))
    assert (verdict.best.method, verdict.best.N, verdict.runner_up) == ("pm_hmc", 1, None)
    assert [(f.verdict, f.method, f.n_particles) for f in verdict.findings] == [
        ("right", "pm_hmc", [1, 16]),
        ("wrong", "pm_mh", [1, 16]),
    ]
    assert "the mean of theta is off" in verdict.findings[1].why


def test_a_stuck_chain_counts_as_zero_and_a_failed_one_as_a_gap(make_cube):
    def cell(model, method, n, seed):
        return {"status": {"pm_hmc": "failed", "pm_mh": "stuck"}[method]} if seed == 2 else {}

    settings = summarise(Cube(make_cube(cell, n_particles=[1]))).set_index("method")
    assert settings["ess_bulk"].to_dict() == {"pm_hmc": 1000, "pm_mh": 750}
    assert settings["verdict"].to_dict() == {"pm_hmc": "failed", "pm_mh": "stuck"}
    assert np.isfinite(settings["error"]).all()


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_setting_with_a_crashed_seed_never_wins(make_cube, is_stored):
    def cell(model, method, n, seed):
        if method == "pm_mh":
            return {"status": "failed"} if seed == 8 else {"seconds": 0.2}
        return {}

    cube = make_cube(cell, n_particles=[1], seeds=list(range(1, 9)))
    if is_stored:  # as format 2 judged it
        verdict = ("model", "method", "N"), np.full((1, 2, 1), "right", object)
        root = xr.open_zarr(cube)
        xr.Dataset({"verdict": verdict}, attrs=root.attrs).to_zarr(cube, mode="a", zarr_format=2)
    verdict = verdict_of(cube)
    assert (verdict.best.method, verdict.runner_up) == ("pm_hmc", None)
    assert (verdict.findings[1].verdict, verdict.findings[1].why) == (
        "failed",
        "1 of 8 seeds crashed",
    )


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_without_a_reference_the_methods_check_each_other(make_cube, shift):
    def cell(model, method, n, seed):
        return {"shift": shift * (method == "pm_mh")}

    verdict = verdict_of(make_cube(cell, reference=False))
    assert verdict.best.verdict == "unchecked"
    assert any("disagree" in caveat for caveat in verdict.caveats) == bool(shift)


@pytest.mark.parametrize(("handicap", "is_close"), [(1.1, True), (10, False)])
def test_a_close_race_is_called_close(make_cube, handicap, is_close):
    def cell(model, method, n, seed):
        return {"seconds": seed * (handicap if method == "pm_mh" else 1)}

    verdict = verdict_of(make_cube(cell))
    assert verdict.lead.ratio == pytest.approx(handicap)
    assert verdict.lead.is_clear != is_close


@pytest.mark.parametrize(("seconds", "is_hurried"), [(0.1, True), (1.0, False)])
def test_a_method_that_had_less_time_is_named(make_cube, seconds, is_hurried):
    def cell(model, method, n, seed):
        return {"draws": 20, "seconds": seconds} if method == "pm_mh" else {}

    caveats = verdict_of(make_cube(cell)).caveats
    assert any(caveat.endswith("more draws: pm_mh.") for caveat in caveats) == is_hurried
