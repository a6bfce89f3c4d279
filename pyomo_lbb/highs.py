"""Linear programs as arrays, and the one place that hands them to HiGHS."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from pyomo_lbb.arrays import Array, Sparse, entry_rows, power_of_two, row_magnitudes
from pyomo_lbb.errors import LBBError

ModelStatus = highspy.HighsModelStatus


@dataclass(frozen=True)
class LP:
    """Minimise ``cost'v`` with ``row_lower <= matrix v <= row_upper``, ``lower <= v <= upper``."""

    cost: Array
    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    def equilibrated(self) -> tuple["LP", Array]:
        """The LP with each row's largest entry near 1, and the factors that did it."""
        scale = 1 / power_of_two(row_magnitudes(self.matrix))
        data = self.matrix.data * scale[entry_rows(self.matrix)]
        matrix = Sparse((data, self.matrix.indices, self.matrix.indptr), shape=self.matrix.shape)
        sides = self.row_lower * scale, self.row_upper * scale
        return LP(self.cost, matrix, *sides, self.lower, self.upper), scale


def cost_unit(cost: Array) -> float:
    """What to divide costs by, so that HiGHS's absolute tolerances suit them."""
    return float(power_of_two(np.abs(cost).max(initial=0.0))) / 1024


def load(lp: LP, integer: Array | None = None, **options: Any) -> highspy.Highs:
    """A silent HiGHS instance that holds ``lp``."""
    solver = highspy.Highs()
    configure(solver, output_flag=False, **options)
    rows, columns = lp.matrix.shape
    status = solver.passModel(
        columns,
        rows,
        lp.matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        lp.cost,
        lp.lower,
        lp.upper,
        lp.row_lower,
        lp.row_upper,
        lp.matrix.indptr[:-1].astype(np.int32),
        lp.matrix.indices.astype(np.int32),
        lp.matrix.data,
        np.zeros(columns, np.int32) if integer is None else integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise LBBError("HiGHS rejected the model. Rescale rows with coefficients beyond 1e15.")
    return solver


def configure(solver: highspy.Highs, /, **options: Any) -> None:
    """Set options. HiGHS itself would ignore a bad one."""
    for name, value in options.items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise LBBError(f"HiGHS rejected the option {name}={value!r}. Upgrade highspy.")


def run(solver: highspy.Highs, must_stop: Callable[[], Any]) -> None:
    """Solve until ``must_stop()``. The first-order methods never ask, and obey limits only."""

    def ask(event: Any) -> None:
        if must_stop():
            event.interrupt()

    for callback in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
        callback.subscribe(ask)
    solver.run()


@contextmanager
def borrowed_threads() -> Iterator[None]:
    """Leave no thread count behind: HiGHS would reject a later solve that asks for another."""
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
