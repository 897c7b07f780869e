from pathlib import Path

import pytest

from pmhmc.report.terminal import closing_lines


def test_the_closing_lines_name_the_winner_its_lead_and_who_was_wrong(make_cube):
    chains = {"fast": {}, "slow": {"seconds": 4}, "biased": {"shift": 1, "seconds": 0.5}}
    lines = closing_lines(make_cube(lambda *cell: chains[cell[1]], methods=list(chains)))
    assert lines[1:4] == [
        "gaussian: fast at N = 1, right, 1,000 ESS/s",
        "  wins: 4.0x (4.0 to 4.0) the next, slow at N = 1",
        "  wrong: biased",
    ]


@pytest.mark.slow
def test_many_models_and_long_labels_fit_one_screen(make_cube):
    models = [f"model{index}" for index in range(21)]
    options = {"methods": ["\x1b" + "a" * 200, "b"], "n_particles": [1], "seeds": [1], "draws": 200}
    lines = closing_lines(make_cube(lambda *_: {"seconds": 0.01}, models=models, **options))
    assert len(lines) == 20
    assert all(len(line) <= 100 and line.isprintable() for line in lines)
    assert lines[-2] == "The other 4 models are in the report."
    assert "too short to time" in lines[-1]


def test_chains_that_were_cut_short_are_named(make_cube):
    lines = closing_lines(make_cube(lambda *cell: {"draws": 20} if cell[1] == "pm_mh" else {}))
    assert lines[-1] == "Too few draws to judge; raise `budget` or `draws`: pm_mh"


def test_a_cube_of_format_1_is_judged():
    lines = closing_lines(Path(__file__).parents[1] / "fixtures/format_1/cube.zarr")
    assert lines[1].startswith("gaussian: ")
