"""From a file's bytes to its text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib

from pmhmc.errors import InputError

_FORMATS = "Save the table as CSV, xlsx or parquet."
_DECOMPRESSORS = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]1AY&SY": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unpack(content: bytes, source: str) -> bytes:
    """Undo gzip, bzip2, xz or a zip of one file. A workbook, also a zip, stays as it is."""
    try:
        for signature, decompress in _DECOMPRESSORS.items():
            if re.match(signature, content):
                return decompress(content)
        return _unzip(content, source) if is_zip(content) else content
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{source} is damaged or incomplete ({error}). Copy or save it again."
        ) from None


def is_zip(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _unzip(content: bytes, source: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise InputError(f"{source} is an archive of {len(names)} files. {_FORMATS}")
        return archive.read(names[0])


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
        raise InputError(f"{source} is not a text file, or not in a known format. {_FORMATS}")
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
