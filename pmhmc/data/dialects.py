"""What to write in place of the notation of glmmTMB, brms, mgcv and R that formulas here lack."""

from pmhmc.data.grammar import Token

_SMOOTH = "Penalised smooths are not supported. For a regression spline write bs(x, df=5)."
_ADVICE = {
    "gr": "Write the groups' column alone, as in (1 | g); for cor = FALSE write (x || g).",
    "mm": "Multiple membership is not supported: each row belongs to one group, as in (1 | g).",
    "trials": "Write prop(successes, trials) ~ ... with the family binomial.",
    "rate": "Add offset(log(exposure)) to the right-hand side.",
    "mo": "Monotonic effects are not supported. Write factor(x) for an effect of each level.",
    "ifelse": "Write a comparison, as in I(x > 0), or compute the column beforehand.",
    "interaction": "Write a:b.",
    **dict.fromkeys(("s", "te", "ti", "t2", "gp"), _SMOOTH),
    **dict.fromkeys(("ns", "rcs"), "For a regression spline write bs(x, df=5)."),
    **dict.fromkeys(("bf", "lmer", "glmer"), "Give the formula alone: 'y ~ x + (1 | g)'."),
    **dict.fromkeys(("mvbind", "mvbf"), "A model has one response. Fit each on its own."),
    "weights": "Name their column in the argument 'weights'.",
    **dict.fromkeys(
        ("frailty", "cluster"), "For a normal frailty on the log of time write (1 | group)."
    ),
    "strata": "For a shape in each stratum, give 'shape' a formula of its own.",
    **dict.fromkeys(("se", "me", "mi"), "Measurement error needs a LatentModel of your own."),
    **dict.fromkeys(
        ("ar", "ma", "arma", "cosy", "unstr"),
        "Rows are independent given their group's effects, as in (1 + time | g).",
    ),
}
_SIGNS = {
    "%": "For b %in% a write a:b; compute a remainder or a set's membership beforehand.",
    "&": "For 'and' multiply, as in I((x > 0) * (z > 0)).",
    "!": "For 'not' write I(x == FALSE).",
}


def advice_on_sign(sign: str) -> str | None:
    """Say what stands for one of R's operators, if the sign begins one."""
    return _SIGNS.get(sign)


def foreign_notation(tokens: list[Token]) -> str | None:
    """Describe the first piece of another package's notation, and its counterpart here."""
    for start, token in enumerate(tokens):
        if token.kind != "LEFT_PAREN":
            continue
        called = start > 0 and tokens[start - 1].kind == "IDENTIFIER"
        name = tokens[start - 1].lexeme if called else ""
        if name in _ADVICE:
            return f"{name}() has no meaning here. {_ADVICE[name]}"
        parts = _split_at_bars(tokens, start)
        if len(parts) == 1:
            continue
        correlated, independent = (f"({parts[0]} {bar} {parts[-1]})" for bar in ("|", "||"))
        if name in ("I", "factor"):
            return "| is no 'or' here. Add the comparisons, as in I((x > 0) + (z > 0) > 0)."
        if name == "diag":
            return f"for uncorrelated effects write {independent}, without diag."
        if name == "us":
            return f"for correlated effects write {correlated}, without us."
        if name:
            return (
                f"{name}() cannot hold a random term. Effects are freely correlated, as in "
                f"{correlated}, or uncorrelated, as in {independent}; join terms with +."
            )
        if len(parts) > 2:
            return f"a random term has one bar. Write {correlated}."
    return None


def _split_at_bars(tokens: list[Token], start: int) -> list[str]:
    """Return the text between the bars that stand directly in the bracket opened at `start`."""
    parts, depth = [""], 0
    for position in range(start + 1, len(tokens)):
        token = tokens[position]
        depth += (token.kind == "LEFT_PAREN") - (token.kind == "RIGHT_PAREN")
        if depth < 0:
            break
        if depth == 0 and token.kind == "PIPE":
            parts.append("")
        else:
            parts[-1] += f" {token.lexeme} " if token.lexeme in ("+", "-", "*") else token.lexeme
    return parts
