"""The formulations tried for each peer. For a data set and peer, the first is the one measured.

benchmarks/README.md has the figures that decided the order.
"""

from dataclasses import dataclass
from typing import Any

from benchmarks.datasets import CROSSED, STRUCTURED
from benchmarks.peers.crossed import Crossed
from benchmarks.peers.families import FAMILY_POSTERIORS
from benchmarks.peers.posteriors import MixedLogit, Mixture, Posterior, RandomIntercept
from benchmarks.peers.structured import structured_posterior

SAMPLERS = ("nutpie", "numpyro", "stan")


@dataclass(frozen=True)
class Candidate:
    dataset: str
    peer: str
    formulation: dict[str, Any]  # for the posterior
    options: dict[str, Any]  # for the sampler


NUTPIE = ("nutpie", {"backend": "numba", "adaptation": "diag"})
NUTPIE_ON_JAX = ("nutpie", {"backend": "jax", "adaptation": "diag"})
LOW_RANK = ("nutpie", {"backend": "numba", "adaptation": "low_rank"})
NUMPYRO = ("numpyro", {"dense": True})  # dense over the parameters, diagonal over the latents
# A run that is too long to make in full keeps its warm-up's work, so that it can be left out.
SHORTENED = ("nutpie", NUTPIE[1] | {"save_warmup": True})


def _aiming_at(acceptance: float) -> tuple:
    return "nutpie", NUTPIE[1] | {"target_accept": acceptance}


AT_60, AT_70, AT_90 = map(_aiming_at, (0.6, 0.7, 0.9))  # nutpie's own is 0.8


def _each(dataset: str, samplers: list[tuple], **formulation: Any) -> list[Candidate]:
    return [Candidate(dataset, peer, formulation, options) for peer, options in samplers]


CANDIDATES = [
    *_each("toenail", [NUTPIE, NUMPYRO], centring=0.5, whiten=True, product=True),
    *_each("toenail", [NUTPIE, NUMPYRO, LOW_RANK], centring=0, whiten=True, product=True),
    *_each("toenail", [NUTPIE], centring=1, whiten=True, product=True),
    *_each("toenail", [NUTPIE], centring=0, whiten=False, product=False),
    *_each("respiratory", [NUTPIE, NUMPYRO], centring=0, whiten=True, product=True),
    *_each("respiratory", [NUTPIE], centring=0.5, whiten=True, product=True),
    *_each("respiratory", [NUTPIE], centring=1, whiten=True, product=True),
    *_each("epilepsy", [NUTPIE, NUMPYRO, LOW_RANK], centring=1, whiten=True),
    *_each("epilepsy", [NUTPIE], centring=0.5, whiten=True),
    *_each("epilepsy", [NUTPIE], centring=0, whiten=True),
    *_each("mixture_glmm", [NUTPIE, NUMPYRO, NUTPIE_ON_JAX], shared_latent=False, product=True),
    *_each("mixture_glmm", [NUTPIE, NUMPYRO], shared_latent=True, product=True),
    *_each("electricity", [NUTPIE, NUMPYRO], centring=0, product=True),
    *_each("electricity", [NUTPIE], centring=0.5, product=True),
    *_each("electricity", [NUTPIE], centring=1, product=True),
    *(
        Candidate(dataset, "stan", {"centring": centring, "whiten": True}, {})
        for dataset, centrings in (
            ("toenail", (0.5, 0, 1)),
            ("respiratory", (0, 0.5)),
            ("epilepsy", (1, 0.5)),
        )
        for centring in centrings
    ),
    *(
        candidate
        for dataset, first in (("verbagg", True), ("grouseticks", True), ("immunisation", False))
        for centred in (first, not first)
        for candidate in _each(dataset, [NUTPIE, NUMPYRO], centred=centred)
    ),
    *_each("insteval", [SHORTENED], centred=True),
    *_each("wine", [NUTPIE, AT_60, AT_70, AT_90, LOW_RANK], centring=0.5, anchor=1.5),
    *_each("wine", [NUTPIE, AT_60, AT_70, AT_90, LOW_RANK], centring=0.75, anchor=1.5),
    *_each("wine", [NUTPIE], centring=0.5, anchor=0),
    *_each("wine", [NUTPIE], centring=0, anchor=1.5),
    *_each("wine", [NUTPIE], centring=1, anchor=1.5),
    *_each("owls", [AT_70, NUTPIE, AT_90, LOW_RANK], centring=0.6, by_size=True),
    *_each("owls", [AT_70, NUTPIE, AT_90], centring=0.6, by_size=False),
    *_each("owls", [NUTPIE], centring=0, by_size=False),
    *_each("owls", [NUTPIE], centring=1, by_size=False),
    *_each("kidney", [AT_60, AT_70, NUTPIE, AT_90, LOW_RANK], centring=0.5),
    *_each("kidney", [AT_60, AT_70, NUTPIE, AT_90, LOW_RANK], centring=0.25),
    *_each("kidney", [AT_60, AT_70, NUTPIE, AT_90, LOW_RANK], centring=0.75),
    *_each("kidney", [NUTPIE], centring=0),
    *_each("kidney", [NUTPIE], centring=1),
    *_each("sp500", [AT_70, NUTPIE, NUMPYRO], gap=32),
    *_each("sp500", [NUTPIE], gap=16),
    *(
        candidate
        for dataset in ("germany", "tokyo", "gryphon", "polio")
        for candidate in _each(dataset, [AT_70, NUTPIE, NUMPYRO])
    ),
    *_each("scotland", [NUTPIE, AT_70, NUMPYRO]),
    *_each("germany", [NUTPIE], centring=0.5),
]


def chosen(dataset: str) -> dict[str, Candidate]:
    """The measured candidate of each peer that has one."""
    own = [each for each in CANDIDATES if each.dataset == dataset]
    return {
        peer: first
        for peer in SAMPLERS
        if (first := next((each for each in own if each.peer == peer), None))
    }


def build_posterior(dataset: str, **options: Any) -> Posterior:
    if dataset == "mixture_glmm":
        return Mixture(**options)
    if dataset == "electricity":
        return MixedLogit(**options)
    if dataset in STRUCTURED:
        return structured_posterior(dataset, **options)
    if dataset in FAMILY_POSTERIORS:
        return FAMILY_POSTERIORS[dataset](**options)
    return (Crossed if dataset in CROSSED else RandomIntercept)(dataset, **options)
