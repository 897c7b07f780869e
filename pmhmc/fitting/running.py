"""The progress bar of a long run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool, title: str, stays: bool = True) -> Iterator[Callable[..., None]]:
    """Yield a function that takes `advance`, `completed`, `description` or `total`."""
    if not shown or not (stays or sys.stderr.isatty()):
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=not stays, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda **changes: bar.update(task, **changes)
