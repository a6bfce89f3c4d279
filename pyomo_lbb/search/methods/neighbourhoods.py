"""Fix most integers at the incumbent, and let HiGHS search the rest. It suits any rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.search.method import Method
from pyomo_lbb.search.methods.highs import HighsOnMcCormick, scaled
from pyomo_lbb.search.milp.highs_mip import HighsMip, presolve_work
from pyomo_lbb.support.arrays import Array

#: The share of the integers that is free at first, and the factor by which it is adjusted.
_FIRST_SHARE, _ADJUSTMENT = 0.2, 1.3
#: The nodes of one search. Its neighbourhood shrinks if it takes more than this much work.
_NODES, _WORK = 100, 0.25
_WAITING_WORK = 0.01


class Neighbourhoods(Method):
    name, engine = "HiGHS near the incumbent", None

    def first_work(self) -> float:
        return 0.3 + 2e-6 * (self.analysis.cost_entries + self.analysis.row_entries)

    def can_run(self) -> bool:
        return len(self.problem.others) > 0 and bool(self.problem.is_integer.any())

    def memory(self) -> float:
        return HighsOnMcCormick(self.search, self.analysis).memory()

    def run(self) -> None:
        search, milp = self.search, scaled(HighsOnMcCormick(self.search, self.analysis).model())
        self._random, lp = np.random.default_rng(0), milp.lp
        self._pattern = sp.csr_array(abs(lp.matrix).sign())
        kinds: list[Callable[[Array, float], Array]] = [self._all_but_some_nonzeros, self._related]
        shares = [_FIRST_SHARE] * len(kinds)
        while not search.limits.reason_to_stop():
            search.limits.spend(_WAITING_WORK)
            for k, kind in enumerate(kinds) if search.x is not None else ():
                x, before, best = milp.lift(search.x), search.limits.work, search.primal_bound  # type: ignore[arg-type]
                fixed = np.flatnonzero(self.problem.is_integer & ~kind(x, shares[k]))
                lower, upper = lp.lower.copy(), lp.upper.copy()
                lower[fixed] = upper[fixed] = x[fixed]
                near = milp._replace(lp=replace(lp, lower=lower, upper=upper))
                HighsMip(
                    search,
                    near,
                    0.0,
                    1e-6,
                    publish=False,
                    free_share=0.15 + shares[k] / 2,
                    mip_max_nodes=_NODES,
                ).run()
                search.nodes = 0  # they prove nothing
                if search.limits.work - before > _WORK + presolve_work(lp):
                    shares[k] /= _ADJUSTMENT
                elif search.primal_bound >= best:
                    shares[k] = min(shares[k] * _ADJUSTMENT, 0.9)

    def _all_but_some_nonzeros(self, x: Array, share: float) -> Array:
        """In a choice of one, the zeros follow from the one that is fixed."""
        count = len(self.problem.is_integer)
        return (x[:count] == 0) | (self._random.random(count) < share)

    def _related(self, x: Array, share: float) -> Array:
        """Those that rows tie most closely to two random variables."""
        is_integer, pattern = self.problem.is_integer, self._pattern
        closeness, lengths = np.zeros(len(x)), pattern.sum(axis=1).clip(1)
        closeness[self._random.choice(len(is_integer), 2)] = 1
        for _ in range(4):
            closeness += (pattern @ closeness / lengths) @ pattern / pattern.sum(axis=0).clip(1)
        score = closeness[: len(is_integer)] * self._random.uniform(0.5, 1, len(is_integer))
        return score >= np.quantile(score[is_integer], 1 - share)
