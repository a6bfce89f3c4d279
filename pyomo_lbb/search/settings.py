"""The options of a run of ``lbb.solve``, checked."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

from pyomo_lbb.errors import OptionError
from pyomo_lbb.support.checks import check_choice, check_counts, check_executor, check_range
from pyomo_lbb.support.choices import SOLVE_ENGINES
from pyomo_lbb.support.files import check_writable
from pyomo_lbb.support.threads import processors

_MOST_BY_DEFAULT = 16


@dataclass(frozen=True, kw_only=True)
class Settings:
    rel_gap: float | None
    abs_gap: float
    engine: str
    max_nodes: int | None
    max_memory: float
    max_node_memory: float
    threads: int | None
    executor: Executor | None = None
    proof: str | os.PathLike[str] | None = None
    solutions: int | None = None

    def __post_init__(self) -> None:
        check_choice("engine", self.engine, SOLVE_ENGINES)
        check_range("rel_gap", self.rel_gap, 0, optional=True)
        check_range("abs_gap", self.abs_gap, 0)
        check_range("max_memory", self.max_memory, 1)
        check_range("max_node_memory", self.max_node_memory, 1)
        check_counts(max_nodes=self.max_nodes, threads=self.threads, solutions=self.solutions)
        check_executor(self.executor)
        if self.proof is not None:
            if not isinstance(self.proof, str | os.PathLike):
                raise OptionError(f"proof is {self.proof!r}. Pass the path of a file to write.")
            if self.engine == "highs":
                raise OptionError("HiGHS cannot justify its steps. Leave out proof, or the engine.")
            check_writable(self.proof)

    @cached_property
    def processors(self) -> int:
        """Those of this machine. With an executor, ``threads`` counts its workers instead."""
        if self.executor is not None:
            return 1
        return self.threads or min(processors(), _MOST_BY_DEFAULT)
