"""Response families for mixed models. A new one is a registered class in one of these modules.

Help texts list the families, so these modules import NumPy and SciPy only inside functions.
"""

import re

from pmhmc.errors import InputError, suggest
from pmhmc.models.families import categories, counts, measurements  # noqa: F401 (they register)
from pmhmc.models.families.family import FAMILIES, Family, Row

__all__ = ["FAMILIES", "Family", "Row", "family_named"]

# Near in spelling to a family here, but other laws, so "did you mean" would mislead.
_OTHER_LAWS = re.compile(
    r"quasi|trunc|inverse|^(gen|com)pois|multinomial|ordbeta|betaprime"
    r"|(zeroinflated|hurdle|^zi|zeroone).*(beta|gamma|(?<!log)normal|1$)|zeroinflatedbinomial"
)


def family_named(name: object, link: object = None) -> Family:
    """Return a family, or raise an InputError that gives its name here."""
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name].with_link(link)
    plain = re.sub(r"[^a-z0-9]", "", str(name).lower())
    advice = suggest(name, FAMILIES)
    if re.search("cens|tobit|trunc.*(normal|gauss)", plain):
        advice = "Give the plain family, and write y | cens(c) ~ ... or y | trunc(lb=0) ~ ..."
    elif _OTHER_LAWS.search(plain):
        advice = f"Write it as a LatentModel, or choose from: {', '.join(FAMILIES)}."
    elif re.search("probit|cloglog|link", plain):
        advice = "Give the family alone, such as 'bernoulli', and its link in 'link'."
    for ours, family in FAMILIES.items():
        if plain in (ours.replace("_", ""), *family.other_names.split()):
            advice = f"Its name here is {ours!r}."
    raise InputError(f"There is no family {name!r}. {advice}")
