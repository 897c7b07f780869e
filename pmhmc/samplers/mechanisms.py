"""The parts of the default sampler that can be switched off, to measure what each one buys."""

from collections.abc import Iterator
from contextlib import contextmanager

from pmhmc.errors import InputError, suggest

MECHANISMS = {
    "extreme scales": "Climbs that start with the scales held large, and small.",
    "narrow rows": "A climb that starts with the rows' own scales small.",
    "prior starts": "Climbs that start from draws of the prior.",
    "scan": "A scan of the coordinate on which many modes differ.",
    "necks": "A variational fit in place of a climb into a funnel's neck.",
    "regions": "Sites and a map of its own for each far-apart mode.",
    "minor modes": "A component for each minor mode within a region.",
    "thin tails": "A component for a scale's thin tail towards zero.",
    "following sites": "Sites that follow the latent scales.",
    "refitted sites": "Sites found anew at every evaluation.",
    "stretched scales": "A stretch of logs and logits with very wide priors.",
    "lattices": "Particles on a lattice.",
    "tempered groups": "Weaker sites for groups with several modes.",
    "rewidening": "A search for the lattice's width.",
    "race": "Pilot runs among estimators, the non-centred form among them.",
    "funnel probes": "A first map from the curvature on both sides of the mode.",
    "jumps": "Independence Metropolis-Hastings, and the rounds that fit its proposal.",
    "fitted maps": "Maps fitted to the posterior's density at weighted draws.",
    "further components": "Components where the map falls short.",
    "tail components": "A component beyond each end of each scale.",
    "further rounds": "More rounds for an irregular posterior.",
    "renewals": "Fresh draws of the effects' u in place of most of its trajectories.",
    "delayed rejection": "A repeat of a divergent trajectory with shorter steps.",
    "second run": "A second, longer run if the first mixes poorly.",
}

_switched_off: set[str] = set()
# The mechanisms that have had a say since this was last cleared.
consulted: set[str] = set()


def uses(name: str) -> bool:
    """Ask this only where the answer matters."""
    assert name in MECHANISMS, name
    consulted.add(name)
    return name not in _switched_off


@contextmanager
def without(*names: str) -> Iterator[None]:
    """Switch mechanisms off, in all threads."""
    for name in set(names) - MECHANISMS.keys():
        raise InputError(f"There is no mechanism {name!r}. {suggest(name, MECHANISMS)}")
    added = set(names) - _switched_off
    _switched_off.update(added)
    try:
        yield
    finally:
        _switched_off.difference_update(added)
