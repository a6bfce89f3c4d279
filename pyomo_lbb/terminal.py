"""Text for a terminal."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def printable(text: object) -> str:
    """``text`` with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


@contextmanager
def progress_bar(title: str, total: float | None) -> Iterator[Callable[[float, str], None]]:
    """A bar on standard error, and the function that sets its position and its note."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(printable(title), total=total, note="")

    def update(position: float, note: str) -> None:
        bar.update(task, completed=position, note=printable(note))
        if not bar.live.is_started:
            console.print(printable(f"{title}: {note}"), markup=False, highlight=False)

    if not (console.is_terminal or console.is_jupyter):
        yield update
        return
    with bar:
        yield update


@contextmanager
def progress_display(title: str, time_limit: float) -> Iterator[Callable[[Any], None]]:
    """A listener that shows each ``Progress`` of a run."""
    with progress_bar(title, time_limit if math.isfinite(time_limit) else None) as update:

        def show(progress: Any) -> None:
            found = "" if progress.incumbent is None else f", incumbent {progress.incumbent:.8g}"
            update(progress.seconds, f"bound {progress.value:.8g}{found}")

        yield show
