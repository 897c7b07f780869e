"""Compressed files, and the limit on what they may unpack to."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import pyarrow.compute as pc

from pmhmc.data import limits
from pmhmc.data.decoding import FORMATS
from pmhmc.errors import InputError

BYTES_A_CELL = 8
_BYTES_AT_ONCE = 1 << 22
_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (
    OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile,
)  # fmt: skip


def unpack(content: bytes, source: str) -> bytes:
    """Undo gzip, bzip2, xz or a zip of one file. A workbook, also a zip, stays as it is."""
    try:
        for signature, opener in _OPENERS.items():
            if re.match(signature, content):
                return _read_within(opener(io.BytesIO(content)), room_for(content), source)
        return _unzip(content, source) if is_zip(content) else content
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged or incomplete ({error}). Copy or save it again."
        ) from None


def is_zip(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def room_for(content: bytes) -> int:
    """Return the number of bytes to which a file may unpack."""
    plausible = max(limits.BYTES_AT_ANY_RATIO, limits.MOST_PACKING_RATIO * len(content))
    return min(plausible, limits.MOST_UNPACKED_BYTES)


def require_fits(size: int, room: int, source: str) -> None:
    if size > room:
        raise InputError(
            f"{source} unpacks to more than {room / 1e6:,.0f} MB, the limit for a packed file of "
            "its size. If the table is really so large, pass it as plain CSV or as a DataFrame."
        )


def require_archive_fits(content: bytes, source: str) -> None:
    """Check the sizes that a zip states, beyond which zipfile does not read."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_fits(size, room_for(content), source)


def require_parquet_fits(content: bytes, source: str) -> None:
    """Check the size in memory. No ratio applies, since ordinary columns can pack to nothing."""
    from pyarrow.parquet import ParquetFile

    room = limits.MOST_UNPACKED_BYTES
    file = ParquetFile(io.BytesIO(content))
    size = 0
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        for j, chunk in enumerate(map(group.column, range(group.num_columns))):
            width = max(BYTES_A_CELL, file.schema.column(j).length)
            size += max(chunk.total_uncompressed_size, width * chunk.num_values)
    require_fits(size, room, source)
    # A text is stored once however often it occurs, so its repeats have to be counted.
    texts = [
        column.path
        for column in file.schema
        if column.physical_type == "BYTE_ARRAY" and column.path == column.name
    ]
    for column in ParquetFile(io.BytesIO(content), read_dictionary=texts).read(texts).columns:
        for chunk in column.chunks:
            if hasattr(chunk, "dictionary"):
                size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    require_fits(size, room, source)


def _unzip(content: bytes, source: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise InputError(f"{source} is an archive of {len(names)} files. {FORMATS}")
        require_archive_fits(content, source)
        return _read_within(archive.open(names[0]), room_for(content), source)


def _read_within(stream: Any, room: int, source: str) -> bytes:
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(_BYTES_AT_ONCE):
            unpacked.write(piece)
            require_fits(unpacked.tell(), room, source)
    return unpacked.getvalue()
