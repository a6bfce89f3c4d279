"""Text for a terminal."""

import decimal
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo_lbb.bounds.result import Progress, SolveResult, relative_gap
from pyomo_lbb.errors import printable


def bound_text(value: float, sense: str) -> str:
    """Ten digits, rounded so that the bound stays valid."""
    digits = decimal.Context(10, decimal.ROUND_FLOOR if sense == "min" else decimal.ROUND_CEILING)
    return f"{float(digits.create_decimal(repr(value))):z.10g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> list[str]:
    """The first columns are flush left, and the others flush right."""
    lines = [list(map(printable, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    sides = "<" * text_columns + ">" * len(widths)
    return ["  ".join(f"{c:{s}{w}}" for c, s, w in zip(line, sides, widths)) for line in lines]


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


class SolverLog:
    """A table of a search's progress: a line for each new incumbent, and one every few seconds."""

    def __init__(self, streams: Sequence[Any], title: str) -> None:
        self._streams, self._due = streams, 0.0
        self._lines: list[str] = []
        self._incumbent: float | None = None
        self._write(f"pyomo_lbb: {printable(title)}")
        self._write(f"{'seconds':>9} {'nodes':>8} {'incumbent':>16} {'bound':>16} {'gap':>9}")

    def show(self, progress: Progress) -> None:
        if progress.seconds >= self._due or progress.incumbent != self._incumbent:
            self._due = progress.seconds + min(max(progress.seconds / 4, 0.5), 30)
            self._incumbent = progress.incumbent
            self._row(progress)

    def finish(self, result: SolveResult) -> str:
        """Write the last lines, and return the whole log."""
        self._row(Progress(result.seconds, result.bound, result.nodes, result.objective))
        self._write(f"Status: {result.status} (engine {result.engine})")
        return "".join(self._lines)

    def _row(self, progress: Progress) -> None:
        found, gap = progress.incumbent, relative_gap(progress.incumbent, progress.value)
        self._write(
            f"{progress.seconds:9.2f} {progress.iterations:8} "
            f"{'-' if found is None else format(found, '.10g'):>16} {progress.value:16.10g} "
            f"{format(gap, '.2%') if gap < 100 else '-':>9}"
        )

    def _write(self, line: str) -> None:
        self._lines.append(line + "\n")
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()
