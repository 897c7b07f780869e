"""What formulas have in common, whether they are `Node`s or SymPy's: the names of their symbols."""

from typing import Any, TypeAlias

Expression: TypeAlias = Any  # a number, a Node or a SymPy expression
# A symbol's name is one of these prefixes, and an index.
VALUE, LATENT, COLUMN, PREDICTOR = "v", "x", "c", "eta"


def indices_of(prefix: str, *expressions: Expression) -> list[int]:
    """Return the indices of the symbols of one sort that occur in the expressions."""
    names = {symbol.name for each in expressions for symbol in getattr(each, "free_symbols", ())}
    return sorted(int(name.removeprefix(prefix)) for name in names if name.startswith(prefix))
