"""The data sets of the benchmarks, with their models and reference posteriors."""

import json
import os
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).parent.parent
SIMULATED = ("diffraction", "gaussian", "mixture_glmm")
CROSSED = ("verbagg", "grouseticks", "immunisation", "insteval")
WIDER = (*CROSSED, "wine", "owls", "kidney")
STRUCTURED = ("sp500", "germany", "tokyo", "gryphon", "polio", "scotland")

_WEAK_PRIORS = {"beta": "normal(0, 10)", "sd": "half_normal(5)"}
_SERIES_PRIORS = _WEAK_PRIORS | {"sd": "half_normal(2)", "rho": "uniform(-1, 1)"}
_MAP_PRIORS = _WEAK_PRIORS | {"sd": "half_normal(2)", "spatial": "beta(1, 1)"}
_MODELS: dict[str, dict[str, Any]] = {
    "toenail": {
        "kind": "glmm",
        "formula": "severe ~ terbinafine * time + (1 | patient)",
        "family": "bernoulli",
        "priors": _WEAK_PRIORS,
    },
    "respiratory": {
        "kind": "glmm",
        "formula": "infection ~ age + female + height + xero + stunted + cosine + sine"
        " + (1 | child)",
        "family": "bernoulli",
        "priors": {"beta": "normal(0, 100)", "variance": "inv_gamma(1, 1.5)"},
    },
    "epilepsy": {
        "kind": "glmm",
        "formula": "seizures ~ lbase * progabide + lage + V4 + (1 | subject)",
        "family": "poisson",
        "priors": _WEAK_PRIORS,
    },
    "electricity": {
        "kind": "mixed_logit",
        "choice": "choice",
        "person": "id",
        "situation": "chid",
        "random": ["pf", "cl", "loc", "wk", "tod", "seas"],
        "priors": {"mean": "normal(0, 10)", "sd": "half_normal(5)"},
    },
    "verbagg": {
        "kind": "glmm",
        "formula": "yes ~ anger + male + behaviour + situation + (1 | person) + (1 | item)",
        "family": "bernoulli",
        "priors": _WEAK_PRIORS,
    },
    "grouseticks": {
        "kind": "glmm",
        "formula": "ticks ~ year + height + (1 | location) + (1 | brood) + (1 | chick)",
        "family": "poisson",
        "priors": _WEAK_PRIORS,
    },
    "immunisation": {
        "kind": "glmm",
        "formula": "immunised ~ older + rural + indigenous + (1 | community) + (1 | mother)",
        "family": "bernoulli",
        "priors": _WEAK_PRIORS,
    },
    "insteval": {
        "kind": "glmm",
        "formula": "rating ~ service + (1 | department) + (1 | lecturer) + (1 | student)",
        "family": "gaussian",
        "priors": _WEAK_PRIORS | {"sigma": "half_normal(5)"},
    },
    "wine": {
        "kind": "glmm",
        "formula": "rating ~ warm + contact + (1 | judge)",
        "family": "ordinal",
        "priors": _WEAK_PRIORS | {"threshold": "normal(0, 10)"},
    },
    "owls": {
        "kind": "glmm",
        "formula": "calls ~ satiated + arrival + offset(log(brood)) + (1 | nest)",
        "family": "zero_inflated_negative_binomial",
        "priors": _WEAK_PRIORS | {"zero": "beta(1, 1)", "dispersion": "log_normal(0, 2)"},
    },
    "kidney": {
        "kind": "glmm",
        "formula": "Surv(time, event) ~ age + female + (1 | patient)",
        "family": "weibull",
        "priors": _WEAK_PRIORS | {"shape": "log_normal(0, 1)"},
    },
    "sp500": {
        "kind": "glmm",
        "formula": "change ~ 1",
        "formulas": {"sigma": "~ 1 + ar1(day)"},
        "family": "gaussian",
        "priors": _SERIES_PRIORS | {"sd": "half_normal(1)", "beta_sigma": "normal(0, 10)"},
    },
    "germany": {
        "kind": "glmm",
        "formula": "cases ~ offset(log(expected)) + bym2(area, graph=W)",
        "matrices": {"W": "germany_graph.csv"},
        "family": "poisson",
        "priors": _MAP_PRIORS,
    },
    "tokyo": {
        "kind": "glmm",
        "formula": "prop(rainy, years) ~ rw2(day, cyclic=TRUE)",
        "family": "binomial",
        "priors": _WEAK_PRIORS | {"sd": "half_normal(0.1)"},
    },
    "gryphon": {
        "kind": "glmm",
        "formula": "weight ~ male + (1 | gr(animal, pedigree=P)) + (1 | mother) + (1 | year)",
        "matrices": {"P": "gryphon_pedigree.csv"},
        "family": "gaussian",
        "priors": _WEAK_PRIORS | {"sigma": "half_normal(5)"},
    },
    "polio": {
        "kind": "glmm",
        "formula": "cases ~ trend + cosine + sine + ar1(month)",
        "family": "poisson",
        "priors": _SERIES_PRIORS,
    },
    "scotland": {
        "kind": "glmm",
        "formula": "cases ~ outdoors + offset(log(expected)) + bym2(area, graph=W)",
        "matrices": {"W": "scotland_graph.csv"},
        "family": "poisson",
        "priors": _MAP_PRIORS,
    },
    **{name: {"kind": name} for name in SIMULATED},
}


def outside_folder() -> Path:
    """Where the data sets are that the repository may not carry."""
    return Path(os.environ.get("PMHMC_DATA", REPOSITORY.parent / "shared" / "data"))


def _outside_folder_of(dataset: str) -> Path:
    if dataset in STRUCTURED:
        return outside_folder() / "structured"
    return outside_folder() / "wider" if dataset in WIDER else outside_folder()


def data_path(dataset: str) -> Path:
    folder = (
        REPOSITORY / "configs" / "data" if dataset in SIMULATED else _outside_folder_of(dataset)
    )
    return folder / f"{dataset}.csv"


def model_spec(dataset: str) -> dict[str, Any]:
    spec, path = _MODELS[dataset], data_path(dataset)
    files = {name: str(path.with_name(file)) for name, file in spec.get("matrices", {}).items()}
    return spec | {"data": str(path)} | ({"matrices": files} if files else {})


def reference_posterior(dataset: str) -> dict[str, dict[str, float]] | None:
    """Return each listed parameter's mean and sd, or None where nobody has computed them."""
    path = _outside_folder_of(dataset) / "references.json"
    references = json.loads(path.read_text()) if path.exists() else {}
    return references.get(dataset, {}).get("posterior")
