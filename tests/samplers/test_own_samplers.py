"""A researcher's own sampler: in Python or compiled, as an instance or by name, and gone wrong."""

import _thread
import json
import pickle
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pmhmc
from pmhmc.fitting.chains import run_single_chain
from pmhmc.fitting.results import scalar_draws
from pmhmc.tuning.settings import resolve_settings
from tests.support import assert_mean_and_sd, panel

pytestmark = pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")

Y = np.array([0.4, 1.9, 1.1])
PRECISION = 0.1 + len(Y) / 1.1
WALK = """
import numpy as np
import pmhmc

class Walk(pmhmc.Sampler):
    def __init__(self, scale=0.5):
        if scale <= 0:
            raise ValueError("scale must be positive")
        self.scale = scale

    def chain(self, target, rng):
        theta, u = target.start
        value = target.log_density(theta, u)
        while True:
            moved, fresh = theta + self.scale * rng.normal(size=theta.shape), rng.normal(size=u.shape)
            if np.log(rng.random()) < (new := target.log_density(moved, fresh)) - value:
                theta[:], u, value = moved, fresh, new
            yield theta

class Needy(Walk):
    def __init__(self, scale): ...

class Clashing(Walk):
    def __init__(self, warmup=3): ...

class Idle(pmhmc.Sampler): ...
"""  # noqa: E501
COMPILED = """
from pmhmc.numerics.random import uniform
from pmhmc.numerics.routines import Routine, call
from pmhmc.numerics.structs import Struct
from pmhmc.samplers.chain import Chain
from pmhmc.samplers.elliptical import slice_of_u
from pmhmc.samplers.methods import Method
from pmhmc.samplers.moves import Move, State, accepts
from pmhmc.samplers.options import Options, Positive

class BoxOptions(Options):
    width: Positive

class Box(Struct):
    state: State
    width: float

@Routine
def step(box: Box, _: int) -> float:
    state = box.state
    before = state.target.theta[0]
    state.target.theta[0] += box.width * (uniform(state.stream) - 0.5)
    value = call(state.target.evaluate, 0)
    if accepts(state, value - state.log_density):
        state.log_density = value
    else:
        state.target.theta[0] = before
    return 0.0

def build(parts, options):
    state = parts.state(likelihood := parts.estimator())
    move = Move(step.bind(Box(state=state, width=options.width)))
    return Chain(state, likelihood, move, slice_of_u(state))

box = Method(build, BoxOptions, noise=4.0)
"""


@pytest.fixture
def model():
    return pmhmc.models.Gaussian({"y": Y})


@pytest.fixture
def walk(tmp_path):
    (tmp_path / "walk.py").write_text(WALK)
    return f"{tmp_path / 'walk.py'}:Walk"


def sampler(chain):
    return type("Mine", (pmhmc.Sampler,), {"chain": staticmethod(chain)})()


def fit(model, method, **options):
    usual = {"seed": 1, "chains": 1, "warmup": 5, "draws": 30, "progress": False}
    return pmhmc.sample(model, method, **usual | options)


def draws_of(*arguments, **options):
    return scalar_draws(fit(*arguments, **options)["posterior"])[1]


def assert_exact(draws):
    assert_mean_and_sd(draws, Y.sum() / 1.1 / PRECISION, PRECISION**-0.5)


@pytest.mark.parametrize(
    "options", [{}, {"n_particles": 2, "proposal": "prior"}, {"particles": "lattice"}], ids=str
)
@pytest.mark.slow
def test_a_walk_that_overwrites_what_it_yielded_is_exact(model, walk, options):
    assert_exact(draws_of(model, walk, scale=1.5, draws=12_000, **options))


def test_a_module_gives_the_same_draws_as_a_file(model, walk, tmp_path, monkeypatch):
    (tmp_path / "walk_as_module.py").write_text(WALK)
    monkeypatch.syspath_prepend(tmp_path)
    by_name = draws_of(model, "walk_as_module:Walk", scale=0.3)
    assert np.array_equal(by_name, draws_of(model, walk, scale=0.3))
    assert np.array_equal(by_name, draws_of(model, __import__("walk_as_module").Walk(0.3)))
    assert not np.array_equal(by_name, draws_of(model, walk, scale=0.3, seed=2))


