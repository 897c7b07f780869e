"""The formulations tried for each peer. For a data set and peer, the first is the one measured.

benchmarks/README.md has the figures that decided the order.
"""

from dataclasses import dataclass
from typing import Any

SAMPLERS = ("nutpie", "numpyro")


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
]


def chosen(dataset: str, peer: str) -> Candidate:
    return next(each for each in CANDIDATES if (each.dataset, each.peer) == (dataset, peer))
