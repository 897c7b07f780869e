"""From a file's bytes to its text: encodings and line ends."""

import codecs
import re

from pmhmc.errors import InputError

FORMATS = "Save the table as CSV, xlsx or parquet."
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its code page had to be guessed."""
    encoding = encoding or _evident_encoding(content)
    content = content.removeprefix(codecs.BOM_UTF8)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"{source}: the encoding {encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeError as error:
        if encoding:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, line {line}: this is not {encoding} text. "
                "Set the read option 'encoding' to the right one, or save the file as UTF-8."
            ) from None
        text, guessed = _decode_western(content), True
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if text.count("\0") > 1 + len(text) / 1000:
        raise InputError(f"{source} is not a text file, or not in a known format. {FORMATS}")
    text = text.replace("\0", " ")  # the padding of fixed-width exports
    # Python's csv module, on a file opened the wrong way under Windows, ends lines in CR CR LF.
    return (re.sub("\r\r\n|\r\n?", "\n", text) if "\r" in text else text), guessed


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits and separators are ASCII, so in UTF-16 many bytes on one side of each pair are zero.
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_western(content: bytes) -> str:
    """Decode one byte to one letter, which keeps numbers right and different labels different."""
    letters = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
    text = content.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if len(re.findall("[^\0-\x7f]", text)) >= 2 * strays:  # UTF-8 with a few bytes pasted in
        return re.sub("[\udc80-\udcff]", lambda byte: letters[ord(byte[0]) - 0xDC00], text)
    return codecs.charmap_decode(content, "strict", "".join(letters))[0]  # type: ignore[arg-type]
