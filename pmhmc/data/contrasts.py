"""Which factors of a term lose their reference level, so that no column repeats another."""

from collections.abc import Iterable, Sequence
from itertools import combinations

Coding = dict[str, bool]  # for each factor in a block of columns: whether all its levels get one


def _merge_first_pair(blocks: list[Coding]) -> bool:
    """Join a block with the one that adds a factor's contrasts to it, giving all those levels."""
    for place, smaller in enumerate(blocks):
        for larger in blocks[place + 1 :]:
            if len(larger) == len(smaller) + 1 and smaller.items() <= larger.items():
                larger |= dict.fromkeys(larger.keys() - smaller.keys(), True)
                del blocks[place]
                return True
    return False


def codings(terms: Iterable[Sequence[str]]) -> list[list[Coding]]:
    """Return each term's blocks of columns, given its factors.

    A term spans the contrasts of every subset of its factors, and keeps those that are new.
    """
    spanned: set[frozenset[str]] = set()
    result = []
    for factors in terms:
        subsets = (s for size in range(len(factors) + 1) for s in combinations(factors, size))
        blocks = [dict.fromkeys(s, False) for s in subsets if frozenset(s) not in spanned]
        spanned.update(map(frozenset, blocks))
        while _merge_first_pair(blocks):
            pass
        result.append(blocks)
    return result
