"""The check that comes before a zarr store is opened, since its metadata choose what code runs."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pmhmc.errors import InputError

_CODECS_THAT_WE_WRITE = ("blosc", "zstd", "vlen-utf8", "bytes")
_METADATA = (".zarray", ".zmetadata", ".zgroup", "zarr.json")
_PLACES_OF_CODECS = ("compressor", "filters", "codecs")


def require_own_codecs(store: Path) -> None:
    """Refuse a store that names any codec but those of our fits, cubes and studies.

    A codec such as pickle runs code from the store when an array is read.
    """
    for file in _metadata_files(store):
        try:
            names = list(_codecs(json.loads(file.read_bytes())))
        except (OSError, ValueError, RecursionError):
            raise InputError(f"{store} is damaged: {file} cannot be read.") from None
        if foreign := [name for name in names if name not in _CODECS_THAT_WE_WRITE]:
            raise InputError(
                f"{store} uses the codec {foreign[0]!r:.60}, which pmhmc never writes. It was not "
                "opened, since a codec can run code. Make it again from its data."
            )


def _metadata_files(store: Path) -> Iterator[Path]:
    """Follow links, as zarr does."""
    seen: set[str] = set()
    for folder, inner, names in os.walk(store, followlinks=True):
        if (place := os.path.realpath(folder)) in seen:
            inner.clear()
            continue
        files = [Path(folder, name) for name in names if name.lower() in _METADATA]
        if not (files or seen):  # no store at all, and maybe a whole disk
            return
        seen.add(place)
        yield from files


def _codecs(metadata: Any) -> Iterator[Any]:
    """Look at every depth, which takes in consolidated metadata."""
    for key, value in metadata.items() if isinstance(metadata, dict) else ():
        if key in _PLACES_OF_CODECS and "shape" in metadata:
            for codec in filter(None, value if isinstance(value, list) else [value]):
                fields = codec if isinstance(codec, dict) else {}
                yield from [fields[k] for k in ("id", "name") if k in fields] or [codec]
        else:
            yield from _codecs(value)
