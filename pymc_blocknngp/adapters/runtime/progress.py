"""The progress bar of long loops."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

_LABEL_WIDTH = 24  # labels are padded to so many characters, so that successive bars line up


@contextlib.contextmanager
def progress(label: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """Show a bar, and yield the function that advances it, by one step or by as many as it is told.

    `total` is None if the number of steps is not known. Without `show`, the function does nothing.
    """
    if not show:
        yield lambda steps=1: None
        return
    columns = (label.ljust(_LABEL_WIDTH), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps=1: bar.advance(task, steps)
        steps_taken = max(bar.tasks[0].completed, 1)
        bar.update(task, total=steps_taken, completed=steps_taken)  # the bar ends full, however many steps it took
