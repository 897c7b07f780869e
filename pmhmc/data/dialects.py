"""What to write in place of the notation of glmmTMB, brms, mgcv and R that formulas here lack."""

from pmhmc.data.grammar import Token

_WITH_A_BAR = ("ar1", "ou", "ar", "us", "diag", "cs", "toep")
_ADVICE = {
    "trials": "Write prop(successes, trials) ~ ... with the family binomial.",
    "rate": "Add offset(log(exposure)) to the right-hand side.",
    "mo": "Monotonic effects are not supported. Write factor(x) for an effect of each level.",
    "ifelse": "Write a comparison, as in I(x > 0), or compute the column beforehand.",
    "interaction": "Write a:b.",
    **dict.fromkeys(("te", "ti", "t2"), "For a surface write s(scale(x), scale(z)) or gp(x, z)."),
    **dict.fromkeys(("ns", "rcs"), "For a regression spline write bs(x, df=5)."),
    **dict.fromkeys(("bf", "lmer", "glmer"), "Give the formula alone: 'y ~ x + (1 | g)'."),
    **dict.fromkeys(("mvbind", "mvbf"), "A model has one response. Fit each on its own."),
    "weights": "Name their column in the argument 'weights'.",
    **dict.fromkeys(
        ("frailty", "cluster"), "For a normal frailty on the log of time write (1 | group)."
    ),
    "strata": "For a shape in each stratum, give 'shape' a formula of its own.",
    **dict.fromkeys(("se", "me", "mi"), "Measurement error needs a LatentModel of your own."),
    **dict.fromkeys(("ma", "arma"), "For residuals that are autoregressive write ar(time | g)."),
    "cosy": "Write (1 | g), or cs(0 + factor(time) | g).",
    "unstr": "Write (0 + factor(time) | g).",
    "car": "Write bym2(area, graph=W) or icar(area, graph=W).",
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
        if name in ("I", "factor"):
            return "| is no 'or' here. Add the comparisons, as in I((x > 0) + (z > 0) > 0)."
        if name and name not in _WITH_A_BAR:
            return (
                f"{name}() cannot hold a random term; {', '.join(_WITH_A_BAR)} can. For freely "
                f"correlated effects write ({parts[0]} | {parts[-1]}), and join terms with +."
            )
        if len(parts) > 3:
            return f"a random term has one bar, or two. Write ({parts[0]} | {parts[-1]})."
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
