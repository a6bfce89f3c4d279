"""The log of ``SolverFactory('lbb')``."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo_lbb.errors import printable
from pyomo_lbb.support.progress import Progress, relative_gap


class SolverLog:
    """A table of a search's progress: a line for each new incumbent, and one every few seconds."""

    def __init__(self, streams: Sequence[Any], title: str, counted: str = "nodes") -> None:
        self._streams, self._due = streams, 0.0
        self._lines: list[str] = []
        self._incumbent: float | None = None
        self._write(f"pyomo_lbb: {printable(title)}")
        self._write(f"{'seconds':>9} {counted:>8} {'incumbent':>16} {'bound':>16} {'gap':>9}")

    def show(self, progress: Progress) -> None:
        if progress.seconds >= self._due or progress.incumbent != self._incumbent:
            self._due = progress.seconds + min(max(progress.seconds / 4, 0.5), 30)
            self._incumbent = progress.incumbent
            self._row(progress)

    def finish(self, result: Any, parts: Sequence[str]) -> str:
        """Write the result and what each part cost and gained, and return the whole log."""
        self._row(Progress(result.seconds, result.bound, result.nodes, result.objective))
        self._write(f"Status: {result.status} (engine {result.engine})")
        if result.reductions:
            self._write(f"Presolve: {', '.join(result.reductions)}")
        for line in parts:
            self._write(line)
        return "".join(self._lines)

    def _row(self, progress: Progress) -> None:
        found, bound = (
            "-" if value is None or math.isinf(value) else format(value, "z.10g")
            for value in (progress.incumbent, progress.value)
        )
        gap = relative_gap(progress.incumbent, progress.value)
        self._write(
            f"{progress.seconds:9.2f} {progress.iterations:8} {found:>16} {bound:>16} "
            f"{format(gap, '.2%') if gap < 100 else '-':>9}"
        )

    def _write(self, line: str) -> None:
        self._lines.append(line + "\n")
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()
