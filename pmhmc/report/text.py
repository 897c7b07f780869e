"""Numbers for people to read, and labels that stay text in every format."""

import math
import re

GAP = "–"

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # After a row's end, a bare [ or * would be read as an argument of the line break.
    | {character: "{" + character + "}" for character in "[]*`"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "²": r"$^2$",
        "≥": r"$\geq$",
        GAP: "--",
    }
)
# An underscore inside a word is plain text, so pm_hmc reads the same raw and rendered.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return GAP
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e6:
        return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.{digits - 1}e}")
    rounded = float(f"{value:.{digits}g}")
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}"


def tick(value: float) -> str:
    """As `number`, without trailing zeros."""
    if value == 0 or 1e-4 <= abs(value) < 1e6:
        return f"{value:,g}"
    return re.sub(r"\.?0+e", "e", number(value))


def particles(n_particles: int, used: float = math.nan) -> str:
    """The cube holds `n_particles: auto` as 0. `used` is the mean of what its cells chose."""
    if n_particles:
        return str(n_particles)
    return "auto" if math.isnan(used) else f"auto ({used:.0f})"


def one_line(text: str) -> str:
    """Replace line breaks and control characters, which would break a row or drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def shorten(text: str, width: int) -> str:
    """Cut the middle, since labels of one family tend to differ at an end."""
    text = one_line(text)
    if len(text) <= width:
        return text
    head = width // 2
    return f"{text[:head]}…{text[head + 1 - width :]}"


def file_stems(labels: list[str]) -> dict[str, str]:
    """Names that every file system accepts, distinct even where case is ignored."""
    stems: dict[str, str] = {}
    for label in labels:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:60].strip("_-") or "model"
        while stem.lower() in map(str.lower, stems.values()):
            stem += f"-{len(stems) + 1}"
        stems[label] = stem
    return stems


def for_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", one_line(text))


def for_latex(text: str) -> str:
    return re.sub("-(?=-)", "-\0", one_line(text)).translate(_LATEX).replace("\0", "{}")


def for_spreadsheet(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    text = one_line(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
