"""Subproblems over any rows, by warm-started simplex."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_lbb import highs
from pyomo_lbb.arrays import Array
from pyomo_lbb.bounds.duals import duals_with_margin, infeasibility_duals, row_duals
from pyomo_lbb.bounds.watch import Watch
from pyomo_lbb.problem import BQP
from pyomo_lbb.structure.points import linear_relaxation

_OPTIONS: dict[str, Any] = {
    "solver": "simplex",
    "presolve": "off",
    "dual_feasibility_tolerance": 1e-10,
}


class Unsolvable(Exception):
    """The linear rows are infeasible, as ``y`` shows, or if it is None leave the cost unbounded."""

    def __init__(self, y: Array | None) -> None:
        self.y = y


class GeneralRows:
    def __init__(self, problem: BQP, watch: Watch) -> None:
        self.problem, self.watch = problem, watch
        self._rows = np.flatnonzero(np.diff(problem._row_products.indptr) == 0)
        self._lp, self._scale = linear_relaxation(problem).equilibrated()
        self._is_impossible = np.zeros(problem.size, bool)

    @cached_property
    def _solver(self) -> Any:
        return highs.load(self._lp, **_OPTIONS)

    def whole(self, linear: Array, others: Array) -> tuple[Array, Array]:
        solver, cost, size = self._solver, np.r_[linear, others], len(linear)
        unit = highs.cost_unit(cost)
        lp, extras = replace(self._lp, cost=cost / unit), np.arange(size, len(cost))
        y = np.zeros(len(self.problem.lower))
        solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), lp.cost)
        solver.run()
        status = solver.getModelStatus()
        if status == highs.ModelStatus.kUnbounded:
            raise Unsolvable(None)
        if status == highs.ModelStatus.kInfeasible:
            y[self._rows] = self._scale * infeasibility_duals(lp, extras, np.inf)
            raise Unsolvable(y)
        x = np.clip(solver.getSolution().col_value[:size], 0, 1)
        y[self._rows] = unit * self._scale * duals_with_margin(solver, lp, extras)
        return y, x

    def columns(self, R: Array) -> Array:
        problem, size = self.problem, self.problem.size
        Y, plain = np.zeros(problem.A.shape), problem._is_plain[self._rows]
        lp = self._lp
        lp = highs.LP(
            np.zeros(size), lp.matrix[plain][:, :size], lp.row_lower[plain], lp.row_upper[plain],
            np.zeros(size), np.ones(size),
        )  # fmt: skip
        solver, every = highs.load(lp, **_OPTIONS), np.arange(size, dtype=np.int32)
        penalty = 100 * (np.abs(problem.Q.data).sum() + np.abs(problem._extras.cost).sum())
        for j in np.flatnonzero(~self._is_impossible):
            self.watch.check()
            is_open = np.isfinite(R[:, j])
            cost = np.where(is_open, R[:, j], 0)
            unit = highs.cost_unit(cost)
            solver.changeColsBounds(size, every, 1.0 * (every == j), 1.0 * (is_open | (every == j)))
            solver.changeColsCost(size, every, cost / unit)
            solver.run()
            if solver.getModelStatus() == highs.ModelStatus.kInfeasible:
                # The duals of maximising x_j make it too dear to use.
                self._is_impossible[j], unit = True, penalty
                solver.changeColBounds(j, 0, 1)
                solver.changeColsCost(size, every, -1.0 * (every == j))
                solver.run()
            Y[self._rows[plain], j] = self._scale[plain] * row_duals(solver, lp, unit)
        return Y
