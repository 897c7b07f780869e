"""How the commands that read a table speak: in plain lines, with advice that names their flags."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pmhmc.errors import DataWarning, InputError, SamplingWarning

_ARGUMENTS_WITH_FLAGS = re.compile(
    r'\b(n_particles|target_acceptance|(?:draws|warmup|groups)(?==))(?:="?([\w.]*\w)"?)?'
)


def say(sentence: str) -> None:
    print(f"pmhmc: {sentence}", file=sys.stderr)


def _with_flags(message: object) -> str:
    text = re.sub(r"(?:the|The) read option '(\w+)'", r"--\1", str(message))
    return _ARGUMENTS_WITH_FLAGS.sub(
        lambda found: f"--{found[1].replace('_', '-')} {found[2] or ''}".rstrip(), text
    )


@contextmanager
def plain_messages() -> Iterator[dict[str, type[Warning]]]:
    """Show each warning once, as a line. Yields those shown so far, with their categories."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels need not fit the locale
    shown: dict[str, type[Warning]] = {}

    def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
        if (text := _with_flags(message)) not in shown:
            shown[text] = category
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", SamplingWarning)
        warnings.showwarning = show
        try:
            yield shown
        except InputError as error:
            raise InputError(_with_flags(error)) from None
