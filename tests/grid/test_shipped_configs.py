from tests.grid.support import REPOSITORY, plan_of


def models_of(name):
    return plan_of(REPOSITORY / "configs" / f"{name}.yaml").manifest.config["models"].values()


def test_the_scaling_grid_gives_every_method_the_same_time():
    methods = [options for model in models_of("scaling") for options in model["methods"].values()]
    assert len({options["budget"] for options in methods}) == 1
    assert {"independent", "lattice"} <= {options["particles"] for options in methods}


def test_the_papers_method_keeps_its_step_and_its_particles():
    for model in models_of("paper"):
        assert model["methods"]["pm_hmc"]["step_size"] > 0
        assert model["methods"]["pm_hmc"]["particles"] == "independent"
        assert model["methods"]["defaults"]["n_particles"] == ["auto"]
