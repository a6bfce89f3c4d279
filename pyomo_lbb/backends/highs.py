"""The one place that hands a linear program to HiGHS."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_lbb.backends.lp import LP
from pyomo_lbb.errors import LBBError
from pyomo_lbb.support.arrays import Array, Sparse, entry_rows
from pyomo_lbb.support.limits import Limits, Stop

ModelStatus = highspy.HighsModelStatus
NO_OPTIMUM = ModelStatus.kInfeasible, ModelStatus.kUnbounded, ModelStatus.kUnboundedOrInfeasible
#: HiGHS drops entries up to the first size by default, and up to the second at the least.
_SMALL_ENTRY, _SMALLEST_ENTRY = 1e-9, 1e-12
#: How long it is waited for past a limit.
_GRACE_SECONDS = 0.3


def load(lp: LP, integer: Array | None = None, **options: Any) -> highspy.Highs:
    """A silent HiGHS instance that holds ``lp``, or a relaxation where it cannot hold an entry."""
    solver = highspy.Highs()
    configure(solver, output_flag=False, **options)
    if np.abs(lp.matrix.data).min(initial=1.0) <= _SMALL_ENTRY:
        configure(solver, small_matrix_value=_SMALLEST_ENTRY)
        lp = _without_tiny_entries(lp)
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


def _without_tiny_entries(lp: LP) -> LP:
    """Each side gives way by the most that the dropped entries could have contributed."""
    matrix, count = lp.matrix.copy(), len(lp.row_lower)
    is_tiny = (np.abs(matrix.data) <= _SMALLEST_ENTRY) & (matrix.data != 0)
    row, column = entry_rows(matrix)[is_tiny], matrix.indices[is_tiny]
    ends = matrix.data[is_tiny] * np.array([lp.lower[column], lp.upper[column]])
    matrix.data[is_tiny] = 0
    matrix.eliminate_zeros()
    return replace(
        lp,
        matrix=matrix,
        row_lower=lp.row_lower - np.bincount(row, ends.max(axis=0), count),
        row_upper=lp.row_upper - np.bincount(row, ends.min(axis=0), count),
    )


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


def run_or_leave(solver: highspy.Highs, limits: Limits) -> None:
    """On a large LP, HiGHS has phases that heed no limit. Then it is left to end by itself."""

    def solve() -> None:
        with borrowed_threads():
            run(solver, limits.reason_to_stop)

    try:
        (thread := threading.Thread(target=solve)).start()
    except RuntimeError:  # the system allows no more threads
        return solve()
    while thread.is_alive():
        reason = limits.reason_to_stop()
        thread.join(_GRACE_SECONDS if reason else limits.POLL_SECONDS)
        if reason and thread.is_alive():
            raise Stop(reason)


def solve_qp(lp: LP, hessian: Sparse, seconds: float) -> Array | None:
    """The point that HiGHS takes for the minimum, with ``v'Hv / 2`` added to the cost."""
    steps = 1000 + 20 * sum(lp.matrix.shape)
    solver, half = (
        load(lp, time_limit=seconds, qp_iteration_limit=steps),
        sp.tril(hessian, format="csc"),
    )
    arrays = half.indptr.astype(np.int32), half.indices.astype(np.int32), half.data
    solver.passHessian(len(lp.cost), half.nnz, int(highspy.HessianFormat.kTriangular), *arrays)
    solver.run()
    point = np.array(solver.getSolution().col_value)
    is_solved = solver.getModelStatus() == ModelStatus.kOptimal and np.isfinite(point).all()
    return point if is_solved else None


def simplex_work(lp: LP, steps: int, steps_in_all: int, density: float = 1.0) -> float:
    """About the seconds of a call with so many steps. They slow down as the basis fills in.

    ``density`` is that of the basis's inverse. From a tenth on, the steps gain nothing by it.
    """
    rows, nonzeros = len(lp.row_lower), lp.matrix.nnz
    filled = min(steps_in_all / max(rows, 1), 10 * density, 1.0)
    return 4e-4 + 2e-7 * nonzeros + steps * (8e-6 + nonzeros * (5e-10 + 8e-9 * filled))


def inverse_density(solver: highspy.Highs) -> float:
    """The share of nonzeros in a few rows of the basis's inverse, or 1 if HiGHS has none."""
    rows = solver.getNumRow()
    if not rows or solver.getModelStatus() not in (
        ModelStatus.kIterationLimit,
        ModelStatus.kOptimal,
    ):
        return 1.0
    sample = [solver.getBasisInverseRow(k * rows // 6) for k in range(1, 6)]
    if any(status != highspy.HighsStatus.kOk for status, _ in sample):
        return 1.0
    return float(np.mean([np.count_nonzero(row) for _, row in sample])) / rows


def row_duals(solver: highspy.Highs, lp: LP, unit: float = 1.0) -> Array:
    """The duals times ``unit``, without those whose sign has no side."""
    return unit * with_sides(np.array(solver.getSolution().row_dual), lp)


def with_sides(duals: Array, lp: LP) -> Array:
    duals = np.nan_to_num(duals, posinf=0.0, neginf=0.0)
    duals[np.where(duals > 0, np.isinf(lp.row_lower), np.isinf(lp.row_upper))] = 0
    return duals


@contextmanager
def borrowed_threads() -> Iterator[None]:
    """Leave no thread count behind: HiGHS would reject a later solve that asks for another."""
    try:
        yield
    finally:
        _end_threads()


def _end_threads() -> None:
    highspy.Highs.resetGlobalScheduler(True)


# HiGHS's threads do not survive a fork, and a child would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_threads)
