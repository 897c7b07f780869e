"""Plain Python in a user's model does what it looks like, or is an error."""

import pickle
import re
import runpy
import threading
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import special, stats

from pmhmc import InputError
from pmhmc.data import MOST_LATENT_DIMENSIONS
from pmhmc.estimators.target import VALUE
from pmhmc.models import GLMM, EstimatorModel, LatentModel, Normal
from pmhmc.models.faults import describe_faults
from tests.fixtures.cases.models import ExtraZeros
from tests.test_manual import examples

CASES = Path(__file__).parent.parent / "fixtures" / "cases"
TABLE = pd.DataFrame({"a": [0.0, 1.0, 2.0, -1.0, 0.0], "b": [0.0, 2.0, 2.0, 1.0, 1.0]})


def model_of(log_density, data=TABLE, **members):
    members = {
        "priors": {"s": "half_normal(1)"},
        "latent": lambda self, theta: Normal(0, theta.s),
        "log_density": lambda self, theta, x, row: log_density(theta, x, row),
    } | members
    return type("Mine", (LatentModel,), members)(data)


def log_likelihood(model, values, u=0.5):
    likelihood = model.likelihood(None, 1)
    likelihood.values[:], likelihood.u[:] = values, u
    likelihood.estimate(VALUE)
    return model.estimators.layout.unpack_groups(likelihood.group_log_estimates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        (lambda x, row: row.a == 0, [1, 0, 0, 0, 1]),
        (lambda x, row: row.a - row.b == 0, [1, 0, 1, 0, 0]),
        (lambda x, row: sympy.exp(row.a) != 1, [0, 1, 1, 1, 0]),
        (lambda x, row: sympy.Integer(2) == row.b, [0, 1, 1, 0, 0]),
        (lambda x, row: abs(2 * x * row.a) == 1, [0, 1, 0, 1, 0]),
        (lambda x, row: (row.a == np.float64(0)) & (row.b != 0), [0, 0, 0, 0, 1]),
        (lambda x, row: (row.a > 0) == (row.b > 0), [1, 1, 1, 0, 0]),
        (lambda x, row: row.a, [0, 1, 1, 1, 0]),
        (lambda x, row: ~row.a & row.b, [0, 0, 0, 0, 1]),
    ],
)
def test_comparisons_are_conditions(condition, holds):
    model = model_of(lambda _, x, row: sympy.Piecewise((2 * x, condition(x, row)), (0, True)))
    assert log_likelihood(model, 1.0) == pytest.approx(holds, abs=1e-12)


def test_extra_zeros_keep_their_branch():
    table = pd.read_csv(CASES / "extra_zeros.csv")
    mean = np.exp(0.4 + 0.2 * table.z + 0.5 * 0.7)
    expected = np.log(0.3 * (table.y == 0) + 0.7 * stats.poisson.pmf(table.y, mean))
    expected += special.gammaln(table.y + 1)
    ours = log_likelihood(ExtraZeros(table), [0.4, 0.2, 0.3, 0.7])
    assert ours.sum() == pytest.approx(expected.sum(), rel=1e-12)


@pytest.mark.slow
def test_the_manuals_censored_and_zero_inflated_models(tmp_path):
    (tmp_path / "page.py").write_text(examples("docs/models.md")[2])
    page, rng = runpy.run_path(str(tmp_path / "page.py")), np.random.default_rng(0)
    dose, event, visits = rng.normal(size=40), rng.random(40) < 0.5, rng.poisson(1, 40)
    time = np.r_[rng.lognormal(size=36), 1e30, 1e30, 1e-30, 1e-30]
    event[-4:] = [True, False] * 2
    table = {"clinic": np.arange(40), "dose": dose, "event": event, "time": time, "visits": visits}
    values, mean = [0.4, -0.2, 0.6, 0.3], np.exp(0.4 - 0.2 * dose + 0.5 * 0.6)
    times = stats.lognorm(0.3, scale=mean)
    expected = {
        "Censored": np.where(event, times.logpdf(time), times.logsf(time)),
        "ZeroInflated": np.log(0.3 * (visits == 0) + 0.7 * stats.poisson.pmf(visits, mean)),
    }
    for name, logs in expected.items():
        assert log_likelihood(page[name](table), values) == pytest.approx(logs, rel=1e-11)
        assert describe_faults(page[name](table), values) is None


