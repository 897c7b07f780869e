"""The data sets of the benchmarks, with their models and reference posteriors."""

import json
import os
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).parent.parent
SIMULATED = ("diffraction", "gaussian", "mixture_glmm")
CROSSED = ("verbagg", "grouseticks", "immunisation", "insteval")
WIDER = (*CROSSED, "wine", "owls", "kidney")

_WEAK_PRIORS = {"beta": "normal(0, 10)", "sd": "half_normal(5)"}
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
    **{name: {"kind": name} for name in SIMULATED},
}


def outside_folder() -> Path:
    """Where the data sets are that the repository may not carry."""
    return Path(os.environ.get("PMHMC_DATA", REPOSITORY.parent / "shared" / "data"))


def _outside_folder_of(dataset: str) -> Path:
    return outside_folder() / "wider" if dataset in WIDER else outside_folder()


def data_path(dataset: str) -> Path:
    folder = (
        REPOSITORY / "configs" / "data" if dataset in SIMULATED else _outside_folder_of(dataset)
    )
    return folder / f"{dataset}.csv"


def model_spec(dataset: str) -> dict[str, Any]:
    return _MODELS[dataset] | {"data": str(data_path(dataset))}


def reference_posterior(dataset: str) -> dict[str, dict[str, float]] | None:
    """Return each listed parameter's mean and sd, or None where nobody has computed them."""
    path = _outside_folder_of(dataset) / "references.json"
    references = json.loads(path.read_text()) if path.exists() else {}
    return references.get(dataset, {}).get("posterior")