def test_chains_share_no_state(model):
    class Drifting(pmhmc.Sampler):
        def __init__(self):
            self.place = np.zeros(1)

        def chain(self, target, rng):
            while True:
                self.place += 1
                yield self.place

    draws = draws_of(model, Drifting(), chains=3, cores=2, warmup=5, draws=4)
    assert draws[:, :, 0].tolist() == [[6, 7, 8, 9]] * 3


@pytest.mark.parametrize(
    ("source", "name", "options"),
    [(WALK, "Walk", {}), (COMPILED, "box", {"width": 3})],
    ids=["python", "compiled"],
)
@pytest.mark.slow
def test_settings_travel_without_the_users_file(model, tmp_path, source, name, options):
    here, there = tmp_path / "here.py", tmp_path / "there.py"
    here.write_text(source)
    settings = resolve_settings(model, f"{here}:{name}", options | {"draws": 20_000})
    assert settings.estimated_cost(model) > 0
    packed = pickle.dumps(settings)
    assert b"pmhmc_user" not in packed
    here.rename(there)
    moved = replace(pickle.loads(packed), method=f"{there}:{name}")
    assert moved.canonical() == settings.canonical()
    assert ".py" not in json.dumps(moved.canonical())
    assert_exact(run_single_chain(model, moved, np.random.SeedSequence(1)).draws[None])


def test_defaults_are_filled_in(model, walk):
    assert resolve_settings(model, walk, {}) == resolve_settings(model, walk, {"scale": 0.5})


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Walk", {"scal": 1}, "Walk has no option 'scal'. Did you mean 'scale'"),
        ("Walk", {"scale": -1}, "scale must be positive"),
        ("Needy", {}, "needs the option 'scale'"),
        ("Clashing", {}, "'warmup', which is an option of every method"),
        ("Idle", {}, "must define chain"),
        ("np", {}, "neither a subclass"),
        ("Wlak", {}, "Wlak"),
    ],
)
def test_options_are_checked_before_any_work(model, walk, name, options, message):
    with pytest.raises(pmhmc.InputError, match=message):
        resolve_settings(model, walk.removesuffix("Walk") + name, options)


@pytest.mark.slow
def test_the_target_is_flat_counted_and_differentiable():
    model, seen = pmhmc.models.GLMM(panel(19, 6), "events ~ z + (1 | subject)", "poisson"), []

    def chain(target, rng):
        seen.append(target)
        while True:
            target.log_density(*target.start)
            yield target.gradient(*target.start)[1] * 0, {"depth": 3}

    short, long = (fit(model, sampler(chain), n_particles=3, draws=n) for n in (10, 30))
    assert long.attrs["particle_evals"] - short.attrs["particle_evals"] == 20 * 2 * 19 * 3
    assert (long["sample_stats"]["depth"] == 3).all()
    target = seen[0]
    theta, u = target.start
    assert (theta.shape, u.shape, target.warmup) == ((3,), (19 * 3,), 5)
    value, by_theta, by_u = target.gradient(theta, u)
    steps = 1e-6 * np.eye(len(theta) + len(u))
    slopes = [(target.gradient(theta + s[:3], u + s[3:])[0] - value) / 1e-6 for s in steps]
    np.testing.assert_allclose([*by_theta, *by_u], slopes, atol=1e-3)
    assert by_u.all()
    assert target.log_density(theta * np.nan, u) == target.gradient(theta + 1e9, u)[0] == -np.inf