@pytest.mark.parametrize(
    "log_density",
    [
        lambda t, x, row: x if row.a == 0 else -x,
        lambda t, x, row: x if row.a else -x,
        lambda t, x, row: x if row.a - row.b else -x,
        lambda t, x, row: x * (not sympy.exp(row.a) - 1),
        lambda t, x, row: x if t.s != 1 else -x,
        lambda t, x, row: x if (row.a > 0) & (row.b > 0) else -x,
        lambda t, x, row: row.a and x,
        lambda t, x, row: (row.a or 1) * x,
        lambda t, x, row: (row.a == 0) * x,
        lambda t, x, row: max(x, 0),
        lambda t, x, row: min(row.a, row.b) * x,
        lambda t, x, row: x * (row.a in (0, 1)),
        lambda t, x, row: x * (row.a in range(3)),
        lambda t, x, row: x * (0 in [row.a, row.b]),
        lambda t, x, row: x * (0 in {row.a, row.b}),
        lambda t, x, row: x * (row.a + 1 not in {0, 1}),
        lambda t, x, row: x * any([row.a, row.b]),
        lambda t, x, row: x * {0: 1, 1: 2}[row.a],
        lambda t, x, row: x * {0: 1, 1: 2}.get(row.a, 3),
        lambda t, x, row: x * {(0, 1): 2}.get((row.a, row.b), 3),
        lambda t, x, row: x * defaultdict(int, {0: 1})[row.a],
        lambda t, x, row: x * np.where(row.a == 0, 1, 2),
        lambda t, x, row: x * np.isin(row.a, [0, 1]),
        lambda t, x, row: sympy.prod(x if row[name] == 1 else 1 for name in "ab"),
    ],
)
def test_what_python_would_decide_once_is_an_error(log_density):
    with pytest.raises(InputError, match=r"sympy.Piecewise\(\("):
        model_of(log_density)


@pytest.mark.parametrize(
    ("log_density", "words"),
    [
        (lambda t, x, row: sympy.Piecewise((x, row.a == "yes"), (0, True)), "the text 'yes'"),
        (lambda t, x, row: x * (row.a in ("no", "yes")), "the text 'no'"),
        (lambda t, x, row: t.s[row.a] * x, "use predictors"),
        (lambda t, x, row: [t.s, 1][row.a] * x, "use predictors"),
    ],
)
def test_text_and_indices(log_density, words):
    with pytest.raises(InputError, match=words):
        model_of(log_density)


class doubled(sympy.Function):
    @classmethod
    def eval(cls, argument):
        return 0 if argument == 0 else 2 * argument


@cache
def twice(item):
    return 2 * item


def remembered(item, memory):
    if item not in memory:
        memory[item] = 2 * item
    return memory[item]


@pytest.mark.parametrize(
    "log_density",
    [
        lambda t, x, row: (x * t.s).subs({t.s: 2}),
        lambda t, x, row: (x * t.s).replace(lambda e: e == t.s, lambda e: 2),
        lambda t, x, row: dict(zip([x, t.s], [2, 3], strict=True))[x] * x,
        lambda t, x, row: x * (1 + (x in (x + t.s).free_symbols)),
        lambda t, x, row: x * (1 + (x != None)),  # noqa: E711
        lambda t, x, row: doubled(x),
        lambda t, x, row: twice(x),
        lambda t, x, row: remembered(x, {}),
        lambda t, x, row: np.dot([x, x], np.ones(2)),
        lambda t, x, row: (sympy.Matrix([x, 1]).T * sympy.Matrix([1, x]))[0],
        lambda t, x, row: sympy.simplify(sympy.diff(x**2, x)),
    ],
)
def test_python_that_is_about_the_formulas_themselves(log_density):
    assert log_likelihood(model_of(log_density), 1.0) == pytest.approx(np.ones(5))


