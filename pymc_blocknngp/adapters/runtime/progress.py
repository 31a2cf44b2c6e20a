"""The progress bar of long loops."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn


@contextlib.contextmanager
def progress(label: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """Show a bar, and give the function that advances it, by one step or by as many as it is told."""
    if not show:
        yield lambda steps=1: None
        return
    columns = (f"{label:<24}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps=1: bar.advance(task, steps)
        bar.update(task, total=bar.tasks[0].completed)
