"""Where a result is to be written, checked before the work that makes it."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from pmhmc.errors import InputError


def writable_place(name: str | os.PathLike[str], option: str) -> Path:
    """Return the full path, if something can be made there. `option` is what the user called it."""
    try:
        place = Path(name).expanduser().resolve()
        with suppress(FileNotFoundError):
            place.stat()  # a name that is too long fails here
        tempfile.TemporaryDirectory(dir=next(filter(Path.exists, place.parents), place)).cleanup()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{option} {name} cannot be written: {reason}. Choose another.") from None
    return place
