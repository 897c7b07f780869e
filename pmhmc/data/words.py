"""The words of a table that are no labels, and the form in which text is compared."""

import unicodedata

MISSING_AMONG_LABELS = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NULL", "null", r"\N"]
)
# "None" or "-" can be a treatment, but not a measurement.
MISSING_AMONG_NUMBERS = MISSING_AMONG_LABELS | {
    *("na", "Na", "n.a.", "N.A.", "N/a", "#NA", "NAN", "-nan", "Null", "None", "NaT"),
    *("missing", "Missing", "MISSING", "-", "--", "–", "—", "?", ".."),
}
TRUE, FALSE = ["true", "wahr", "vrai"], ["false", "falsch", "faux"]
YES = [*TRUE, "yes", "y", "t", "ja", "oui", "success", "present", "positive"]
NO = [*FALSE, "no", "n", "f", "nein", "non", "failure", "absent", "negative"]
# The zero-width space goes, and full-width letters become ASCII.
_PLAIN_FORMS = {0x200B: None, **{0xFEE0 + code: code for code in range(0x21, 0x7F)}}


def plain_text(text: str) -> str:
    """Remove the differences that a reader cannot see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN_FORMS)
    return " ".join(text.split())