def test_sympy_is_unchanged_in_other_threads_and_afterwards():
    answers, q = [], sympy.Symbol("q")

    def ask():
        answers.append([q == 0, q != 0, bool(q), q in {1}])

    def log_density(theta, x, row):
        thread = threading.Thread(target=ask)
        thread.start()
        thread.join()
        return x if row.a else -x

    with pytest.raises(InputError):
        model_of(log_density)
    ask()
    assert answers == [[False, True, True, False]] * 2


class Estimator(EstimatorModel):
    priors = {"m": "normal(0, 1)"}
    noise_shape = estimate = None


@pytest.mark.parametrize(
    ("name", "item", "meant"),
    [
        ("groups", "a", "group"),
        ("Group", "a", "group"),
        ("gruop", ["a"], "group"),
        ("group_by", "a", "group"),
        ("prior", {"s": "gamma(1, 1)"}, "priors"),
        ("starts", {"s": 1.0}, "start"),
        ("predictor", {"s": "1 + a"}, "predictors"),
        ("column", "a", "columns"),
    ],
)
def test_a_misspelt_member(name, item, meant):
    latent = type(model_of(lambda t, x, row: 2 * x))
    for base in {"predictors": [latent], "columns": [Estimator]}.get(meant, [latent, Estimator]):
        with pytest.raises(InputError, match=f"{name!r}.*Did you mean {meant!r}"):
            type("Mine", (base,), {name: item})(TABLE)


def test_a_users_own_members_are_legal():
    own = {"n_groups_expected": 3, "prior_sd": 2.0, "state": "CA", "predict": lambda self: 1}
    own |= {"groups": "ab", "size": lambda self: len(self.groups), "starts": [0.0, 1.0]}
    assert model_of(lambda t, x, row: 2 * x, **own).n_groups == 5
    assert model_of(lambda t, x, row: 2 * x, group="b", groups="patients").n_groups == 3


def test_too_many_latent_dimensions():
    size = MOST_LATENT_DIMENSIONS + 1
    with pytest.raises(InputError, match=f"{size} dimensions"):
        model_of(None, latent=lambda self, theta: Normal([0] * size, [theta.s] * size))


class Weibull(LatentModel):
    group = "g"
    priors = {"shape": "gamma(2, 1)", "sd": "half_normal(1)"}

    def latent(self, theta):
        return Normal(0, theta.sd)

    def log_density(self, theta, x, row):
        return x + (theta.shape - 1) * sympy.log(row.t) - sympy.exp(x) * row.t**theta.shape


@pytest.mark.filterwarnings("ignore::pmhmc.DataWarning")
def test_faulty_rows_are_named_as_in_the_file(tmp_path):
    times = np.r_[np.nan, 1.0, 0.0, np.arange(1, 30), 0.0]
    pd.DataFrame({"g": np.arange(33) % 3, "t": times}).to_csv(tmp_path / "t.csv", index=False)
    model = pickle.loads(pickle.dumps(Weibull(tmp_path / "t.csv")))
    assert "zero or undefined in row 4, row 34, at" in describe_faults(model, [2.0, 1.0])
    assert "infinite in row 4, row 34, at" in describe_faults(model, [0.5, 1.0])
    assert describe_faults(Weibull({"g": [1, 2], "t": [1.0, 2.0]}), [2.0, 1.0]) is None


def test_a_gradient_that_cannot_be_mended_is_named_with_its_row():
    model = model_of(lambda t, x, row: x + sympy.sqrt(t.s + row.a))
    assert re.match("The gradient in s .* in row at index 3\\.", describe_faults(model, [1.0]))


def test_rows_of_a_built_in_model_are_named_by_position():
    table = {"y": [1, 2, 0, 3], "z": [0.0, 1.0, 1e4, 2.0], "g": [1, 1, 2, 2]}
    model = GLMM(table, "y ~ z + (1 | g)", "poisson")
    assert "in row 3 of those in use, at" in describe_faults(model, [0.0, 1.0, 1.0])