@pytest.mark.slow
def test_the_covariance_is_on_the_scale_of_theta():
    priors = {"sd": "log_normal(0, 30)"}
    model = pmhmc.models.GLMM(panel(40, 8), "events ~ z + (1 | subject)", "poisson", priors=priors)
    seen = []

    def chain(target, rng):
        seen.append(target.covariance)
        while True:
            yield np.array([0, 0, -1.0])

    assert draws_of(model, sampler(chain))[0, 0, 2] == pytest.approx(np.exp(-1))
    log_sd = np.log(draws_of(model, "pm_hmc", warmup=500, draws=2000)[0, :, 2])
    assert 0.5 < np.sqrt(seen[0][2, 2]) / log_sd.std() < 2


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (lambda target, rng: target.start[0], "must yield its draws one by one"),
        (lambda target, rng: iter([target.start[0]] * 7), "ended after 7 draws"),
        (lambda target, rng: iter([np.zeros(2)]), r"shape \(1,\); it gave ndarray of shape \(2,"),
        (lambda target, rng: iter([None]), "it gave NoneType"),
        (lambda target, rng: iter([[np.nan]]), "not finite"),
        (lambda target, rng: iter([target.start]), "mapping of statistics"),
        (lambda target, rng: iter([([0], {"rate": [1, 2]})]), "must be one number"),
        (lambda target, rng: iter([([0], {"draws": 1})]), "cannot call a statistic 'draws'"),
        (lambda target, rng: target.log_density(np.zeros(1), 0.0), "theta and u of shapes"),
    ],
)
def test_a_mistake_is_named(model, chain, message):
    with pytest.raises(pmhmc.InputError, match=message):
        fit(model, sampler(chain))


def test_an_exception_keeps_its_traceback(model):
    def chain(target, rng):
        yield target.start[0]
        yield 1 / 0

    with pytest.raises(ZeroDivisionError, match=r"Raised in Mine\.chain, after 1 draws"):
        fit(model, sampler(chain))


@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_of_a_sampler_that_hangs(model):
    def chain(target, rng):
        yield from rng.normal(size=(12, 1))
        time.sleep(0.5)  # until the caller has finished starting this chain
        _thread.interrupt_main()
        while True:
            target.log_density(*target.start)

    result = fit(model, sampler(chain))
    assert result.attrs["interrupted"] and result["posterior"].sizes["draw"] == 7


@pytest.mark.slow
def test_a_timeout_passes_through_the_users_handlers(model):
    started = []

    def chain(target, rng):
        started.append(True)
        for _ in range(10**6):
            try:
                target.log_density(*target.start)
            except Exception:
                break
        yield None

    def on_block(_):
        if started:
            raise TimeoutError

    settings = resolve_settings(model, sampler(chain), {})
    with pytest.raises(TimeoutError):
        run_single_chain(model, settings, np.random.SeedSequence(1), on_block)


def test_progress_counts_every_draw(model, walk):
    counts, settings = [], resolve_settings(model, walk, {"warmup": 7, "draws": 50})
    run_single_chain(model, settings, np.random.SeedSequence(1), counts.append)
    assert sum(counts) == 57


@pytest.mark.slow
def test_the_example_that_wraps_an_outside_library(model):
    pytest.importorskip("mici")
    kind = f"{Path(__file__).parents[2] / 'examples' / 'mici_hmc.py'}:MiciHMC"
    assert_exact(draws_of(model, kind, n_particles=2, proposal="prior", warmup=200, draws=2500))


@pytest.mark.parametrize(
    ("length", "n_warming"), [({"draws": 10}, 100), ({"budget": "100 evaluations"}, 25)]
)
def test_warm_ups_progress_follows_its_draws_or_its_share_of_a_budget(length, n_warming):
    seen = []

    class Bowl(pmhmc.models.Density):
        size = 1

        def value_and_gradient(self, x):
            return -x @ x / 2, -x

    class Watching(pmhmc.Sampler):
        def chain(self, target, rng):
            while True:
                seen.append(target.warmup_progress)
                target.gradient(*target.start)
                yield target.start[0]

    options = {"warmup": 100, "withhold": ["start", "covariance"], **length}
    model = Bowl()
    run_single_chain(model, resolve_settings(model, Watching(), options), np.random.SeedSequence(0))
    assert seen[:n_warming] == pytest.approx(np.arange(n_warming) / n_warming, abs=0.03)
    assert seen[n_warming - 1] < 1 and set(seen[n_warming:]) == {1}


@pytest.mark.slow
def test_a_fits_seconds_count_preparing_as_compiling(model, monkeypatch):
    clock, skipped = time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(skipped))

    class Compiling(pmhmc.Sampler):
        def prepare(self, target):
            skipped.append(1e6)

        def chain(self, target, rng):
            while True:
                yield rng.normal(size=1)

    fit = pmhmc.sample(model, Compiling(), chains=2, draws=50, warmup=0, progress=False)
    assert fit.attrs["seconds"] < 1e5 and fit.attrs["compile_seconds"] > 2e6
