"""What any long run needs: the number of cores, and a progress bar."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def progress_bar(shown: bool, title: str) -> Iterator[Callable[..., None]]:
    """Yield a function that takes `advance`, `completed`, `description` or `total`."""
    if not shown:
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda **changes: bar.update(task, **changes)
